"""Bounds on functions over a box, by interval arithmetic on all terms of a shape at once."""

from collections.abc import Callable

import numpy as np

from pyomo_chance.algebra.arrays import Array, Sparse, chunks, per_segment
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.algebra.shape import NUMPY, Arithmetic, External
from pyomo_chance.algebra.terms import Terms

Interval = tuple[Array, Array]

# The closed domain of each function's first argument. That of pow is for a fractional exponent.
DOMAINS = {
    **dict.fromkeys(("log", "log10", "sqrt", "pow"), (0, np.inf)),
    **dict.fromkeys(("asin", "acos", "atanh"), (-1, 1)),
    "acosh": (1, np.inf),
}


def linear_range(matrix: Sparse, box: Interval) -> Interval:
    count = matrix.shape[0]
    lows, highs = np.empty((2, count))
    for rows in chunks(count, matrix.nnz // max(count, 1)):
        block = matrix[rows]
        bounds = box[0][block.indices], box[1][block.indices]
        low, high = _multiply((block.data, block.data), bounds)
        with np.errstate(invalid="ignore"):
            lows[rows] = per_segment(np.add, low, block.indptr, 0.0)
            highs[rows] = per_segment(np.add, high, block.indptr, 0.0)
    return _defined((lows, highs))


def term_range(terms: Terms, box: Interval, arithmetic: Arithmetic | None = None) -> Interval:
    """The range of each term over the part of the box where it is defined."""
    low, high = linear_range(terms.matrix, box)
    parts = [(np.empty(0), np.empty(0))]
    groups = zip(terms.split(low + terms.offset), terms.split(high + terms.offset))
    with np.errstate(all="ignore"):
        for (shape, lows, constants), (_, highs, _) in groups:
            inputs = [*zip(lows.T, highs.T), *zip(constants.T, constants.T)]
            parts.append(shape.run(arithmetic or INTERVALS, inputs, _unknown))
    return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])


def lifted_box(terms: Terms, box: Interval) -> Interval:
    """The box of the variables followed by the terms."""
    low, high = term_range(terms, box)
    return np.concatenate([box[0], low]), np.concatenate([box[1], high])


def function_range(functions: Functions, box: Interval) -> Interval:
    return linear_range(functions.lifted, lifted_box(functions.terms, box))


def _defined(a: Interval) -> Interval:
    return np.where(np.isnan(a[0]), -np.inf, a[0]), np.where(np.isnan(a[1]), np.inf, a[1])


def _unknown(_: External | None, first: Interval, *others: Interval) -> Interval:
    return np.full(len(first[0]), -np.inf), np.full(len(first[0]), np.inf)


def _multiply(a: Interval, b: Interval) -> Interval:
    ends = a[:1] if a[0] is a[1] else a
    with np.errstate(invalid="ignore", over="ignore"):
        corners = np.array([p * q for p in ends for q in b])
    corners[np.isnan(corners)] = 0.0  # zero times infinity
    return corners.min(axis=0), corners.max(axis=0)


def _inverse(a: Interval) -> Interval:
    crosses = (a[0] < 0) & (a[1] > 0)
    low = np.where(crosses | (a[1] == 0), -np.inf, 1 / a[1])
    return low, np.where(crosses | (a[0] == 0), np.inf, 1 / a[0])


def _absolute(a: Interval) -> Interval:
    return np.maximum(np.maximum(a[0], -a[1]), 0.0), np.maximum(-a[0], a[1])


def _rising(name: str) -> Callable[[Interval], Interval]:
    low, high = DOMAINS.get(name, (-np.inf, np.inf))
    return lambda a: (NUMPY[name](np.clip(a[0], low, high)), NUMPY[name](np.clip(a[1], low, high)))


def is_integer(a: Interval) -> Array:
    return (a[0] == a[1]) & (a[0] == np.round(a[0]))


def _power(base: Interval, exponent: Interval) -> Interval:
    power = abs(exponent[0])
    even = power % 2 == 0
    low, high = (np.where(even, size, end) ** power for size, end in zip(_absolute(base), base))
    exact = np.where(exponent[0] < 0, _inverse((low, high)), (low, high))
    general = _rising("exp")(_multiply(exponent, _rising("log")(base)))
    # A negative base is defined wherever a varying exponent happens to be an integer.
    either = np.where((exponent[0] != exponent[1]) & (base[0] < 0), _unknown(None, base), general)
    low, high = np.where(is_integer(exponent), exact, either)
    return low, high


def _sine(a: Interval) -> Interval:
    def reaches(angle: float) -> Array:
        return np.ceil((a[0] - angle) / (2 * np.pi)) <= np.floor((a[1] - angle) / (2 * np.pi))

    ends = np.sin(a)
    low = np.where(reaches(-np.pi / 2), -1.0, ends.min(axis=0))
    return low, np.where(reaches(np.pi / 2), 1.0, ends.max(axis=0))


def _cosine(a: Interval) -> Interval:
    return _sine((a[0] + np.pi / 2, a[1] + np.pi / 2))


def _truth(a: Interval, _: Interval) -> Interval:
    return np.zeros(len(a[0])), np.ones(len(a[0]))


_RULES: Arithmetic = {
    **{name: _rising(name) for name in ("exp", "sinh", "tanh", "atan", "asinh", "ceil", "floor")},
    **{name: _rising(name) for name in ("log", "log10", "sqrt", "asin", "atanh", "acosh")},
    **dict.fromkeys(("le", "lt", "eq"), _truth),
    "acos": lambda a: _rising("acos")(a)[::-1],
    "cosh": lambda a: _rising("cosh")(_absolute(a)),
    "square": lambda a: _rising("square")(_absolute(a)),
    "abs": _absolute,
    "sin": _sine,
    "cos": _cosine,
    "tan": lambda a: _multiply(_sine(a), _inverse(_cosine(a))),
    "add": lambda a, b: (a[0] + b[0], a[1] + b[1]),
    "mul": _multiply,
    "div": lambda a, b: _multiply(a, _inverse(b)),
    "pow": _power,
    "max": lambda a, b: (np.maximum(a[0], b[0]), np.maximum(a[1], b[1])),
    "min": lambda a, b: (np.minimum(a[0], b[0]), np.minimum(a[1], b[1])),
    "if": lambda _, a, b: (np.minimum(a[0], b[0]), np.maximum(a[1], b[1])),
}


def _guarded(rule: Callable[..., Interval]) -> Callable[..., Interval]:
    return lambda *operands: _defined(rule(*operands))


INTERVALS: Arithmetic = {name: _guarded(rule) for name, rule in _RULES.items()}
