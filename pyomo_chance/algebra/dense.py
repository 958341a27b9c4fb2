"""Linear functions whose coefficients stay in the table of samples that they came from."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.lib.stride_tricks import as_strided

from pyomo_chance.algebra.arrays import (
    Array,
    Sparse,
    chunks,
    dense_row,
    scaled_columns,
    scaled_rows,
    widened,
    zeros,
)
from pyomo_chance.algebra.functions import Functions

# With fewer entries, the overhead of a block outweighs what it saves over sparse rows.
SMALLEST_BLOCK = 250_000
# Columns are transposed this many rows at a time, which stay in the cache and so are faster.
_TRANSPOSED_ROWS = 2048


def view_of(columns: Sequence[Array]) -> Array | None:
    """The columns as a matrix without a copy, if they are evenly spaced in one array."""
    first = columns[0]
    steps = set(np.diff([column.ctypes.data for column in columns]).tolist()) or {first.itemsize}
    related = all(c.base is first.base and c.strides == first.strides for c in columns)
    if not related or first.base is None or len(steps) > 1 or min(steps) <= 0:
        return None
    return as_strided(first, (len(first), len(columns)), (*first.strides, *steps), writeable=False)


def side_by_side(columns: Sequence[Array | float], count: int) -> Array:
    """A new matrix of `count` rows with these columns, of which some may be single numbers."""
    if count == 1 and np.ndarray not in map(type, columns):
        return np.array([columns], dtype=float)
    places = [k for k, column in enumerate(columns) if column.__class__ is np.ndarray]
    arrays: list[Any] = [columns[k] for k in places]
    matrix = np.empty((count, len(columns)))
    if len(places) < len(columns):
        matrix[:] = [0.0 if column.__class__ is np.ndarray else column for column in columns]
    where = slice(None) if len(places) == len(columns) else np.array(places, dtype=int)
    for first in range(0, count if places else 0, _TRANSPOSED_ROWS):
        rows = slice(first, first + _TRANSPOSED_ROWS)
        matrix[rows].T[where] = arrays if count <= _TRANSPOSED_ROWS else [a[rows] for a in arrays]
    return matrix


@dataclass(frozen=True, eq=False)
class Block:
    """Consecutive linear functions, one for each row of a table with k columns.

    Function `first + s` is `table[s] @ y[:k] + sum(y[k:])`, where `y = weights * x[columns]`. So
    the variables beyond the first k have the same coefficient in all rows.
    """

    first: int
    table: Array
    columns: Array
    weights: Array

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + len(self.table))

    def values(self, x: Array) -> Array:
        own, shared = np.split(self.weights * x[self.columns], [self.table.shape[1]])
        return self.table @ own + shared.sum()

    def sizes(self, x: Array) -> Array:
        own, shared = np.split(abs(self.weights) * x[self.columns], [self.table.shape[1]])
        parts = [abs(self.table[rows]) @ own for rows in chunks(*self.table.shape)]
        return np.concatenate(parts) + shared.sum()

    def extremes(self) -> tuple[Array, Array, int]:
        """Each row's largest and smallest nonzero magnitude, and the number of nonzeros."""
        own, shared = np.split(abs(self.weights), [self.table.shape[1]])
        largest, smallest = np.empty((2, len(self.table)))
        entries, least = self.table.size + len(self.table) * len(shared), shared[shared > 0]
        for rows in chunks(*self.table.shape):
            # NumPy reduces much faster across long rows than along short ones.
            sizes = np.abs(self.table[rows].T, order="C")
            if (own != 1).any():
                sizes *= own[:, None]
            largest[rows] = sizes.max(axis=0, initial=shared.max(initial=0.0))
            smallest[rows] = sizes.min(axis=0, initial=least.min(initial=np.inf))
            if not smallest[rows].all():
                is_zero = sizes == 0
                entries -= int(np.count_nonzero(is_zero))
                np.putmask(sizes, is_zero, np.inf)
                smallest[rows] = sizes.min(axis=0, initial=least.min(initial=np.inf))
        smallest[smallest == np.inf] = 0.0
        return largest, smallest, entries

    def sparse(self, rows: Array | slice, factors: Array, width: int) -> Sparse:
        """These rows of the table as sparse functions, each times its factor."""
        table, order = self.table[rows], np.argsort(self.columns)
        data = np.ones((len(table), len(order)))
        for run in chunks(*data.shape):
            data[run, : table.shape[1]] = table[run]
            data[run] = (data[run] * self.weights)[:, order] * factors[run, None]
        kind = np.int32 if data.size < 2**31 else np.int64
        indices = np.tile(self.columns[order].astype(kind), len(data))
        starts = np.arange(len(data) + 1, dtype=kind) * len(order)
        matrix = sp.csr_array((data.ravel(), indices, starts), shape=(len(data), width))
        matrix.eliminate_zeros()
        return matrix


class DenseFunctions(Functions):
    """Linear functions, of which some are dense `blocks` and the `rest` is a sparse matrix.

    `rest` has empty rows where the blocks are, and `factors` multiplies the blocks' rows.
    Values, scaling and a choice of rows never copy a table. Whatever asks for `linear` gets all
    rows as a sparse matrix, which is built then.
    """

    def __init__(self, rest: Sparse, blocks: Sequence[Block], factors: Array | None = None) -> None:
        self._rest, self._blocks = rest, blocks
        self._factors = np.broadcast_to(1.0, len(self)) if factors is None else factors

    def __len__(self) -> int:
        return self._rest.shape[0]

    @property
    def width(self) -> int:
        return self._rest.shape[1]

    @cached_property
    def linear(self) -> Sparse:
        parts, done = [], 0
        for block in self._blocks:
            own = block.sparse(slice(None), self._factors[block.span], self.width)
            parts += [self._rest[done : block.first], own]
            done = block.span.stop
        return self._stacked([*parts, self._rest[done:]])

    @property
    def entries(self) -> int:
        return self._extremes[2]

    @property
    def largest_coefficients(self) -> Array:
        return self._extremes[0]

    @property
    def smallest_coefficients(self) -> Array:
        return self._extremes[1]

    @cached_property
    def _extremes(self) -> tuple[Array, Array, int]:
        rest = Functions(self._rest)
        largest, smallest, entries = rest.largest_coefficients, rest.smallest_coefficients, 0
        for block in self._blocks:
            largest[block.span], smallest[block.span], own = block.extremes()
            for sizes in (largest, smallest):
                sizes[block.span] *= abs(self._factors[block.span])
            entries += own
        return largest, smallest, entries + rest.entries

    @property
    def in_many_samples(self) -> Array:
        found = np.zeros(self.width, dtype=bool)
        for block in self._blocks:
            first = block.table[next(chunks(*block.table.shape))]
            counts = np.full(len(block.columns), len(first))
            counts[: first.shape[1]] = np.count_nonzero(first, axis=0)
            found[block.columns[(counts > 1) & (block.weights != 0)]] = True
        return found

    def largest_among(self, variables: Array) -> Array:
        if not any(variables[block.columns].any() for block in self._blocks):
            return Functions(self._rest).largest_among(variables)
        return self.in_units(1.0 * variables).largest_coefficients

    def values(self, x: Array) -> Array:
        values = self._rest @ x
        for block in self._blocks:
            np.multiply(block.values(x), self._factors[block.span], out=values[block.span])
        return values

    def linear_sizes(self, x: Array) -> Array:
        sizes = abs(self._rest) @ x
        for block in self._blocks:
            sizes[block.span] = block.sizes(x) * abs(self._factors[block.span])
        return sizes

    def row_gradient(self, x: Array, row: int) -> Array:
        return dense_row(self.take(np.array([row])).linear, 0)

    def take(self, rows: Array) -> Functions:
        """A large choice of rows in ascending order stays dense. Any other becomes sparse."""
        rows = np.asarray(rows)
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows.astype(int) % len(self)
        ascending = bool((rows[1:] >= rows[:-1]).all())
        entries = len(rows) * self._blocks[0].table.shape[1]
        if ascending and entries >= SMALLEST_BLOCK * len(self._blocks):
            blocks = [
                replace(block, first=run.start, table=block.table[rows[run] - block.first])
                for block, run in self._among(rows)
            ]
            rest = self._rest[rows]
            return DenseFunctions(rest, blocks, self._factors[rows]) if blocks else Functions(rest)
        if "linear" in vars(self):
            return super().take(rows)
        order = np.argsort(rows, kind="stable")
        rows, parts, done = rows[order], [], 0
        for block, run in self._among(rows):
            if run.start > done:
                parts.append(self._rest[rows[done : run.start]])
            own, done = rows[run], run.stop
            parts.append(block.sparse(own - block.first, self._factors[own], self.width))
        matrix = self._stacked([*parts, self._rest[rows[done:]]])
        return Functions(matrix if ascending else matrix[np.argsort(order)])

    def scaled(self, factors: Array) -> Functions:
        rest = scaled_rows(self._rest, factors)
        scaled = DenseFunctions(rest, self._blocks, self._factors * factors)
        largest, smallest, entries = self._extremes
        scaled._extremes = (largest * abs(factors), smallest * abs(factors), entries)
        return scaled

    def in_units(self, units: Array) -> Functions:
        if (units == 1).all():
            return self
        blocks = [replace(b, weights=b.weights * units[b.columns]) for b in self._blocks]
        return DenseFunctions(scaled_columns(self._rest, units), blocks, self._factors)

    def widened(self, width: int) -> Functions:
        if width == self.width:
            return self
        wide = DenseFunctions(widened(self._rest, width), self._blocks, self._factors)
        wide._extremes = self._extremes
        return wide

    def _among(self, rows: Array) -> Iterator[tuple[Block, slice]]:
        """The blocks that hold some of the ascending `rows`, each with its slice of `rows`."""
        for block in self._blocks:
            low, high = np.searchsorted(rows, [block.first, block.span.stop]).tolist()
            if high > low:
                yield block, slice(low, high)

    def _stacked(self, parts: list[Sparse]) -> Sparse:
        parts = [part for part in parts if part.shape[0]] or [zeros(0, self.width)]
        return parts[0] if len(parts) == 1 else sp.vstack(parts, format="csr")
