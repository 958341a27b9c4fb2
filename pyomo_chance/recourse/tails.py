"""A master problem for CVaR, which needs the size of each violation, and not only its sign.

A scenario's value is the least that its largest row can be, in the model's units. Each cut bounds
that value from below, so the master's CVaR is exact once its worst scenarios have the right cuts.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.engines.clock import Clock
from pyomo_chance.recourse.checker import Checker
from pyomo_chance.recourse.master import Master
from pyomo_chance.recourse.stages import Stages

# Until the master has rows for the whole tail, a scenario counts as outside it only if its value is
# this many times the largest limit below zero.
_DEEPEST = 1e3


class TailMaster(Master):
    """A master whose cuts bound each scenario's value, and not only whether it holds."""

    def __init__(self, stages: Stages, clock: Clock, executor: Any) -> None:
        groups = [replace(group, scales=np.ones(len(group.scales))) for group in stages.groups]
        super().__init__(Checker(replace(stages, groups=groups), clock, executor, largest=True))
        self._floor = -_DEEPEST * (abs(stages.problem.scenarios.limit).max() or 1.0)

    def _look_at(self, x: Array) -> Array:
        """A scenario needs a cut if its value exceeds both the master's and the quantile."""
        scenarios = self.problem.scenarios
        worst = np.maximum(scenarios.worst(scenarios.excess(x)), self._floor)
        critical = scenarios.critical(worst)
        level = np.where(critical >= 0, worst[critical], np.inf)[scenarios.chance]
        self.checker.move_to(x, np.where(level < np.inf, np.maximum(worst, level), 0.0))
        return level < np.inf
