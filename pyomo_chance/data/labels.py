"""Find columns by their labels, and the entries of Pyomo components that go with them."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from itertools import chain, product
from numbers import Integral
from typing import Any

from pyomo_chance.data.inputs import spread

# The most labels that a message lists.
_LISTED = 8


class Labels:
    """The labels of a table's columns, with ways to look them up.

    A label also finds its spelling in a CSV header: 1 finds "1", and (1, "a") finds "1,a".
    """

    def __init__(self, names: Iterable[Any]) -> None:
        self.names = list(names)
        self._exact = _positions(self.names)
        self._parts: dict[Any, Labels] = {}

    @cached_property
    def _by_text(self) -> dict[Any, list[int]]:
        return _positions(map(as_text, self.names))

    @cached_property
    def are_positions(self) -> bool:
        """Whether these are the labels 0, 1, ... that pandas gives to columns without any."""
        return all(isinstance(name, Integral) and name == k for k, name in enumerate(self.names))

    @cached_property
    def has_integers(self) -> bool:
        return any(isinstance(name, Integral) for name in self.names)

    @cached_property
    def heads(self) -> frozenset[str]:
        """The labels of columns and of groups that could be written as an attribute."""
        heads = (part for name in self.names for part in spread(name)[:1])
        return frozenset(head.strip() for head in heads if isinstance(head, str))

    def find(self, *spellings: Any) -> int | None:
        """The column of a label, which may be given in several ways. An exact match comes first."""
        exact = (self._exact.get(label) for label in spellings)
        by_text = (self._by_text.get(as_text(label)) for label in spellings)
        found = next(filter(None, chain(exact, by_text)), None)
        if found is not None and len(found) > 1:
            raise ValueError(f"the samples have several columns named {self.names[found[0]]!r}.")
        return None if found is None else found[0]

    def group(self, label: Any) -> list[int]:
        """The columns whose labels are tuples that begin with `label`, as in a MultiIndex."""
        return self._groups.get((label,)) or self._groups.get(spread(label), [])

    def part(self, label: Any) -> "Labels":
        """The rest of the labels of `group(label)`."""
        if label not in self._parts:
            rests = [self.names[k][len(spread(label)) :] for k in self.group(label)]
            self._parts[label] = Labels(rest[0] if len(rest) == 1 else rest for rest in rests)
        return self._parts[label]

    @cached_property
    def axes(self) -> list[list[Any]]:
        """The distinct labels of each level, in order. Labels that are no tuples have one level."""
        return [list(dict.fromkeys(level)) for level in zip(*map(spread, self.names))]

    @cached_property
    def index(self) -> Any:
        """The labels as a pandas Index. Hand out only views of it, since its name can be set."""
        import pandas

        lengths = {len(name) if isinstance(name, tuple) else 0 for name in self.names}
        return pandas.Index(self.names, tupleize_cols=len(lengths) == 1)

    @cached_property
    def _groups(self) -> dict[tuple[Any, ...], list[int]]:
        groups: dict[tuple[Any, ...], list[int]] = {}
        for position, name in enumerate(self.names):
            for length in range(1, len(spread(name))):
                groups.setdefault(name[:length], []).append(position)
        return groups

    def mismatch(self, missing: Sequence[Any], used: Iterable[int | None]) -> str:
        """Say which labels have no column, and which columns are left over."""
        taken = set(used)
        spare = [name for position, name in enumerate(self.names) if position not in taken]
        return f"Missing: {listed(missing) or 'none'}. Spare: {listed(spare) or 'none'}."


def _positions(names: Iterable[Any]) -> dict[Any, list[int]]:
    positions: dict[Any, list[int]] = {}
    for position, name in enumerate(names):
        positions.setdefault(name, []).append(position)
    return positions


def as_text(label: Any) -> tuple[str, ...]:
    """The canonical form of a label, in which `demand[1,a]` equals ("demand", 1.0, "a")."""
    text = ",".join(map(str, spread(label)))
    for bracket in "[(":
        text = text.replace(bracket, ",")
    parts = (part.strip("])'\" \t\xa0\ufeff") for part in text.split(","))
    return tuple(_plain_number(part) for part in parts if part)


def _plain_number(text: str) -> str:
    """A decimal number without trailing zeros. Any other text stays as it is."""
    is_decimal = "." in text and text.removeprefix("-").replace(".", "", 1).isdecimal()
    return text.rstrip("0").removesuffix(".") if is_decimal else text


def listed(labels: Sequence[Any], spell: Callable[[Any], str] = repr) -> str:
    """The first few labels, for a message."""
    rest = f" and {len(labels) - _LISTED:,} more" if len(labels) > _LISTED else ""
    return ", ".join(map(spell, labels[:_LISTED])) + rest


def crossed(axes: Sequence[Sequence[Any]]) -> list[Any]:
    """The label of each entry of an array with these axes, in C order and flat as in Pyomo."""
    if len(axes) == 1:
        return list(axes[0])
    return [sum(map(spread, parts), ()) for parts in product(*axes)]


def index_of(component: Any) -> list[Any]:
    """All indices of a component, also those that have no entry yet."""
    index = component.index_set()
    return list(index if index.isfinite() else component.keys())


def only_counts(labels: Sequence[Any]) -> bool:
    """Whether the indices are consecutive integers along each axis, and so name nothing."""
    return all(
        isinstance(axis[0], Integral) and all(label == axis[0] + k for k, label in enumerate(axis))
        for axis in Labels(labels).axes
    )


def ordered_index(component: Any) -> tuple[list[Any], tuple[int, ...]]:
    """A component's indices in the order in which unlabelled data meets them, and their shape."""
    index = component.index_set()
    if not index.isfinite():
        return list(component.keys()), (len(component),)
    # Pyomo can call a product of ordered sets unordered, so each factor is asked.
    axes = []
    for factor in index.subsets(expand_all_set_operators=False):
        if not factor.isordered() and not all(isinstance(member, Integral) for member in factor):
            raise ValueError(
                f"the index of {component.name} has no order, so the samples need labels. Pass a"
                " DataFrame or a dict."
            )
        # Pyomo makes an unordered set of np.arange(...), but integers have their own order.
        axes.append(list(factor) if factor.isordered() else sorted(factor))
    return crossed(axes), tuple(map(len, axes))
