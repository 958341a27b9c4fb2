"""Row generation for programs in which further variables give the scenarios' rows slack."""

import math
from dataclasses import replace

import numpy as np

from pyomo_chance.algebra.arrays import Array, Sparse, no_indices, smallest
from pyomo_chance.core.run import Run
from pyomo_chance.engines.solution import Search, Solution
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Constraints, Program
from pyomo_chance.subproblems.working_set import NOTICED_SHARE

# The first batch has this many rows, and twice the scenarios that may fail or nearly do.
_LEAST_BATCH = 100


class RowGeneration:
    """Adds the rows `factor * excess(x) <= slack[scenario] @ variables` as they are violated."""

    def __init__(
        self, run: Run, problem: Problem, slack: Sparse, factors: Array | None = None
    ) -> None:
        self._problem, self._slack, self._engine = problem, slack, run.engine()
        scenarios = problem.scenarios
        self._factors = np.ones(len(scenarios.body)) if factors is None else factors
        self._batch = _LEAST_BATCH + int(2 * (math.sqrt(len(scenarios)) + scenarios.budgets.sum()))
        # A single row says nothing about a scenario with recourse.
        self._rows = np.arange(len(scenarios.body)) if problem.has_recourse else no_indices()
        self._last: Constraints | None = None

    def solve(self, program: Program, x: Array, search: Search | None = None) -> Solution:
        """Solve `program` with all those rows. The ones that are worst at `x` go in first."""
        scenarios, width, batch = self._problem.scenarios, len(x), self._batch
        excess = scenarios.excess(x)
        self._add(self._worst_rows(excess, batch))
        while True:
            rows = self._problem.enforced(self._rows)
            factors = self._factors[self._rows]
            functions = rows.functions.scaled(factors).plus(
                -self._slack[scenarios.scenario[self._rows]]
            )
            full = program.with_constraints(Constraints.at_most(functions, factors * rows.upper))
            solution = self._engine.solve(full, search, extends=self._last is program.constraints)
            self._last, batch = program.constraints, 2 * batch
            if solution.runs_away and len(self._rows) < len(excess):
                self._add(smallest(-excess, len(self._rows) + batch))
                continue
            if solution.x is None:
                return solution
            beyond = (
                self._factors * scenarios.excess(solution.x[:width])
                - (self._slack @ solution.x)[scenarios.scenario]
            )
            beyond[beyond <= NOTICED_SHARE * self._factors * scenarios.tolerance] = -np.inf
            beyond[self._rows] = -np.inf
            wrong = self._worst_rows(beyond, batch)
            if not len(wrong):
                return replace(solution, multipliers=None)
            self._add(wrong)

    def _worst_rows(self, values: Array, count: int) -> Array:
        scenarios = self._problem.scenarios
        worst = scenarios.worst(values)
        rows = scenarios.worst_rows(values, worst, worst > -np.inf)
        return rows[smallest(-values[rows], count)]

    def _add(self, rows: Array) -> None:
        self._rows = np.concatenate([self._rows, np.setdiff1d(rows, self._rows)])
