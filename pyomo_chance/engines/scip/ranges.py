"""How we write functions for SCIP, and whether its numbers can hold what we write.

SCIP leaves out every point at which some intermediate value passes 1e20, and still reports a proof.
The same formulas therefore run twice: on SCIP's expressions, and on the ranges of their values.
"""

from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.algebra.domains import lacks_logarithm
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.algebra.intervals import INTERVALS, Interval, is_integer, linear_range, term_range
from pyomo_chance.algebra.shape import OPERATORS, Arithmetic
from pyomo_chance.algebra.terms import Terms
from pyomo_chance.engines.solution import INFINITY
from pyomo_chance.problem.program import Program

# A value overflows once it comes this near to infinity.
_LARGEST = INFINITY / 10
# No engine proves anything about points further out, so a missing bound counts as this one.
_FARTHEST = 1e8
# SCIP keeps this far from a pole, which is less than any tolerance.
_NEAREST = 1e-9
# Products are multiplied out, and rounding on a larger constant drowns SCIP's tolerance of 1e-7.
_LARGEST_CONSTANT = 1e9

_PRIMITIVES = ("exp", "log", "sqrt", "sin", "cos")


def written_with(library: Any) -> Arithmetic:
    """Each operation in terms of the few functions that SCIP has, taken from `library`."""
    exp, log, sqrt, sin, cos = (getattr(library, name) for name in _PRIMITIVES)

    def is_number(value: Any) -> bool:
        return isinstance(value, float | np.ndarray)

    def power(base: Any, exponent: Any) -> Any:
        if is_number(exponent):
            return base**exponent
        return exp(exponent * (np.log(base) if is_number(base) else log(base)))

    return {
        **OPERATORS,
        **{"exp": exp, "log": log, "sqrt": sqrt, "sin": sin, "cos": cos, "abs": abs, "pow": power},
        "log10": lambda a: log(a) / np.log(10),
        "tan": lambda a: sin(a) / cos(a),
        "sinh": lambda a: (exp(a) - exp(-a)) / 2,
        "cosh": lambda a: (exp(a) + exp(-a)) / 2,
        "tanh": lambda a: 1 - 2 / (exp(2 * a) + 1),
        "asinh": lambda a: log(a + sqrt(a**2 + 1)),
        "acosh": lambda a: log(a + sqrt(a**2 - 1)),
        "atanh": lambda a: (log(1 + a) - log(1 - a)) / 2,
        "max": lambda a, b: (a + b + abs(a - b)) / 2,
        "min": lambda a, b: (a + b - abs(a - b)) / 2,
    }


def sees_every_point(program: Program, claims_infeasible: bool) -> bool:
    """Whether SCIP considers every point that could overturn its bound, or its infeasibility."""
    functions = _minimised(program)
    if not functions.nonlinear:
        return True
    terms, weights = functions.terms, functions.weights
    box = (program.variables.lower, program.variables.upper)
    low, high, peak, constant = _term_values(terms, box)
    if (abs(weights) @ constant).max(initial=0.0) > _LARGEST_CONSTANT:
        return False
    overflows = peak > _LARGEST
    if not claims_infeasible:
        # A plain power or exponential that only ever costs is of no use where it is huge.
        plain = terms.per_term([len(group.shape.steps) == 1 for group in terms.groups])
        huge, sunk = high > _LARGEST, low < -_LARGEST
        pays = (huge & ((weights < 0).sum(axis=0) > 0)) | (sunk & ((weights > 0).sum(axis=0) > 0))
        overflows &= ~(plain & (huge | sunk) & ~pays)
    return not (overflows | lacks_logarithm(terms, box, program.has_integers)).any()


def can_gain_without_end(program: Program, box: Interval) -> bool:
    """Whether a term helps the objective or a row ever more within `box`, as log(x) can.

    SCIP bounds such a term by its value at 1e20. A finished search shows that by ending far out,
    and one that is cut short shows nothing.
    """
    functions = _minimised(program)
    if not functions.nonlinear:
        return False
    low, high = term_range(functions.terms, box)
    weights = functions.weights
    return bool(
        np.isinf(np.where(weights.data > 0, low[weights.indices], high[weights.indices])).any()
    )


def _minimised(program: Program) -> Functions:
    """The rows and the objective's curved part, each with the sign that makes less better."""
    rows, curved = program.constraints.one_sided().functions, program.objective.curved
    return Functions.stack([rows, curved]) if curved else rows


def _term_values(terms: Terms, box: Interval) -> Array:
    """Four rows with an entry for each term: `low`, `high`, `peak` and `worst_constant`."""
    ends = [end + terms.offset for end in linear_range(terms.matrix, box)]
    low, high = (np.nan_to_num(end, posinf=_FARTHEST, neginf=-_FARTHEST) for end in ends)
    low, high = np.where(low == 0, _NEAREST, low), np.where(high == 0, -_NEAREST, high)
    low, high = np.minimum(low, high), np.maximum(low, high)
    groups, parts = zip(terms.split(low), terms.split(high), terms.split(abs(terms.offset))), []
    with np.errstate(all="ignore"):
        for (shape, lows, constants), (_, highs, _), (_, offsets, _) in groups:
            arguments = [_Value.affine(*entry) for entry in zip(lows.T, highs.T, offsets.T)]
            value = shape.run(_RANGES, [*arguments, *constants.T])
            parts.append(np.broadcast_arrays(*value.range, value.peak, value.worst_constant))
    return np.hstack(parts)


@dataclass(frozen=True, eq=False)
class _Value:
    """An intermediate value, with an entry for each term of a shape.

    `constant` is the size of its constant once it is multiplied out. `peak` and `worst_constant`
    are the largest value, and the largest constant of a product, on the way to it.
    """

    range: Interval
    constant: Any
    peak: Any
    worst_constant: Any
    is_affine: bool = False

    __array_ufunc__ = None  # Makes NumPy leave `array * value` to this class.

    @staticmethod
    def affine(low: Array, high: Array, constant: Array) -> "_Value":
        return _Value((low, high), constant, np.maximum(-low, high), 0.0, True)

    def __add__(self, other: Any) -> "_Value":
        other = _lifted(other)
        span = INTERVALS["add"](self.range, other.range)
        affine = self.is_affine and other.is_affine
        return _result(span, self, other, constant=self.constant + other.constant, affine=affine)

    def __mul__(self, other: Any) -> "_Value":
        scales = not isinstance(other, _Value)
        other = _lifted(other)
        span, constant = INTERVALS["mul"](self.range, other.range), self.constant * other.constant
        if scales:
            return _result(span, self, constant=constant, affine=self.is_affine)
        return _result(span, self, other, constant=constant, multiplied_out=True)

    def __pow__(self, exponent: Any) -> "_Value":
        power = _lifted(exponent).range
        span = INTERVALS["pow"](self.range, power)
        if self.is_affine:
            reach = np.where(power[0] < 0, _NEAREST ** power[0], np.inf)
            span = (np.maximum(span[0], -reach), np.minimum(span[1], reach))
        constant = np.where(is_integer(power) & (power[0] > 0), self.constant ** power[0], 0.0)
        return _result(span, self, constant=constant, multiplied_out=True)

    def __truediv__(self, other: Any) -> "_Value":
        return self * other**-1.0

    def __rtruediv__(self, other: Any) -> "_Value":
        return self**-1.0 * other

    def __neg__(self) -> "_Value":
        return self * -1.0

    def __sub__(self, other: Any) -> "_Value":
        return self + -other

    def __rsub__(self, other: Any) -> "_Value":
        return -self + other

    def __abs__(self) -> "_Value":
        return _applied("abs", self)

    __radd__, __rmul__ = __add__, __mul__


def _lifted(value: Any) -> _Value:
    if isinstance(value, _Value):
        return value
    number = np.atleast_1d(np.asarray(value, dtype=float))
    return _Value.affine(number, number, abs(number))


def _result(
    span: Interval,
    *operands: _Value,
    constant: Any = 0.0,
    affine: bool = False,
    multiplied_out: bool = False,
) -> _Value:
    peak, worst = np.maximum(-span[0], span[1]), constant if multiplied_out else 0.0
    for operand in operands:
        peak, worst = np.maximum(peak, operand.peak), np.maximum(worst, operand.worst_constant)
    return _Value(span, constant, peak, worst, affine)


def _applied(name: str, operand: Any) -> _Value:
    operand = _lifted(operand)
    low, high = INTERVALS[name](operand.range)
    if name == "log":  # No float has a lower logarithm.
        low = np.maximum(low, np.log(np.finfo(float).smallest_subnormal))
    return _result((low, high), operand)


_RANGES = written_with(SimpleNamespace(**{name: partial(_applied, name) for name in _PRIMITIVES}))
