"""Warnings about data that can be read, but perhaps not as its author meant it."""

from collections.abc import Collection, Iterator

from pyomo_chance.data import hints
from pyomo_chance.data.distribution import Distribution
from pyomo_chance.data.labels import listed
from pyomo_chance.data.samples import Samples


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
    if used and hints.transposed_without_labels(table, reach := max(used) + 1):
        yield (
            "rows",
            f"the table has {len(samples)} samples of {table.shape[0]} numbers, and the rule uses"
            f" only the first {reach} of those. If each column is a sample, pass samples.T.",
        )
    has_labels = not table.lookup.are_positions or table.labels[0] != 0
    columns = table.met_by_label | set(used if has_labels else ())
    names = [table.lookup.names[position] for position in columns] if table.names else []
    if (turned := hints.transposed(table, names)) is not None:
        yield (
            "rows",
            f"the table seems to be transposed: only {len(names)} of its {len(table.columns)}"
            " columns are used, and its rows have just their labels. If each column is a sample,"
            f" pass {turned}.",
        )
    if hints.ends_with_totals(table, sorted(table.met_by_label | set(used))):
        yield (
            "totals",
            f"the last sample, {table.labels[-1]!s}, is the sum of the others in every column that"
            " is used. If it is a row of totals, drop it.",
        )
