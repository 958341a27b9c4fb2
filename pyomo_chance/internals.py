"""Every use of Pyomo's private names, and all behaviour that depends on who is calling.

Each is here because Pyomo offers no public way to the same end. tests/test_internals.py checks
each one against the installed Pyomo.
"""

import re
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from pyomo.core import Any as AnyIndex
from pyomo.core import Block, Transformation
from pyomo.core.base.block import BlockData

# The transformations that rewrite each block by itself, and so are right inside a scenario too.
_BLOCKWISE = (
    *("pyomo.dae", "pyomo.gdp", "pyomo.mpec", "pyomo.network", "pyomo.contrib.cp"),
    *("pyomo.contrib.piecewise", "pyomo.core.plugins.transform.logical_to_linear"),
)
# Pyomo's solver interfaces.
_SOLVERS = (
    *("pyomo.solvers", "pyomo.contrib.solver"),
    *("pyomo.contrib.appsi", "pyomo.contrib.observer"),
)
# What tightens bounds or removes constraints.
_PRESOLVES = ("pyomo.contrib.preprocessing", "pyomo.contrib.fbbt")
# These only pass on a question about a component, so the module beyond them is the one that asks.
_MESSENGERS = ("pyomo.core.base", __name__, "pyomo_chance.declaration")


class CustomBlock(Block):
    """A block with a data class of its own, and with `_summary()` in the header of `pprint()`."""

    def __init_subclass__(cls, data_class: type | None = None, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if data_class is not None:
            cls._ComponentDataClass = data_class

    def _summary(self) -> list[tuple[str, Any]]:
        return []

    def _pprint(self) -> tuple[Any, ...]:
        header, *rest = super()._pprint()
        return ([*(header or []), *self._summary()], *rest)


class UncheckedBlockData(BlockData):
    """A block whose `index()` does not look it up in its parent, as Pyomo's does for each name."""

    def index(self) -> Any:
        return self._index


class InPlaceTransformation(Transformation):
    """Pyomo calls `transform` for both `apply_to` and `create_using`."""

    def transform(self, model: Any, **keywords: Any) -> None:
        raise NotImplementedError

    def _apply_to(self, model: Any, **keywords: Any) -> None:
        self.transform(model, **keywords)


def members(component: Any) -> Iterable[Any]:
    """The entries of a component. On an open index, `values()` would build a Set at each call."""
    return component._data.values() if component.index_set() is AnyIndex else component.values()


def first_entry(component: Any) -> Any:
    """The entry that was made first. `values()` may look at the whole index to find one."""
    return next(iter(component._data.values()))


def existing_entry(component: Any, index: Any) -> Any:
    """The entry of a component, or None. Indexing would create a missing one."""
    return component._data.get(index)


def bare_block(blocks: Any, index: Any) -> Any:
    """A new entry of an indexed Block, without calling its rule."""
    return blocks._setitem_when_not_present(index)


class _Tripwire:
    """Replaces the container of a Set's members. Its first use is reported, and restores that."""

    def __init__(self, owner: Any, slot: str, report: Callable[[], Any]) -> None:
        self._owner, self._slot, self._report = owner, slot, report
        self._container = getattr(owner, slot)
        setattr(owner, slot, self)

    def _withdraw(self) -> None:
        if getattr(self._owner, self._slot) is self:
            setattr(self._owner, self._slot, self._container)

    def _used(self) -> Any:
        self._withdraw()
        self._report()
        return self._container

    def __getattr__(self, name: str) -> Any:
        return getattr(self._used(), name)

    def __iter__(self) -> Any:
        return iter(self._used())

    def __reversed__(self) -> Any:
        return reversed(self._used())

    def __len__(self) -> int:
        return len(self._used())

    def __contains__(self, member: Any) -> bool:
        return member in self._used()

    def __getitem__(self, key: Any) -> Any:
        return self._used()[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        self._used()[key] = value

    def __reduce_ex__(self, protocol: Any) -> Any:
        return type(self._container), (self._used(),)


@contextmanager
def reporting_use(given: Any, report: Callable[[], Any]) -> Iterator[None]:
    """Call `report` if anything looks at the members of a Set meanwhile.

    Pyomo has no hook for this. Without it, a change to any Set would call every rule again, and a
    rule that draws random numbers would then be refused. The Set is restored afterwards.
    """
    slots = ["_data"] if given.is_indexed() else ["_values", "_ordered_values"]
    slots = [slot for slot in slots if getattr(given, slot, None) is not None]
    wires = [_Tripwire(given, slot, report) for slot in slots]
    try:
        yield
    finally:
        for wire in wires:
            wire._withdraw()


def hide(reference: Any) -> None:
    """Deactivate a Reference, but not the components that it shows."""
    reference._active = False


def recompute_integral(integral: Any) -> None:
    """Sum an Integral over the present time points, as pyomo.dae does outside of blocks."""
    for index, entry in integral.items():
        entry.set_value(integral._rule(integral.parent_block(), index))


def _calling_module(skipped: tuple[str, ...]) -> str:
    """The innermost module on the call stack whose name starts with none of `skipped`."""
    frame: Any = sys._getframe(1)
    while frame is not None:
        name = str(frame.f_globals.get("__name__"))
        if not name.startswith(skipped):
            return name
        frame = frame.f_back
    return ""


def is_solver_asking() -> bool:
    """Whether the caller is one of Pyomo's solver interfaces."""
    return _calling_module(_MESSENGERS).startswith(_SOLVERS)


def is_presolve_asking() -> bool:
    """Whether the caller is one of Pyomo's presolves."""
    return _calling_module(_MESSENGERS).startswith(_PRESOLVES)


def is_pandas_asking(inside: str) -> bool:
    """Whether the module `inside` was called by pandas, and not by a user's rule."""
    return _calling_module((__name__, inside)).startswith("pandas.")


def reset_calling_solver() -> None:
    """Make a persistent solver that is about to fail in `set_instance` start afresh next time.

    Otherwise it would take its half-built model for complete, and fail in every later solve.
    """
    frame: Any = sys._getframe(1)
    while frame is not None:
        solver = frame.f_locals.get("self") if frame.f_code.co_name == "set_instance" else None
        for name in ("_model", "_pyomo_model"):
            if hasattr(solver, name):
                setattr(solver, name, None)
        frame = frame.f_back


def is_transforming() -> bool:
    """Whether the caller is one of the transformations that rewrite each block by itself."""
    return _calling_module(_MESSENGERS).startswith(_BLOCKWISE)


class _RevealingTypes(dict[type, Any]):
    """A block's table of its components by type, in which one type can pass for Block."""

    revealed: type

    def __contains__(self, kind: object) -> bool:
        if super().__contains__(kind):
            return True
        return kind is Block and super().__contains__(self.revealed) and is_transforming()

    def __missing__(self, kind: type) -> Any:
        if kind is not Block:
            raise KeyError(kind)
        return self[self.revealed]


def reveal_to_transformations(block: Any, kind: type) -> None:
    """Let the blockwise transformations descend into the block's components of this type."""
    block._ctypes = _RevealingTypes(block._ctypes)
    block._ctypes.revealed = kind


def gdp_method(block: Any) -> str | None:
    """The GDP transformation, such as "bigm", that wrote a disjunct's rows into this block."""
    around = block.parent_block()
    if around is None or block.parent_component().local_name != "relaxedDisjuncts":
        return None
    found = re.match(r"_pyomo_gdp_(\w+?)_reformulation", around.local_name)
    return found[1] if found else None


def is_disaggregated(variable: Any) -> bool:
    """Whether a variable is one of the parts into which gdp.hull splits another."""
    names = {variable.parent_block().local_name, variable.parent_component().local_name}
    return not names.isdisjoint({"disaggregatedVars", "_disaggregatedVars"})


def attach_symbol_map(results: Any, symbol_map: Any) -> None:
    """Let `model.solutions.load_from(results)` find the variables."""
    results._smap = symbol_map


def record_values(solutions: Any, variables: list[Any], values: list[float]) -> None:
    """Add the variables' values to the latest of a model's `solutions`."""
    entries = solutions[-1]._entry["variable"]
    entries.update((id(v), (v, {"Value": value})) for v, value in zip(variables, values))


# The types of `own_bounds` that need no evaluation, and so cannot be uncertain.
PLAIN_BOUNDS = frozenset({float, int, type(None)})


def own_bounds(variable: Any) -> tuple[Any, Any]:
    """The bounds as they were given, without those of the domain."""
    return variable._lb, variable._ub


def external_function(node: Any) -> Any:
    """The ExternalFunction component that an expression calls."""
    return node._fcn


def has_gradient(function: Any) -> bool:
    """A compiled function always has one; a Python callback only if it was declared with one."""
    return getattr(function, "_grad", True) is not None or function._fgh is not None
