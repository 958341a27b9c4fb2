"""Benders feasibility cuts. This is where a dual ray becomes a cut.

A scenario holds if some y within its bounds has `T(x) + W @ y <= h`. For any multipliers u >= 0,
every x at which it holds therefore meets the cut

    u @ T(x) <= u @ h - min(u @ W @ y).

The minimum, the cut's *offset*, depends on W and the bounds alone. So the u of one scenario gives a
cut for each scenario of its group, with that scenario's T and h.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pyomo_chance.algebra.arrays import Array, Sparse, chunks, owners, ranges, with_data, zeros
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.problem.tolerances import CANCELLATION_ERROR, ENGINE_ERROR
from pyomo_chance.recourse.scenario_lp import Ray
from pyomo_chance.recourse.stages import HOLD_TOLERANCE, Group

# A cut counts only if its violation is this many times the rounding error of its offset.
_CLEAR = 100


class FeasibilityCuts:
    """The cuts of one group, numbered as they come.

    Each is scaled so that a violation above HOLD_TOLERANCE proves that its scenario fails. The
    `most_parts` most violated parts of a ray give a cut each, and all other parts together give one
    more.
    """

    def __init__(self, group: Group, technology: Functions, most_parts: int) -> None:
        self._group, self._technology, self._most_parts = group, technology, most_parts
        self._rays, self._offsets = zeros(0, len(group.scales)), np.empty(0)
        self._numbers: dict[bytes, int] = {}

    def __len__(self) -> int:
        return len(self._offsets)

    def add(self, ray: Ray, recourse: Array, room: Array) -> list[int]:
        """Make the violated cuts of a ray, and return their numbers.

        `room` is `h - T(x)`: what the first stage leaves of each row's limit for the recourse.

        Rows that share no recourse variable, such as two separate runs of short hours, give
        separate cuts. Those imply the cut of the whole ray, and forbid more.
        """
        group, rows = self._group, np.flatnonzero(ray.multipliers)
        weights, entries = ray.multipliers[rows], ranges(group.matrix.indptr, rows)
        row = np.repeat(np.arange(len(rows)), np.diff(group.matrix.indptr)[rows])
        columns, column = np.unique(group.matrix.indices[entries], return_inverse=True)
        size = len(rows) + len(columns)
        links = sp.coo_array((np.ones(len(row)), (row, len(rows) + column)), shape=(size, size))
        count, part = connected_components(links, directed=False)
        row_part, column_part = part[: len(rows)], part[len(rows) :]

        terms = weights[row] * group.matrix.data[entries]
        prices = np.bincount(column, terms)
        # An entry of `u @ W` within the engine's dual tolerance counts as zero.
        cancelled = abs(prices) <= ENGINE_ERROR * np.bincount(column, abs(terms))
        cheapest = np.where(prices > 0, group.lower[columns], group.upper[columns])
        offsets = np.bincount(column_part, prices * np.where(cancelled, 0.0, cheapest), count)
        noise = np.bincount(column_part, cancelled * abs(prices * recourse[columns]), count)
        units = np.bincount(row_part, weights * (group.scales * ray.relaxed)[rows], count)
        violations = offsets - np.bincount(row_part, weights * room[rows], count)
        # The engines would enforce a cut whose violation is only rounding.
        real = (units > 0) & (violations > np.maximum(HOLD_TOLERANCE * units, _CLEAR * noise))

        parts = np.flatnonzero(real)
        if ray.only_if_split and len(parts) < 2:
            return []
        parts = parts[np.argsort(-violations[parts] / units[parts], kind="stable")]
        numbers = []
        for joined in np.split(parts, np.arange(1, min(self._most_parts + 1, len(parts)))):
            if len(joined):
                own, unit = np.isin(row_part, joined), units[joined].sum()
                offset = offsets[joined].sum() / unit
                numbers.append(self._keep(rows[own], weights[own] / unit, offset))
        return numbers

    def _keep(self, rows: Array, weights: Array, offset: float) -> int:
        key = rows.tobytes() + weights.tobytes()
        if key not in self._numbers:
            self._numbers[key], rays = len(self), self._rays
            parts = (np.append(rays.data, weights), np.append(rays.indices, rows))
            starts = np.append(rays.indptr, rays.nnz + len(rows))
            self._rays = sp.csr_array((*parts, starts), shape=(len(self) + 1, rays.shape[1]))
            self._offsets = np.append(self._offsets, offset)
        return self._numbers[key]

    def most_violated(self, rooms: Array, start: int = 0) -> Iterator[tuple[Array, Array]]:
        """Each scenario's largest violation and its cut, by chunks of the cuts from `start` on."""
        for chunk in chunks(len(self), len(rooms), start):
            # With a group for each scenario, slicing would be most of the time.
            whole = chunk.start == 0 and chunk.stop >= len(self)
            rays = self._rays if whole else self._rays[chunk]
            violations = self._offsets[chunk, None] - rays @ rooms.T
            yield violations.max(axis=0), chunk.start + violations.argmax(axis=0)

    def mean_violation(self, rooms: Array) -> Array:
        """Each scenario's mean violation of all cuts, which is negative where most have slack."""
        return (self._offsets.sum() - rooms @ self._rays.sum(axis=0)) / max(len(self), 1)

    def rows(self, lines: Array, numbers: Array) -> tuple[Sparse, Array]:
        """The cuts for the scenarios on these lines of the group.

        Returns their weights on the rows of the technology, and their limits.
        """
        group, rays = self._group, self._rays[numbers]
        cut, row = owners(rays.indptr), rays.indices
        limits = np.bincount(cut, rays.data * group.limits[lines[cut], row], len(numbers))
        linked = group.linking[row]
        places = (cut[linked], group.bodies[lines[cut], row][linked])
        mix = sp.csr_array((rays.data[linked], places), shape=(len(lines), len(self._technology)))
        return mix, limits - self._offsets[numbers]

    def shared_limits(self, number: int) -> Array | None:
        """A cut's limit in each scenario, if its left side is the same in all of them."""
        entries = slice(*self._rays.indptr[number : number + 2])
        rows, weights = self._rays.indices[entries], self._rays.data[entries]
        if self._group.varying[rows].any():
            return None
        return self._group.limits[:, rows] @ weights - self._offsets[number]


def left_sides(technology: Functions, mix: Sparse) -> Functions:
    """`mix @ technology`, without the coefficients that cancel but for rounding."""
    used = np.unique(mix.indices)
    technology, mix = technology.take(used), mix[:, used]
    functions = technology.combined(mix)
    parts = mix @ with_data(technology.linear, abs(technology.linear.data))
    real = abs(functions.linear) > CANCELLATION_ERROR * parts
    linear = sp.csr_array(functions.linear.multiply(real)).sorted_indices()
    return Functions(linear, functions.nonlinear)
