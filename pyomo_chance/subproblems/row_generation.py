"""Solve a program whose further variables relieve the scenarios' rows, adding rows on demand."""

import math
from dataclasses import replace

import numpy as np

from pyomo_chance.algebra.arrays import Array, Sparse, no_indices, smallest
from pyomo_chance.core.run import Run
from pyomo_chance.engines.solution import Search, Solution
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Constraints, Program


class OnDemand:
    """Holds the rows `factor * excess(x) <= relief[scenario] @ variables`."""

    def __init__(
        self, run: Run, problem: Problem, relief: Sparse, factors: Array | None = None
    ) -> None:
        self._problem, self._relief, self._engine = problem, relief, run.engine()
        scenarios = problem.scenarios
        self._factors = np.ones(len(scenarios.body)) if factors is None else factors
        self._batch = 100 + int(2 * math.sqrt(len(scenarios)) + 2 * scenarios.budgets.sum())
        # A single row says nothing about a scenario with recourse.
        self._rows = np.arange(len(scenarios.body)) if problem.has_recourse else no_indices()
        self._last: Constraints | None = None

    def solve(self, program: Program, x: Array, search: Search | None = None) -> Solution:
        """The rows that are worst at `x` go in first."""
        scenarios, width, batch = self._problem.scenarios, len(x), self._batch
        excess = scenarios.excess(x)
        self._add(self._worst_rows(excess, batch))
        while True:
            rows = self._problem.enforced(self._rows)
            factors = self._factors[self._rows]
            functions = rows.functions.scaled(factors).plus(
                -self._relief[scenarios.scenario[self._rows]]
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
                - (self._relief @ solution.x)[scenarios.scenario]
            )
            beyond[beyond <= 0.1 * self._factors * scenarios.tolerance] = -np.inf
            beyond[self._rows] = -np.inf
            if not len(wrong := self._worst_rows(beyond, batch)):
                return replace(solution, multipliers=None)
            self._add(wrong)

    def _worst_rows(self, values: Array, count: int) -> Array:
        scenarios = self._problem.scenarios
        worst = scenarios.worst(values)
        rows = scenarios.worst_rows(values, worst, worst > -np.inf)
        return rows[smallest(-values[rows], count)]

    def _add(self, rows: Array) -> None:
        self._rows = np.concatenate([self._rows, np.setdiff1d(rows, self._rows)])
