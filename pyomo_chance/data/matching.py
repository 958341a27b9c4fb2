"""Find the column of the samples that holds each entry of the uncertain components."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

from pyomo_chance.data import hints
from pyomo_chance.data.inputs import spread
from pyomo_chance.data.labels import Labels, index_of, listed, only_counts, ordered_index
from pyomo_chance.data.matrix import Table
from pyomo_chance.internals import existing_entry


@dataclass(frozen=True, eq=False)
class _Item:
    """One item of `uncertain=`, the names that a column may call it by, and its entries by index.

    An entry is None where a sparse component has none.
    """

    given: Any
    names: list[str]
    entries: dict[Any, Any]


def entries_of(item: Any) -> dict[Any, Any]:
    """The entries of a component by index, or a single entry under its own. It creates none."""
    if item.is_indexed():
        return {index: existing_entry(item, index) for index in index_of(item)}
    return {item.index(): item}


def match_columns(uncertain: list[Any], table: Table, block: Any) -> dict[int, int]:
    """The column of each uncertain entry, by its `id`. Names may be relative to `block`."""
    items = _items(uncertain, block)
    if table.names is None:
        return _in_order(items, table)
    labels = table.lookup
    alone = len({id(item.given.parent_component()) for item in items}) == 1
    columns = _from_arrays(items, table)
    missing: list[Any] = []
    for item in items:
        if columns.keys().isdisjoint(map(id, item.entries.values())):
            columns |= _by_label(item, labels, alone, missing)
    if not missing:
        _refuse_shared_column(items, labels, columns)
        table.met_by_label.update(columns.values())
        return columns
    lone_column = len(table.names) == len(items) == 1 and list(items[0].entries) == [None]
    # The one column of a scalar may have any name, but that of another component.
    lone_column = lone_column and block.component(str(table.names[0])) is None
    if not columns and (labels.are_positions or lone_column):
        return _in_order(items, table)
    raise ValueError(
        f"the columns of the samples do not match {_title(items)}."
        f" {labels.mismatch(missing, columns.values())} {_remedy(items, table, columns)}"
    )


def _title(items: list[_Item]) -> str:
    return listed(items, lambda item: item.given.name)


def _refuse_shared_column(items: list[_Item], labels: Labels, columns: dict[int, int]) -> None:
    """Labels such as "1.1" and "1.10" are spelled alike, so one can find the other's column."""
    if len(set(columns.values())) < len(columns):
        [(position, _)] = Counter(columns.values()).most_common(1)
        raise ValueError(
            f"the column {labels.names[position]!r} matches several entries of {_title(items)}."
            " Give each its own column, with exactly its label."
        )


def _remedy(items: list[_Item], table: Table, columns: dict[int, int]) -> str:
    """What to do about the items that have an entry without a column."""
    for item in items:
        entries = item.entries.items()
        missing = [k for k, entry in entries if entry is not None and id(entry) not in columns]
        if missing == [None]:  # A scalar's label is its name.
            missing = item.names[-1:]
        if missing and (cause := hints.cause_of_missing(table, missing)):
            return cause
        if len(missing) > 1 and table.lookup.find(*item.names) is not None:
            return _one_number_for_many(item)
    return "Rename the columns, or pass an array to go by the order of the index."


def _one_number_for_many(item: _Item) -> str:
    """The remedy where an indexed component gets a scalar in each sample."""
    size = len(item.entries)
    return (
        f"Each sample has one number for the {size} entries of {item.given.name}. With"
        " distribution=, a draw for each entry takes a vector of parameters, as in"
        f" stats.norm([100] * {size}, 10), and one draw for all takes"
        f" lambda rng, n: np.tile(law.rvs((n, 1), random_state=rng), {size})."
    )


def _items(uncertain: list[Any], block: Any) -> list[_Item]:
    """The items with their names. A short name that two components share is dropped."""
    components = {id(item.parent_component()): item.parent_component() for item in uncertain}
    names = {key: _names(component, block) for key, component in components.items()}
    counts = Counter(name for own in names.values() for name in own)
    items = []
    for item in uncertain:
        full, *short = names[id(item.parent_component())]
        items.append(_Item(item, [full, *(n for n in short if counts[n] == 1)], entries_of(item)))
    return items


def _names(component: Any, block: Any) -> list[str]:
    full = component.name
    relative = full.removeprefix(f"{block.name}.")
    return list(dict.fromkeys([full, relative, component.local_name]))


def _from_arrays(items: list[_Item], table: Table) -> dict[int, int]:
    """The columns of the items that have an unlabelled array in a dict.

    An array under a tuple of names holds the entries of those components, one after the other.
    """
    named = {name: item for item in items for name in item.names}
    columns: dict[int, int] = {}
    for key in table.arrays:
        found = [named[name] for name in spread(key) if name in named]
        if found and len(found) < len(spread(key)):
            raise ValueError(
                f"the key {key!r} must name only uncertain components, or else each of its"
                f" {math.prod(table.arrays[key])} columns."
            )
        if found:
            components = [(item.given.parent_component(), item.names) for item in found]
            complete = [_Item(each, names, entries_of(each)) for each, names in components]
            group = table.lookup.group(key)
            columns |= {entry: group[k] for entry, k in _in_order(complete, table, key).items()}
    return columns


def _by_label(item: _Item, labels: Labels, alone: bool, missing: list[Any]) -> dict[int, int]:
    """The columns of an item's entries. The labels that have none are appended to `missing`.

    An index without the component's name counts only if that component is `alone` in `uncertain=`.
    """
    columns = {}
    for index, entry in item.entries.items():
        if entry is None:
            continue
        if index is None:
            candidates: list[Any] = list(item.names)
        else:
            candidates = [(name, *spread(index)) for name in item.names] + [index] * alone
        position = labels.find(*candidates)
        if position is None:
            missing.append(index if alone and index is not None else entry.name)
        else:
            columns[id(entry)] = position
    return columns


def _in_order(items: list[_Item], table: Table, key: Any = None) -> dict[int, int]:
    """Match unlabelled columns with the items in turn, each in the order of its index.

    The columns are those of the whole table, or of its array under `key`.
    """
    shape = table.shape if key is None else table.arrays[key]
    orders = [ordered_index(i.given) if i.given.is_indexed() else ([*i.entries], ()) for i in items]
    entries = [item.entries[k] for item, (indices, _) in zip(items, orders) for k in indices]
    first, (indices, expected) = items[0], orders[0]
    if len(items) > 1:
        expected = (len(entries),)
    elif expected and math.prod(shape) != len(entries):
        defined = [first.entries[k] for k in indices if k in first.given]  # fewer, if it is sparse
        entries = defined if len(defined) == math.prod(shape) else entries
    is_flat = sum(length > 1 for length in shape) <= 1 and math.prod(shape) == len(entries)
    if shape != expected and not is_flat:
        count = len(table.labels)
        remedy = "Put a sample in each row, and an entry of the index in each column."
        if (count,) == expected:
            remedy = "The table seems to be transposed: pass samples.T."
        elif len(items) > 1:
            remedy = "Give several components their samples in a dict by name."
        elif not shape:
            remedy = hints.cause_of_missing(table, indices) or _one_number_for_many(first)
        raise ValueError(
            f"the samples have the shape {(count, *shape)}, but {_title(items)} needs"
            f" {(count, *expected)}. {remedy}"
        )
    # A key that names several components has stated their order.
    is_unstated = len(items) > 1 and key is None
    has_names = any(axes and not only_counts(own) for own, axes in orders)
    if is_unstated or (len(entries) > 1 and has_names):
        if key is not None or len(items) > 1:
            indices = [entry.name for entry in entries if entry is not None]
        table.met_by_order[key] = _title(items), indices
    return {id(entry): position for position, entry in enumerate(entries) if entry is not None}
