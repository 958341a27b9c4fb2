"""Clarabel, for continuous programs whose only nonlinear rows are second-order cones."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_chance.algebra.arrays import Array, Sparse, unit_rows
from pyomo_chance.algebra.shape import norm
from pyomo_chance.engines.clock import Clock
from pyomo_chance.engines.solution import Solution, Status
from pyomo_chance.problem.program import Program

# Clarabel aims at these accuracies in turn, since in reaching for the first it can lose the second.
# Where it stalls, the least accuracy is still that of the other engines.
_ACCURACIES, _LEAST_ACCURACY = (1e-10, 1e-8), 1e-7


def takes(program: Program) -> bool:
    """Whether all is linear but a convex quadratic objective and rows `linear + norm <= upper`."""
    objective, rows = program.objective, program.constraints
    weights = rows.functions.weights
    count = np.diff(weights.indptr)
    return (
        not program.has_integers
        and objective.convex
        and objective.curved is None
        and all(shape == norm(shape.arguments) for shape, _ in rows.functions.terms.groups)
        and bool((count <= 1).all() and (weights.data > 0).all())
        and bool(np.isneginf(rows.lower[count > 0]).all())
    )


def solve(program: Program, clock: Clock) -> Solution:
    for accuracy in _ACCURACIES:
        found = _run(program, clock, accuracy)
        status = str(found.status)
        if status in ("Solved", "AlmostSolved"):
            bound = min(found.obj_val, found.obj_val_dual) + program.objective.constant
            return Solution(Status.OPTIMAL, np.array(found.x), bound=bound)
        if status == "PrimalInfeasible":
            return Solution(Status.INFEASIBLE)
        if status == "DualInfeasible":
            # A ray of descent makes a program unbounded only if it has a point.
            feasible = solve(program.without_objective(), clock)
            return feasible if feasible.x is None else Solution(Status.UNBOUNDED)
    return Solution(Status.FAILED)


def _run(program: Program, clock: Clock, accuracy: float) -> Any:
    import clarabel

    equal, unequal, cones = _slacks(program)
    parts = [equal, unequal, *cones]
    kinds = [clarabel.ZeroConeT, clarabel.NonnegativeConeT]
    kinds += [clarabel.SecondOrderConeT] * len(cones)
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    for name in ("tol_gap_abs", "tol_gap_rel", "tol_feas"):
        setattr(settings, name, accuracy)
        setattr(settings, f"reduced_{name}", _LEAST_ACCURACY)
    cost, hessian = program.objective.cost, program.objective.hessian
    solver = clarabel.DefaultSolver(
        sp.csc_matrix((len(cost),) * 2 if hessian is None else sp.triu(hessian)),
        cost,
        sp.csc_matrix(sp.vstack([matrix for matrix, _ in parts])),
        np.concatenate([constant for _, constant in parts]),
        [kind(len(constant)) for kind, (_, constant) in zip(kinds, parts)],
        settings,
    )
    solver.set_termination_callback(lambda _: clock.expired)
    return solver.solve()


Slack = tuple[Sparse, Array]


def _slacks(program: Program) -> tuple[Slack, Slack, list[Slack]]:
    """The vectors `constant - matrix @ x` that must be zero, not negative, and in a cone each."""
    variables, rows = program.variables, program.constraints
    functions, terms, width = rows.functions, rows.functions.terms, len(variables)
    is_cone = np.diff(functions.weights.indptr) > 0
    plain = np.flatnonzero(~is_cone)
    matrix = sp.vstack([functions.linear[plain], unit_rows(np.arange(width), width)], format="csr")
    lower = np.concatenate([rows.lower[plain], variables.lower])
    upper = np.concatenate([rows.upper[plain], variables.upper])
    equal = lower == upper
    high, low = ~equal & (upper < np.inf), ~equal & (lower > -np.inf)
    cones = []
    for row, term, weight in zip(
        np.flatnonzero(is_cone), functions.weights.indices, functions.weights.data
    ):
        inside = slice(*terms.starts[term : term + 2])
        cone = sp.vstack([functions.linear[[row]], -weight * terms.matrix[inside]])
        cones.append((cone, np.append(rows.upper[row], weight * terms.offset[inside])))
    unequal = sp.vstack([matrix[high], -matrix[low]]), np.concatenate([upper[high], -lower[low]])
    return (matrix[equal], upper[equal]), unequal, cones
