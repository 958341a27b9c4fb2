"""Which terms may be undefined somewhere in a box."""

from collections.abc import Callable, Mapping

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.algebra.intervals import DOMAINS, INTERVALS, Interval, is_integer, term_range
from pyomo_chance.algebra.terms import Terms

Tests = Mapping[str, Callable[..., Array]]

# An argument this near the edge of a function's domain is on the edge.
_EDGE = 1e-8


def may_be_undefined(terms: Terms, box: Interval, edges: bool) -> Array:
    """Which terms may be undefined on part of the box.

    With `edges`, a single point counts too, such as a pole: an integer variable can sit on it.
    """

    def has_zero(a: Interval) -> Array:
        return edges & (a[0] <= 0) & (a[1] >= 0)

    def outside(name: str) -> Callable[[Interval], Array]:
        low, high = DOMAINS[name]
        margin = -_EDGE if edges and name in ("log", "log10", "atanh") else _EDGE
        return lambda a: (a[0] < low - margin) | (a[1] > high + margin)

    def power(base: Interval, exponent: Interval) -> Array:
        return (outside("pow")(base) & ~is_integer(exponent)) | (has_zero(base) & (exponent[0] < 0))

    tests: Tests = {name: outside(name) for name in DOMAINS}
    return _flagged(terms, box, {**tests, "pow": power, "div": lambda _, b: has_zero(b)})


def lacks_logarithm(terms: Terms, box: Interval, edges: bool) -> Array:
    """Which terms have an `a ** b` that may be defined where `exp(b * log(a))` is not."""
    least = _EDGE if edges else -_EDGE
    return _flagged(terms, box, {"pow": lambda a, b: (b[0] != b[1]) & (a[0] < least)})


def _flagged(terms: Terms, box: Interval, tests: Tests) -> Array:
    """The terms in which the operands of some step pass the test for its operation."""
    flags, first = np.zeros(len(terms), dtype=bool), 0

    def watched(name: str, own: Array) -> Callable[..., Interval]:
        def rule(*operands: Interval) -> Interval:
            flags[own] |= tests[name](*operands)
            return INTERVALS[name](*operands)

        return rule

    for shape, constants in terms.groups:
        own, first = first + np.arange(len(constants)), first + len(constants)
        if shape.operations & tests.keys():
            term_range(terms.take(own), box, {**INTERVALS, **{n: watched(n, own) for n in tests}})
    return flags
