"""The Hessian of the quadratic model, made convex."""

import numpy as np

from pyomo_chance.algebra.arrays import Array, Sparse, unit_rows, with_data
from pyomo_chance.core.point import NEGLIGIBLE_MULTIPLIER
from pyomo_chance.problem.objective import is_semidefinite
from pyomo_chance.problem.problem import Problem
from pyomo_chance.subproblems.linearised import finite

# As in the paper's inertia correction: the first shift, as a share of the largest entry.
_FIRST_SHIFT = 1e-4
# A later one starts from the last shift divided by this.
_SHRINK = 3
# A shift grows by this factor until it suffices.
_GROWTH = 8


def lagrangian_hessian(problem: Problem, x: Array, multipliers: Array) -> Sparse:
    """The Hessian of the objective, plus those of the scenario rows times their `multipliers`."""
    scenarios, binding = problem.scenarios, multipliers > NEGLIGIBLE_MULTIPLIER
    per_body = np.bincount(scenarios.body, multipliers * binding, len(scenarios.bodies))
    hessian = problem.program.objective.hessian_at(x) + scenarios.bodies.hessian(x, per_body)
    return with_data(hessian, finite(hessian.data))


def convexified(hessian: Sparse, last: float) -> tuple[Sparse, float]:
    """Shift the diagonal of the curved variables until the matrix is convex. Returns the shift."""
    if is_semidefinite(hessian):
        return hessian, last
    width = hessian.shape[0]
    identity = unit_rows(np.where(np.diff(hessian.indptr) > 0, np.arange(width), -1), width)
    shift = last / _SHRINK if last else _FIRST_SHIFT * abs(hessian.data).max()
    while not is_semidefinite(hessian + shift * identity):
        shift *= _GROWTH
    # Unlike in the paper, the shift is then halved: a large one hides the better points far away.
    while is_semidefinite(hessian + shift / 2 * identity):
        shift /= 2
    return hessian + shift * identity, shift
