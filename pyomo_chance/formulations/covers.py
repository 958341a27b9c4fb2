"""Lifted probabilistic covers: cuts on binary decisions, found by counting scenarios.

Song, Luedtke and Küçükyavuz, "Chance-constrained binary packing problems". A cover is a set of
items that overloads more scenarios than the risk allows, so no plan has all of them.

Rows with any signs become packing rows here. A binary y gives two items: "y is 1" has the positive
part of each coefficient as its size, and "y is 0" has the negative part. Covering rows have only
items of the second kind, and their covers are the mirror image of a packing's.
"""

import numpy as np

from pyomo_chance.algebra.arrays import Array, smallest
from pyomo_chance.problem.tolerances import INTEGRALITY, TOLERANCE

# A cut that is violated by less than this does not move the relaxation enough to pay for its row.
_LEAST_VIOLATION = 0.02
# Lifting uses only the fullest scenarios: this many times as many as may fail.
_LIFTED_BUDGETS = 3

# `coefficients @ items <= upper`, as the pair of those two.
Inequality = tuple[Array, float]


class Packing:
    """Items whose sizes must fit into `room` in all scenarios but a weight of `budget`.

    `sizes` is nonnegative, by kind of item, row and scenario. `kind` has an entry for each item.
    `entries` counts the array entries that have been read, as a measure of work.
    """

    def __init__(
        self, sizes: Array, kind: Array, room: Array, weights: Array, budget: float
    ) -> None:
        self._sizes, self._kind, self._room = sizes, kind, room
        self._weights, self._budget = weights, budget
        count = _LIFTED_BUDGETS * (budget / max(weights.mean(), np.finfo(float).tiny) + 1)
        self._lifted_scenarios = int(min(count, len(weights)))
        self.entries = 0

    def average_rows(self) -> list[Inequality]:
        """A valid knapsack constraint for each row. With small items it replaces many covers."""
        found = []
        for row, room in enumerate(self._room):
            sizes = self._sizes[:, row]
            fullest = smallest(room - sizes.sum(axis=0), self._lifted_scenarios)
            parts = (sizes[:, fullest][self._kind], room[fullest], self._weights[fullest])
            found.append(_Knapsacks(*parts, self._budget).average_row())
        return [(sizes, upper) for sizes, upper in found if sizes.sum() > upper]

    def cut(self, values: Array) -> Inequality | None:
        """A valid inequality that the items' `values` violate.

        There always is one if the values are 0 or 1, and too many scenarios fail.
        """
        overloaded = self._overload(values)
        if overloaded is None:
            return None
        packed, excess = overloaded
        knapsacks = self._fullest_rows(excess)
        cover = knapsacks.minimal_cover(packed, values)
        found = knapsacks.lifted(cover, values)
        self.entries += knapsacks.entries
        return found

    def _overload(self, values: Array) -> tuple[Array, Array] | None:
        """Pack items by falling value until too many scenarios fail. Also gives the excesses."""
        order = np.argsort(-values, kind="stable")[: (values > INTEGRALITY).sum()]
        count, excess = int((values > 1 - INTEGRALITY).sum()), -self._room
        for kind in self._kind[order[:count]].tolist():
            excess += self._sizes[kind]
        self.entries += len(order) * excess.size
        while (excess > 0).any(axis=0) @ self._weights <= self._budget:
            if count == len(order):
                return None
            excess += self._sizes[self._kind[order[count]]]
            count += 1
        return order[:count], excess

    def _fullest_rows(self, excess: Array) -> "_Knapsacks":
        """A relaxation with one row a scenario, and only the failing and the fullest scenarios."""
        worst = excess.max(axis=0)
        scenarios = smallest(-worst, max(self._lifted_scenarios, int((worst > 0).sum())))
        rows = excess[:, scenarios].argmax(axis=0)
        sizes = self._sizes[:, rows, scenarios][self._kind]
        room, weights = self._room[rows, scenarios], self._weights[scenarios]
        return _Knapsacks(sizes, room, weights, self._budget)


class _Knapsacks:
    """A packing with one row in each scenario. `sizes` is by item and scenario."""

    def __init__(self, sizes: Array, room: Array, weights: Array, budget: float) -> None:
        self._sizes, self._room, self._weights, self._budget = sizes, room, weights, budget
        self.entries = sizes.size

    def minimal_cover(self, packed: Array, values: Array) -> Array:
        """Remove the items that the cover `packed` does not need, by rising value and then size."""
        sizes = self._sizes[packed]
        load, needed = sizes.sum(axis=0), np.ones(len(packed), dtype=bool)
        for place in np.lexsort((sizes.sum(axis=1), values[packed].round(6))):
            if not self._fits(load - sizes[place], self._room):
                load, needed[place] = load - sizes[place], False
        return packed[needed]

    def lifted(self, cover: Array, values: Array) -> Inequality | None:
        """The cover's inequality with all other items lifted in, if `values` violates it.

        The order is that of Gu, Nemhauser and Savelsbergh. The cover's packed items are held in at
        first. Items with a positive value are lifted up, then the held ones down, then the rest up.
        """
        is_held = values[cover] > 1 - INTEGRALITY
        is_held &= ~is_held.all()
        held = cover[is_held]
        room = self._room - self._sizes[held].sum(axis=0)
        coefficients = np.zeros(len(values))
        # Row v has each scenario's least load among the plans whose left side is at least v.
        least = np.zeros((1, len(room)))
        for item in cover[~is_held]:
            least, coefficients[item] = self._with_item(least, item, 1), 1
        upper = len(cover) - len(held) - 1
        others = np.delete(np.arange(len(values)), cover)
        others = others[np.argsort(-values[others], kind="stable")]

        def lift_up(items: Array) -> None:
            nonlocal least
            for item in items:
                gain = upper - max(self._most(least, room - self._sizes[item]), 0)
                if gain > 0:
                    least, coefficients[item] = self._with_item(least, item, gain), gain

        lift_up(others[values[others] > INTEGRALITY])
        if coefficients @ values < upper + _LEAST_VIOLATION:
            return None
        for item in held:
            room = room + self._sizes[item]
            gain = self._most(least, room) - upper
            if gain > 0:
                least, coefficients[item] = self._with_item(least, item, gain), gain
                upper += gain
        lift_up(others[values[others] <= INTEGRALITY])
        return coefficients, upper

    def average_row(self) -> Inequality:
        """A bound on the load in the average scenario.

        Each scenario's continuous knapsack bounds that load, and the scenarios with the lowest
        bounds cannot all be dropped.
        """
        average = self._sizes.mean(axis=1)
        counted = np.flatnonzero(average)
        average /= average.max(initial=0.0) or 1.0
        sizes, worth = self._sizes[counted].T, average[counted]
        order = np.argsort(sizes / worth, axis=1)
        sizes = np.take_along_axis(sizes, order, axis=1)
        left = self._room[:, None] - (np.cumsum(sizes, axis=1) - sizes)
        share = np.divide(left.clip(0, sizes), sizes, out=np.ones(sizes.shape), where=sizes > 0)
        bounds = (share * worth[order]).sum(axis=1)
        lowest = np.argsort(bounds)
        kept = np.searchsorted(np.cumsum(self._weights[lowest]), self._budget, side="right")
        return average, np.append(bounds[lowest], np.inf)[kept] + TOLERANCE

    def _fits(self, load: Array, room: Array) -> Array:
        return (load > room) @ self._weights <= self._budget

    def _most(self, least: Array, room: Array) -> int:
        """A bound on the left side of the plans that fit into `room`; -1 if none does."""
        self.entries += least.size
        return int(np.count_nonzero(self._fits(least, room))) - 1

    def _with_item(self, least: Array, item: int, coefficient: int) -> Array:
        """One step of Zemel's dynamic program. Left sides that no plan reaches are dropped."""
        count = len(least)
        longer = least[np.maximum(np.arange(-coefficient, count), 0)] + self._sizes[item]
        np.minimum(longer[:count], least, out=longer[:count])
        return longer[: max(count + self._most(longer[count:], self._room) + 1, 1)]
