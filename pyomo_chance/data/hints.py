"""Recognise the usual mistakes in a table, so that an error can name the cause and the remedy."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pyomo_chance.data.inputs import spread
from pyomo_chance.data.labels import as_text
from pyomo_chance.data.matrix import Table

# What pandas, polars and Arrow call a column of row labels that had no header.
_NO_HEADER = re.compile(r"Unnamed: 0(\.\d+|_level_\d+)?|__index_level_\d+__|")
# What reset_index(), itertuples() and with_row_index() call the row numbers.
_ROW_NUMBERS = ("index", "Index", "level_0")
# Numbers as they are written with a thousands separator, and with a decimal comma.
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
    parts = spread(name) or (None,)
    own = parts[-1] if parts[-1] != "" else parts[0]  # A MultiIndex pads a name with "".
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


def _label_columns(table: Table) -> Iterator[tuple[Any, list[str]]]:
    """Each level of the row labels, under None, and each column that could hold labels, as text."""
    if list(table.labels) != list(range(len(table.labels))):
        for level in zip(*map(spread, table.labels)):
            yield None, _texts(level)
    named = list(enumerate(table.names or ()))
    for position, name in sorted(named, key=lambda pair: pair[0] not in table.cells):
        column = table.columns[position]
        if position in table.cells or (column == np.round(column)).all():
            yield name, _texts(table.original(position).tolist())


def _texts(labels: Sequence[Any]) -> list[str]:
    plain = [str(label) for label in labels]
    spelled = {text: ",".join(as_text(text)) for text in set(plain)}
    return [spelled[text] for text in plain]
