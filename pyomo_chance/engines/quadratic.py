"""PIQP, for convex quadratic programs."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import piqp
import scipy.sparse as sp

from pyomo_chance.algebra.arrays import Array, smallest
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.engines.clock import Clock
from pyomo_chance.engines.highs import Highs
from pyomo_chance.engines.solution import Search, Solution, Status
from pyomo_chance.problem.objective import Objective
from pyomo_chance.problem.program import Constraints, Program, Variables

# Below this many variables, a smaller program saves less than its second solve costs.
_SCREENED_WIDTH = 60
# PIQP's tolerance, and so the reduced cost below which a held variable does not want to move.
_TOLERANCE = 1e-9
# A variable rests at a bound if its reduced cost is above the first, and its distance, relative to
# the point's size, below the second.
_FIRM_COST, _RESTING_DISTANCE = 1e-8, 1e-4
# The least firmly resting variables stay free, so many and one in so many, to save a second solve.
_SPARE, _SPARE_ONE_IN = 5, 20
# An interior point method that needs more steps has failed, and another engine takes over.
_MOST_ITERATIONS = 100
# Dense kernels do about this many operations in the time of one sparse one.
_DENSE_SPEED = 8
# A direction within the unit box that gains this much is no rounding error.
_CLEAR_DESCENT = 1e-6


class _Data(NamedTuple):
    """The matrices are both dense or both sparse."""

    hessian: Any
    cost: Array
    matrix: Any
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array


class Piqp:
    """Holds back the variables that rested firmly at a bound last time, until they want to move.

    In most solutions few variables are off their bounds, and the work grows as their number cubed.
    """

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._reduced_costs = np.empty(0)

    def solve(self, program: Program) -> Solution:
        variables, rows, objective = program.variables, program.constraints, program.objective
        hessian, matrix = objective.hessian, rows.functions.linear
        assert hessian is not None
        if _dense_is_faster(len(variables), len(rows), hessian.nnz, matrix.nnz):
            hessian, matrix = hessian.toarray(), matrix.toarray()
        data = _Data(
            hessian,
            objective.cost,
            matrix,
            rows.lower,
            rows.upper,
            variables.lower,
            variables.upper,
        )
        side = self._resting_sides(variables)
        while True:
            found = _solve_with_some_held(data, side)
            if found is None:
                if not side.any():
                    return Solution(diagnose(program, self._clock))
                side[:] = 0
                continue
            x, multipliers, gap = found
            self._reduced_costs = hessian @ x + objective.cost + multipliers @ matrix
            pressure = side * self._reduced_costs
            if not (pressure < -_TOLERANCE).any():
                return Solution(Status.OPTIMAL, x, multipliers, objective.value(x) - gap)
            # Those that nearly want to move are freed too.
            side[pressure <= -0.5 * pressure.min()] = 0

    def _resting_sides(self, variables: Variables) -> Array:
        """1 for a variable to be held at its lower bound, -1 at its upper bound, 0 if free."""
        side, known = np.zeros(len(variables)), min(len(variables), len(self._reduced_costs))
        costs, start = self._reduced_costs[:known], variables.start[:known]
        # An interior point ends near a bound, the nearer the harder it is pushed against it.
        near = np.minimum(
            abs(costs), _RESTING_DISTANCE * (1 + abs(np.nan_to_num(start)).max(initial=0.0))
        )
        side[:known][(costs > _FIRM_COST) & (start <= variables.lower[:known] + near)] = 1
        side[:known][(costs < -_FIRM_COST) & (start >= variables.upper[:known] - near)] = -1
        resting = np.flatnonzero(side)
        if len(side) < _SCREENED_WIDTH or 3 * len(resting) < len(side):
            return 0 * side
        side[resting[smallest(abs(costs[resting]), _SPARE + len(resting) // _SPARE_ONE_IN)]] = 0
        return side


def _solve_with_some_held(data: _Data, side: Array) -> tuple[Array, Array, float] | None:
    """The point, the rows' multipliers and the duality gap."""
    free, x = (
        np.flatnonzero(side == 0),
        np.where(side > 0, data.lower, np.where(side < 0, data.upper, 0.0)),
    )
    if side.any():
        shift = data.matrix @ x
        data = _Data(
            *(
                data.hessian[free][:, free],
                (data.cost + data.hessian @ x)[free],
                data.matrix[:, free],
            ),
            *(data.row_lower - shift, data.row_upper - shift, data.lower[free], data.upper[free]),
        )
    dense, equal = isinstance(data.matrix, np.ndarray), data.row_lower == data.row_upper
    solver, convert = (
        (piqp.DenseSolver(), np.asfortranarray) if dense else (piqp.SparseSolver(), sp.csc_matrix)
    )
    settings = solver.settings
    settings.eps_abs = settings.eps_duality_gap_abs = _TOLERANCE
    settings.eps_rel, settings.eps_duality_gap_rel = _TOLERANCE / 100, _TOLERANCE / 10
    settings.max_iter = _MOST_ITERATIONS
    solver.setup(
        *(convert(data.hessian), data.cost, convert(data.matrix[equal]), data.row_upper[equal]),
        *(
            convert(data.matrix[~equal]),
            data.row_lower[~equal],
            data.row_upper[~equal],
            data.lower,
            data.upper,
        ),
    )
    if solver.solve() != piqp.PIQP_SOLVED:
        return None
    result, multipliers = solver.result, np.zeros(len(equal))
    x[free], multipliers[equal], multipliers[~equal] = result.x, result.y, result.z_u - result.z_l
    return x, multipliers, abs(result.info.primal_obj - result.info.dual_obj)


def _dense_is_faster(width: int, rows: int, hessian_entries: int, matrix_entries: int) -> bool:
    """Compare the work of one factorisation."""
    dense = width**3 / 3 + rows * width**2
    sparse = hessian_entries**1.5 / 3 + matrix_entries**2 / max(rows, 1) + 100 * (width + rows)
    return dense < _DENSE_SPEED * sparse


def diagnose(program: Program, clock: Clock) -> Status:
    """Why a convex quadratic program has no solution, proven by linear programs."""
    feasible = Highs(clock).solve(program.without_objective(), Search())
    if feasible.x is None:
        return feasible.status
    variables, rows, objective = program.variables, program.constraints, program.objective
    lower, upper = (
        np.where(np.isinf(variables.lower), -1.0, 0),
        np.where(np.isinf(variables.upper), 1.0, 0),
    )
    cone = replace(
        rows,
        lower=np.where(np.isinf(rows.lower), -np.inf, 0),
        upper=np.where(np.isinf(rows.upper), np.inf, 0),
    )
    rays = Program(Variables.of(len(variables), lower, upper), Objective(objective.cost), cone)
    assert objective.hessian is not None
    ray = Highs(clock).solve(
        rays.with_constraints(Constraints.equal(Functions(objective.hessian), 0)), Search()
    )
    return Status.UNBOUNDED if ray.solved and ray.bound < -_CLEAR_DESCENT else Status.FAILED
