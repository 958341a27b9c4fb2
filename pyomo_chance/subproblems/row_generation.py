"""Row generation: solve on a working set of scenario rows, and add the violated ones.

Every program that holds scenario rows grows this way, whether it prices their violations or gives
them slack.
"""

import numpy as np

from pyomo_chance.algebra.arrays import Array, largest_per_group, smallest
from pyomo_chance.core.point import Point
from pyomo_chance.problem.tolerances import ENGINE_ERROR
from pyomo_chance.subproblems.working_set import WorkingSet

# Each batch is this many times the last, so that even a poor first set needs few rounds.
_BATCH_GROWTH = 1.5
# Scenarios with recourse are large, so a round adds only this share of those present, plus one.
_RECOURSE_GROWTH = 1 / 3


class RowGeneration:
    """The growing working set `rows` of one solve.

    With an `anchor`, a point near the solution, the rows that cross first on the way from there go
    in first. Otherwise each scenario's most violated row does.
    """

    def __init__(self, rows: WorkingSet, batch: int, anchor: Point | None = None) -> None:
        self.rows, self._batch, self._anchor = rows, batch, anchor

    def add_violated(self, excess: Array) -> bool:
        """Add a batch of the missing rows that matter at this `excess`. False if there are none."""
        wrong, overshoot = self.rows.mistakes(excess)
        if not len(wrong):
            return False
        whole = self.rows.whole[self.rows.scenarios.scenario[wrong]]
        self.add(*self._ranked(wrong[~whole], overshoot[~whole]))
        if whole.any():
            self._add_scenarios(wrong[whole], overshoot[whole])
        return True

    def add(self, candidates: Array, urgency: Array) -> None:
        """Add a batch of the most urgent candidates."""
        self.rows = self.rows.with_rows(candidates[smallest(-urgency, self._batch)])
        self._batch = int(_BATCH_GROWTH * self._batch)

    def _ranked(self, wrong: Array, overshoot: Array) -> tuple[Array, Array]:
        """The missing rows that are worth adding, and the urgency of each."""
        scenarios, anchor = self.rows.scenarios, self._anchor
        scenario = scenarios.scenario[wrong]
        if anchor is None:
            worst = largest_per_group(scenario, overshoot)
            return wrong[worst], overshoot[worst]
        hard, before = self.rows.weights[scenario] == np.inf, anchor.excess[wrong]
        level = np.where(hard, 0.0, np.maximum(anchor.worst[scenario], 0.0))
        with np.errstate(invalid="ignore"):
            # The share of the step at which a row crosses, even if it starts on its boundary.
            slack = np.where(before == level, level, level - before) + ENGINE_ERROR
            crossing = np.nan_to_num(slack / (abs(slack) + overshoot), nan=-1.0)
        # Among enforced rows with one body, the tightest implies the others.
        needed, enforced = ~hard, np.flatnonzero(hard)
        tightest = largest_per_group(scenarios.body[wrong[enforced]], overshoot[enforced])
        needed[enforced[tightest]] = True
        return wrong[needed], -crossing[needed]

    def _add_scenarios(self, wrong: Array, overshoot: Array) -> None:
        """Add all rows of the most violated scenarios with recourse."""
        rows, scenario = self.rows, self.rows.scenarios.scenario[wrong]
        worst = largest_per_group(scenario, overshoot)
        count = 1 + int(_RECOURSE_GROWTH * (rows.present() & rows.whole).sum())
        self.rows = rows.with_scenarios(scenario[worst[smallest(-overshoot[worst], count)]])
