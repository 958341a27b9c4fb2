"""The working set: the scenario rows that an engine needs to see.

Rows far inside the boundary are assumed to hold, and are left out. Rows far outside it are assumed
to fail, so their excess becomes a term of the objective. Both assumptions can only lower the
minimum, so a solution at which they are true solves the whole problem.
"""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_chance.algebra.arrays import Array, largest_per_group, ranges, smallest
from pyomo_chance.core.point import Point
from pyomo_chance.problem.scenarios import Scenarios

# A row that was left out is added once it is off by this share of its tolerance, which is well
# before the recount would notice.
_NOTICED_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class WorkingSet:
    """`rows` go to the engine as constraints, and `failed` as terms of the objective.

    `weights` has each scenario's price of violation. The scenarios of the mask `whole` have
    recourse: a single one of their rows says nothing, so they come with all rows or none.
    """

    scenarios: Scenarios
    weights: Array
    whole: Array
    rows: Array
    failed: Array

    @staticmethod
    def around(
        scenarios: Scenarios, weights: Array, whole: Array, point: Point, holding: int, failing: int
    ) -> "WorkingSet":
        """The rows that bind at `point`, and the nearest `holding` and `failing` ones."""
        counted = (weights > 0) & ~whole
        violated = counted & point.failing & (weights < np.inf) & (point.worst < np.inf)
        far, candidates = violated.copy(), np.flatnonzero(violated)
        far[candidates[smallest(point.worst[candidates], failing)]] = False
        failed = scenarios.worst_rows(point.excess, point.worst, far)
        near = scenarios.worst_rows(point.excess, point.worst, violated & ~far)
        # How far each row is from failing or, in a violated scenario, from being the worst.
        level = np.where(violated, point.worst, 0.0)[scenarios.scenario]
        distance = np.where((counted & ~far)[scenarios.scenario], level - point.excess, np.inf)
        distance[near] = np.inf
        binding = int((abs(distance) <= scenarios.tolerance).sum())
        others = smallest(distance, holding + min(binding, len(point.x) + len(near)))
        rows = np.union1d(near, others[distance[others] < np.inf])
        if scenarios.bodies.nonlinear:
            # Without a row of a family, Ipopt may leave for where that family has no slope.
            hard = np.flatnonzero(((weights == np.inf) & ~whole)[scenarios.scenario])
            tightest = hard[largest_per_group(scenarios.family[hard], point.excess[hard])]
            rows = np.union1d(rows, tightest)
        return WorkingSet(scenarios, weights, whole, rows, failed)

    def with_rows(self, rows: Array) -> "WorkingSet":
        """With further rows after the present ones."""
        rows = np.concatenate([self.rows, np.setdiff1d(rows, self.rows)])
        # A scenario with a row in the engine cannot also be a term of the objective.
        joined = np.isin(self.scenarios.scenario[self.failed], self.scenarios.scenario[rows])
        rows = np.concatenate([rows, np.setdiff1d(self.failed[joined], rows)])
        return replace(self, rows=rows, failed=self.failed[~joined])

    def with_scenarios(self, scenarios: Array) -> "WorkingSet":
        return self.with_rows(ranges(self.scenarios.starts, scenarios))

    def after(self, rows: Array) -> "WorkingSet":
        """With further rows before the present ones."""
        return replace(self, rows=rows).with_rows(self.rows)

    def present(self) -> Array:
        """The scenarios that have a row in the engine, as a mask."""
        return np.bincount(self.scenarios.scenario[self.rows], minlength=len(self.weights)) > 0

    def mistakes(self, excess: Array) -> tuple[Array, Array]:
        """The rows for which the assumption is false at this `excess`, and by how much."""
        scenario, failed = self.scenarios.scenario, self.failed
        assumed = np.where(self.weights > 0, 0.0, np.inf)
        np.maximum.at(assumed, scenario[self.rows], excess[self.rows])
        assumed[scenario[failed]] = excess[failed]
        with np.errstate(invalid="ignore"):
            overshoot = excess - assumed[scenario]
        overshoot[failed] = np.where(excess[failed] < np.inf, -excess[failed], np.inf)
        wrong = np.flatnonzero(overshoot > _NOTICED_SHARE * self.scenarios.tolerance)
        return wrong, overshoot[wrong]
