"""Read the template of a chance constraint for all of its samples at once."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from pyomo.core.base.var import VarData
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from pyomo_chance.data.samples import Samples
from pyomo_chance.declaration.template import Survey, Template
from pyomo_chance.internals import PLAIN_BOUNDS, own_bounds
from pyomo_chance.reader.parsing.forms import Form, add, require_finite
from pyomo_chance.reader.parsing.memory import require_room
from pyomo_chance.reader.parsing.pool import Extra, integer_bounds
from pyomo_chance.reader.parsing.walker import Walker


class SampleWalker(Walker):
    """Reads a symbol as its column of numbers, and a recourse variable as each sample's copy."""

    def __init__(
        self, like: Walker, chance: Any, template: Template, samples: Samples, survey: Survey
    ) -> None:
        super().__init__(like.pool, like.pace, like.splitter is not None, like.sharing)
        self.chance, self.samples, self.count = chance, samples, len(samples)
        self.copies: list[Extra] = []
        self._recourse = set(map(id, template.recourse))
        self._numbers = template.numbers(chance, samples, survey)
        self._first_term, self._made = len(self.pool.terms), set[int]()
        self._starts: dict[int, Any] = {}
        if chance.declaration.solution is not None and samples is chance.declaration.samples:
            variables, values = chance.declaration.solution
            self._starts = dict(zip(map(id, variables), values.T))

    def extra(self, count: int) -> Extra:
        if not count:
            return Extra(self.source)
        return Extra(self.source, chance=self.chance, count=count, is_recourse=True)

    def numbers_in_terms(self) -> int:
        """How many numbers the arguments of this walker's terms will need."""
        terms = self.pool.terms[self._first_term :]
        return sum(t.count * len(form.coefficients) for t in terms for form in t.operands)

    def _reader_for(self, node: Any) -> Callable[[Any], Form]:
        if isinstance(node, VarData):  # Its form holds no array to count.
            return partial(super()._remembered, self._variable)
        return super()._reader_for(node)

    def _remembered(self, reader: Callable[[Any], Form], node: Any) -> Form:
        """Counts the arrays that the form holds, as a single long row can exhaust the memory."""
        form = self._forms[id(node)] = reader(node)
        for number in (form.constant, *form.coefficients.values()):
            if number.__class__ is np.ndarray and number.base is None:
                self._made.add(id(number))
                require_room(self.count * len(self._made))
        return form

    def _sum(self, node: Any) -> Form:
        """Read a sum, with a fast path for `c * x` even where c is uncertain or x is recourse.

        A model of many hours is mostly such sums, and a form for each part would double the time.
        """
        if node.__class__ is not LinearExpression:
            return super()._sum(node)
        total, forms = Form({}, 0.0), self._forms
        coefficients = total.coefficients
        for part in node.args:
            is_scaled = part.__class__ is MonomialTermExpression
            factor, variable = part.args if is_scaled else (1.0, part)
            form = forms.get(id(variable)) or self._read(variable)
            if factor.__class__ is not float:
                factor = float(factor) if factor.__class__ is int else self._numbers.get(id(factor))
            if factor is not None and form.coefficients and variable.is_variable_type():
                (key,) = form.coefficients
                if key not in coefficients:
                    coefficients[key] = factor
                    if form.count or factor.__class__ is np.ndarray:
                        total.count = self.count
                    continue
            add(total, self._read(part))
        return total

    def _parameter(self, node: Any) -> Form:
        if id(node) in self._numbers:
            return Form({}, self._numbers[id(node)])
        return super()._parameter(node)

    def _variable(self, node: Any) -> Form:
        if id(node) not in self._recourse:
            return super()._variable(node)
        lower, upper = own_bounds(node)
        if lower.__class__ in PLAIN_BOUNDS and upper.__class__ in PLAIN_BOUNDS:
            lower, upper, integer = self.pool.describe(node)
        else:
            lower, upper = self._bound(node.lower, -math.inf), self._bound(node.upper, math.inf)
            integer = self.pool.domain(node)[2]
        if integer:
            lower, upper = integer_bounds(lower, upper)
        start = self._starts.get(id(node), node.value)
        start = math.nan if start is None else start
        copy = Extra(node, "{}", lower, upper, integer, start, self.chance, self.count, True)
        self.copies.append(copy)
        return self.pool.form(copy)

    def _bound(self, bound: Any, default: float) -> Any:
        if bound is None:
            return default
        number = self.read_passing(bound).constant
        if np.any(number != default):
            require_finite(Form({}, number), self.samples)
        return number
