"""Read Pyomo expressions into forms. Each variable, named Expression and term is read once."""

import warnings
from collections import defaultdict
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from pyomo.common.numeric_types import check_if_numeric_type
from pyomo.core import expr, value
from pyomo.core.base.external import PythonCallbackFunction
from pyomo.core.expr import MonomialTermExpression, PowExpression, ProductExpression
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from pyomo_chance.algebra.shape import External
from pyomo_chance.data.symbol import SampleValue
from pyomo_chance.declaration.declaration import scenario_of
from pyomo_chance.internals import external_function, has_gradient
from pyomo_chance.reader.parsing.forms import NUMBER_TYPES, Form, add, mixed, scaled
from pyomo_chance.reader.parsing.kinks import Splitter, kink_of_choice
from pyomo_chance.reader.parsing.operations import Operations
from pyomo_chance.reader.parsing.pace import Pace
from pyomo_chance.reader.parsing.pool import Extra, Pool
from pyomo_chance.reader.parsing.sharing import Sharing

# Deeper expressions are read in stages, as each level takes a few of Python's thousand frames.
_MAX_DEPTH = 50
# A sum with more products of two variables is gathered into one product for each variable.
_MANY_PRODUCTS = 100


class _TooDeep(Exception):
    """Carries a node to read first, so that nesting never reaches Python's recursion limit."""


class Walker(Operations):
    """Reads into the forms of a pool.

    Args:
        pool: Takes the variables and terms.
        pace: May stop the reading, and shows its progress.
        split: Whether rows are to be split at their kinks.
        sharing: Is given if the rows are those of scenarios.
    """

    def __init__(self, pool: Pool, pace: Pace, split: bool, sharing: Sharing | None = None) -> None:
        super().__init__(pool, pace)
        self.sharing = sharing
        self.splitter = Splitter(pool, self.extra) if split else None
        # By the `id` of a free variable: its key, and that of its square for the loop in `_sum`.
        self._columns: dict[int, int] = {}
        self._squares: dict[int, int] = {}
        self._pairs: dict[tuple[int, int], int] = {}
        self._powers: dict[tuple[int, Any], Form] = {}
        self._forms: dict[int, Form] = {}
        self._passing: list[Any] = []
        self._readers: dict[type, Callable[[Any], Form]] = {}
        self._depth = 0

    def extra(self, count: int) -> Extra:
        """A new variable for the present source, with one for each of `count` samples."""
        return Extra(self.source, is_recourse=self.sharing is not None)

    def known(self, node: Any) -> Form | None:
        """The form of a variable or named Expression that has been read before."""
        return self._forms.get(id(node))

    def read_passing(self, node: Any) -> Form:
        """Read a temporary expression, and keep it alive so that its `id` is not reused."""
        self._passing.append(node)
        depth = self._depth
        form = self.read(node)
        self._depth = depth
        return form

    def read(self, node: Any) -> Form:
        if node.__class__ is float or node.__class__ is int:
            return Form({}, float(node))
        if (known := self._forms.get(id(node))) is not None:
            return known
        pending = [node]
        while True:
            self._depth = 0
            try:
                form = self._read(pending[-1])
            except _TooDeep as deep:
                pending.append(deep.args[0])
                continue
            if len(pending) == 1:
                return form
            self._forms[id(pending.pop())] = form

    def _read(self, node: Any) -> Form:
        if node.__class__ is float or node.__class__ is int:
            return Form({}, float(node))
        if (known := self._forms.get(id(node))) is not None:
            return known
        if (reader := self._readers.get(node.__class__)) is None:
            reader = self._readers[node.__class__] = self._reader_for(node)
        if self._depth > _MAX_DEPTH and hasattr(node, "args"):
            raise _TooDeep(node)
        self._depth += 1
        form = reader(node)
        self._depth -= 1
        return form

    def _reader_for(self, node: Any) -> Callable[[Any], Form]:
        if not hasattr(node, "is_expression_type"):
            if not isinstance(node, bool | np.bool_) and not check_if_numeric_type(node):
                raise ValueError(f"{node!r} is not a number.")
            return lambda number: Form({}, float(number))
        if node.is_variable_type():
            return partial(self._remembered, self._variable)
        if not node.is_expression_type():
            return self._parameter
        if node.is_named_expression_type():
            return partial(self._remembered, self._named)
        if isinstance(node, expr.SumExpression):
            return self._sum
        if isinstance(node, expr.NegationExpression):
            return lambda negation: scaled(self._read(negation.args[0]), -1.0)
        relations = (expr.InequalityExpression, expr.RangedExpression, expr.EqualityExpression)
        for kinds, reader in (
            (ProductExpression, self._product),
            (expr.DivisionExpression, self._division),
            (PowExpression, self._power),
            (expr.UnaryFunctionExpression, self._function),
            ((MaxExpression, MinExpression), self._extreme),
            (expr.Expr_ifExpression, self._choice),
            (relations, self._truth),
            (expr.ExternalFunctionExpression, self._external),
        ):
            if isinstance(node, kinds):
                return partial(self._remembered, reader)
        raise ValueError(f"no solver takes an expression of the type {type(node).__name__}.")

    def _remembered(self, reader: Callable[[Any], Form], node: Any) -> Form:
        form = self._forms[id(node)] = reader(node)
        return form

    def _variable(self, node: Any) -> Form:
        if node.fixed:
            return self._parameter(node)
        if not node.is_numeric_type():
            raise ValueError(f"{node.name} is not a numeric variable.")
        key = self._columns[id(node)] = self.pool.key(node)
        return Form({key: 1.0}, 0.0)

    def _parameter(self, node: Any) -> Form:
        if isinstance(node, SampleValue):
            raise ValueError(f"{node} has a meaning only in the rule of its chance constraint.")
        number = value(node, exception=False)
        if number is None or isinstance(number, str):
            raise ValueError(f"{node} has no numeric value.")
        return Form({}, float(number))

    def _named(self, node: Any) -> Form:
        if node.expr is None:
            raise ValueError(f"{node.name} has no expression.")
        form = self._read(node.expr)
        if self.sharing is None or scenario_of(node) is not None:
            return form
        return self.sharing.stand_in(node, form)

    def _sum(self, node: Any) -> Form:
        """Nearly all reading time is spent here, so `c * x` and `c * x**2` are read in place."""
        total = Form({}, 0.0)
        coefficients, columns, squares = total.coefficients, self._columns, self._squares
        pairs: list[tuple[float, int, int]] = []
        for part in node.args:
            kind, key = part.__class__, None
            if kind is MonomialTermExpression:
                factor, variable = part.args
                key = columns.get(id(variable))
            elif kind is ProductExpression:
                factor, power = part.args
                if power.__class__ is PowExpression:
                    variable, exponent = power.args
                    if exponent.__class__ is int and exponent == 2:
                        key = squares.get(id(variable))
                elif (pair := self._pair(factor, power)) is not None:
                    pairs.append(pair)
                    continue
            else:
                factor, key = 1.0, columns.get(id(part))
            if key is None or not isinstance(factor, (float, int)):
                add(total, self._read(part))
            elif key in coefficients:
                coefficients[key] = coefficients[key] + factor
            else:
                coefficients[key] = factor
        if pairs:
            add(total, self._bilinear(pairs))
        return total

    def _pair(self, left: Any, right: Any) -> tuple[float, int, int] | None:
        """The number and the columns of `c * x * y`, if both variables have been seen."""
        factor = 1.0
        if left.__class__ is MonomialTermExpression:
            factor, left = left.args
        elif right.__class__ is ProductExpression:
            factor, (left, right) = left, right.args
        first, second = self._columns.get(id(left)), self._columns.get(id(right))
        if first is None or second is None or factor.__class__ not in NUMBER_TYPES:
            return None
        return factor, first, second

    def _bilinear(self, pairs: list[tuple[float, int, int]]) -> Form:
        """A sum of `c * x * y`. A long one is gathered into one product for each x."""
        total = Form({}, 0.0)
        # Scenario rows share their terms. In any other row, fewer and longer terms are better.
        if len(pairs) > _MANY_PRODUCTS and self.sharing is None:
            partners: dict[int, dict[int, float]] = defaultdict(lambda: defaultdict(float))
            for factor, first, second in pairs:
                partners[first][second] += factor
            for first, own in partners.items():
                add(total, self._multiply(Form({first: 1.0}, 0.0), Form(dict(own), 0.0)))
            return total
        for factor, first, second in pairs:
            if (key := self._pairs.get((first, second))) is None:
                product = self._multiply(Form({first: 1.0}, 0.0), Form({second: 1.0}, 0.0))
                (key,) = product.coefficients
                self._pairs[first, second] = key
            total.coefficients[key] = total.coefficients.get(key, 0.0) + factor
        return total

    def _product(self, node: Any) -> Form:
        return self._multiply(self._read(node.args[0]), self._read(node.args[1]))

    def _division(self, node: Any) -> Form:
        return self._divide(self._read(node.args[0]), self._read(node.args[1]))

    def _function(self, node: Any) -> Form:
        return self._apply(node.getname(), self._read(node.args[0]))

    def _power(self, node: Any) -> Form:
        variable, exponent = node.args
        if exponent.__class__ not in NUMBER_TYPES or id(variable) not in self._columns:
            return self._raised(self._read(variable), self._read(exponent))
        # Each row has its own node for x**3, so look the power up by its variable.
        if (power := self._powers.get((id(variable), exponent))) is None:
            power = self._raised(self._read(variable), self._read(exponent))
            self._powers[id(variable), exponent] = power
            if exponent == 2:
                (self._squares[id(variable)],) = power.coefficients
        return power

    def _extreme(self, node: Any) -> Form:
        operation = "max" if isinstance(node, MaxExpression) else "min"
        return reduce(partial(self._apply, operation), [self._read(part) for part in node.args])

    def _choice(self, node: Any) -> Form:
        condition = self._read(node.args[0])
        if not condition.coefficients and np.ndim(condition.constant) == 0:
            return self._read(node.args[1 if condition.constant else 2])
        cases = self._read(node.args[1]), self._read(node.args[2])
        if not condition.coefficients:  # The sample alone decides.
            return mixed(condition.constant, *cases)
        if isinstance(node.args[0], expr.InequalityExpression):
            left, right = map(self._read, node.args[0].args)
            kink = kink_of_choice(self.pool, (left, right), *cases)
            if kink is not None:
                return self._apply(kink, *cases)
        return self._apply("if", condition, *cases)

    def _truth(self, node: Any) -> Form:
        sides = [self._read(side) for side in node.args]
        if isinstance(node, expr.EqualityExpression):
            return self._apply("eq", *sides)
        strict = np.broadcast_to(node.strict, len(sides) - 1)
        truths = [
            self._apply("lt" if s else "le", a, b) for s, a, b in zip(strict, sides, sides[1:])
        ]
        return reduce(partial(self._apply, "min"), truths)

    def _external(self, node: Any) -> Form:
        function = external_function(node)
        # A Python callback's last argument is Pyomo's own key for it.
        hidden = (value(node.args[-1]),) if isinstance(function, PythonCallbackFunction) else ()
        operands = [self._read(part) for part in node.args[: len(node.args) - len(hidden)]]
        external = External(function.name, _Call(function, hidden), has_gradient(function))
        return self._apply(self.pool.external(function, external), *operands)


class _Call:
    """Evaluates a user's function. An error outside its domain gives NaN, and one warning."""

    def __init__(self, function: Any, hidden: tuple[Any, ...]) -> None:
        self._function, self._hidden, self._warned = function, hidden, False

    def __call__(self, point: list[float], order: int) -> tuple[float, Any]:
        try:
            result, gradient, _ = self._function.evaluate_fgh([*point, *self._hidden], fgh=order)
        except (ArithmeticError, ValueError) as error:
            if not self._warned:
                self._warned = True
                warnings.warn(
                    f"{self._function.name}({', '.join(f'{a:g}' for a in point)}) raised"
                    f" {error!r}. A row counts as violated wherever its function raises. If that is"
                    " not meant, mend the function, or bound the variables to its domain.",
                    stacklevel=2,
                )
            return np.nan, [np.nan] * len(point)
        return result, gradient[: len(point)] if order else None
