"""A table of samples, and the symbolic row on which a rule is traced once."""

import numbers
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.modeling.data.symbol import Symbol
from pyomo_chance.modeling.data.tables import Table, table_of


class SampleValue(Symbol):
    """One entry of the symbolic row. To Pyomo it is a parameter whose value cannot be read."""

    __slots__ = ("column", "position")

    def __init__(self, position: int, column: Any) -> None:
        self.position, self.column = position, column

    def __str__(self) -> str:
        inside = (
            ", ".join(map(repr, self.column)) if type(self.column) is tuple else repr(self.column)
        )
        return f"xi[{inside}]" if inside else "xi"

    def __call__(self, exception: bool = True) -> NoReturn:
        raise TypeError(f"{self} stands for all samples at once, and has no single value.")


class NamedRow:
    """The symbolic row of a table whose columns have names. It reads like a pandas row."""

    def __init__(self, columns: Sequence[Any]) -> None:
        self._values = [SampleValue(position, name) for position, name in enumerate(columns)]
        self._by_name: dict[Any, list[SampleValue]] = {}
        for value in self._values:
            self._by_name.setdefault(value.column, []).append(value)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice):
            return self._values[key]
        if key in self._by_name:
            if len(self._by_name[key]) > 1:
                raise ValueError(f"the samples have several columns named {key!r}.")
            return self._by_name[key][0]
        # Among numbered columns, a position could be mistaken for a name.
        numbered = any(isinstance(name, numbers.Integral) for name in self._by_name)
        if isinstance(key, numbers.Integral) and not numbered:
            return self._values[int(key)]
        raise KeyError(f"the samples have no column {key!r}; they have {list(self._by_name)}")

    def __getattr__(self, name: str) -> Any:
        if name not in self._by_name:
            raise AttributeError(f"the samples have no column {name!r}")
        return self[name]

    def __iter__(self) -> Iterator[SampleValue]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


class Samples:
    """A private copy of the user's table. A column is checked only if a rule uses it."""

    def __init__(self, data: Any) -> None:
        self.table = data if isinstance(data, Table) else table_of(data)

    @property
    def labels(self) -> Sequence[Any]:
        return self.table.labels

    @property
    def names(self) -> list[Any] | None:
        return self.table.names

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one row."""
        return self.table.shape

    def __len__(self) -> int:
        return len(self.labels)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Samples":
        return self  # Nothing changes it, so clones of a model share it.

    def take(self, positions: Array) -> "Samples":
        """The samples at the given positions, with their labels."""
        positions, old = np.asarray(positions, dtype=int), self.table.labels
        labels = old.take(positions) if hasattr(old, "take") else [old[k] for k in positions]
        columns = [column[positions] for column in self.table.columns]
        return Samples(replace(self.table, columns=columns, labels=labels))

    def numbers(self) -> Array:
        """A matrix with a column for each entry of a row, and NaN where that is no number."""
        return np.column_stack([np.empty((len(self), 0)), *map(_floats, self.table.columns)])

    def with_numbers(self, matrix: Array) -> "Samples":
        """Samples of the same layout that hold the rows of a matrix such as `numbers()`."""
        columns = list(np.array(matrix.T, dtype=float, order="C"))
        return Samples(replace(self.table, columns=columns, labels=range(len(matrix))))

    def symbolic_row(self) -> Any:
        if self.names is not None:
            return NamedRow(self.names)
        row = np.empty(self.shape, dtype=object)
        for position, index in enumerate(np.ndindex(self.shape)):
            row[index] = SampleValue(position, index)
        return row[()]

    def like(self, original: "Samples") -> "Samples":
        """These samples as a stand-in for `original`, whose names they take if they have none."""
        if self.names is not None and original.names is not None:
            return self
        if self.shape != original.shape:
            raise ValueError(
                f"a new sample has the shape {self.shape}, but the constraint's samples have"
                f" {original.shape}."
            )
        return Samples(replace(original.table, columns=self.table.columns, labels=self.labels))

    def column(self, symbol: SampleValue) -> Array:
        return self.checked_column(self._position(symbol), str(symbol))

    def checked_column(self, position: int, title: str) -> Array:
        """The numbers of one column. An error calls it `title`."""
        entries = self.table.columns[position]
        values = _floats(entries)
        bad = ~np.isfinite(values)
        if bad.any():
            row = int(bad.argmax())
            found = entries[row].item() if isinstance(entries[row], np.generic) else entries[row]
            raise ValueError(
                f"sample {self.labels[row]!s} holds {found!r} in the column {title}, which the "
                "rule uses. Fill in a finite number, or drop that sample."
            )
        return values

    def _position(self, symbol: SampleValue) -> int:
        if self.names is None:
            return symbol.position
        if symbol.position < len(self.names) and self.names[symbol.position] == symbol.column:
            return symbol.position
        if symbol.column not in self.names:
            raise ValueError(f"the samples have no column {symbol.column!r}, which the rule uses.")
        return self.names.index(symbol.column)


def _floats(entries: Array) -> Array:
    if entries.dtype.kind in "biuf":
        return entries.astype(float, copy=False)
    return np.array([float(entry) if _is_real(entry) else np.nan for entry in entries])


def _is_real(entry: Any) -> bool:
    is_number = isinstance(entry, numbers.Number | np.bool_)
    return is_number and not isinstance(entry, complex | np.complexfloating | np.timedelta64)
