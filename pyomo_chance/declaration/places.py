"""Match the variables and constraints of different models by their names."""

import datetime
import numbers
from typing import Any, NamedTuple

import pyomo.core as pyo
from pyomo.core.base.component_namer import index_repr

# Labels that are equal from one model to the next. Others, such as a framework's nodes, go by text.
_PLAIN = (int, str, float, numbers.Number, datetime.date, datetime.time, datetime.timedelta)


class Place(NamedTuple):
    """The name of an entry in its model, in parts. `block` is None at the top level."""

    block: "Place | None"
    component: str
    key: Any

    def __str__(self) -> str:
        own = self.component + ("" if self.key is None else index_repr(self.key))
        return own if self.block is None else f"{self.block}.{own}"


class Places:
    """Finds the places of entries below `root`, or in their whole model if they are elsewhere."""

    def __init__(self, root: Any) -> None:
        self._root = root
        self._components: dict[int, tuple[Place | None, str]] = {}

    def of(self, entry: Any) -> Place:
        component = entry.parent_component()
        if id(component) not in self._components:
            block = component.parent_block()
            is_top = block is self._root or block.parent_block() is None
            self._components[id(component)] = (
                None if is_top else self.of(block),
                component.local_name,
            )
        return Place(*self._components[id(component)], _plain(entry.index()))


def _plain(index: Any) -> Any:
    if isinstance(index, tuple):
        return tuple(part if isinstance(part, _PLAIN) else str(part) for part in index)
    return index if index is None or isinstance(index, _PLAIN) else str(index)


def entry_at(root: Any, place: Place, kind: type = pyo.Var) -> Any:
    """The variable or block at a place below `root`. It is made if it is missing."""
    block = root if place.block is None else entry_at(root, place.block, pyo.Block)
    component = block.component(place.component)
    if component is None:
        component = kind() if place.key is None else kind(pyo.Any, dense=False)
        block.add_component(place.component, component)
    elif component.ctype is not kind or component.is_indexed() == (place.key is None):
        raise LookupError(f"{component.name} cannot hold {place}.")
    return component if place.key is None else component[place.key]
