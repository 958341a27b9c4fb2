"""Turn a row with abs, max or min into the plain rows that it amounts to.

`max(a, b) + c <= 0` holds exactly if `a + c <= 0` and `b + c <= 0` do. The same goes for abs, and
for min with a negative weight. We call such a term a kink, and a and b its cases. In an objective
or a long sum, a kink becomes an epigraph variable, which is at least each of its cases.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pyomo_chance.algebra.arrays import ROUNDING_ERROR
from pyomo_chance.reader.parsing.forms import Form, add, difference, scaled
from pyomo_chance.reader.parsing.pool import KINKS, Extra, Pool

# A sum of k kinks is 2**k rows. Beyond this many, each kink gets a variable that bounds it.
_MOST_ROWS = 32


class Piece(NamedTuple):
    """The row `left <= right`. It is `auxiliary` if it only bounds the variable of a kink."""

    left: Form
    right: Form
    auxiliary: bool = False


class Splitter:
    """Splits rows at their kinks. `extra(count)` makes an epigraph variable for `count` samples."""

    def __init__(self, pool: Pool, extra: Callable[[int], Extra]) -> None:
        self._pool, self._extra = pool, extra
        self._variables: dict[int, Form] = {}

    def pieces(self, left: Form, right: Form) -> Iterator[Piece]:
        if not any(map(self._is_kink, (*left.coefficients, *right.coefficients))):
            yield Piece(left, right)
            return
        whole = difference(left, right)
        whole.constant = left.constant
        yield from self._split([Piece(whole, Form({}, right.constant))], set())

    def epigraph(self, cost: Form) -> tuple[Form, Iterator[Piece]]:
        """The cost with a variable for each convex kink, and the rows that bound those."""
        cases = self._convex_kinks(cost)
        variables = {key: self._variable(key) for key in cases}
        rows = [row for key in reversed(cases) for row in self._bounding(key, cases[key])]
        return self._replaced(cost, variables) if cases else cost, self._split(rows, set(cases))

    def _split(self, pieces: list[Piece], bounded: set[int]) -> Iterator[Piece]:
        """Split until no convex kink is left. The kinks in `bounded` have their epigraph rows."""
        # Each pending row comes with the number of rows that its relation has become so far.
        pending = [(piece, 1) for piece in pieces]
        while pending:
            piece, rows = pending.pop()
            cases = self._convex_kinks(piece.left)
            if not cases:
                yield piece
                continue
            growth = math.prod(map(len, cases.values()))
            if rows * growth <= _MOST_ROWS or rows == len(cases) == 1:
                choices = [dict(zip(cases, c)) for c in itertools.product(*cases.values())]
                forms = [self._replaced(piece.left, choice) for choice in reversed(choices)]
                pending += [(piece._replace(left=form), rows * growth) for form in forms]
                continue
            variables = {key: self._variable(key) for key in cases}
            for key in [key for key in cases if key not in bounded]:
                bounded.add(key)
                pending += [(row, 1) for row in self._bounding(key, cases[key])]
            pending.append((piece._replace(left=self._replaced(piece.left, variables)), rows))

    def _is_kink(self, key: int) -> bool:
        return key < 0 and self._pool.terms[~key].operation in KINKS

    def _sign(self, key: int) -> float:
        return -1.0 if self._pool.terms[~key].operation == "min" else 1.0

    def _convex_kinks(self, form: Form) -> dict[int, list[Form]]:
        """The cases of each kink whose weight lets the row be split."""
        return {
            key: self._cases(key)
            for key, weight in form.coefficients.items()
            if self._is_kink(key) and np.all(self._sign(key) * weight >= 0)
        }

    def _cases(self, key: int) -> list[Form]:
        """The forms of which the term is the largest, or for min the smallest."""
        term = self._pool.terms[~key]
        if term.operation == "abs":
            return [term.operands[0], scaled(term.operands[0], -1.0)]
        return _flattened(self._pool, term.operands, term.operation)

    def _replaced(self, form: Form, replacements: dict[int, Form]) -> Form:
        kept = {key: n for key, n in form.coefficients.items() if key not in replacements}
        total = Form(kept, form.constant)
        for key, replacement in replacements.items():
            add(total, scaled(replacement, form.coefficients[key]))
        nonzero = {key: n for key, n in total.coefficients.items() if np.any(n)}
        return self._pool.recounted(nonzero, total.constant)

    def _variable(self, key: int) -> Form:
        if key not in self._variables:
            count = self._pool.count(key)
            extra = self._extra(count)
            extra.role = f"the {self._pool.terms[~key].operation} in {{}}"
            extra.definition = Form({key: 1.0}, 0.0, count)
            self._variables[key] = self._pool.form(extra)
        return self._variables[key]

    def _bounding(self, key: int, cases: list[Form]) -> Iterator[Piece]:
        """The epigraph rows: the kink's variable is at least each case, or for min at most."""
        for case in reversed(cases):
            excess = difference(case, self._variables[key])
            excess.constant = case.constant
            yield Piece(scaled(excess, self._sign(key)), Form({}, 0.0), auxiliary=True)


def _flattened(pool: Pool, forms: Iterable[Form], operation: Any) -> list[Form]:
    """The forms, with `max(a, b)` among them replaced by a and b if the operation is max."""
    found, pending, seen = [], list(forms)[::-1], set()
    while pending:
        form = pending.pop()
        (key, weight), *others = form.coefficients.items() or [(0, 0.0)]
        is_term = key < 0 and not others and np.all(weight == 1) and not np.any(form.constant)
        if not is_term or pool.terms[~key].operation != operation:
            found.append(form)
        elif key not in seen:
            seen.add(key)
            pending += pool.terms[~key].operands[::-1]
    return found


def kink_of_choice(pool: Pool, test: tuple[Form, Form], then: Form, other: Form) -> str | None:
    """Whether `then if test[0] <= test[1] else other` is always the "max" or "min" of the two."""
    for operation in ("max", "min"):
        firsts, seconds = (_flattened(pool, [form], operation) for form in (then, other))
        # On each side of the test, a case of the chosen branch must dominate each of the other.
        sides = ((firsts, seconds, test[::-1]), (seconds, firsts, test))
        if all(
            any(_implies(side, (a, b) if operation == "max" else (b, a)) for a in chosen)
            for chosen, passed, side in sides
            for b in passed
        ):
            return operation
    return None


def _implies(known: tuple[Form, ...], claim: tuple[Form, Form]) -> bool:
    """Whether `a >= b` for the known pair gives the same for the claimed pair, in all samples.

    It does if the claimed difference is a multiple of the known one plus a constant, both >= 0.
    """
    given, wanted = difference(*known).coefficients, difference(*claim).coefficients
    pivot = next((key for key, number in given.items() if np.all(number)), None)
    if pivot is None:
        return False
    ratio = wanted.get(pivot, 0.0) / given[pivot]

    def rest(a: Any, b: Any, c: Any, d: Any) -> Any:
        size = abs(a) + abs(b) + abs(ratio) * (abs(c) + abs(d))
        left = a - b - ratio * (c - d)
        return np.where(abs(left) <= ROUNDING_ERROR * size, 0.0, left)

    forms = (*claim, *known)
    if any(np.any(rest(*(f.coefficients.get(k, 0.0) for f in forms))) for k in given | wanted):
        return False
    return bool(np.all(ratio >= 0) and np.all(rest(*(form.constant for form in forms)) >= 0))
