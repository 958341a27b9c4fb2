"""The sum of the worst scenarios' values as a convex function, for the methods built on CVaR.

With g the scenarios' worst excesses and w their weights, the sum over the worst weight m is

    min over a level of  m * level + sum of w * max(0, g - level).
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyomo_chance.algebra.arrays import Array, Sparse, unit_rows, widened
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.core.point import Point
from pyomo_chance.core.run import Run
from pyomo_chance.engines.solution import Limits, Solution
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Constraints, Program, Variables
from pyomo_chance.subproblems.slack_program import SlackRows


def without_slack_chances(problem: Problem) -> Problem:
    """Remove the rows of a chance constraint that can afford to lose them all."""
    scenarios = problem.scenarios
    binding = scenarios.spent(scenarios.has_rows) > scenarios.budgets
    return replace(problem, scenarios=scenarios.keep(binding[scenarios.chance[scenarios.scenario]]))


class Tail:
    """A `program` in which such sums are linear.

    The variables are x, a level for each chance constraint, each scenario's overshoot above its
    level, and `spare` nonnegative ones. `factors` multiply the rows.
    """

    def __init__(
        self,
        run: Run,
        problem: Problem,
        highest_level: float,
        factors: Array | None = None,
        spare: int = 0,
    ) -> None:
        scenarios = self._scenarios = problem.scenarios
        used = scenarios.spent(scenarios.has_rows) > 0
        count = len(scenarios.chances)
        self.levels = len(problem.variables) + np.arange(count)
        overshoots = len(problem.variables) + count + np.arange(len(scenarios))
        program = problem.program.with_variables(
            Variables.of(count, np.where(used, -np.inf, 0), np.where(used, highest_level, 0))
        )
        program = program.with_variables(
            Variables.of(len(scenarios), 0, np.where(scenarios.has_rows, np.inf, 0))
        )
        self.program = program.with_variables(Variables.of(spare))
        width = self.width = len(self.program.variables)
        self._weighted = sp.csr_array(
            (scenarios.weights, (scenarios.chance, overshoots)), shape=(count, width)
        )
        slack = unit_rows(self.levels[scenarios.chance], width) + unit_rows(overshoots, width)
        self._rows = SlackRows(run, problem, slack, factors)

    def sums(self, weight: Array) -> Sparse:
        """For each chance constraint, the row that bounds the sum over its worst `weight`."""
        return self._weighted + unit_rows(self.levels, self.width, weight)

    def at_most(self, weight: Array, tangent: "Tangent") -> Constraints:
        """The sum over each chance constraint's worst `weight` stays below `tangent`."""
        difference = self.sums(weight) - widened(tangent.slope, self.width)
        return Constraints.at_most(Functions(difference), tangent.intercept)

    def solve(self, program: Program, x: Array, limits: Limits | None = None) -> Solution:
        """Solve an extension of `self.program` with the scenario rows, starting from `x`."""
        start = np.concatenate([x, np.zeros(self.width - len(x))])
        return self._rows.solve(program.started_at(start), x, limits)


@dataclass(frozen=True, eq=False)
class Tangent:
    """The tangent `slope @ x + intercept` of a sum over dropped scenarios, such as DCA's G2.

    `weight` is their weight, and `critical` that of the next scenario, which must hold.
    """

    weight: Array
    critical: Array
    slope: Sparse
    intercept: Array

    @staticmethod
    def at(problem: Problem, point: Point, dropped: Array | None = None) -> "Tangent":
        """Over the mask `dropped`; by default, over the worst scenarios that the risk allows."""
        scenarios, count = problem.scenarios, len(problem.scenarios.chances)
        dropped = scenarios.fill(point.worst) if dropped is None else dropped
        critical = np.zeros(count)
        for number, chance in enumerate(scenarios.chances):
            worst = np.where(dropped, -np.inf, point.worst)[chance.span]
            if worst.max() > -np.inf:
                critical[number] = scenarios.weights[chance.first + worst.argmax()]
        rows = scenarios.worst_rows(point.excess, point.worst, dropped)
        owner = scenarios.scenario[rows]
        summed = sp.csr_array(
            (scenarios.weights[owner], (scenarios.chance[owner], np.arange(len(rows)))),
            shape=(count, len(rows)),
        )
        slope = summed @ scenarios.functions(rows).jacobian(point.x)
        intercept = summed @ point.excess[rows] - slope @ point.x
        return Tangent(scenarios.spent(dropped), critical, slope, intercept)
