"""Notice a rule that sets a Param, Var or named Expression anew for each scenario.

The rows hold the object and not its value, so all scenarios would get the last one's.
"""

from collections.abc import Callable, Iterable
from typing import Any

from pyomo.core import value

from pyomo_chance.data.symbol import Symbol
from pyomo_chance.declaration.declaration import scenario_of
from pyomo_chance.declaration.expressions import Scanner

# Up to this many watched objects are checked after every scenario, which then costs less than
# building it. More are checked only after the probed scenarios.
_FEW = 30


def is_probed(position: int) -> bool:
    """Whether a scenario is spot-checked: the first four are, and those at powers of two."""
    return position < 4 or position.bit_count() == 1


class SideEffects:
    """Remembers the state of what probed scenarios use of the model, and raises if it changes."""

    def __init__(self) -> None:
        self._scanner, self._calls = Scanner(), 0
        self._watched: dict[int, tuple[Any, Any]] = {}

    def after_rule(self, relations: Callable[[], Iterable[Any]]) -> None:
        probed, self._calls = is_probed(self._calls), self._calls + 1
        if probed or len(self._watched) <= _FEW:
            self.check()
        if probed:
            self._scanner.leaves(relations())
            for key, item in self._scanner.seen.items():
                is_own = isinstance(item, Symbol) or not hasattr(item, "parent_component")
                if key not in self._watched and not is_own and scenario_of(item) is None:
                    self._watched[key] = (item, _state(item))

    def check(self) -> None:
        for item, before in self._watched.values():
            now = _state(item)
            if now is before or (isinstance(now, tuple) and now == before):
                continue
            if str(now) != str(before):
                raise ValueError(
                    f"the rule changed {item.name}, which the rows of an earlier scenario or index"
                    " use. They hold the object itself, so all would get its last state. Put the"
                    " scenario's numbers into the rows, declare the component in a block_rule's own"
                    " block, or use uncertain=."
                )


def _state(item: Any) -> Any:
    if item.is_named_expression_type():
        return item.expr
    if not item.is_variable_type():
        return (value(item, exception=False),)
    if not item.is_numeric_type():
        return ()
    bounds = (value(bound, exception=False) for bound in (item.lower, item.upper))
    return (item.fixed, item.value if item.fixed else None, item.is_integer(), *bounds)
