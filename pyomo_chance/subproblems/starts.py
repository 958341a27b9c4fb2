"""How every method begins: the presolved problem, the robust solution, and a unit of slack."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.core.outcome import Ending
from pyomo_chance.core.point import Point
from pyomo_chance.core.run import Proven, Run
from pyomo_chance.engines.solution import Solution, Status
from pyomo_chance.problem.objective import Objective
from pyomo_chance.problem.presolve import apply_quantile_bounds, give_up_hopeless
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Program
from pyomo_chance.problem.tolerances import TOLERANCE
from pyomo_chance.subproblems.penalties import multiplier_sums
from pyomo_chance.subproblems.subproblem import Subproblem


def presolved(run: Run, quantile_bounds: bool = True) -> Problem:
    """The run's problem without the rows that cannot matter. Raises Proven if it is infeasible."""
    problem = give_up_hopeless(run.problem)
    if (problem.scenarios.budgets < 0).any():
        raise Proven(Ending.INFEASIBLE, "The scenarios that can never hold exceed the risk.")
    return apply_quantile_bounds(problem) if quantile_bounds else problem


def raise_if_infeasible(subproblem: Subproblem, outcome: Point | Status) -> None:
    """Raise Proven if a solve that enforced no scenario failed for the deterministic rows.

    Its status alone proves nothing, because even a penalised row confines x to its domain.
    """
    if outcome is not Status.INFEASIBLE or subproblem.restricted:
        return
    program = subproblem.problem.program.without_objective()
    if subproblem.run.engine().solve(program).status is Status.INFEASIBLE:
        raise Proven(
            Ending.INFEASIBLE,
            "The deterministic constraints, with the bounds that the chance constraints imply,"
            " have no solution.",
        )


def robust_start(subproblem: Subproblem) -> tuple[Point, Array]:
    """The solution with every scenario enforced, and each chance constraint's sum of multipliers.

    If there is no such solution, it returns the starting point, which is not `converged`.
    """
    scenarios, problem = subproblem.scenarios, subproblem.problem
    start = subproblem.at(problem.starting_point())
    robust = subproblem.enforce(np.zeros(len(scenarios), dtype=bool), start)
    if not isinstance(robust, Point):
        return start, multiplier_sums(problem, start)
    subproblem.run.offer(robust.x)
    return robust, multiplier_sums(problem, robust, start.x)


def nearest_solution(run: Run, program: Program, x: Array) -> Solution:
    """Project `x` onto the program's constraints."""
    distance = Objective(-x, hessian=sp.eye_array(len(x), format="csr"))
    return run.engine().solve(replace(program, objective=distance).started_at(x))


def typical_slack(point: Point) -> float:
    """The median distance of a scenario from its boundary, as the unit of violations."""
    distances = abs(point.worst[np.isfinite(point.worst)])
    distances = distances[distances > TOLERANCE]
    return float(np.median(distances)) if len(distances) else 1.0
