"""One scenario's linear program, which starts from the basis of the scenario before it."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_chance.algebra.arrays import Array, per_segment, scaled_rows
from pyomo_chance.engines.clock import Clock
from pyomo_chance.second_stage.parts import fingerprints, opposites
from pyomo_chance.second_stage.stages import Group

# The right sides are scaled into this range, where HiGHS's absolute tolerances are meaningful.
_SIZES = (1.0, 1e3)
# A multiplier below this share of the largest is rounding.
_NOISE = 1e-12


class Solved(NamedTuple):
    recourse: Array
    multipliers: Array


class ScenarioLP:
    """Minimises t subject to `W @ y - relief * t <= room`, for one group at a time.

    `room` is what the first stage leaves of the right sides. With `roomy`, t may fall below zero,
    which gives a recourse that stays feasible when the first stage moves a little.
    """

    def __init__(self, clock: Clock, roomy: bool) -> None:
        from pyomo_chance.engines.highs import WarmLP

        self._engine: Any = WarmLP(clock)
        self._roomy = roomy
        self._group: Group | None = None

    def solve(self, group: Group, relief: Array, room: Array) -> Solved | None:
        """None if there is no solution. Each group must always come with the same `relief`."""
        if group is not self._group:
            self._load(group, relief)
        room = room / (self._row_units * self._unit)
        lower = np.where(self._twins >= 0, -room[self._twins], -np.inf)
        solution = self._engine.solve(lower, room[self._rows])
        if solution.x is None:
            return None
        multipliers, paired = np.zeros(len(room)), self._twins >= 0
        multipliers[self._rows] = solution.multipliers
        multipliers[self._twins[paired]] = -solution.multipliers[paired]
        multipliers[multipliers < _NOISE * multipliers.max()] = 0.0
        recourse = np.clip(solution.x[:-1] * self._unit, group.lower, group.upper)
        return Solved(recourse, multipliers / self._row_units)

    def _load(self, group: Group, relief: Array) -> None:
        matrix, self._group = group.matrix, group
        self._row_units = per_segment(np.maximum, abs(matrix.data), matrix.indptr, 1.0)
        sizes = abs(group.limits[0]) / self._row_units
        size = float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0
        self._unit = size / np.clip(size, *_SIZES)
        matrix, relief = scaled_rows(matrix, 1 / self._row_units), relief / self._row_units
        self._rows, self._twins = _paired(matrix, relief == 0)
        column = sp.csr_array(-relief[:, None] / (relief.max() or 1.0))
        least = -size / self._unit if self._roomy else 0.0
        self._engine.load(
            sp.hstack([matrix, column], format="csr")[self._rows],
            np.append(np.zeros(matrix.shape[1]), 1.0),
            np.append(group.lower / self._unit, least),
            np.append(group.upper / self._unit, np.inf),
        )


def _paired(matrix: sp.csr_array, hard: Array) -> tuple[Array, Array]:
    """The rows to keep, and for each the row that is its negative, or -1.

    An equality arrives as two such rows, and is solved faster as one.
    """
    hard = np.flatnonzero(hard)
    first, second = (hard[side] for side in opposites(fingerprints(matrix)[hard]))
    twins, kept = np.full(matrix.shape[0], -1), np.ones(matrix.shape[0], dtype=bool)
    twins[first], kept[second] = second, False
    return np.flatnonzero(kept), twins[kept]
