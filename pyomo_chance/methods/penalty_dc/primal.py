"""The penalty DC method in the primal space.

Algorithm 1 of Li, Jiang and Jiang, "Solving Chance Constrained Programs via a Penalty based
Difference of Convex Approach". Its max(G1, G2) is written with one level, which halves the rows:

    min over a level of  m * level + max(level, 0) + sum of max(0, g - level).
"""

from dataclasses import replace

import numpy as np

from pyomo_chance.algebra.arrays import Array, unit_rows
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.core.outcome import CEILING_NOTE
from pyomo_chance.core.run import Run
from pyomo_chance.engines.solution import Solution
from pyomo_chance.methods.penalty_dc.schedule import Schedule, State
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Constraints
from pyomo_chance.subproblems.penalties import PENALTY_CORRECTION, PENALTY_RANGE
from pyomo_chance.subproblems.selection import is_unchanged
from pyomo_chance.subproblems.starts import raise_if_infeasible
from pyomo_chance.subproblems.subproblem import QUICK, Subproblem
from pyomo_chance.subproblems.tail import Tail, Tangent, without_slack_chances


def iterate(given: Subproblem, state: State, schedule: Schedule) -> State:
    """Linearise the concave part, solve, and raise the penalty until the risk is met."""
    run, problem = given.run, without_slack_chances(given.problem)
    scenarios, subproblem = problem.scenarios, Subproblem(run, problem)
    point, penalty = subproblem.at(state.point.x), state.penalty
    convex_step, inner = _ConvexStep(run, problem), 0
    ceiling = PENALTY_RANGE * penalty.max(initial=1.0)
    for _ in range(schedule.iterations):
        # Line 4: a subgradient of G2. Line 5: subproblem (15).
        solution = convex_step.solve(Tangent.at(problem, point), penalty, point.x)
        raise_if_infeasible(subproblem, solution.status)
        if solution.runs_away and len(penalty) and penalty.max() < ceiling:
            penalty = PENALTY_CORRECTION * penalty
            continue
        if solution.x is None:
            break
        before, point = point, subproblem.at(solution.x[: len(point.x)], scenarios.has_rows)
        run.record(point.x, penalty=penalty.max(initial=0.0))
        if schedule.is_over(run):
            break
        inner += 1
        if not is_unchanged(before.objective, point.objective) and inner < schedule.inner:
            continue

        # Line 7: at the end of the inner loop, raise the penalty.
        overspent = scenarios.spent(point.failing) > scenarios.budgets
        if not overspent.any():
            break
        if penalty.max() > ceiling:
            run.note(CEILING_NOTE, if_no_point=True)
            break
        penalty, inner = np.where(overspent, penalty * schedule.growth, penalty), 0
    else:
        return State(given.at(point.x), penalty, state.dropped, exhausted=True)
    return State(given.at(point.x), penalty, state.dropped)


class _ConvexStep:
    """min f(x) + penalty * (max(G1, G2) - the tangent of G2)."""

    def __init__(self, run: Run, problem: Problem) -> None:
        count = len(problem.scenarios.chances)
        self._tail = tail = Tail(run, problem, np.inf, spare=count)
        self._positive_parts = tail.width - count + np.arange(count)
        above = unit_rows(tail.levels, tail.width) - unit_rows(self._positive_parts, tail.width)
        self._program = tail.program.with_constraints(Constraints.at_most(Functions(above), 0.0))

    def solve(self, tangent: Tangent, penalty: Array, x: Array) -> Solution:
        program, tail = self._program, self._tail
        cost = program.objective.cost + penalty @ tail.sums(tangent.weight)
        cost[self._positive_parts] = penalty * tangent.critical
        cost[: len(x)] -= penalty @ tangent.slope
        priced = replace(program, objective=replace(program.objective, cost=cost))
        return tail.solve(priced, x, QUICK)
