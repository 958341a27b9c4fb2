"""What the penalty methods share: the scale of a first penalty, and how far and fast it rises."""

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.core.point import NEGLIGIBLE_SHARE, Point
from pyomo_chance.problem.problem import Problem

# Beyond this multiple of the first penalty, the objective is lost in the engines' tolerances.
PENALTY_RANGE = 1e8
# The factor by which a penalty changes when it is clearly wrong, as after an unbounded step.
PENALTY_CORRECTION = 4.0
# An exact penalty must exceed the multiplier, and is this multiple of it. A much larger one would
# reject good steps along a curved boundary.
PENALTY_MARGIN = 1.5


def multiplier_sums(problem: Problem, point: Point, start: Array | None = None) -> Array:
    """Each chance constraint's sum of multipliers, kept positive so that it can set a penalty.

    If no scenario binds, the objective's slope at `start` or at the point takes their place, since
    the scaled rows have slopes near 1.
    """
    count = len(problem.scenarios.chances)
    if point.binding.any():
        sums = np.bincount(problem.scenarios.chance, point.multiplier, count)
        # A chance constraint that does not bind yet may do so later, and gets the largest sum.
        return np.where(sums > NEGLIGIBLE_SHARE * sums.max(), sums, sums.max())
    slope = np.linalg.norm(problem.program.objective.gradient(point.x if start is None else start))
    return np.full(count, slope if 0 < slope < np.inf else 1.0)
