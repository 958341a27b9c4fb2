"""The CVaR approximation: the mean of the worst `risk` of the scenarios must hold.

Rockafellar and Uryasev, "Optimization of conditional value-at-risk".
"""

import numpy as np

from pyomo_chance.algebra.functions import Functions
from pyomo_chance.core.options import Options
from pyomo_chance.core.outcome import Ending
from pyomo_chance.core.run import Run
from pyomo_chance.engines.solution import Solution, Status
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Constraints
from pyomo_chance.subproblems.starts import presolved
from pyomo_chance.subproblems.subproblem import Subproblem
from pyomo_chance.subproblems.tail import Tail, without_slack_chances


def approximate(run: Run, problem: Problem) -> Solution:
    """The solution of the approximation, in the problem's own variables."""
    problem = without_slack_chances(problem)
    scenarios, x = problem.scenarios, problem.starting_point()
    # CVaR depends on the units of a scenario's rows, so they get back those that the user wrote.
    units, chance = run.scaled.rows[scenarios.origin], scenarios.chance[scenarios.scenario]
    largest = np.zeros(len(scenarios.chances))
    np.maximum.at(largest, chance, units)
    tail = Tail(run, problem, 0.0, units / largest[chance])
    means = tail.sums(np.array([chance.allowance for chance in scenarios.chances]))
    program = tail.program.with_constraints(Constraints.at_most(Functions(means), 0.0))
    solution = tail.solve(program, x)
    if solution.status is Status.INFEASIBLE:
        # The point of least violation lets the message say how near a solution is.
        elastic = Subproblem(run, problem.without_objective())
        nearest = elastic.solve(scenarios.weights, elastic.at(x))
        if not isinstance(nearest, Status):
            run.note_attempt(nearest.x)
    if solution.x is None:
        return solution
    x = Subproblem(run, problem).at(solution.x[: len(x)], scenarios.has_rows).x
    return Solution(solution.status, x)


def solve(run: Run, options: Options) -> Ending | None:
    run.forget_start()
    with run.phase("cvar"):
        solution = approximate(run, presolved(run, quantile_bounds=False))
        if solution.x is not None:
            run.record(solution.x)
    if solution.status is Status.UNBOUNDED:
        return Ending.UNBOUNDED
    if solution.status is Status.INFEASIBLE:
        run.notes.append(
            "The CVaR approximation is infeasible. It is conservative, so the problem itself may "
            "have a solution: try ccp_penaltydc."
        )
    return Ending.FEASIBLE
