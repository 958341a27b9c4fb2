"""PIQP, for convex quadratic programs."""

from dataclasses import replace
from typing import Any

import numpy as np
import piqp
import scipy.sparse as sp

from pyomo_chance.engines.clock import Clock
from pyomo_chance.engines.highs import Highs
from pyomo_chance.engines.solution import Search, Solution, Status
from pyomo_chance.problem.functions import Functions
from pyomo_chance.problem.objective import Objective
from pyomo_chance.problem.program import Constraints, Program, Variables


class Piqp:
    """Keeps its last program, so that one with new costs alone is not set up again."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._kept: tuple[Program, Any] | None = None

    def solve(self, program: Program) -> Solution:
        rows = program.constraints
        solver = self._prepare(program)
        self._kept = (program, solver)
        if solver.solve() != piqp.PIQP_SOLVED:
            return Solution(diagnose(program, self._clock))
        result, equal = solver.result, rows.lower == rows.upper
        multipliers = np.zeros(len(rows))
        multipliers[equal], multipliers[~equal] = result.y, result.z_u - result.z_l
        bound = program.objective.constant + min(result.info.primal_obj, result.info.dual_obj)
        return Solution(Status.OPTIMAL, np.array(result.x), multipliers, bound)

    def _prepare(self, program: Program) -> Any:
        variables, rows, hessian = program.variables, program.constraints, program.objective.hessian
        assert hessian is not None
        if self._kept:
            last, solver = self._kept
            if (
                last.variables is variables
                and last.constraints is rows
                and last.objective.hessian is hessian
            ):
                solver.update(c=program.objective.cost)
                return solver
        equal, matrix = rows.lower == rows.upper, rows.functions.linear
        width = len(variables)
        if _dense_is_faster(width, len(rows), hessian.nnz, matrix.nnz):
            solver, full = piqp.DenseSolver(), matrix.toarray()
            parts = [
                np.asfortranarray(part) for part in (hessian.toarray(), full[equal], full[~equal])
            ]
        else:
            solver = piqp.SparseSolver()
            parts = [sp.csc_matrix(part) for part in (hessian, matrix[equal], matrix[~equal])]
        settings = solver.settings
        settings.eps_abs = settings.eps_duality_gap_abs = 1e-9
        settings.eps_rel, settings.eps_duality_gap_rel = 1e-11, 1e-10
        settings.max_iter = 100
        solver.setup(
            *(parts[0], program.objective.cost, parts[1], rows.upper[equal]),
            *(parts[2], rows.lower[~equal], rows.upper[~equal], variables.lower, variables.upper),
        )
        return solver


def _dense_is_faster(width: int, rows: int, hessian_entries: int, matrix_entries: int) -> bool:
    """Compare the work of one factorisation. Dense kernels do about eight times as much a second."""
    dense = width**3 / 3 + rows * width**2
    sparse = hessian_entries**1.5 / 3 + matrix_entries**2 / max(rows, 1) + 100 * (width + rows)
    return dense < 8 * sparse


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
    return Status.UNBOUNDED if ray.solved and ray.bound < -1e-6 else Status.FAILED
