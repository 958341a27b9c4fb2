"""Programs in which further variables give each scenario's rows slack."""

import math
from dataclasses import replace

import numpy as np

from pyomo_chance.algebra.arrays import Array, Sparse, no_indices, smallest
from pyomo_chance.core.run import Run
from pyomo_chance.engines.solution import Limits, Solution
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Constraints, Program
from pyomo_chance.subproblems.row_generation import RowGeneration
from pyomo_chance.subproblems.working_set import WorkingSet

# A batch has at least this many rows. These programs have a variable for each scenario, so a
# further round costs more than the rows do.
_LEAST_BATCH = 100


class SlackRows:
    """The rows `factor * excess(x) <= slack[scenario] @ variables`, for a series of programs.

    A row that one program needed stays for the next, so the simplex method keeps its basis.
    """

    def __init__(
        self, run: Run, problem: Problem, slack: Sparse, factors: Array | None = None
    ) -> None:
        self._problem, self._slack, self._engine = problem, slack, run.engine()
        scenarios, count = problem.scenarios, len(problem.scenarios)
        self._factors = np.ones(len(scenarios.body)) if factors is None else factors
        # Twice the scenarios that may fail, or that a step crosses.
        self._batch = _LEAST_BATCH + int(2 * (math.sqrt(count) + scenarios.budgets.sum()))
        # A single row says nothing about a scenario with recourse.
        first = np.arange(len(scenarios.body)) if problem.has_recourse else no_indices()
        scaled = replace(scenarios, tolerance=self._factors * scenarios.tolerance)
        self._rows = WorkingSet(scaled, np.ones(count), np.zeros(count, bool), first, no_indices())
        self._last: Constraints | None = None

    def solve(self, program: Program, x: Array, limits: Limits | None = None) -> Solution:
        """Solve `program` with all those rows. The ones that are worst at `x` go in first."""
        scenarios = self._problem.scenarios
        excess = scenarios.excess(x)
        worst = scenarios.worst(excess)
        first = scenarios.worst_rows(excess, worst, worst > -np.inf)
        self._rows = self._rows.with_rows(first[smallest(-excess[first], self._batch)])
        generation = RowGeneration(self._rows, self._batch)
        while True:
            self._rows = generation.rows
            solution = self._solve_once(program, limits)
            if solution.runs_away and len(self._rows.rows) < len(excess):
                missing = np.setdiff1d(np.arange(len(excess)), self._rows.rows)
                generation.add(missing, excess[missing])
            elif solution.x is None:
                return solution
            elif not generation.add_violated(self._beyond_slack(solution.x, len(x))):
                return replace(solution, multipliers=None)

    def _solve_once(self, program: Program, limits: Limits | None) -> Solution:
        rows, scenario = self._rows.rows, self._problem.scenarios.scenario
        enforced, factors = self._problem.enforced(rows), self._factors[rows]
        functions = enforced.functions.scaled(factors).plus(-self._slack[scenario[rows]])
        full = program.with_constraints(Constraints.at_most(functions, factors * enforced.upper))
        extends, self._last = self._last is program.constraints, program.constraints
        return self._engine.solve(full, limits, extends=extends)

    def _beyond_slack(self, solution: Array, width: int) -> Array:
        scenarios = self._problem.scenarios
        slack = (self._slack @ solution)[scenarios.scenario]
        return self._factors * scenarios.excess(solution[:width]) - slack
