"""The DC algorithm: problem (11) of Li, Jiang and Jiang, started from the CVaR solution."""

from pyomo_chance.algebra.arrays import widened
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.core.options import LocalOptions
from pyomo_chance.core.outcome import Ending
from pyomo_chance.core.run import Run
from pyomo_chance.engines.solution import Status
from pyomo_chance.methods import cvar
from pyomo_chance.problem.program import Constraints
from pyomo_chance.search.finish import finish
from pyomo_chance.subproblems.selection import better_than
from pyomo_chance.subproblems.starts import presolved
from pyomo_chance.subproblems.subproblem import Subproblem
from pyomo_chance.subproblems.tail import Tail, Tangent, without_slack_chances

# The iterations end once a step gains less than this share of the objective.
_STALLED = 1e-6


def solve(run: Run, options: LocalOptions) -> Ending | None:
    problem = without_slack_chances(presolved(run, quantile_bounds=False))
    with run.phase("cvar"):
        start = cvar.approximate(run, problem)
        if start.x is not None:
            run.record(start.x)
    if start.status is Status.UNBOUNDED:
        return Ending.UNBOUNDED
    x = run.x
    if x is None:
        run.notes.append(
            "DCA needs a feasible start, and the CVaR approximation gave none"
            f" ({start.status.name.lower()}). It is conservative, so the problem itself may have a"
            " solution: try ccp_penaltydc."
        )
        return None
    subproblem, tail, ending = Subproblem(run, problem), Tail(run, problem, 0.0), None
    point = subproblem.at(x)
    with run.phase("dca"):
        for _ in range(options.max_iterations):
            # The constraint G1 - G2 <= 0, with G2 replaced by its tangent.
            tangent = Tangent.at(problem, point)
            difference = tail.sums(tangent.weight + tangent.critical) - widened(
                tangent.slope, tail.width
            )
            program = tail.program.with_constraints(
                Constraints.at_most(Functions(difference), tangent.intercept)
            )
            solution = tail.rows.solve(program.started_at(tail.start(point.x)), point.x)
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
