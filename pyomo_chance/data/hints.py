"""Recognise the usual mistakes in a table, so that an error can name the cause and the remedy."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from pyomo_chance.data.inputs import spread
from pyomo_chance.data.labels import as_text
from pyomo_chance.data.matrix import Table

# What pandas, polars and Arrow call a column of row labels that had no header.
_NO_HEADER = re.compile(r"Unnamed: 0(\.\d+|_level_\d+)?|__index_level_\d+__|")
# What reset_index(), itertuples() and with_row_index() call the row numbers.
_ROW_NUMBERS = ("index", "Index", "level_0")
# In a table with fewer cells, the last row is the sum of the others by accident.
_LEAST_CELLS = 8
# A table with this many times more columns than rows is probably transposed, if few are used.
_WIDE = 10
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([,' \xa0\u202f]\d{3})+(\.\d+)?")
_DECIMAL_COMMA = re.compile(r"[-+]?[\d.' \xa0\u202f]*,\d+([eE][-+]?\d+)?")


def remedy_for_cell(cell: Any) -> str:
    """What to do about a cell that is no finite number."""
    text = cell.strip() if isinstance(cell, str) else ""
    remedies = []
    if _DECIMAL_COMMA.fullmatch(text):
        remedies.append('a decimal comma, read the file with decimal=","')
    if found := _THOUSANDS.fullmatch(text):
        remedies.append(f"a thousands separator, read the file with thousands={found[1][0]!r}")
    if remedies:
        return " ".join(f"If it has {remedy}." for remedy in remedies)
    return "Fill in a finite number, or drop that sample."


def refuse_row_labels(table: Table, position: int) -> None:
    """Raise if a column that is about to be used is the table's former index."""
    name = None if table.names is None else table.names[position]
    parts = spread(name)
    own = parts[-1] if parts and parts[-1] != "" else parts[0] if parts else None
    if not isinstance(own, str):
        return
    column = table.columns[position]
    # With fewer than three samples, data equals the row numbers by accident.
    counts = own in _ROW_NUMBERS and len(column) > 2
    if _NO_HEADER.fullmatch(own) or (counts and (np.sort(column) == range(len(column))).all()):
        raise ValueError(
            f"the column {name!r} is used as data, but it seems to hold the table's row labels."
            " Drop it, for instance with read_csv(..., index_col=0), or rename it if it is data."
        )


def cause_of_missing(table: Table, missing: Sequence[Any]) -> str | None:
    """Why the table has no columns with these labels, and what to do, if its layout shows that."""
    texts = [name for name in table.names or () if isinstance(name, str)]
    for separator in ";\t|":
        if any(separator in name for name in texts):
            return f"The header was not split: read the file with sep={separator!r}."
    if any(re.fullmatch(r"_\d+", name) for name in texts):
        return "itertuples() has renamed some columns: pass the DataFrame itself."
    if any(name.startswith("Unnamed: ") for name in texts[1:]):
        return "If the header is not the file's first line, read it with header= or skiprows=."
    wanted = [set(part) for part in zip(*map(as_text, missing))]
    for name, labels in _label_columns(table):
        if not any(part <= set(labels) for part in wanted):
            continue
        if len(set(labels)) == len(labels):
            turned = "samples.T" if name is None else f"samples.set_index({name!r}).T"
            return f"The table seems to be transposed, with a sample in each column: pass {turned}."
        wide = "unstack()" if name is None else f"pivot(index=..., columns={name!r}, values=...)"
        return (
            "The table seems to be in long format, with one value in each row. Give each sample"
            f" one row, with samples.{wide}."
        )
    return None


def transposed(table: Table, used: Sequence[Any]) -> str | None:
    """The code that transposes a wide table whose rows have the labels of the used columns.

    If the header numbers the samples, it can match an index of numbers, and no error shows this.
    """
    count = len(table.labels)
    if count < 2 or len(table.columns) < 2 * count or len(wanted := _ends(used)) != count:
        return None
    if sum(end.isdecimal() for end in _ends(table.names or ())) < 2 * count:
        return None
    if _ends(table.labels) == wanted:
        return "samples.T"
    if table.names and _ends(_cells(table, 0)) == wanted:
        return f"samples.set_index({table.names[0]!r}).T"
    return None


def transposed_without_labels(table: Table, reach: int) -> bool:
    """Whether an unlabelled table seems transposed, if a rule uses its first `reach` columns."""
    if not table.lookup.are_positions or len(table.shape) != 1:
        return False
    count, (width,) = len(table.labels), table.shape
    return count < width and (reach == count or (reach < count and width >= _WIDE * count))


def ends_with_totals(table: Table, used: Sequence[int]) -> bool:
    """Whether the last row of a table with a header is the sum of the others in these columns."""
    count = len(table.labels)
    if table.names is None or count < 4 or count * len(used) < _LEAST_CELLS:
        return False
    columns = (table.columns[position] for position in used)
    is_total = all(math.isclose(column[:-1].sum(), column[-1]) for column in columns)
    return is_total and bool(table.columns[used, -1].any())


def _ends(labels: Iterable[Any]) -> set[str]:
    """The last part of each label, which leaves out the key of a table in a dict."""
    return {"".join(as_text(label)[-1:]) for label in labels}


def _label_columns(table: Table) -> Iterator[tuple[Any, list[str]]]:
    """Each level of the row labels, under None, and each column that could hold labels, as text."""
    if list(table.labels) != list(range(len(table.labels))):
        for level in zip(*map(spread, table.labels)):
            yield None, _texts(level)
    named = list(enumerate(table.names or ()))
    for position, name in sorted(named, key=lambda pair: pair[0] not in table.cells):
        column = table.columns[position]
        if position in table.cells or (column == np.round(column)).all():
            yield name, _texts(_cells(table, position))


def _cells(table: Table, position: int) -> list[Any]:
    return table.cells.get(position, table.columns[position]).tolist()


def _texts(labels: Sequence[Any]) -> list[str]:
    plain = [str(label) for label in labels]
    spelled = {text: ",".join(as_text(text)) for text in set(plain)}
    return [spelled[text] for text in plain]
