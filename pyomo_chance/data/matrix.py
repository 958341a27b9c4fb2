"""The one private copy of the user's data: a matrix of numbers, with its labels."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.data.labels import Labels

# The most numbers that a table or a problem may have. A solve takes about 40 bytes for each.
MOST_NUMBERS = 300_000_000
# Rows are transposed in batches that stay in the cache, which is about twice as fast.
_ROWS_AT_ONCE = 4096


@dataclass(frozen=True, eq=False)
class Table:
    """Data with a sample in each row.

    Attributes:
        columns: A read-only matrix whose row k is column k, with NaN where a cell is no number.
            The entries of a sample are in C order. Until `packed` has made that matrix, it is a
            list of views of the user's data.
        labels: What the samples are called.
        shape: The shape of one sample.
        names: The name of each column, if they have names. A table inside a dict gives its
            columns the names `(key, name)`, as a MultiIndex would.
        arrays: The shape of each unlabelled array inside a dict, by its key.
        by_position: Whether `row[1]` is a position even if a column is called 1, as in xarray.
        cells: The original cells of the columns whose type is not numeric, by position.
        symbols: The array of the columns' symbols, in a list once `symbolic_row` has made it.
        met_by_label: The columns that were matched with uncertain components by label.
        met_by_order: The name and the labels of a component that was matched by position although
            its index has labels. The key is that of the array in a dict, or None for the table.
    """

    columns: Any
    labels: Sequence[Any]
    shape: tuple[int, ...]
    names: list[Any] | None = None
    arrays: dict[Any, tuple[int, ...]] = field(default_factory=dict)
    by_position: bool = False
    cells: dict[int, Array] = field(default_factory=dict)
    symbols: list[Any] = field(default_factory=list, init=False)
    met_by_label: set[int] = field(default_factory=set, init=False)
    met_by_order: dict[Any, Any] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        if isinstance(self.columns, np.ndarray):
            self.columns.flags.writeable = False

    def __reduce__(self) -> tuple[Any, ...]:
        """Leaves out what is cached."""
        return Table, tuple(getattr(self, each.name) for each in fields(self) if each.init)

    def packed(self) -> "Table":
        """The table with its columns copied into one matrix, if they are not in one yet."""
        if isinstance(self.columns, np.ndarray):
            return self
        given = enumerate(map(np.asarray, self.columns))
        cells = {k: column.copy() for k, column in given if column.dtype.kind not in "biuf"}
        sources = [_floats(cells[k]) if k in cells else c for k, c in enumerate(self.columns)]
        matrix = np.empty((len(sources), len(self.labels)))
        for first in range(0, len(self.labels), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            for target, column in zip(matrix[:, rows], sources):
                target[:] = column[rows]
        return replace(self, columns=matrix, cells=cells)

    def original(self, position: int) -> Array:
        """The cells of a column, with any text as it was given."""
        return self.cells.get(position, self.columns[position])

    @cached_property
    def lookup(self) -> Labels:
        return Labels(self.names or [])

    @cached_property
    def seems_finite(self) -> Array:
        """For each column, whether its sum is finite. Then all of its numbers are."""
        with np.errstate(all="ignore"):
            return np.isfinite(self.columns.sum(axis=1))


def _floats(cells: Array) -> Array:
    if cells.dtype.kind in "mMc":  # durations, dates and complex numbers
        return np.full(len(cells), np.nan)
    listed = cells.tolist()
    texts = {text: _float(text) for text in {cell for cell in listed if type(cell) is str}}
    return np.array([texts[cell] if type(cell) is str else _float(cell) for cell in listed], float)


def _float(cell: Any) -> float:
    """A cell's number, or NaN. Text is parsed, since one stray word makes a whole column text."""
    is_number = isinstance(cell, str | float | numbers.Number | np.bool_)
    if not is_number or isinstance(cell, complex | np.complexfloating | np.timedelta64):
        return np.nan
    try:
        return float(cell)
    except (ValueError, OverflowError):
        return np.nan
