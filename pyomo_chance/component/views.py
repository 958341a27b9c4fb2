"""Write single samples out as Pyomo objects: for `cc.scenario[s]`, and for the transformations."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.block import BlockData
from pyomo.core.expr.visitor import ExpressionReplacementVisitor

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.component.watching import blocks_around
from pyomo_chance.declaration.declaration import Scenario
from pyomo_chance.declaration.expressions import Scanner
from pyomo_chance.declaration.relations import relations
from pyomo_chance.declaration.template import Survey, Template, template_of
from pyomo_chance.internals import (
    CustomBlock,
    UncheckedBlockData,
    bare_block,
    existing_entry,
    members,
    own_bounds,
)
from pyomo_chance.reader.reader import read_alone


class SampleWriter:
    """Puts a sample's numbers, and its copies of the recourse variables, into a template."""

    def __init__(self, chance: Any, template: Template, survey: Survey | None = None) -> None:
        self._chance, self._template = chance, template
        self._numbers = template.numbers(chance, chance.declaration.samples, survey)

    @cached_property
    def _certain(self) -> dict[int, Any]:
        """The named Expressions that are the same in all samples, and so stay shared."""
        scanner = Scanner()
        scanner.leaves(relation for _, relation in self._template.rows)
        varying = {*self._numbers, *map(id, self._template.recourse)}
        return {id(named): named for named, leaves in scanner.named() if varying.isdisjoint(leaves)}

    def _values(self, position: int) -> dict[int, Any]:
        return {key: float(column[position]) for key, column in self._numbers.items()}

    def rows(self, position: int, copies: dict[int, Any]) -> list[tuple[Any, Any]]:
        """The keyed relations. A row from the model has the name of its component as its key."""
        visitor = ExpressionReplacementVisitor(self._certain | self._values(position) | copies)
        keys = [key for key, _ in self._template.rows]
        rows = [visitor.walk_expression(relation) for _, relation in self._template.rows]
        return relations(dict(zip(_distinct(keys) if self._is_from_model else keys, rows)))

    @property
    def _is_from_model(self) -> bool:
        return bool(self._chance.declaration.uncertain) or self._template.holder is not None

    def copies(self, position: int) -> dict[int, Any]:
        """The copy of each recourse variable by its `id`, in the block that shows the sample."""
        if not self._template.recourse:
            return {}
        chance, labels = self._chance, self._chance.declaration.labels
        is_unique = getattr(labels, "is_unique", True)
        key = labels[position] if is_unique else f"sample at position {position}"
        view = existing_entry(chance.scenario, key)
        if view is None:
            view = bare_block(chance.scenario, key)
            chance.declaration.shown.append((view, []))
        chance.declaration.fresh.pop(key, None)
        return self.add_copies(view, position)

    def add_copies(self, view: Any, position: int) -> dict[int, Any]:
        """Copy the recourse variables into a block, with the bounds that one sample gives them."""
        values = self._values(position)
        visitor, copies = ExpressionReplacementVisitor(values), {}
        for variable in self._template.recourse:
            copy = copies[id(variable)] = copy_of(view, variable)
            copy.domain, copy.fixed = variable.domain, False
            copy.set_value(variable.value, skip_validation=True)
            copy.bounds = tuple(
                bound if isinstance(bound, int | float | None) else visitor.walk_expression(bound)
                for bound in (variable.lower, variable.upper)
            )
            if copy.lb is not None and copy.lb == copy.ub:
                copy.set_value(copy.lb, skip_validation=True)
        components = (variable.parent_component() for variable in self._template.recourse)
        for component in {id(component): component for component in components}.values():
            for entry in members(component):
                if entry.fixed:
                    copy_of(view, entry).fix(values.get(id(entry), entry.value))
        return copies


def _distinct(sources: list[Any]) -> Iterator[str]:
    """Names for the rows. A variable can have two, one for each bound."""
    used = set()
    for source in sources:
        name = source if isinstance(source, str) else source.name
        if not isinstance(source, str) and source.is_variable_type():
            name = f"bound of {name}"
        while name in used:
            name = f"other {name}"
        yield name
        used.add(name)


def copy_of(view: Any, item: Any) -> Any:
    """The view's counterpart of a variable or block of the model, which is created if missing.

    The view stands for all blocks around the chance constraint, so their names can clash. The
    component that is copied later then gets the prefix `other_`.
    """
    around = blocks_around(view.parent_block())
    if item.parent_block() is None or any(item is block for block in around):
        return view
    component = item.parent_component()
    home, name = component.parent_block(), component.local_name
    block, level = copy_of(view, home), around.index(home) if home in around else None
    while (own := block.component(name)) is not None and getattr(own, "_home", level) != level:
        name = f"other_{name}"
    if own is None:
        kind = pyo.Var if isinstance(component, pyo.Var) else pyo.Block
        own = kind(pyo.Any, dense=False) if component.is_indexed() else kind()
        own._home = level  # Which of the blocks around it the original is in.
        block.add_component(name, own)
    return own[item.index()] if component.is_indexed() else own


class View(Scenario, CustomBlock, data_class=UncheckedBlockData):
    """`cc.scenario` for a table of samples: read-only blocks, which Pyomo's transformations skip.

    A block is written when it is first looked up, and brought up to date at each later look.
    """

    def __getitem__(self, label: Any) -> Any:
        count, view = len(self), super().__getitem__(label)
        is_new = len(self) > count
        if not isinstance(view, BlockData):  # a slice
            return view
        # After a transformation, the copies are variables of the model and the solver sets them.
        if is_new or not self.parent_block().declaration.is_transformed:
            try:
                _update(view)
            except BaseException:
                if is_new:
                    declaration = self.parent_block().declaration
                    declaration.shown = [pair for pair in declaration.shown if pair[0] is not view]
                    del self[view.index()]
                raise
        return view


def _update(view: Any) -> None:
    """Write a view if it is out of date, and find its recourse if a value has changed."""
    declaration, label = view.parent_block().declaration, view.index()
    leaves, values = declaration.fresh.get(label) or (_write(view), None)
    present = [leaf(exception=False) for leaf in leaves]
    if present != values and declaration.has_copies:
        _solve_recourse(view)
    declaration.fresh[label] = leaves, present


def _write(view: Any) -> list[Any]:
    """Write a sample's copies and rows. Returns the variables and Params that they depend on."""
    chance = view.parent_block()
    chance.require_scenarios()
    declaration = chance.declaration
    position = _position(declaration.labels, view.index())
    survey = Survey.around(chance)
    writer = SampleWriter(chance, template_of(chance, survey), survey)
    copies = writer.add_copies(view, position)
    keyed = writer.rows(position, copies)
    for old in list(view.component_objects(pyo.Constraint, descend_into=False)):
        view.del_component(old)
    # A variable that has been fixed since the last look is no recourse any more.
    copied = {id(copy.parent_component()) for copy in copies.values()}
    for old in list(view.component_objects(pyo.Var)):
        if id(old) not in copied:
            old.parent_block().del_component(old)
    rows = pyo.Constraint(pyo.Any)
    view.add_component(unique_component_name(view, "rows"), rows)
    for key, relation in keyed:
        rows[key] = relation
    written = [row.expr for row in rows.values()]
    declaration.shown = [pair for pair in declaration.shown if pair[0] is not view]
    declaration.shown.append((view, written))
    if not copies:
        return []
    scanner = Scanner()
    leaves = scanner.leaves([*written, *(b for copy in copies.values() for b in own_bounds(copy))])
    return [scanner.seen[key] for key in leaves - set(map(id, copies.values()))]


def forget_views(chance: Any) -> None:
    chance.declaration.shown, chance.declaration.fresh = [], {}
    chance.scenario.clear()


def _position(labels: Any, wanted: Any) -> int:
    try:
        position = labels.get_loc(wanted) if hasattr(labels, "get_loc") else labels.index(wanted)
        return int(position.__index__())
    except (KeyError, ValueError, AttributeError, TypeError):
        raise KeyError(f"exactly one sample must have the label {wanted!r}") from None


def _solve_recourse(view: Any) -> None:
    """Show the last solve's recourse if the sample still holds with it, and else the best one."""
    chance = view.parent_block()
    declaration = chance.declaration
    position = _position(declaration.labels, view.index())
    reading = read_alone(chance, declaration.samples.take(np.array([position])))
    variables, (columns,) = reading.copies(chance)
    if declaration.solution is not None:
        last = dict(zip(map(id, declaration.solution[0]), declaration.solution[1][position]))
        reading.problem.variables.start[columns] = [last.get(id(v), np.nan) for v in variables]
    try:
        values = reading.current_values()[columns].tolist()
    except ValueError:  # The first stage has no values.
        values = [variable.value for variable in variables]
    _show(view, variables, values)


def _show(view: Any, variables: list[Any], values: list[Any]) -> None:
    for variable, number in zip(variables, values):
        copy_of(view, variable).set_value(number, skip_validation=True)


def keep_recourse(chance: Any, solution: tuple[list[Any], Array] | None) -> None:
    """Remember each sample's recourse after a solve, and put it into the blocks that are shown."""
    declaration = chance.declaration
    declaration.solution, declaration.fresh = solution, {}
    for view, _ in declaration.shown if declaration.has_copies else ():
        if solution is None:  # The solve used other samples.
            _solve_recourse(view)
        else:
            values = solution[1][_position(declaration.labels, view.index())]
            _show(view, solution[0], values.tolist())
