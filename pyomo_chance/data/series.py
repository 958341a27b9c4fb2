"""The symbolic row as a pandas Series. Only `row.py` imports this, and only if pandas exists."""

import operator
from collections.abc import Callable, Hashable
from functools import partial
from inspect import ismethod
from typing import Any

import numpy as np
import pandas as pd

from pyomo_chance.data.inputs import xarray_as_pandas
from pyomo_chance.data.labels import Labels
from pyomo_chance.data.row import ArrayRow, NamedRow, array_of
from pyomo_chance.internals import is_pandas_asking


def series_of(row: NamedRow) -> "SeriesRow":
    series = SeriesRow(row._values.view(np.ndarray), row._labels.index.view(), object, copy=False)
    series.__dict__["_known"] = (series.index, row)
    return series if row._labels.heads.isdisjoint(_ATTRIBUTES) else _ShadowedRow(series)


def _by_label(operation: Callable[[Any, Any], Any]) -> Callable[["SeriesRow", Any], "SeriesRow"]:
    """An elementwise operator that aligns by label. As in pandas, an unmatched label gives NaN."""

    def apply(row: "SeriesRow", other: Any) -> "SeriesRow":
        other = xarray_as_pandas(other)
        if not isinstance(other, pd.Series):
            own = row._row()
            return SeriesRow(operation(own._values, own._aligned(other)), row.index, dtype=object)
        other = _unshadowed(other)
        if other.index.equals(row.index):
            return apply(row, array_of(list(other)))
        theirs, values = Labels(other.index), list(other)
        found = {label: theirs.find(label) for label in row.index}
        results = {
            label: float("nan") if position is None else operation(own, values[position])
            for (label, position), own in zip(found.items(), row, strict=True)
        }
        used = set(found.values())
        results |= {name: float("nan") for k, name in enumerate(theirs.names) if k not in used}
        return series_of(NamedRow(array_of(list(results.values())), Labels(results)))

    return apply


def _swapped(operation: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda left, right: operation(right, left)


class SeriesRow(pd.Series):
    """A Series of expressions that also meets indexed Pyomo components by label.

    Unlike in pandas, an integer is a position where no column could be meant.
    """

    __add__, __radd__ = _by_label(operator.add), _by_label(_swapped(operator.add))
    __sub__, __rsub__ = _by_label(operator.sub), _by_label(_swapped(operator.sub))
    __mul__, __rmul__ = _by_label(operator.mul), _by_label(_swapped(operator.mul))
    __truediv__, __rtruediv__ = _by_label(operator.truediv), _by_label(_swapped(operator.truediv))
    __le__, __ge__, __eq__ = map(_by_label, (operator.le, operator.ge, operator.eq))

    @property
    def _constructor(self) -> type["SeriesRow"]:
        return SeriesRow

    def _row(self) -> NamedRow:
        """The present entries as a NamedRow. Its labels are reused until the index changes."""
        values = pd.Series.to_numpy(self, dtype=object).view(ArrayRow)
        index, row = self.__dict__.get("_known", (None, None))
        if index is not self.index:
            row = NamedRow(values, Labels(self.index))
            self.__dict__["_known"] = (self.index, row)
        row._values = values
        return row

    @property
    def values(self) -> ArrayRow:
        return self._row()._values

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and name in self:
            return self[name]
        return super().__getattr__(name)

    def __getitem__(self, key: Any) -> Any:
        parts = key if isinstance(key, tuple) else [key]
        if callable(key) or any(isinstance(p, slice) or not isinstance(p, Hashable) for p in parts):
            return super().__getitem__(key)
        found = self._row()[key]
        return series_of(found) if isinstance(found, NamedRow) else found

    def __contains__(self, key: Any) -> bool:
        return key in self._row()

    def __matmul__(self, other: Any) -> Any:
        other = _unshadowed(other)
        return super().dot(other) if isinstance(other, pd.DataFrame) else self._row() @ other

    def __rmatmul__(self, other: Any) -> Any:
        return self._row().__rmatmul__(other)

    dot = __matmul__

    def mean(self, *arguments: Any, **keywords: Any) -> Any:
        return pd.Series.sum(self) / pd.Series.count(self)


_ATTRIBUTES = frozenset(name for name in dir(SeriesRow) if not name.startswith("_"))


class _ShadowedRow(SeriesRow):
    """A row with a column such as "size", which then wins over the attribute `row.size`.

    pandas needs its own attributes, so all work is handed to a plain SeriesRow.
    """

    def __init__(self, row: SeriesRow) -> None:
        self.__dict__.update(row.__dict__, _plain=row)

    def __getattribute__(self, name: str) -> Any:
        if name.startswith("_"):
            return object.__getattribute__(self, name)
        row = _unshadowed(self)
        # A rule's `row.index` means the column, and pandas needs the labels of its operand.
        if name in row and not (name == "index" and is_pandas_asking(__name__)):
            return row[name]
        found = getattr(row, name)
        if name in ("reindex", "align"):  # pandas calls these on an operand, and uses the result.
            return found
        return partial(_delegate(name), self) if ismethod(found) else _shadowed(found)


def _unshadowed(item: Any) -> Any:
    return item.__dict__["_plain"] if isinstance(item, _ShadowedRow) else item


def _shadowed(item: Any) -> Any:
    if type(item) is SeriesRow and not item._row()._labels.heads.isdisjoint(_ATTRIBUTES):
        return _ShadowedRow(item)
    return item


def _delegate(name: str) -> Callable[..., Any]:
    """A method of a shadowed row that calls the plain row's."""

    def method(*arguments: Any, **keywords: Any) -> Any:
        row, *others = map(_unshadowed, arguments)
        return _shadowed(getattr(row, name)(*others, **keywords))

    return method


# Python looks special methods up on the class, without `__getattribute__`.
for _name in ("add", "sub", "mul", "truediv", "pow", "matmul"):
    for _form in (f"__{_name}__", f"__r{_name}__"):
        setattr(_ShadowedRow, _form, _delegate(_form))
for _name in ("iadd", "isub", "imul", "itruediv", "neg", "pos", "abs", "le", "ge", "eq"):
    setattr(_ShadowedRow, f"__{_name}__", _delegate(f"__{_name}__"))
for _name in ("getitem", "setitem", "contains", "iter", "len", "repr", "array", "array_ufunc"):
    setattr(_ShadowedRow, f"__{_name}__", _delegate(f"__{_name}__"))
