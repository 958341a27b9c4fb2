"""Every use of Pyomo's private names."""

from collections.abc import Iterable
from typing import Any

from pyomo.core import Any as AnyIndex
from pyomo.core import Block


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


def members(component: Any) -> Iterable[Any]:
    """As `values()`, which for an open index builds a set and its name, once for each scenario."""
    return component._data.values() if component.index_set() is AnyIndex else component.values()


def attach_symbol_map(results: Any, symbol_map: Any) -> None:
    """Let `model.solutions.load_from(results)` find the variables."""
    results._smap = symbol_map


def external_function(node: Any) -> Any:
    """The ExternalFunction component that an expression calls."""
    return node._fcn


def has_gradient(function: Any) -> bool:
    """A compiled function always has one; a Python callback only if it was declared with one."""
    return getattr(function, "_grad", True) is not None or function._fgh is not None
