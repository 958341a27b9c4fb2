"""The master problem: the first stage, with the Benders feasibility cuts so far as scenario rows.

It is a chance-constrained problem itself, so any method can solve it. It is also a relaxation:
its bounds and its infeasibility hold for the whole problem, and its points must be checked.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.core.budget import WORK
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.recount import failed_scenarios
from pyomo_chance.problem.tolerances import TOLERANCE
from pyomo_chance.recourse.checker import Checker
from pyomo_chance.recourse.parts import with_rows
from pyomo_chance.recourse.stages import HOLD_TOLERANCE

# The master is stricter than the checker, so that a row which it meets is never found again.
_ROW_TOLERANCE = HOLD_TOLERANCE / 2
# A check stops after this many new cuts, or one for each group: the point will move anyway.
_CUTS_AT_ONCE = 20
# With a cut in hand, it also stops after LPs that cost as much as a few solves of the master.
_WORK_AT_ONCE = WORK / 10
# Besides those that fail, the scenarios nearest to failing get a row, since the next point will
# meet them. They have this many times the weight that may be dropped.
_NEAR_FACTOR = 3
# This many more get one, which matters where the risk is small.
_NEAR_MARGIN = 50


class _Rows(NamedTuple):
    bodies: Functions
    body: Array
    limit: Array
    tolerance: Array
    scenario: Array


class Master:
    """Collects the checker's cuts. `problem` is the master with those that it has so far."""

    def __init__(self, checker: Checker) -> None:
        self.checker, self._bare = checker, checker.stages.master
        plain = self._bare.scenarios
        self._parts = [
            _Rows(plain.bodies, plain.body, plain.limit, plain.tolerance, plain.scenario)
        ]
        # The cuts that the master has, as (scenario, cut), or as (group, cut) for a whole group.
        self._pairs: set[tuple[int, int]] = set()
        self._families: set[tuple[int, int]] = set()
        self._problem: Problem | None = self._bare

    @property
    def problem(self) -> Problem:
        if self._problem is None:
            self._problem = self._assembled()
        return self._problem

    @property
    def is_cut(self) -> Array:
        """Which rows of the problem are cuts. A scenario's own rows come before its cuts."""
        scenarios = self.problem.scenarios
        place = np.arange(len(scenarios.body)) - scenarios.starts[scenarios.scenario]
        return place >= np.diff(self._bare.scenarios.starts)[scenarios.scenario]

    def holding(self, x: Array) -> Array:
        """The scenarios whose rows hold at `x`."""
        return ~failed_scenarios(self.problem.scenarios, x)

    def selection(self, x: Array) -> Array:
        """The scenarios to drop: those whose rows are worst at `x`, as many as the risk allows."""
        scenarios = self.problem.scenarios
        largest = np.maximum(scenarios.bodies.largest_coefficients, TOLERANCE)[scenarios.body]
        return scenarios.fill(scenarios.worst(scenarios.excess(x) / largest))

    def refine(self, x: Array, among: Array | bool = True) -> bool:
        """Add cuts for the scenarios of the mask `among` that fail at `x` but hold in the master.

        Returns False if there is no such scenario.
        """
        checker, enforced = self.checker, self._look_at(x) & among
        # Known cuts cost no LP, and the scenarios near failing cost few. The others come last.
        for tier in (checker.failing, self._near_failing(), enforced):
            enough = len(checker.found) + max(_CUTS_AT_ONCE, len(checker.stages.groups))
            most_work = checker.work + _WORK_AT_ONCE
            for _ in checker.failures(tier & enforced & ~checker.failing):
                if len(checker.found) >= enough or checker.work > most_work:
                    break
            wrong = np.flatnonzero(enforced & checker.failing)
            wrong = wrong[self._lacks(wrong)]
            if len(wrong):
                break
        if not len(wrong):
            return False
        worst = wrong[np.argsort(-checker.violation[wrong], kind="stable")[:_NEAR_MARGIN]]
        near = np.union1d(worst, np.flatnonzero(self._near_failing()))
        self._add(near, checker.cut[near])
        self._add(*np.reshape(checker.found, (-1, 2)).T)
        return True

    def _look_at(self, x: Array) -> Array:
        """Move the checker to `x`, and return the scenarios that must pass its check there."""
        self.checker.move_to(x)
        return self.holding(x)

    def _add(self, scenarios: Array, cuts: Array) -> None:
        """Add each cut for its scenario, or for its whole group if they share the body."""
        single = []
        for pair in zip(scenarios.tolist(), cuts.tolist()):
            if self._has(*pair):
                continue
            limits = self.checker.shared_limits(*pair)
            if limits is None or len(limits) == 1:
                self._pairs.add(pair)
                single.append(pair)
            else:
                self._add_family(*pair, limits)
        if single:
            scenarios, cuts = np.transpose(single)
            bodies, limits = self.checker.rows(scenarios, cuts)
            self._append(bodies, np.arange(len(single)), limits, scenarios)

    def _add_family(self, scenario: int, cut: int, limits: Array) -> None:
        """Add a cut for its whole group, but only the tightest rows up to the quantile.

        Those cannot all be dropped, so they imply the others.
        """
        stages, scenarios = self.checker.stages, self._bare.scenarios
        number = int(stages.places[scenario, 0])
        self._families.add((number, cut))
        order = np.argsort(limits, kind="stable")
        members = stages.groups[number].scenarios[order]
        budget = scenarios.budgets[scenarios.chance[scenario]]
        count = 1 + np.searchsorted(np.cumsum(scenarios.weights[members]), budget, side="right")
        members, limits = members[:count], limits[order[:count]]
        body = self.checker.rows(np.array([scenario]), np.array([cut]))[0]
        self._append(body, np.zeros(len(members), dtype=int), limits, members)

    def _append(self, bodies: Functions, body: Array, limit: Array, scenario: Array) -> None:
        self._parts.append(_Rows(bodies, body, limit, np.full(len(body), _ROW_TOLERANCE), scenario))
        self._problem = None

    def _has(self, scenario: int, cut: int) -> bool:
        group = self.checker.stages.places[scenario, 0]
        return (scenario, cut) in self._pairs or (group, cut) in self._families

    def _lacks(self, scenarios: Array) -> Array:
        """Which of the scenarios do not have the row that they violate most."""
        pairs = zip(scenarios.tolist(), self.checker.cut[scenarios].tolist())
        return np.array([not self._has(*pair) for pair in pairs], dtype=bool)

    def _near_failing(self) -> Array:
        """The scenarios that fail or are nearest to failing, by the known cuts."""
        scenarios = self._bare.scenarios
        chances = [
            replace(chance, budget=_NEAR_FACTOR * chance.budget + _NEAR_MARGIN)
            for chance in scenarios.chances
        ]
        return replace(scenarios, chances=tuple(chances)).fill(self.checker.violation)

    def _assembled(self) -> Problem:
        parts = self._parts
        firsts = np.cumsum([0, *(len(part.bodies) for part in parts)])
        rows = _Rows(
            Functions.stack([part.bodies for part in parts]),
            np.concatenate([first + part.body for first, part in zip(firsts, parts)]),
            *(np.concatenate(arrays) for arrays in list(zip(*parts))[2:]),
        )
        self._parts = [rows]
        return replace(self._bare, scenarios=with_rows(self._bare.scenarios, *rows))
