"""The DC algorithm: problem (11) of Li, Jiang and Jiang, started from the CVaR solution.

The chance constraint is G1 - G2 <= 0, where G2 sums the scenarios that may fail and G1 one more.
Each iteration replaces G2 by its tangent, which leaves a safe convex approximation.
"""

from collections.abc import Callable

from pyomo_chance.core.options import LocalOptions
from pyomo_chance.core.outcome import Ending
from pyomo_chance.core.point import Point
from pyomo_chance.core.run import Run
from pyomo_chance.engines.solution import Status
from pyomo_chance.methods import cvar
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Constraints
from pyomo_chance.search.finish import finish
from pyomo_chance.subproblems.selection import better_than
from pyomo_chance.subproblems.starts import presolved
from pyomo_chance.subproblems.subproblem import Subproblem
from pyomo_chance.subproblems.tail import Tail, Tangent, without_slack_chances

# The convex rows that stand for the chance constraints near a point.
Approximation = Callable[[Problem, Tail, Point], Constraints]

# The paper's stopping rule: a step gains less than this share of the objective.
_STALLED = 1e-6


def solve(run: Run, options: LocalOptions) -> Ending | None:
    return descend_from_cvar(run, options, "DCA", _approximation)


def _approximation(problem: Problem, tail: Tail, point: Point) -> Constraints:
    tangent = Tangent.at(problem, point)
    return tail.at_most(tangent.weight + tangent.critical, tangent)


def descend_from_cvar(
    run: Run, options: LocalOptions, name: str, approximation: Approximation
) -> Ending | None:
    """Solve the CVaR approximation, and then `approximation` at each iterate while that gains."""
    problem = without_slack_chances(presolved(run, quantile_bounds=False))
    with run.phase("cvar"):
        start = cvar.approximate(run, problem)
        if start.x is not None:
            run.record(start.x)
    if start.status is Status.UNBOUNDED:
        return Ending.UNBOUNDED
    x = run.x
    if x is None:
        run.note(
            f"{name} needs a feasible start, and the CVaR approximation gave none"
            f" ({start.status.name.lower()}). It is conservative, so the problem itself may have a"
            " solution: try ccp_penaltydc."
        )
        return None
    subproblem, tail, ending = Subproblem(run, problem), Tail(run, problem, 0.0), None
    point = subproblem.at(x)
    with run.phase(name.lower()):
        for _ in range(options.max_iterations):
            program = tail.program.with_constraints(approximation(problem, tail, point))
            solution = tail.solve(program, point.x)
            if solution.x is None:
                break
            before, point = point, subproblem.at(solution.x[: len(x)], problem.scenarios.has_rows)
            run.record(point.x)
            if point.objective >= better_than(before.objective) - _STALLED * abs(before.objective):
                break
        else:
            ending = Ending.ITERATION_LIMIT
    subproblem = Subproblem(run, presolved(run))
    finish(subproblem, subproblem.at(point.x), options.polish)
    return ending
