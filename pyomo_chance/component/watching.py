"""Note which sets the rules of a chance constraint read, and what those sets then hold."""

import itertools
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import pyomo.core as pyo
from pyomo.core.base.set import SetData

from pyomo_chance.declaration.active import is_continuous_set
from pyomo_chance.declaration.declaration import Declaring, Keywords
from pyomo_chance.declaration.user_rule import Rule
from pyomo_chance.internals import members, reporting_use

# The most blocks whose sets are watched. With no limit, a model that has a chance constraint in
# each of many blocks would take quadratic time to build.
_BLOCKS = 50


@dataclass(frozen=True, eq=False)
class Watched:
    """A set, and the members that it had. An indexed set has those of each index."""

    set: Any
    members: tuple[Any, ...]

    @staticmethod
    def of(given: Any) -> "Watched":
        if given.is_indexed():
            return Watched(
                given, tuple((i, x) for i, part in given.items() for x in _members(part))
            )
        return Watched(given, tuple(_members(given)))


def _members(given: Any) -> Any:
    return given if given.isfinite() else ()


@contextmanager
def watching(component: Any) -> Iterator[None]:
    """Record in `component.watched` the sets that its rules read meanwhile, and its own sets."""
    used: dict[int, Any] = {}
    with ExitStack() as stack:
        for given in _nearby_sets(component) if _has_rule(component.keywords) else ():
            stack.enter_context(reporting_use(given, partial(used.setdefault, id(given), given)))
        yield
    for own in (
        component.index_set() if component.is_indexed() else None,
        component.keywords.scenarios,
    ):
        if isinstance(own, SetData | pyo.Set):
            used[id(own)] = own
    component.watched = [Watched.of(given) for given in used.values()]


def _has_rule(keywords: Keywords) -> bool:
    """Whether a function of the user's gets the model, and so could read its sets."""
    rules = (keywords.rule, keywords.block_rule, keywords.constraints)
    return any(isinstance(rule, Rule) for rule in rules)


def _nearby_sets(component: Any) -> Iterator[Any]:
    for block in _nearby_blocks(component):
        kinds = block.collect_ctypes(descend_into=False)
        kinds = [kind for kind in kinds if kind is pyo.Set or is_continuous_set(kind)]
        sets = block.component_objects(kinds, descend_into=False)
        yield from (given for given in sets if given.is_constructed())


def blocks_around(component: Any) -> list[Any]:
    """The blocks that contain a component, from its parent to the model."""
    parent = component.parent_block()
    return [] if parent is None else [parent, *blocks_around(parent)]


def _nearby_blocks(component: Any) -> Iterator[Any]:
    """The blocks around a component, and then those inside them, breadth first."""
    around = blocks_around(component)
    # The other indices of a block around it have their own chance constraints, if any.
    passed = {id(block.parent_component()) for block in around}
    pending, room = deque(around), _BLOCKS
    while pending:
        block = pending.popleft()
        yield block
        for child in itertools.islice(block.component_objects(pyo.Block, descend_into=False), room):
            if id(child) not in passed and not isinstance(child, Declaring):
                inside = (
                    list(itertools.islice(members(child), room)) if child.is_constructed() else []
                )
                pending += inside
                room -= len(inside)
