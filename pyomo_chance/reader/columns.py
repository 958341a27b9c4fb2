"""Give each variable its columns in the numeric problem.

The Pyomo variables come first, then the extra ones, and last each sample's own, sample by sample.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.algebra.dense import side_by_side
from pyomo_chance.problem.program import Variables
from pyomo_chance.reader.parsing.pool import Extra, Pool, integer_bounds


@dataclass(frozen=True, eq=False)
class Columns:
    """The variable with the key k has the column `first[k] + stride[k] * s` in sample s."""

    own: list[Any]
    extras: list[tuple[int, Extra]]
    first: Array
    stride: Array
    width: int

    @staticmethod
    def of(pool: Pool, unused: set[int]) -> "Columns":
        own = [key for key, v in enumerate(pool.variables) if v.__class__ is not Extra]
        extras = [
            (key, v)
            for key, v in enumerate(pool.variables)
            if v.__class__ is Extra and key not in unused
        ]
        single = own + [key for key, extra in extras if not extra.count]
        first, stride = (np.zeros(len(pool.variables), dtype=np.int32) for _ in range(2))
        first[single], width = np.arange(len(single)), len(single)
        by_chance: dict[int, list[int]] = {}
        for key, extra in extras:
            if extra.count:
                by_chance.setdefault(id(extra.chance), []).append(key)
        for keys in by_chance.values():
            first[keys], stride[keys] = width + np.arange(len(keys)), len(keys)
            width += len(keys) * pool.count(keys[0])
        return Columns([pool.variables[key] for key in own], extras, first, stride, width)

    def spans(self) -> list[tuple[Extra, slice]]:
        """Each extra variable with its columns."""
        return [(extra, self.span(key, extra)) for key, extra in self.extras]

    def span(self, key: int, extra: Extra) -> slice:
        first, stride = int(self.first[key]), max(int(self.stride[key]), 1)
        return slice(first, first + stride * max(extra.count, 1), stride)

    def variables(self, pool: Pool) -> Variables:
        table = np.empty((4, self.width))
        described = [(*pool.describe(v), v.value) for v in self.own]
        table[:, : len(self.own)] = np.array(described, dtype=float).reshape(-1, 4).T
        runs: dict[int, list[tuple[int, Extra]]] = {}
        for key, extra in self.extras:
            runs.setdefault(id(extra.chance if extra.count else None), []).append((key, extra))
        for run in runs.values():
            first, count = int(self.first[run[0][0]]), run[0][1].count or 1
            for row, part in zip(table, ("lower", "upper", "integer", "start")):
                numbers = side_by_side([getattr(extra, part) for _, extra in run], count)
                row[first : first + numbers.size] = numbers.ravel()
        lower, upper, marks, start = table
        integer = marks > 0
        lower[integer], upper[integer] = integer_bounds(lower[integer], upper[integer])
        return Variables(lower, upper, integer, np.where(np.isfinite(start), start, np.nan))
