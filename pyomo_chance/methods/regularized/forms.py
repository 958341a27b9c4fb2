"""The paper's three nonlinear programs: relaxed big-M (4), relaxed (5) and regularized (11).

Each scenario has a height, a variable above all of its rows. That makes joint rows one, and keeps
exp(-t * g) from overflowing.
"""

import numpy as np
import scipy.sparse as sp

from pyomo_chance.algebra.arrays import Array, unit_rows, zeros
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.algebra.shape import PRODUCT, unary
from pyomo_chance.algebra.terms import Terms
from pyomo_chance.core.point import HUGE, Point
from pyomo_chance.problem.program import Constraints, Program, Variables
from pyomo_chance.subproblems.slack_program import SlackRows
from pyomo_chance.subproblems.subproblem import Subproblem

# The relaxed big-M problem needs only a rough M: this many typical slacks.
_ROUGH_M = 5
# Exact complementarity, or a budget of zero, would leave Ipopt no interior. Both are relaxed by
# this much, which the solve on the selection then removes.
_ROOM = 1e-5
# A height may rise to this multiple of its start. Without a ceiling, a dropped one drifts away.
_HIGHEST_RISE = 1e3


class Forms:
    """Solves the three programs. `unit` is a typical distance of a row from its boundary."""

    def __init__(self, subproblem: Subproblem, unit: float) -> None:
        self.subproblem, self.unit = subproblem, unit
        problem, scenarios = subproblem.problem, subproblem.scenarios
        self._present = present = np.flatnonzero(scenarios.has_rows)
        self._width = len(problem.variables) + len(present)
        self._heights = len(problem.variables) + np.arange(len(present))
        chance, weights = scenarios.chance[present], scenarios.weights[present]
        self._weights = sp.csr_array(unit_rows(chance, len(scenarios.chances), weights).T)
        # The weight of the scenarios that must hold.
        self._needed = scenarios.spent(scenarios.has_rows) - scenarios.budgets - _ROOM
        self._rows = self._slack_rows(self._width)

    def convex(self) -> Point | None:
        """Solve problem (4): big-M with relaxed binaries."""
        subproblem, big_m = self.subproblem, _ROUGH_M * self.unit
        start = subproblem.at(subproblem.problem.starting_point())
        spent = Functions(self._weights @ unit_rows(self._heights, self._width, 1 / big_m))
        risk = Constraints.at_most(spent, subproblem.scenarios.budgets)
        return self._solve(self._rows, self._with_heights(start, 0.0).with_constraints(risk), start)

    def regularized(self, start: Point, sharpness: float) -> Point | None:
        """Solve problem (11), in which a scenario holds by the share exp(-sharpness * height)."""
        decays = Terms.of(unary("exp"), unit_rows(self._heights, self._width, -sharpness))
        held = Functions.of(zeros(len(self._needed), self._width), -self._weights, decays)
        risk = Constraints.at_most(held, -self._needed)
        return self._solve(self._rows, self._with_heights(start, 0.0).with_constraints(risk), start)

    def relaxed(self, start: Point, dropped: Array | None) -> Point:
        """Solve problem (5) from the selection `dropped`. Returns `start` if Ipopt fails."""
        count = len(self._present)
        width, shares = self._width + count, self._width + np.arange(count)
        share = np.full(count, 0.5) if dropped is None else 1.0 - dropped[self._present]
        program = self._with_heights(start, -self.unit)
        program = program.with_variables(Variables.of(count, 0, 1, share))
        factors = unit_rows(np.column_stack([shares, self._heights]).ravel(), width)
        scales = unit_rows(np.arange(count), count, 1 / self.unit)
        products = Functions.of(zeros(count, width), scales, Terms.of(PRODUCT, factors))
        held = Functions(-self._weights @ unit_rows(shares, width))
        program = program.with_constraints(
            Constraints.at_most(products, _ROOM), Constraints.at_most(held, -self._needed)
        )
        return self._solve(self._slack_rows(width), program, start) or start

    def _slack_rows(self, width: int) -> SlackRows:
        column = np.full(len(self.subproblem.scenarios), -1)
        column[self._present] = self._heights
        return SlackRows(self.subproblem.run, self.subproblem.problem, unit_rows(column, width))

    def _with_heights(self, start: Point, lowest: float) -> Program:
        heights = np.clip(start.worst[self._present], lowest, HUGE)
        ceiling = _HIGHEST_RISE * max(self.unit, heights.max())
        program = self.subproblem.problem.program.started_at(start.x)
        return program.with_variables(Variables.of(len(heights), lowest, ceiling, heights))

    def _solve(self, rows: SlackRows, program: Program, start: Point) -> Point | None:
        x, has_rows = rows.solve(program, start.x).x, self.subproblem.scenarios.has_rows
        return None if x is None else self.subproblem.at(x[: len(start.x)], has_rows)
