"""The penalty DC method in the primal space.

Algorithm 1 of Li, Jiang and Jiang, "Solving Chance Constrained Programs via a Penalty based
Difference of Convex Approach". Its max(G1, G2) is written with one level, which halves the rows:

    min over a level of  m * level + max(level, 0) + sum of max(0, g - level).
"""

from dataclasses import replace

import numpy as np

from pyomo_chance.algebra.arrays import unit_rows
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.methods.penalty_dc.lifted import Schedule, State
from pyomo_chance.problem.program import Constraints
from pyomo_chance.subproblems.selection import raise_if_infeasible
from pyomo_chance.subproblems.subproblem import QUICK, Subproblem
from pyomo_chance.subproblems.tail import Tail, Tangent, without_slack_chances

_INNER = 5


def iterate(given: Subproblem, state: State, schedule: Schedule) -> State:
    run, problem = given.run, without_slack_chances(given.problem)
    scenarios, width = problem.scenarios, len(problem.variables)
    subproblem = Subproblem(run, problem)
    point, penalty = subproblem.at(state.point.x), state.penalty
    count, ceiling, inner = len(penalty), 1e6 * penalty.max(initial=1.0), 0
    tail = Tail(run, problem, np.inf, spare=count)
    positive_parts = tail.width - count + np.arange(count)
    above = unit_rows(tail.levels, tail.width) - unit_rows(positive_parts, tail.width)
    program = tail.program.with_constraints(Constraints.at_most(Functions(above), 0.0))
    for _ in range(schedule.iterations):
        tangent = Tangent.at(problem, point)
        cost = program.objective.cost + penalty @ tail.sums(tangent.weight)
        cost[positive_parts] = penalty * np.maximum(tangent.critical, 1e-9)
        cost[:width] -= penalty @ tangent.slope
        priced = replace(program, objective=replace(program.objective, cost=cost))
        solution = tail.rows.solve(priced.started_at(tail.start(point.x)), point.x, QUICK)
        raise_if_infeasible(subproblem, solution.status)
        if solution.runs_away and penalty.max(initial=np.inf) < ceiling:
            penalty = 4 * penalty
            continue
        if solution.x is None:
            break
        before, point = point, subproblem.at(solution.x[:width], scenarios.has_rows)
        run.record(point.x, penalty=penalty.max(initial=0.0))
        if schedule.is_over(run):
            break
        over = scenarios.spent(point.failing) > scenarios.budgets
        still = abs(point.objective - before.objective) <= 1e-6 * abs(before.objective) + 1e-9
        inner += 1
        if still or inner >= _INNER:
            if not over.any() or penalty.max() > ceiling:
                break
            penalty, inner = np.where(over, penalty * schedule.growth, penalty), 0
    else:
        return State(given.at(point.x), penalty, state.relief)
    return State(given.at(point.x), penalty, state.relief, converged=True)
