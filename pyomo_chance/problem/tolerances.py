"""How far a row may be violated and still hold.

A tolerance is the larger of two amounts: a violation that is negligible beside the row's own
coefficients, and the error of rounding and of the engines. Only the second grows with a big M or a
large constant. Both stay far below the row's noise, as far as floating point allows.
"""

import numpy as np

from pyomo_chance.algebra.arrays import ROUNDING_ERROR, Array
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.problem.program import Variables
from pyomo_chance.problem.scenarios import Scenarios

# The feasibility tolerance: a violation below this share of a row's scale is negligible.
TOLERANCE = 1e-6
# The primal and dual tolerance of the engines on a continuous program. A smaller violation,
# multiplier or reduced cost is their noise.
ENGINE_ERROR = 1e-9
# Their feasibility and integrality tolerance in a branch and bound.
MIP_ERROR = 1e-7
# A computed value this near an integer counts as that integer. It is safely above `MIP_ERROR`.
INTEGRALITY = 1e-6
# What the engines lose where large terms cancel, as a share of those terms.
CANCELLATION_ERROR = 1e-11
# A constant counts as the row's scale up to this many times its smallest coefficient.
_LARGEST_SCALE = 10.0
# A constant near zero says nothing, so the scale is at least this share of the row's unit.
_SMALLEST_SCALE = 0.01
# A tolerance of this share of a row's spread changes a probability by about as much.
SHARE_OF_SPREAD = 1e-5


def row_scales(
    functions: Functions, body: Array, limit: Array, integer: Array | None = None
) -> Array:
    """The size against which the violation of each row `functions[body] <= limit` is measured.

    `integer` marks the integer variables, whose coefficients may be an M and so set no unit.
    """
    smallest = functions.smallest_coefficients[body]
    unit = _units(functions, integer)[body]
    scales = np.maximum(np.minimum(abs(limit), _LARGEST_SCALE * smallest), _SMALLEST_SCALE * unit)
    return np.where(limit == 0, np.maximum(unit, smallest), scales)


def _units(functions: Functions, integer: Array | None) -> Array:
    """Each row's largest continuous coefficient, or else its smallest one; at most 1."""
    largest = functions.largest_coefficients
    if integer is not None and integer.any():
        largest = functions.largest_among(~integer)
        largest = np.where(largest > 0, largest, functions.smallest_coefficients)
    return np.where(largest > 0, np.minimum(largest, 1.0), 1.0)


def continuous_part(functions: Functions, body: Array, limit: Array, variables: Variables) -> Array:
    """The size of each limit, less what the row's integer variables can make up exactly."""
    if not variables.integer.any():
        return abs(limit)
    reach = np.maximum(abs(variables.lower), abs(variables.upper))
    reach = np.where(variables.integer, np.minimum(reach, 1 / ROUNDING_ERROR), 0.0)
    return np.maximum(abs(limit) - functions.linear_sizes(reach)[body], 0.0)


def row_tolerances(
    scenarios: Scenarios, variables: Variables, sizes: Array, spread: Array
) -> Array:
    """The excess within which each scenario row holds at any point.

    `sizes` are those of the variables, and `spread` is each row's noise.
    """
    bodies, body, limit = scenarios.bodies, scenarios.body, scenarios.limit
    resolution = SHARE_OF_SPREAD * spread
    scales = row_scales(bodies, body, limit, variables.integer)
    negligible = np.minimum(TOLERANCE * scales, resolution)
    size = continuous_part(bodies, body, limit, variables)
    if np.any(sizes > 1):
        size = np.maximum(size, bodies.linear_sizes(np.where(sizes > 1, sizes, 0.0))[body])
    needed = np.clip(resolution, CANCELLATION_ERROR * size, ENGINE_ERROR * size)
    return np.maximum(np.maximum(negligible, needed), ROUNDING_ERROR * abs(limit))


def constant_tolerance(size: Array | float, spread: Array | float = np.inf) -> Array:
    """The tolerance of a row without variables, whose larger side has this size."""
    negligible = np.minimum(TOLERANCE * np.minimum(size, _LARGEST_SCALE), SHARE_OF_SPREAD * spread)
    return np.maximum(negligible, CANCELLATION_ERROR * size)


def term_sizes(functions: Functions, x: Array) -> tuple[Array, Array]:
    """The total size of each row's inexact terms at `x`, and that of all its terms.

    A variable with an integer value is exact, since it carries no error of an engine.
    """
    linear = abs(functions.linear)
    curved = abs(functions.weights) @ abs(functions.terms.values(x))
    return linear @ (abs(x) * (x != np.round(x))) + curved, linear @ abs(x) + curved
