"""The rows of all scenarios of all chance constraints, and the risk that each may spend."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from pyomo_chance.algebra.arrays import (
    ACCUMULATED_ERROR,
    Array,
    Sparse,
    owners,
    per_group,
    per_segment,
    smallest,
)
from pyomo_chance.algebra.functions import Functions

# Up to this many rows in each scenario, a loop over them is several times faster than a reduction.
_FEW_ROWS = 10


@dataclass(frozen=True)
class Chance:
    """One chance constraint: its scenarios, and the weight of them that may fail.

    `allowance` is the risk in units of weight. `budget` is the same, rounded down if the scenarios
    are equally likely. Where the risk is a variable, both are the most that its bounds allow.
    """

    first: int
    last: int
    allowance: float
    budget: float
    risk_variable: int | None = None

    @staticmethod
    def of(first: int, weights: Array, risk: float, risk_variable: int | None = None) -> "Chance":
        allowance = risk * len(weights)
        # Lets 0.29 * 100, which is 28.999999999999996, count as 29.
        budget = allowance * (1 + ACCUMULATED_ERROR)
        if (weights == 1).all():
            budget = float(math.floor(budget))
        return Chance(first, first + len(weights), allowance, budget, risk_variable)

    @property
    def span(self) -> slice:
        return slice(self.first, self.last)

    def __len__(self) -> int:
        return self.last - self.first


def weights_of(probabilities: Array) -> Array:
    """Probabilities in units of one average scenario. Equal ones give exactly 1."""
    if (probabilities == probabilities[0]).all():
        return np.ones(len(probabilities))
    return probabilities * (len(probabilities) / math.fsum(probabilities))


def sole_users(support: Sparse, first: Array, last: Array) -> Array:
    """The one scenario that uses each column, or -1 if none or several do.

    `first` and `last` are the first and the last scenario that have each row of `support`.
    """
    row, column, count = owners(support.indptr), support.indices, support.shape[1]
    highest = per_group(np.maximum, last[row], column, count, -1)
    lowest = per_group(np.minimum, first[row], column, count, np.iinfo(int).max)
    return np.where(lowest == highest, highest, -1)


@dataclass(frozen=True, eq=False)
class Scenarios:
    """The scenario rows. Row r is `bodies[body[r]](x) <= limit[r]`.

    Attributes:
        bodies: The rows' functions. Rows that differ only in their limit share one.
        tolerance: The excess within which each row still holds.
        origin: Each row's position among those that were read from the model.
        starts: Scenario s has the rows from `starts[s]` up to `starts[s + 1]`.
        weights: Each scenario's probability, in units of an average scenario.
        has_data: Which of the rows that were read hold uncertain data. None means all.
    """

    bodies: Functions
    body: Array
    limit: Array
    tolerance: Array
    origin: Array
    starts: Array
    weights: Array
    chances: tuple[Chance, ...]
    has_data: Array | None = None

    def __len__(self) -> int:
        return len(self.weights)

    @cached_property
    def uncertain(self) -> Array:
        """Which rows hold uncertain data, in a coefficient, a term or their constant."""
        if self.has_data is None:
            return np.ones(len(self.body), dtype=bool)
        return self.has_data[self.origin]

    @cached_property
    def scenario(self) -> Array:
        """The scenario of each row."""
        return owners(self.starts)

    @cached_property
    def chance(self) -> Array:
        """The chance constraint of each scenario."""
        return owners(np.array([0, *(chance.last for chance in self.chances)]))

    @cached_property
    def family(self) -> Array:
        """A number that rows share if they have the same place in one constraint's scenarios."""
        place = np.arange(len(self.body)) - self.starts[self.scenario]
        most = per_group(np.maximum, np.diff(self.starts), self.chance, len(self.chances), 0)
        return (np.cumsum(most) - most)[self.chance][self.scenario] + place

    @property
    def risk_variables(self) -> list[int]:
        return [c.risk_variable for c in self.chances if c.risk_variable is not None]

    @cached_property
    def budgets(self) -> Array:
        return np.array([chance.budget for chance in self.chances])

    @cached_property
    def sharing(self) -> Array:
        """How many rows have each body."""
        return np.bincount(self.body, minlength=len(self.bodies))

    @cached_property
    def has_rows(self) -> Array:
        return np.diff(self.starts) > 0

    @cached_property
    def droppable(self) -> Array:
        """The scenarios whose weight alone is within their budget."""
        return self.weights <= self.budgets[self.chance]

    @cached_property
    def _rows_each(self) -> int:
        """The number of rows that every scenario has, or 0 if they differ."""
        sizes = np.diff(self.starts)
        return int(sizes[0]) if len(sizes) and (sizes == sizes[0]).all() else 0

    def excess(self, x: Array) -> Array:
        """By how much each row is violated: negative where it holds, infinite if undefined."""
        excess = self.bodies.values(x)[self.body] - self.limit
        if self.bodies.nonlinear:
            excess[np.isnan(excess)] = np.inf
        return excess

    def worst(self, per_row: Array) -> Array:
        """The largest value among each scenario's rows."""
        size = self._rows_each
        if 0 < size <= _FEW_ROWS:
            return reduce(np.maximum, (per_row[place::size] for place in range(size)))
        return per_segment(np.maximum, per_row, self.starts, -np.inf)

    def worst_rows(self, excess: Array, worst: Array, chosen: Array) -> Array:
        """The most violated row of each scenario that has rows and is in the mask `chosen`."""
        if self._rows_each == 1:
            return np.flatnonzero(chosen)
        rows = np.flatnonzero(chosen[self.scenario] & (excess == worst[self.scenario]))
        return rows[np.diff(self.scenario[rows], prepend=-1) != 0]

    def failing(self, excess: Array) -> Array:
        return self.worst(excess - self.tolerance) > 0

    def functions(self, rows: Array) -> Functions:
        return self.bodies.take(self.body[rows])

    def spent(self, dropped: Array) -> Array:
        """The weight of the mask `dropped` in each chance constraint."""
        return np.array([self.weights[c.span][dropped[c.span]].sum() for c in self.chances])

    def affordable(self, dropped: Array) -> bool:
        return bool((self.spent(dropped) <= self.budgets).all())

    def fill(self, priority: Array, dropped: Array | None = None) -> Array:
        """Add scenarios to the mask `dropped` by falling priority, while the budgets allow.

        A priority of minus infinity keeps a scenario out.
        """
        dropped = np.zeros(len(self), dtype=bool) if dropped is None else dropped.copy()
        for chance, spent in zip(self.chances, self.spent(dropped)):
            room = chance.budget - spent
            free = ~dropped[chance.span] & (priority[chance.span] > -np.inf)
            queue = chance.first + np.flatnonzero(free)
            if (self.weights[queue] == 1).all():
                queue = np.sort(queue[smallest(-priority[queue], max(int(room), 0))])
            queue = queue[np.argsort(-priority[queue], kind="stable")]
            while len(queue := queue[self.weights[queue] <= room]):
                total = np.cumsum(self.weights[queue])
                count = np.searchsorted(total, room, side="right")
                dropped[queue[:count]] = True
                room, queue = room - total[count - 1], queue[count:]
        return dropped

    def critical(self, worst: Array) -> Array:
        """For each chance constraint, the scenario whose value is the quantile; -1 if all may fail.

        The constraint holds exactly if that scenario does.
        """
        found = np.full(len(self.chances), -1)
        for number, chance in enumerate(self.chances):
            order = chance.first + np.argsort(-worst[chance.span], kind="stable")
            place = np.searchsorted(np.cumsum(self.weights[order]), chance.budget, side="right")
            if place < len(order):
                found[number] = order[place]
        return found

    def keep(self, rows: Array) -> "Scenarios":
        """The same scenarios with only the rows of the mask."""
        if rows.all():
            return self
        used = np.zeros(len(self.bodies), dtype=bool)
        used[self.body[rows]] = True
        return replace(
            self,
            bodies=self.bodies.take(np.flatnonzero(used)),
            body=(np.cumsum(used) - 1)[self.body[rows]],
            limit=self.limit[rows],
            tolerance=self.tolerance[rows],
            origin=self.origin[rows],
            starts=np.concatenate([[0], np.cumsum(rows)])[self.starts],
        )

    def give_up(self, dropped: Array) -> "Scenarios":
        """Count the scenarios of the mask as failed: their rows go, and their weight is paid."""
        chances = tuple(
            replace(
                chance, allowance=max(chance.allowance - spent, 0), budget=chance.budget - spent
            )
            for chance, spent in zip(self.chances, self.spent(dropped))
        )
        weights = np.where(dropped, 0.0, self.weights)
        return replace(self.keep(~dropped[self.scenario]), weights=weights, chances=chances)
