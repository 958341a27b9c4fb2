"""Warnings about data that can be read, but perhaps not as its author meant it."""

import math
from collections.abc import Collection, Iterable, Iterator
from typing import Any

from pyomo_chance.data.distribution import Distribution
from pyomo_chance.data.labels import as_text, listed
from pyomo_chance.data.matrix import Table
from pyomo_chance.data.samples import Samples

# In a table with fewer cells, the last row is the sum of the others by accident.
_LEAST_CELLS = 8
# A table with this many times more columns than rows is probably transposed, if few are used.
_WIDE = 10


def doubts(
    samples: Samples | None, distribution: Distribution | None, used: Collection[int]
) -> Iterator[tuple[str, str]]:
    """The topic and the text of each warning. `used` holds the columns that rules have read."""
    if samples is None or not len(samples):
        return
    table = samples.table
    for key, (name, labels) in table.met_by_order.items():
        if distribution is not None and distribution.discards_labels(key):
            keys = listed(labels)
            yield (
                "order",
                f"SciPy keeps no labels for this distribution, so its entries meet {name} in the"
                f" order {keys}. If it was fitted to a table, the columns must have been"
                f" in that order. To state their order, pass distribution={{({keys}): law}}.",
            )
    if text := _transposed_by_size(table, used) or _transposed_by_labels(table, used):
        yield "rows", text
    if _ends_with_totals(table, sorted(table.met_by_label.union(used))):
        yield (
            "totals",
            f"the last sample, {table.labels[-1]!s}, is the sum of the others in every column that"
            " is used. If it is a row of totals, drop it.",
        )


def _transposed_by_size(table: Table, used: Collection[int]) -> str | None:
    """The warning for a wide table without labels, of which a rule uses only the first columns."""
    if not used or not table.lookup.are_positions or len(table.shape) != 1:
        return None
    count, (width,), reach = len(table.labels), table.shape, max(used) + 1
    if count < width and (reach == count or (reach < count and width >= _WIDE * count)):
        return (
            f"the table has {count} samples of {width} numbers, and the rule uses only the first"
            f" {reach} of those. If each column is a sample, pass samples.T."
        )
    return None


def _transposed_by_labels(table: Table, used: Collection[int]) -> str | None:
    """The warning for a wide table whose rows have the labels of the used columns.

    If the header numbers the samples, it can match an index of numbers, and no error shows this.
    """
    count, names = len(table.labels), table.names
    if names is None or count < 2 or len(names) < 2 * count:
        return None
    has_labels = not table.lookup.are_positions or table.labels[0] != 0
    columns = table.met_by_label.union(used if has_labels else ())
    wanted = _ends(names[position] for position in columns)
    if len(wanted) != count or sum(map(str.isdecimal, _ends(names))) < 2 * count:
        return None
    is_index = _ends(table.labels) == wanted
    if not is_index and _ends(table.original(0).tolist()) != wanted:
        return None
    turned = "samples.T" if is_index else f"samples.set_index({names[0]!r}).T"
    return (
        f"the table seems to be transposed: only {len(columns)} of its {len(names)} columns are"
        f" used, and its rows have just their labels. If each column is a sample, pass {turned}."
    )


def _ends(labels: Iterable[Any]) -> set[str]:
    """The last part of each label, which leaves out the key of a table in a dict."""
    return {"".join(as_text(label)[-1:]) for label in labels}


def _ends_with_totals(table: Table, used: list[int]) -> bool:
    """Whether the last row of a table with a header is the sum of the others in these columns."""
    count = len(table.labels)
    if table.names is None or count < 4 or count * len(used) < _LEAST_CELLS:
        return False
    columns = (table.columns[position] for position in used)
    is_total = all(math.isclose(column[:-1].sum(), column[-1]) for column in columns)
    return is_total and bool(table.columns[used, -1].any())
