"""Keep a long named Expression from being multiplied out in every scenario.

While scenarios are read, such an Expression stands for a variable of its own. Afterwards it either
stays one, tied to its definition by a deterministic equality, or is put back into the rows.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any

from pyomo_chance.problem.sizes import SMALL
from pyomo_chance.reader.parsing.forms import Form, add, scaled
from pyomo_chance.reader.parsing.pool import Extra, Pool

# A shorter Expression saves too little to be worth a variable.
_SHORTEST = 8
# A variable and its equality must cut the number of coefficients by at least this factor.
_LEAST_RATIO = 4
# Below this total saving the rows are cheap anyway, and they give tighter bounds as they are.
_LEAST_SAVING = 200_000


class Sharing:
    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._definitions: dict[int, Form] = {}
        self._known: dict[Any, int] = {}
        self._forms: dict[int, Form] = {}
        self._uses: Counter[int] = Counter()
        # The coefficients that each Expression would take if it were multiplied out.
        self._expanded: defaultdict[int, float] = defaultdict(float)
        self._lengths: dict[tuple[int, ...], int] = {}

    def stand_in(self, expression: Any, form: Form) -> Form:
        """The form of a named Expression as one variable, if it is long, linear and certain."""
        coefficients = form.coefficients
        if form.count or len(coefficients) < _SHORTEST or min(coefficients) < 0:
            return form
        size = max(map(abs, coefficients.values()))
        is_finite = math.isfinite(sum(coefficients.values()))
        if not is_finite or not size or not self._definitions.keys().isdisjoint(coefficients):
            return form
        # Small coefficients leave their size in the rows, whose tolerance it sets. The unit is a
        # power of 2, so that dividing by it is exact.
        unit = 2.0 ** math.floor(math.log2(size)) if size < SMALL else 1.0
        identity = (*coefficients, *coefficients.values())
        if identity not in self._known:
            definition = scaled(Form(coefficients, 0.0), 1 / unit)
            key = self._pool.key(Extra(expression, definition=definition))
            self._known[identity], self._definitions[key] = key, definition
        return Form({self._known[identity]: unit}, form.constant)

    def tally(self, forms: Iterable[Form], samples: int) -> None:
        """Count the uses of the variables. A form that varies by sample is `samples` rows."""
        for form in forms if self._definitions else ():
            keys = tuple(key for key in form.coefficients if key in self._definitions)
            if not keys:
                continue
            self._forms[id(form)] = form
            if keys not in self._lengths:
                inside = (self._definitions[key].coefficients for key in keys)
                self._lengths[keys] = len(set().union(*inside))
            rows = samples if form.count else 1
            for key in keys:
                self._uses[key] += rows
                self._expanded[key] += rows * self._lengths[keys] / len(keys)

    def settle(self) -> tuple[list[int], set[int]]:
        """Put back the Expressions that save too little. Returns the kept keys and the rest."""
        kept = [key for key in sorted(self._uses) if self._pays(key)]
        if sum(self._expanded[key] - self._uses[key] for key in kept) < _LEAST_SAVING:
            kept = []
        dropped = self._definitions.keys() - kept
        for form in self._forms.values() if dropped else ():
            old = form.coefficients
            total = Form({key: n for key, n in old.items() if key not in dropped}, 0.0)
            for key in [key for key in old if key in dropped]:
                add(total, scaled(self._definitions[key], old[key]))
            form.coefficients = total.coefficients
        return kept, dropped

    def _pays(self, key: int) -> bool:
        shared = self._uses[key] + len(self._definitions[key].coefficients)
        return self._expanded[key] >= _LEAST_RATIO * shared
