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
from pyomo_chance.engines.solution import Limits, Solution, Status
from pyomo_chance.problem.objective import Objective
from pyomo_chance.problem.program import Constraints, Program, Variables
from pyomo_chance.problem.tolerances import ENGINE_ERROR, TOLERANCE

# Fixing variables at their bounds saves more than a second solve costs from this many on.
_SCREENED_WIDTH = 60
# It also needs this share of them to rest at a bound.
_RESTING_SHARE = 1 / 3
# This share of the resting variables stays free, those with the smallest reduced costs.
_SPARE_SHARE = 0.1
# A variable is also freed if its reduced cost is under this share of the worst violation, since
# it would probably cost another round.
_NEARLY_PULLING = 0.5
# An interior point ends this near a bound, as a share of its size.
_NEAR_BOUND = 1e-7
# Dense kernels do their operations about this many times as fast as sparse ones.
_DENSE_SPEED = 8
# The operations that a sparse factorisation spends on each row and column, whatever its entries.
_SPARSE_OVERHEAD = 100
_SETTINGS = {
    "eps_abs": ENGINE_ERROR,
    "eps_duality_gap_abs": ENGINE_ERROR,
    "eps_rel": 1e-11,
    "eps_duality_gap_rel": 1e-10,
    "max_iter": 100,
}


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
    """Solves convex quadratic programs on a working set of the variables.

    Those that rested at a bound last time are held there until their reduced costs change sign.
    In most solutions few variables are off their bounds, and the work grows as their number cubed.
    """

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._last, self._reduced_costs = np.empty(0), np.empty(0)
        # The last Hessian and its dense copy, since a sequence of programs mostly shares it.
        self._hessians: tuple[Any, Any] = None, None

    def solve(self, program: Program) -> Solution:
        variables, rows, objective = program.variables, program.constraints, program.objective
        hessian, matrix = objective.hessian, rows.functions.linear
        assert hessian is not None
        if _dense_is_faster(len(variables), len(rows), hessian.nnz, matrix.nnz):
            if self._hessians[0] is not hessian:
                self._hessians = hessian, hessian.toarray()
            hessian, matrix = self._hessians[1], matrix.toarray()
        sides, box = (rows.lower, rows.upper), (variables.lower, variables.upper)
        data = _Data(hessian, objective.cost, matrix, *sides, *box)
        side = self._resting_sides(program)
        while True:
            found = _solve_with_some_held(data, side)
            if found is None:
                # A ray of the smaller program is a ray of the whole one.
                held = variables.fixed(side != 0, _resting_values(data, side))
                status = _diagnose(replace(program, variables=held), self._clock)
                if status is Status.UNBOUNDED or not side.any():
                    return Solution(status)
                side[:] = 0
                continue
            x, multipliers, gap = found
            self._last = x
            self._reduced_costs = hessian @ x + objective.cost + multipliers @ matrix
            pressure = side * self._reduced_costs
            if not (pressure < -ENGINE_ERROR).any():
                return Solution(Status.OPTIMAL, x, multipliers, objective.value(x) - gap)
            side[pressure <= -_NEARLY_PULLING * pressure.min()] = 0

    def _resting_sides(self, program: Program) -> Array:
        """1 for a variable to be held at its lower bound, -1 at its upper bound, 0 if free.

        The last solution tells which rest, or else the program's start. A variable in a single
        row is that row's slack, and holding it back could leave the row without a solution.
        """
        variables, hessian = program.variables, program.objective.hessian
        assert hessian is not None
        width, known = len(variables), min(len(variables), len(self._last))
        x, costs = variables.start.copy(), np.zeros(width)
        x[:known], costs[:known] = self._last[:known], abs(self._reduced_costs[:known])
        # It ends the nearer to a bound the harder it is pushed against it.
        near = np.maximum(costs, _NEAR_BOUND * abs(np.nan_to_num(x)).max(initial=0.0))
        side = np.where(x <= variables.lower + near, 1.0, 0.0 - (x >= variables.upper - near))
        side[:known] *= side[:known] * self._reduced_costs[:known] > ENGINE_ERROR
        rows = np.bincount(program.constraints.functions.linear.indices, minlength=width)
        side[(rows == 1) & (np.diff(hessian.indptr) == 0)] = 0
        resting = np.flatnonzero(side)
        if width < _SCREENED_WIDTH or len(resting) < _RESTING_SHARE * width:
            return 0 * side
        side[resting[smallest(costs[resting], int(_SPARE_SHARE * len(resting)))]] = 0
        return side


def _resting_values(data: _Data, side: Array) -> Array:
    return np.where(side > 0, data.lower, np.where(side < 0, data.upper, 0.0))


def _solve_with_some_held(data: _Data, side: Array) -> tuple[Array, Array, float] | None:
    """The point, the rows' multipliers and the duality gap."""
    free, x = np.flatnonzero(side == 0), _resting_values(data, side)
    if side.any():
        shift = data.matrix @ x
        data = _Data(
            hessian=data.hessian[free][:, free],
            cost=(data.cost + data.hessian @ x)[free],
            matrix=data.matrix[:, free],
            row_lower=data.row_lower - shift,
            row_upper=data.row_upper - shift,
            lower=data.lower[free],
            upper=data.upper[free],
        )
    hessian, matrix, equal = data.hessian, data.matrix, data.row_lower == data.row_upper
    if isinstance(matrix, np.ndarray):
        solver, convert = piqp.DenseSolver(), np.asfortranarray
    else:
        solver, convert = piqp.SparseSolver(), sp.csc_matrix
    for name, value in _SETTINGS.items():
        setattr(solver.settings, name, value)
    equalities = (convert(matrix[equal]), data.row_upper[equal])
    inequalities = (convert(matrix[~equal]), data.row_lower[~equal], data.row_upper[~equal])
    solver.setup(convert(hessian), data.cost, *equalities, *inequalities, data.lower, data.upper)
    if solver.solve() != piqp.PIQP_SOLVED:
        return None
    result, multipliers = solver.result, np.zeros(len(equal))
    x[free], multipliers[equal], multipliers[~equal] = result.x, result.y, result.z_u - result.z_l
    return x, multipliers, abs(result.info.primal_obj - result.info.dual_obj)


def _dense_is_faster(width: int, rows: int, hessian_entries: int, matrix_entries: int) -> bool:
    """Compare the work of one factorisation."""
    dense = width**3 / 3 + rows * width**2
    sparse = (
        hessian_entries**1.5 / 3
        + matrix_entries**2 / max(rows, 1)
        + _SPARSE_OVERHEAD * (width + rows)
    )
    return dense < _DENSE_SPEED * sparse


def _diagnose(program: Program, clock: Clock) -> Status:
    """Why a convex quadratic program has no solution, proven by linear programs."""
    feasible = Highs(clock).solve(program.without_objective(), Limits())
    if feasible.x is None:
        return feasible.status
    variables, rows, objective = program.variables, program.constraints, program.objective
    # The objective falls without end only along a ray of the rows on which it has no curvature.
    lower = np.where(np.isinf(variables.lower), -1.0, 0)
    upper = np.where(np.isinf(variables.upper), 1.0, 0)
    cone = replace(
        rows,
        lower=np.where(np.isinf(rows.lower), -np.inf, 0),
        upper=np.where(np.isinf(rows.upper), np.inf, 0),
    )
    rays = Program(Variables.of(len(variables), lower, upper), Objective(objective.cost), cone)
    assert objective.hessian is not None
    flat = Constraints.equal(Functions(objective.hessian), 0)
    ray = Highs(clock).solve(rays.with_constraints(flat), Limits())
    return Status.UNBOUNDED if ray.solved and ray.bound < -TOLERANCE else Status.FAILED
