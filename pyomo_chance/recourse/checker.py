"""Decide which scenarios have a feasible recourse at a first-stage point, with few LPs.

A known Benders feasibility cut can show that a scenario fails, and its last recourse that it holds.
Only the others get an LP, which starts from the scenario's last basis.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.engines.clock import Clock
from pyomo_chance.recourse.feasibility_cuts import FeasibilityCuts, left_sides
from pyomo_chance.recourse.scenario_lp import Answer, Request, ScenarioLPs
from pyomo_chance.recourse.stages import HOLD_TOLERANCE, Group, Stages
from pyomo_chance.recourse.workers import Workers

# The bytes that the scenarios' bases may take. Further scenarios start from another's basis.
_BASIS_MEMORY = 2**28
# An LP's overhead in Python costs as much as this many coefficients. Smaller LPs get no threads.
_OVERHEAD = 1000
# A task has LPs of about this many coefficients in all, which outweighs the cost of starting it.
_TASK_SIZE = 20_000
# While no scenario fails, each batch of LPs is this many times as large as the last.
_BATCH_GROWTH = 3
# A batch has at most this many tasks, which bounds its memory and the time between two reports.
_MOST_TASKS = 64
# The work of an LP before its first pivot, for each coefficient. It and the next two fit timings.
_WORK_PER_ENTRY = 5
# The work of a simplex pivot in a small LP.
_PIVOT_WORK = 200
# What each coefficient adds to that.
_PIVOT_WORK_PER_ENTRY = 0.04


def lp_work(entries: float, pivots: float) -> float:
    """The work of a scenario's LP that has so many coefficients, and takes so many pivots."""
    pivot = _PIVOT_WORK + _PIVOT_WORK_PER_ENTRY * entries
    return _WORK_PER_ENTRY * (_OVERHEAD + entries) + pivots * pivot


class _Known:
    """What is known of one group: its cuts, and a line of two arrays for each scenario.

    `used` is `W @ y` for the scenario's latest recourse, and `room` is `h - T(x)`.
    """

    def __init__(self, group: Group, stages: Stages) -> None:
        # More cuts than first-stage variables cannot all bind at the master's next point.
        self.cuts = FeasibilityCuts(group, stages.technology, len(stages.first))
        self.used = np.full(group.limits.shape, np.inf)
        self.room = group.limits


class Checker:
    """Checks the scenarios at the point of the last `move_to`.

    Attributes:
        violation: The most by which a known cut is violated in each scenario.
        cut: That cut's number in the scenario's group.
        found: The pairs of a scenario and a cut that LPs have given at this point.
        solves: The number of LPs so far.
        work: Their work.
        after_batch: Called after each batch of LPs, with its work.
    """

    def __init__(
        self, stages: Stages, clock: Clock, executor: Any = None, largest: bool = False
    ) -> None:
        self.stages, self._clock = stages, clock
        self._known = [_Known(group, stages) for group in stages.groups]
        programs = ScenarioLPs(stages.groups, stages.technology, largest)
        self.workers = Workers(programs, clock, executor)
        variables, count = stages.problem.variables, len(stages.problem.scenarios)
        self._point = variables.snapped(np.nan_to_num(variables.start))
        self.violation, self.cut = np.full(count, -np.inf), np.full(count, -1)
        self._decided, self._solved = np.zeros(count, dtype=bool), np.zeros(count, dtype=bool)
        self._allowed, self._values = np.zeros(count), np.zeros(len(stages.technology))
        self._size = _OVERHEAD + max((group.matrix.nnz for group in stages.groups), default=0)
        self._per_task = max(_TASK_SIZE // self._size, 1)
        self._bases: dict[int, Any] = {}
        self._last_basis: Any = None
        self._spare_basis: Any = None
        self.found: list[tuple[int, int]] = []
        self.solves, self.work = 0, 0.0
        self.after_batch: Callable[[float], None] = lambda work: None

    @property
    def failing(self) -> Array:
        """The scenarios that are known to fail."""
        return self.violation > HOLD_TOLERANCE

    @property
    def hardness(self) -> Array:
        """Each scenario's mean violation of all cuts, which ranks better than the largest one."""
        hardness = np.full(len(self.violation), -np.inf)
        for group, known in zip(self.stages.groups, self._known):
            if len(known.cuts):
                hardness[group.scenarios] = known.cuts.mean_violation(known.room)
        return hardness

    @property
    def cut_count(self) -> int:
        return sum(len(known.cuts) for known in self._known)

    def move_to(self, x: Array, allowed: Array | None = None) -> None:
        """Go to a first-stage point. Each scenario may violate its rows by `allowed` for free."""
        if allowed is None and self._is_at(x):
            return
        self._point[self.stages.first], self.found = x, []
        self._allowed[:] = 0.0 if allowed is None else allowed
        self._values = self.stages.technology.values(x)
        self.violation[:], self.cut[:], self._solved[:] = -np.inf, -1, False
        self._decided[:] = self.stages.places[:, 0] < 0
        for group, known in zip(self.stages.groups, self._known):
            free = self._allowed[group.scenarios, None]
            known.room, slack = group.room(self._values, slice(None), free)
            self._decided[group.scenarios] = (known.used <= known.room + slack).all(axis=1)
            self._apply_cuts(group, known, 0)

    def _is_at(self, x: Array) -> bool:
        same = np.array_equal(x, self._point[self.stages.first])
        return bool(same and self._solved.any() and not self._allowed.any())

    def failures(self, among: Array) -> Iterator[int]:
        """The failing scenarios of a mask: first those that a known cut shows, the worst first.

        The LPs of the others are solved only as the caller asks for more, the likeliest first. They
        come in batches, which grow while none fails.
        """
        queue = np.flatnonzero(among & (self.failing | ~self._decided))
        queue = queue[np.argsort(-self.violation[queue], kind="stable")]
        # Two large LPs take no longer than one on two cores.
        size = least = 2 if self._per_task == 1 else 1
        while len(queue):
            failing = self.failing[queue]
            yield from queue[failing].tolist()
            queue = queue[~failing & ~self._decided[queue]]
            batch = queue[:size]
            self._solve(batch)
            size = least if self.failing[batch].any() else _BATCH_GROWTH * size
            size = min(size, _MOST_TASKS * self._per_task)

    def completed(self, among: Array | bool = True, least: bool = True) -> Array:
        """The whole point, with a recourse in the scenarios of a mask.

        With `least`, a failing scenario gets the recourse that violates its rows least.
        """
        if not least:
            for _ in self.failures(among & ~self.failing):
                pass
            return self._point.copy()
        queue = np.flatnonzero(among & ~self._solved & (self.failing | ~self._decided))
        size = _MOST_TASKS * self._per_task
        for first in range(0, len(queue), size):
            self._solve(queue[first : first + size], learn=False)
        return self._point.copy()

    def rows(self, scenarios: Array, cuts: Array) -> tuple[Functions, Array]:
        """The body and the limit of each of `cuts`, in the matching one of `scenarios`."""
        number, line = self.stages.places[scenarios].T
        order = np.argsort(number, kind="stable")
        parts = [
            self._known[number[own[0]]].cuts.rows(line[own], cuts[own])
            for own in np.split(order, np.flatnonzero(np.diff(number[order])) + 1)
        ]
        mixes, limits = zip(*parts)
        back = np.argsort(order)
        mix = mixes[0] if len(mixes) == 1 else sp.vstack(mixes, format="csr")[back]
        return left_sides(self.stages.technology, mix), np.concatenate(limits)[back]

    def shared_limits(self, scenario: int, cut: int) -> Array | None:
        """The limits of a cut in the scenario's whole group, if they all have the same body."""
        return self._known[self.stages.places[scenario, 0]].cuts.shared_limits(cut)

    def _solve(self, scenarios: Array, learn: bool = True) -> None:
        """Solve these scenarios' LPs, and with `learn` keep the cuts of those that fail."""
        if not len(scenarios):
            return
        answers, work = self._answers(scenarios), self.work
        first_new_cut: dict[int, int] = {}
        for scenario, answer in zip(scenarios.tolist(), answers):
            number, line = self.stages.places[scenario]
            group, known = self.stages.groups[number], self._known[number]
            self._decided[scenario] = self._solved[scenario] = True
            self.solves += 1
            self.work += lp_work(group.matrix.nnz, answer.pivots)
            self._keep_bases(scenario, answer)
            if answer.recourse is None:
                continue
            self._point[group.columns[line]] = answer.recourse
            known.used[line] = group.matrix @ answer.recourse
            if answer.rays and not learn:
                self._decided[scenario] = False
            for ray in answer.rays if learn else ():
                first_new_cut.setdefault(number, len(known.cuts))
                cuts = known.cuts.add(ray, answer.recourse, known.room[line])
                self.found += [(scenario, cut) for cut in cuts]
        for number, start in first_new_cut.items():
            self._apply_cuts(self.stages.groups[number], self._known[number], start)
        self.after_batch(self.work - work)

    def _answers(self, scenarios: Array) -> list[Answer]:
        """Cut the scenarios into tasks, each with a basis to start from, and solve them."""
        self._clock.check()
        tasks: list[list[Request]] = []
        for position, scenario in enumerate(scenarios.tolist()):
            basis, spare = self._bases.get(scenario), None
            if position % self._per_task == 0:
                tasks.append([])
                basis, spare = basis or self._last_basis, self._spare_basis
            number, line = self.stages.places[scenario].tolist()
            tasks[-1].append(Request(number, line, float(self._allowed[scenario]), basis, spare))
        x, on_threads = self._point[self.stages.first], self._size > 2 * _OVERHEAD
        return self.workers.solve(tasks, x, self._values, on_threads)

    def _keep_bases(self, scenario: int, answer: Answer) -> None:
        self._spare_basis = answer.spare_basis or self._spare_basis
        if answer.basis is not None:
            self._last_basis = answer.basis
            if scenario in self._bases or len(self._bases) * answer.basis.size < _BASIS_MEMORY:
                self._bases[scenario] = answer.basis

    def _apply_cuts(self, group: Group, known: _Known, start: int) -> None:
        """Update the group's `violation` and `cut` with the cuts from number `start` on."""
        for violations, cuts in known.cuts.most_violated(known.room, start):
            worse = violations > self.violation[group.scenarios]
            self.violation[group.scenarios[worse]] = violations[worse]
            self.cut[group.scenarios[worse]] = cuts[worse]
