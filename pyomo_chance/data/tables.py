"""Find the columns and the labels of the user's data, in whatever form it comes."""

import dataclasses
import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.data.inputs import spread
from pyomo_chance.data.labels import crossed
from pyomo_chance.data.matrix import MOST_NUMBERS, Table


def table_of(data: Any) -> Table:
    """A private copy of the data. Until the end, all steps work on views, so it is copied once."""
    return _find(data).packed()


def _find(data: Any) -> Table:
    if isinstance(data, Table):
        return data
    if isinstance(data, Mapping):
        return _from_dataset(data) if hasattr(data, "data_vars") else _from_dict(data)
    if hasattr(data, "iloc"):
        return _from_pandas(data)
    if _is_xarray(data):
        return _from_xarray(data)
    if sp.issparse(data):
        _refuse_too_many_zeros(data.shape)
        return _from_array(data.toarray())
    if getattr(getattr(data, "dtype", None), "names", None):
        return _from_dict({name: data[name] for name in data.dtype.names})
    if _is_arrow(data):
        return _from_arrow(data)
    if isinstance(data, Sequence) and not isinstance(data, str | bytes | range):
        return _from_rows(data)
    if isinstance(data, np.ndarray | range):
        return _from_array(data)
    return _from_other_library(data)


def _is_xarray(data: Any) -> bool:
    return hasattr(data, "dims") and hasattr(data, "indexes")


def _is_arrow(data: Any) -> bool:
    return type(data).__module__.startswith("pyarrow.lib")


def _refuse_too_many_zeros(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MOST_NUMBERS:
        raise ValueError(
            f"the sparse table has {math.prod(shape):,} numbers with its zeros, which are stored"
            f" too. To stay within memory, the limit is {MOST_NUMBERS:,}. Pass only the"
            " columns that are used, or fewer samples."
        )


def _from_pandas(data: Any) -> Table:
    if data.ndim == 1:
        return Table([np.asarray(data)], data.index.copy(), ())
    if any(hasattr(kind, "fill_value") for kind in data.dtypes):
        _refuse_too_many_zeros(data.shape)
    columns = [np.asarray(column) for _, column in data.items()]
    return Table(columns, data.index.copy(), (len(columns),), list(data.columns))


def _from_dataset(data: Any) -> Table:
    """An xarray Dataset, whose samples run along the first dimension of its first variable."""
    first = [name for array in data.data_vars.values() for name in array.dims][:1]
    for name, array in data.data_vars.items():
        if first and first[0] not in array.dims:
            raise ValueError(
                f"the Dataset's samples run along {first[0]!r}, which its variable {name!r} lacks."
                " Drop that variable, or broadcast it."
            )
    return _from_dict(
        {name: array.transpose(*first, ...) for name, array in data.data_vars.items()}
    )


def _from_xarray(data: Any) -> Table:
    found = _from_array(data.values)
    first, *others = data.dims
    if first in data.indexes:
        found = replace(found, labels=data.indexes[first])
    axes = _axes(data, others)
    if all(isinstance(axis, range) for axis in axes):
        return found
    return replace(found, names=crossed(axes), by_position=True)


def _axes(data: Any, dimensions: Sequence[Any]) -> list[Sequence[Any]]:
    """The labels along each dimension: its index, else a coordinate of text, else a range."""
    axes: list[Sequence[Any]] = []
    for dimension in dimensions:
        along = (c.values.tolist() for c in data.coords.values() if c.dims == (dimension,))
        texts = (labels for labels in along if all(isinstance(label, str) for label in labels))
        if dimension in data.indexes:
            axes.append(list(data.indexes[dimension]))
        else:
            axes.append(next(texts, range(data.sizes[dimension])))
    return axes


def _from_arrow(data: Any) -> Table:
    pyarrow = sys.modules["pyarrow"]
    if isinstance(data, pyarrow.RecordBatchReader):
        data = data.read_all()
    if isinstance(data, pyarrow.Table | pyarrow.RecordBatch):
        return _from_columns(data.column_names, data.columns)
    if isinstance(data, pyarrow.Array | pyarrow.ChunkedArray):
        is_numeric = pyarrow.types.is_floating(data.type) or pyarrow.types.is_integer(data.type)
        # Arrow's conversion to NumPy gives some nulls the value of another cell.
        if data.null_count or not is_numeric:
            return _from_rows(data.to_pylist(), ragged=True)
    return _from_array(data)


def _from_other_library(data: Any) -> Table:
    """Polars, and whatever else Narwhals reads."""
    import narwhals

    frame = narwhals.from_native(data, pass_through=True, allow_series=True)
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    if isinstance(frame, narwhals.DataFrame):
        return _from_columns(frame.columns, [frame[name].to_native() for name in frame.columns])
    if not isinstance(frame, narwhals.Series):
        return _from_array(data)
    if frame.dtype.is_nested() or frame.null_count():
        return _from_rows(frame.to_list(), ragged=True)
    return _from_array(frame.to_numpy())


def _from_rows(rows: Sequence[Any], ragged: bool = False) -> Table:
    """A list of samples. With `ragged`, rows that differ in length are cells of one column."""
    if hasattr(rows, "_fields") and all(hasattr(row, "__len__") for row in rows):
        raise ValueError(
            "the fields of a named tuple of arrays could be columns or samples. Pass"
            " data._asdict() for columns, or list(data) for samples."
        )
    if rows and all(_is_arrow(row) and hasattr(row, "schema") for row in rows):
        pyarrow = sys.modules["pyarrow"]
        return _from_arrow(pyarrow.concat_tables(map(pyarrow.table, rows)))
    if not set(map(type, rows)) <= {float, int}:
        records = [_record(row) for row in rows]
        if any(record is not None for record in records):
            return _from_records(rows, records)
    try:
        return _from_array(_with_gaps(rows))
    except ValueError:
        if not ragged:
            raise
        return Table([np.fromiter(rows, dtype=object)], range(len(rows)), ())


Record = tuple[Sequence[Any], Any]


def _record(row: Any) -> Record | None:
    """The labels and the values of one sample, or None if it has no labels."""
    if type(row) in (list, tuple):
        is_labelled = len(row) and not isinstance(row[0], float | int) and _record(row[0])
        return (range(len(row)), row) if is_labelled else None
    if hasattr(row, "iloc") or _is_xarray(row):
        axes = row.axes if hasattr(row, "iloc") else _axes(row, row.dims)
        counts = all(list(axis) == list(range(len(axis))) for axis in axes)
        return None if counts else (crossed(axes), np.asarray(row).ravel())
    if isinstance(row, Mapping):
        return list(row), list(row.values())
    if hasattr(row, "_fields"):  # named tuples, and the rows of SQLAlchemy
        return row._fields, row
    if hasattr(row, "keys"):  # the rows of sqlite3
        return row.keys(), row
    if isinstance(row, np.void | np.ma.mvoid) and row.dtype.names:
        return row.dtype.names, [row[name] for name in row.dtype.names]
    if dataclasses.is_dataclass(row):
        names = [each.name for each in dataclasses.fields(row)]
        return names, [getattr(row, name) for name in names]
    return None


def _from_records(rows: Sequence[Any], records: list[Record | None]) -> Table:
    """Samples with labels. An entry that one of them lacks is missing in that sample."""
    by_label: list[dict[Any, Any]] = []
    for number, (row, record) in enumerate(zip(rows, records)):
        if record is None and hasattr(row, "iloc") and row.ndim == 1:
            record = row.index, row.to_numpy()
        if record is None and row is not None:
            raise ValueError(
                f"sample {number} has no labels, but others have. Label all of them, or none."
            )
        by_label.append({} if record is None else dict(zip(*record)))
        if record is not None and len(by_label[-1]) < len(record[0]):
            raise ValueError(f"sample {number} has the same label twice. Rename one of them.")
    keys = dict.fromkeys(key for record in by_label for key in record)
    found = _from_dict({key: [record.get(key) for record in by_label] for key in keys})
    first = rows[0]
    if hasattr(first, "iloc") or _is_xarray(first):
        # A rule indexes a matrix or a DataArray by position, even if it has labels.
        is_matrix = first.ndim > 1 and first.size == len(found.columns)
        shape = first.shape if is_matrix else found.shape
        return replace(found, shape=shape, by_position=is_matrix or _is_xarray(first))
    return found


def _from_dict(data: Mapping[Any, Any]) -> Table:
    for key, entry in data.items():
        is_table = hasattr(entry, "__len__") or sp.issparse(entry) or isinstance(entry, Table)
        if isinstance(entry, Mapping | str) or not is_table:
            raise ValueError(
                "a dict of samples holds a column or a table under each name, but under"
                f" {key!r} it holds a {type(entry).__name__}. For a dict by scenario, pass"
                " list(data.values())."
            )
    return _from_columns([name_of(key) for key in data], list(data.values()))


def name_of(key: Any) -> Any:
    """A Pyomo component as a key stands for its name."""
    if type(key) is tuple:
        return tuple(map(name_of, key))
    return key.name if hasattr(key, "parent_component") else key


def _from_columns(keys: Sequence[Any], entries: Sequence[Any]) -> Table:
    """Columns or tables side by side, each under a key."""
    parts = list(zip(keys, map(_find, entries)))
    labels = _common_labels(parts)
    columns: list[Array] = []
    names: list[Any] = []
    arrays = {}
    for key, part in parts:
        order = _order(part.labels, labels, key)
        columns += [column[order] for column in part.columns]
        if part.names is not None:
            names += [(key, *spread(name)) for name in part.names]
        elif type(key) is tuple and part.shape == (len(key),):
            names += key  # The key names each column.
        elif part.shape:
            names += [(key, *index) for index in np.ndindex(part.shape)]
            arrays[key] = part.shape
        else:
            names.append(key)
    return Table(columns, labels, (len(names),), names, arrays)


def _common_labels(parts: list[tuple[Any, Table]]) -> Sequence[Any]:
    """The row labels of the first part that has any."""
    lengths = {key: len(part.labels) for key, part in parts}
    if len(set(lengths.values())) > 1:
        counts = ", ".join(f"{key!r} has {length}" for key, length in lengths.items())
        raise ValueError(f"the entries of the dict differ in their number of samples: {counts}.")
    labelled = [part.labels for _, part in parts if not isinstance(part.labels, range)]
    return labelled[0] if labelled else range(max(lengths.values(), default=0))


def _order(own: Any, wanted: Any, key: Any) -> Any:
    """How to put the rows with the labels `own` in the order of `wanted`, as pandas aligns them."""
    if isinstance(own, range) or own.equals(wanted):
        return slice(None)
    if own.is_unique and wanted.is_unique and wanted.isin(own).all():
        return own.get_indexer(wanted)
    raise ValueError(
        f"the samples of {key!r} have other row labels than the rest of the dict. To pair the rows"
        " by position, pass .reset_index(drop=True) of each."
    )


def _with_gaps(data: Any) -> Any:
    """Nested lists and arrays, with NaN or None for each masked or null entry."""
    if np.ma.isMaskedArray(data):
        if not np.ma.is_masked(data):
            return data.data
        return np.ma.filled(data.astype(float if data.dtype.kind in "biuf" else object), np.nan)
    if _is_arrow(data):
        return data.as_py() if hasattr(data, "as_py") else data.to_pylist()
    if isinstance(data, str | bytes) or not isinstance(data, Sequence):
        return data
    return data if set(map(type, data)) <= {float, int} else [_with_gaps(part) for part in data]


def _from_array(data: Any) -> Table:
    if np.ma.isMaskedArray(data):
        data = _with_gaps(data)
    try:
        array = np.asarray(data)
    except ValueError:
        raise ValueError("the rows of samples= differ in length.") from None
    if array.ndim == 0:
        raise ValueError(
            "samples= must be an array, a nested list, a DataFrame or a dict of columns, with a"
            f" scenario in each row, not {type(data).__name__}."
        )
    if array.dtype.kind in "US":  # One text entry makes NumPy turn a whole list into text.
        array = np.array(data, dtype=object)
    if array.ndim > 2 and not array.flags.c_contiguous:  # Reshaping it would make a copy.
        columns = [array[(slice(None), *index)] for index in np.ndindex(array.shape[1:])]
    else:
        columns = list(array.reshape(len(array), math.prod(array.shape[1:])).T)
    return Table(columns, range(len(array)), array.shape[1:])
