"""The samples of a chance constraint, and the checked numbers of their columns."""

from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.data import hints
from pyomo_chance.data.symbol import SampleValue
from pyomo_chance.data.tables import table_of


class Samples:
    """A private copy of the user's table. A column must hold numbers only if a row uses it.

    `labels`, `names` and `shape` are those of its `Table`.
    """

    def __init__(self, data: Any) -> None:
        self.table = table = table_of(data)
        self.labels, self.names, self.shape = table.labels, table.names, table.shape

    def __len__(self) -> int:
        return len(self.labels)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Samples":
        return self  # Nothing changes it, so clones of a model share it.

    def take(self, positions: Array) -> "Samples":
        """The samples at the given positions, with their labels."""
        positions, table, old = np.asarray(positions, dtype=int), self.table, self.table.labels
        labels = old.take(positions) if hasattr(old, "take") else [old[k] for k in positions]
        cells = {position: column[positions] for position, column in table.cells.items()}
        columns = table.columns.take(positions, axis=1)
        return Samples(replace(table, columns=columns, labels=labels, cells=cells))

    def numbers(self) -> Array:
        """A read-only view with a column for each entry of a row, and NaN for what is no number."""
        return self.table.columns.T

    def with_numbers(self, matrix: Array) -> "Samples":
        """Samples of the same layout that hold the rows of a matrix such as `numbers()`."""
        return Samples(replace(self.table, columns=list(matrix.T), labels=range(len(matrix))))

    def like(self, original: "Samples") -> "Samples":
        """These samples in place of `original`: by label if both have names, else by position."""
        if self.names is not None and original.names is not None:
            return self
        if self.shape != original.shape:
            raise ValueError(
                f"a new sample has the shape {self.shape}, but the constraint's samples have"
                f" {original.shape}."
            )
        own = self.table
        return Samples(
            replace(original.table, columns=own.columns, labels=own.labels, cells=own.cells)
        )

    def column(self, position: int, title: Any) -> Array:
        """A read-only view of the numbers of one column. An error calls it `title`."""
        table, values = self.table, self.table.columns[position]
        hints.refuse_row_labels(table, position)
        if table.seems_finite[position] or np.isfinite(values).all():
            return values
        row = int(np.isfinite(values).argmin())
        cell = table.original(position)[row]
        cell = cell.item() if isinstance(cell, np.generic) else cell
        raise ValueError(
            f"sample {self.labels[row]!s} holds {cell!r} in the column {title}."
            f" {hints.remedy_for_cell(cell)}"
        )

    def position(self, symbol: SampleValue) -> int:
        """The column that an entry of the symbolic row stands for."""
        if self.names is None:
            return symbol.position
        if symbol.position < len(self.names) and self.names[symbol.position] == symbol.column:
            return symbol.position
        position = self.table.lookup.find(symbol.column)
        if position is None:
            raise ValueError(
                f"the samples have no column {symbol.column!r}, which the rule uses."
                f" {hints.cause_of_missing(self.table, [symbol.column]) or ''}".rstrip()
            )
        return position

    def as_data(self) -> Any:
        """The samples in a form that `samples=` takes, with their labels. Numbers are read-only."""
        table, array = self.table, self.numbers().reshape(len(self), *self.shape)
        has_labels = not isinstance(self.labels, range)
        if table.names is None and not has_labels:
            return array
        if (table.by_position or (table.names is None and self.shape)) and find_spec("xarray"):
            return self._as_xarray(array)
        if table.arrays or not find_spec("pandas"):
            return self._as_dict()
        import pandas

        if not self.shape:
            return pandas.Series(array, self.labels, copy=False)
        frame = pandas.DataFrame(self.numbers(), self.labels, copy=False)
        for position, cells in table.cells.items():
            frame[position] = cells.copy()
        if table.names is not None:
            frame.columns = table.lookup.index.view()
        return frame

    def _as_xarray(self, array: Array) -> Any:
        import xarray

        coordinates = {} if isinstance(self.labels, range) else {"dim_0": list(self.labels)}
        if self.names is not None:
            axes = self.table.lookup.axes if len(self.shape) > 1 else [self.names]
            coordinates |= {f"dim_{k}": axis for k, axis in enumerate(axes, start=1)}
        dimensions = [f"dim_{k}" for k in range(array.ndim)]
        return xarray.DataArray(array, coordinates, dimensions)

    def _as_dict(self) -> dict[Any, Any]:
        table = self.table
        parts: dict[Any, Any] = {}
        for position, name in enumerate(table.names or ()):
            key = name[0] if type(name) is tuple and name[0] in table.arrays else None
            if key is None:
                parts[name] = table.original(position)
                if not isinstance(self.labels, range) and find_spec("pandas"):
                    import pandas

                    parts[name] = pandas.Series(parts[name], self.labels)
            elif key not in parts:
                shape = table.arrays[key]
                columns = table.columns[position : position + int(np.prod(shape))]
                parts[key] = columns.T.reshape(len(self), *shape)
        return parts
