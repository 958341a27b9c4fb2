"""The symbolic row on which a rule is called once. It reads like a row of the user's data."""

import numbers
from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from typing import Any

import numpy as np
from pyomo.core.base.indexed_component import IndexedComponent

from pyomo_chance.data import hints
from pyomo_chance.data.inputs import is_by_label, xarray_as_pandas
from pyomo_chance.data.labels import Labels, as_text, index_of, listed, only_counts, ordered_index
from pyomo_chance.data.matrix import Table
from pyomo_chance.data.symbol import SampleValue

_COMPARISONS = (np.less_equal, np.greater_equal, np.equal)


def symbolic_row(table: Table) -> Any:
    """A row with a symbol for each column. Each call gives a new one, which a rule may change."""
    if not table.symbols:
        names = list(np.ndindex(table.shape)) if table.names is None else table.names
        table.symbols.append(array_of([SampleValue(*pair) for pair in enumerate(names)]))
    symbols = table.symbols[0].copy()
    if table.names is None or len(table.shape) != 1:
        symbols.origin = table, None
        return symbols.reshape(table.shape)[()]
    row = NamedRow(symbols, table.lookup, table)
    if find_spec("pandas") is None:
        return row
    # Only a real Series is aligned by label when it meets one of the user's.
    from pyomo_chance.data.series import series_of

    return series_of(row)


def is_indexed(item: Any) -> bool:
    return isinstance(item, IndexedComponent) and item.is_indexed()


def array_of(items: Sequence[Any]) -> "ArrayRow":
    return np.fromiter(items, dtype=object, count=len(items)).view(ArrayRow)


class ArrayRow(np.ndarray):
    """An array of expressions. It meets an indexed Pyomo component in the order of its index.

    `origin` is the table that it comes from, with its key if that is a dict. It is None for the
    values of a labelled row, which the user has asked for by position.
    """

    origin: tuple[Table, Any] | None = None

    def __array_finalize__(self, parent: Any) -> None:
        self.origin = getattr(parent, "origin", None)

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **keywords: Any) -> Any:
        if ufunc in _COMPARISONS:
            keywords["dtype"] = object  # relations, and not their truth
        if "out" in keywords:
            keywords["out"] = tuple(map(np.asarray, keywords["out"]))
        result = getattr(ufunc, method)(*map(self._operand, inputs), **keywords)
        if isinstance(result, np.ndarray) and result.dtype == object:
            symbolic: Any = result.view(ArrayRow)
            symbolic.origin = self.origin
            return symbolic
        return result

    # On the left, a component would convert itself, which it can do only if it counts from zero.
    def __rmatmul__(self, other: Any) -> Any:
        return super().__rmatmul__(self._operand(other))

    def __rmul__(self, other: Any) -> Any:
        return super().__rmul__(self._operand(other))

    def __radd__(self, other: Any) -> Any:
        return super().__radd__(self._operand(other))

    def __rsub__(self, other: Any) -> Any:
        return super().__rsub__(self._operand(other))

    def dot(self, other: Any, out: Any = None) -> Any:
        return super().dot(self._operand(other), out)

    def _operand(self, item: Any) -> Any:
        if not is_indexed(item):
            return np.asarray(item) if isinstance(item, ArrayRow) else item
        labels, shape = ordered_index(item)
        if set(labels) in (set(range(len(labels))), set(np.ndindex(shape))):
            labels = sorted(labels)  # Pyomo takes such indices as positions.
        if self.origin is not None:
            _note_order(*self.origin, item, labels)
        entries = np.asarray(array_of([item[label] for label in labels]))
        return entries if self.shape == entries.shape else entries.reshape(shape)


def _note_order(table: Table, key: Any, component: Any, labels: list[Any]) -> None:
    """Record that a component meets the row by position, or refuse if the labels disagree."""
    if table.names is None or key is not None:
        if not only_counts(labels):
            table.met_by_order[key] = component.name, labels
        return
    own = list(map(as_text, labels))
    for axis in (table.names, *table.lookup.axes):
        theirs = list(map(as_text, axis))
        if theirs != own and len(theirs) == len(own) and set(theirs) == set(own):
            raise ValueError(
                f"a row of several dimensions meets {component.name} by position, but the samples"
                f" have the order {listed(axis)}, and its index has {listed(labels)}. Put the"
                " samples in the order of the index."
            )


class MissingColumn(KeyError):
    """A rule asked for a column that is not there. The message is lazy, for `row.get`."""

    def __init__(self, key: Any, labels: Labels, table: Table | None) -> None:
        super().__init__(key)
        self._labels, self._table = labels, table

    def __str__(self) -> str:
        key = self.args[0]
        cause = None if self._table is None else hints.cause_of_missing(self._table, [key])
        text = f"the samples have no column {key!r}; they have {listed(self._labels.names)}."
        return f"{text} {cause}" if cause else text

    def __reduce__(self) -> tuple[Any, ...]:
        return KeyError, (str(self),)


class NamedRow:
    """The row of a table whose columns have names. `table` is None for a part of a row.

    A rule gets it as it is where pandas is not installed, and otherwise inside a `SeriesRow`.
    """

    def __init__(self, values: Any, labels: Labels, table: Table | None = None) -> None:
        self._values, self._labels, self._table = values, labels, table

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice):
            return self._values[key]
        if isinstance(key, numbers.Integral) and self._is_position(int(key)):
            return self._values[key]
        position = self._labels.find(key)
        if position is not None:
            return self._values[position]
        group = self._labels.group(key)
        if not group:
            raise MissingColumn(key, self._labels, self._table)
        is_run = group[-1] - group[0] + 1 == len(group)  # A slice is faster than a list.
        values = self._values[slice(group[0], group[-1] + 1) if is_run else group].copy()
        if self._table is None or key not in self._table.arrays:
            return NamedRow(values, self._labels.part(key))
        values.origin = self._table, key
        return values.reshape(self._table.arrays[key])

    def _is_position(self, key: int) -> bool:
        """Whether `row[key]` means a position and not a label. Raises if it could mean both."""
        if self._table is not None and self._table.by_position:
            return True
        if self._labels.has_integers or self._labels.group(key):
            return False
        if not -len(self) <= key < len(self):
            return False
        named = self._labels.find(key)
        if named not in (None, key):
            raise ValueError(
                f"row[{key}] can mean the column {self._labels.names[named]!r}, whose name is text,"
                f" or the column {self._labels.names[key]!r} at that position. Write"
                f" row['{key}'] or row.iloc[{key}], or make the names numbers with"
                " table.rename(columns=int)."
            )
        return True

    def __contains__(self, key: Any) -> bool:
        return self._labels.find(key) is not None or bool(self._labels.group(key))

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and name in self:
            return self[name]
        if name in ("iloc", "values"):
            return self._values
        if name == "sum":
            return self._values.sum
        raise AttributeError(f"the samples have no column {name!r}")

    def __iter__(self) -> Iterator[Any]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __eq__(self, other: Any) -> Any:
        return self._values == self._aligned(other)

    def __matmul__(self, other: Any) -> Any:
        return self._values @ self._aligned(other)

    def __rmatmul__(self, other: Any) -> Any:
        return self._aligned(other) @ self._values

    def _aligned(self, other: Any) -> Any:
        """The entries of anything with labels, in the order of the columns."""
        other = xarray_as_pandas(other)
        if not is_by_label(other):
            return other
        labels = index_of(other) if is_indexed(other) else list(other.keys())
        positions = [self._labels.find(label) for label in labels]
        by_position = {p: label for p, label in zip(positions, labels) if p is not None}
        if len(by_position) == len(labels) == len(self):
            return array_of([other[by_position[position]] for position in range(len(self))])
        # If no label is shared and one side only counts from zero, it goes by position.
        counts = self._labels.are_positions or set(labels) == set(range(len(self)))
        if is_indexed(other) and counts and not by_position:
            return self._values._operand(other)
        missing = [label for label, position in zip(labels, positions) if position is None]
        cause = None if self._table is None else hints.cause_of_missing(self._table, missing)
        remedy = cause or "Select or rename the columns, or use row.values to go by position."
        title = other.name if is_indexed(other) else f"the {type(other).__name__}"
        raise ValueError(
            f"the columns of the samples do not match the labels of {title}."
            f" {self._labels.mismatch(missing, positions)} {remedy}"
        )
