"""The linear rows of each chance constraint as dense arrays, for counting failures quickly."""

from dataclasses import dataclass

import numpy as np

from pyomo_chance.algebra.arrays import Array, owners
from pyomo_chance.problem.scenarios import Chance, Scenarios

# The arrays of all chance constraints together take at most 160 MB.
_MOST_ENTRIES = 20_000_000
# The work of counting on one chance constraint's arrays, apart from the arithmetic.
WORK_PER_COUNT = 3e3
# The work for each entry in a pass over such an array.
WORK_PER_ENTRY = 0.025


@dataclass(frozen=True, eq=False)
class DenseRows:
    """One chance constraint. Scenarios without rows always hold, and are left out.

    Attributes:
        chance: The constraint.
        columns: The variables of its rows.
        coefficients: By variable, row and scenario.
        limit: By row and scenario, with the tolerance added. Infinite where there is no such row.
        weights: By scenario.
    """

    chance: Chance
    columns: Array
    coefficients: Array
    limit: Array
    weights: Array

    def excess(self, x: Array) -> Array:
        """By row and scenario. A row fails where this is positive."""
        values = x[self.columns]
        used = np.flatnonzero(values)
        return np.tensordot(values[used], self.coefficients[used], 1) - self.limit


def fits_dense_rows(scenarios: Scenarios) -> bool:
    """Whether the rows are linear, and their arrays fit into memory."""
    if scenarios.bodies.nonlinear:
        return False
    entries = 0
    for chance in scenarios.chances:
        sizes = np.diff(scenarios.starts[chance.first : chance.last + 1])
        entries += len(columns_of(scenarios, chance)) * sizes.max(initial=0) * (sizes > 0).sum()
    return bool(entries <= _MOST_ENTRIES)


def columns_of(scenarios: Scenarios, chance: Chance) -> Array:
    """The variables in the linear rows of one chance constraint."""
    bodies = np.unique(scenarios.body[_rows_of(scenarios, chance)])
    return np.flatnonzero(np.bincount(scenarios.bodies.linear[bodies].indices))


def dense_rows(scenarios: Scenarios) -> list[DenseRows]:
    """One entry for each chance constraint that has rows."""
    with_rows = [chance for chance in scenarios.chances if scenarios.has_rows[chance.span].any()]
    return [_dense(scenarios, chance) for chance in with_rows]


def _rows_of(scenarios: Scenarios, chance: Chance) -> Array:
    return np.arange(scenarios.starts[chance.first], scenarios.starts[chance.last])


def _dense(scenarios: Scenarios, chance: Chance) -> DenseRows:
    rows = _rows_of(scenarios, chance)
    members, scenario = np.unique(scenarios.scenario[rows], return_inverse=True)
    place = rows - scenarios.starts[scenarios.scenario[rows]]
    limit = np.full((place.max() + 1, len(members)), np.inf)
    limit[place, scenario] = scenarios.limit[rows] + scenarios.tolerance[rows]
    matrix = scenarios.functions(rows).linear
    matrix.sum_duplicates()
    used = np.bincount(matrix.indices) > 0
    row, column = owners(matrix.indptr), (np.cumsum(used) - 1)[matrix.indices]
    coefficients = np.zeros((used.sum(), *limit.shape))
    coefficients[column, place[row], scenario[row]] = matrix.data
    return DenseRows(chance, np.flatnonzero(used), coefficients, limit, scenarios.weights[members])
