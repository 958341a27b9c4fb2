"""Check and expand what `uncertain=`, `recourse=`, `first_stage=` and `constraints=` name."""

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any

import pyomo.core as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from pyomo_chance.data.matching import entries_of, match_columns
from pyomo_chance.data.matrix import Table
from pyomo_chance.declaration.active import Components, declared_in
from pyomo_chance.internals import is_disaggregated, members


def items_of(given: Any) -> list[Any]:
    """One item or nested lists of them, as a flat list. A slice stays one item, and so can grow."""
    if given is None or given is pyo.Constraint.Skip:
        return []
    is_item = isinstance(given, ComponentBase | IndexedComponent_slice | str)
    if is_item or not isinstance(given, Iterable):
        return [given]
    parts = given.values() if isinstance(given, Mapping) else given
    return [item for part in parts for item in items_of(part)]


def _expanded(items: list[Any], keyword: str, block: Any) -> Iterator[Any]:
    """The items with their slices expanded. Each must belong to the model of `block`."""
    for item in items:
        for part in item if isinstance(item, IndexedComponent_slice) else [item]:
            is_own = isinstance(part, ComponentBase) and not part.parent_component().is_reference()
            if is_own and part.model() is not block.model():
                raise ValueError(f"{keyword}= names {part.name}, which is not part of this model.")
            yield part


def _entries(item: Any) -> Iterable[Any]:
    return members(item) if item.is_indexed() else [item]


def _described(item: Any) -> str:
    if isinstance(item, ComponentBase):
        return f"the {item.ctype.__name__} {item.name}"
    return f"the {type(item).__name__} {item!s}"


def uncertain_items(items: list[Any], block: Any) -> list[Any]:
    """The checked items of `uncertain=`: mutable Params, Vars, and single entries of them."""
    found = list(_expanded(items, "uncertain", block))
    if not found:
        raise ValueError("uncertain= is empty. Name a mutable Param or a fixed Var.")
    for item in found:
        if getattr(item, "ctype", None) not in (pyo.Param, pyo.Var):
            raise ValueError(
                f"uncertain= takes mutable Params and fixed Vars, but got {_described(item)}. An"
                " entry of an immutable Param is a plain number: declare it with mutable=True, or"
                " build a model for each scenario with model_rule=."
            )
        owners = [item] if not item.parent_component().is_reference() else item.values()
        if item.ctype is pyo.Param and not all(map(_is_mutable, owners)):
            raise ValueError(
                f"the Param {item.name} is immutable, so its value is already baked into the"
                " constraints. Declare it with mutable=True. If a framework builds the model, let"
                " it build each scenario too, with model_rule=."
            )
    return found


def _is_mutable(parameter: Any) -> bool:
    return isinstance(parameter, ComponentBase) and parameter.parent_component().mutable


def _uncertain_entries(item: Any) -> list[Any]:
    entries = [entry for entry in entries_of(item).values() if entry is not None]
    for entry in entries:
        if entry.is_variable_type() and not entry.fixed:
            raise ValueError(
                f"the uncertain Var {entry.name} is not fixed. Fix it, or name it in recourse= if"
                " it is chosen in each scenario."
            )
    return entries


class Uncertain:
    """The entries that `uncertain=` names, found once for all indices while a model is read."""

    def __init__(self, chance: Any) -> None:
        self._items = uncertain_items(chance.declaration.uncertain, chance)
        self._block = chance.parent_block()
        self._last: tuple[Table, dict[int, int]] | None = None

    @cached_property
    def entries(self) -> dict[int, Any]:
        """All entries, by their `id`."""
        return {key: entry for own in self.by_component.values() for key, entry in own.items()}

    @cached_property
    def by_component(self) -> dict[str, dict[int, Any]]:
        """The entries by their `id`, under the name of their component."""
        groups: dict[int, tuple[Any, dict[int, Any]]] = {}
        for item in self._items:
            component = item.parent_component()
            _, entries = groups.setdefault(id(component), (component, {}))
            entries.update((id(entry), entry) for entry in _uncertain_entries(item))
        return {component.name: entries for component, entries in groups.values()}

    @cached_property
    def _places(self) -> dict[int, int]:
        return {key: place for place, key in enumerate(self.entries)}

    def among(self, leaves: set[int]) -> list[Any]:
        """The entries with these `id`s, in the order of the declaration."""
        if leaves >= self.entries.keys():
            return list(self.entries.values())
        keys = sorted(self.entries.keys() & leaves, key=self._places.__getitem__)
        return [self.entries[key] for key in keys]

    def columns(self, table: Table) -> dict[int, int]:
        """The column of each entry by its `id`. Tables of one layout are matched only once."""
        last = self._last
        if last is None or last[0].names is not table.names or last[0].shape != table.shape:
            last = self._last = table, match_columns(self._items, table, self._block)
        return last[1]


def first_stage_variables(items: list[Any], block: Any) -> list[Any]:
    found = variables_in(items, block, "first_stage")
    if not found:
        raise ValueError("first_stage= holds no variable. Name the Vars that are decided now.")
    return found


def variables_in(items: list[Any], block: Any, keyword: str = "recourse") -> list[Any]:
    """The variables among and inside the items, the fixed ones too."""
    found: list[Any] = []
    for item in _expanded(items, keyword, block):
        if isinstance(item, pyo.Block | BlockData):
            inside = (c for inner in _entries(item) for c in declared_in(inner))
            parts = [c for c in inside if isinstance(c, pyo.Var | pyo.BooleanVar)]
        elif _is_variable(item):
            parts = [item]
        else:
            raise ValueError(f"{keyword}= takes Vars and Blocks, but got {_described(item)}.")
        found += [entry for part in parts for entry in _entries(part)]
    binaries = (v if v.is_numeric_type() else v.get_associated_binary() for v in found)
    return [variable for variable in binaries if variable is not None]


def named_variables(items: list[Any], block: Any) -> list[Any]:
    """The variables of `recourse=` that are named themselves, and not through a Block."""
    return variables_in(list(filter(_is_variable, _expanded(items, "recourse", block))), block)


def with_derivatives(variables: list[Any], components: list[Any]) -> dict[int, Any]:
    """The unfixed variables by `id`, and those of their DerivativeVars among `components`."""
    derivatives = [c for c in components if hasattr(c, "get_state_var")] if variables else []
    states = {id(variable.parent_component()) for variable in variables} if derivatives else set()
    for component in derivatives:
        if id(component.get_state_var()) in states:
            variables = [*variables, *component.values()]
    return {id(variable): variable for variable in variables if not variable.fixed}


def is_helper(variable: Any) -> bool:
    """Whether it is an auxiliary variable that Piecewise or gdp.hull made."""
    block = variable.parent_block()
    if block is None:
        return False
    return is_disaggregated(variable) or isinstance(block.parent_component(), pyo.Piecewise)


def _is_variable(item: Any) -> bool:
    """Goes by class, because a DerivativeVar has a ctype of its own."""
    return isinstance(item, ComponentBase) and isinstance(
        item.parent_component(), pyo.Var | pyo.BooleanVar
    )


def chosen_constraints(items: list[Any], block: Any) -> tuple[list[Any], list[Any]]:
    """The constraints and special ordered sets among and inside the items, and the Vars there."""
    found: list[Any] = []
    variables: list[Any] = []
    for item in _expanded(items, "constraints", block):
        if isinstance(item, pyo.Block | BlockData):
            for inside in map(Components.of, _entries(item)):
                found += inside.model_rows
                variables += [entry for var in inside.variables for entry in members(var)]
        elif getattr(item, "ctype", None) in (pyo.Constraint, pyo.SOSConstraint):
            found += _entries(item)
        else:
            raise ValueError(
                "constraints= takes the model's Constraints, their entries and Blocks, but got"
                f" {_described(item)}. For relations, use rule= in place of uncertain=."
            )
    return found, variables
