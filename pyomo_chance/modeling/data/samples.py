"""A table of samples, and the symbolic row on which a rule is traced once."""

import math
import numbers
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.modeling.data.symbol import Symbol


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
        self.names: list[Any] | None = None
        if hasattr(data, "iloc") and hasattr(data, "columns"):
            self.names = list(data.columns)
            self._columns = [np.array(data.iloc[:, i]) for i in range(len(self.names))]
        elif getattr(getattr(data, "dtype", None), "names", None):
            self.names = list(data.dtype.names)
            self._columns = [np.array(data[name]) for name in self.names]
        else:
            table = _as_array(data)
            self.shape = table.shape[1:]
            flat = table.reshape(len(table), math.prod(self.shape))
            self._columns = [np.array(flat[:, i]) for i in range(flat.shape[1])]
        if self.names is not None:
            self.shape = (len(self.names),)
        self.labels: Sequence[Any] = (
            data.index.copy() if hasattr(data, "iloc") else range(len(data))
        )

    def __len__(self) -> int:
        return len(self.labels)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Samples":
        return self  # Nothing changes it, so clones of a model share it.

    def symbolic_row(self) -> Any:
        if self.names is not None:
            return NamedRow(self.names)
        row = np.empty(self.shape, dtype=object)
        for position, index in enumerate(np.ndindex(self.shape)):
            row[index] = SampleValue(position, index)
        return row[()]

    def like(self, original: "Samples") -> "Samples":
        """Check that these samples can stand in for `original`, and take its names if unnamed."""
        if (self.names is None or original.names is None) and self.shape != original.shape:
            raise ValueError(
                f"a new sample has the shape {self.shape}, but the constraint's samples have"
                f" {original.shape}."
            )
        if original.names is None:
            self.names = None
        return self

    def column(self, symbol: SampleValue) -> Array:
        values = self._columns[self._position(symbol)]
        if values.dtype.kind in "biuf":
            bad = ~np.isfinite(values)
        else:
            bad = np.array([not _is_finite_number(value) for value in values])
        if bad.any():
            row = int(bad.argmax())
            found = values[row].item() if isinstance(values[row], np.generic) else values[row]
            raise ValueError(
                f"sample {self.labels[row]!s} holds {found!r} in the column {symbol}, which the "
                "rule uses. Fill in a finite number, or drop that sample."
            )
        return values.astype(float, copy=False)

    def _position(self, symbol: SampleValue) -> int:
        if self.names is None:
            return symbol.position
        if symbol.position < len(self.names) and self.names[symbol.position] == symbol.column:
            return symbol.position
        if symbol.column not in self.names:
            raise ValueError(f"the samples have no column {symbol.column!r}, which the rule uses.")
        return self.names.index(symbol.column)


def _is_finite_number(value: Any) -> bool:
    real = isinstance(value, numbers.Number | np.bool_) and not isinstance(
        value, complex | np.complexfloating | np.timedelta64
    )
    return real and math.isfinite(value)


def _as_array(data: Any) -> Array:
    if np.ma.isMaskedArray(data):
        data = np.ma.filled(data.astype(float), np.nan)
    try:
        table = np.asarray(data)
    except ValueError:
        raise ValueError("the rows of samples= differ in length.") from None
    if table.ndim == 0:
        raise ValueError(
            "samples= must be an array, a nested list or a DataFrame with a scenario in each row,"
            f" not {type(data).__name__}."
        )
    # One text entry makes NumPy turn a whole list into text.
    return np.array(data, dtype=object) if table.dtype.kind in "US" else table
