"""Keep a user's function with the model, through clones and pickles."""

import io
import pickle
import sys
from collections.abc import Callable
from typing import Any


class Rule:
    """The user's rule, kept for new scenarios and new samples.

    A built constraint works without it, so a lambda does not stop the model from being pickled:
    pickle drops it, and cloudpickle keeps it.
    """

    def __init__(self, function: Callable[..., Any] | None) -> None:
        self._function = function

    @property
    def is_lost(self) -> bool:
        return self._function is None

    def __call__(self, *arguments: Any) -> Any:
        if self._function is None:
            raise ValueError(
                "its rule was a lambda or a local function, which pickle does not keep. Define it"
                " at the top of a module, or use cloudpickle."
            )
        return self._function(*arguments)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Rule":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        # If cloudpickle is at work, it is loaded, and it meets the state only after this call.
        if cloudpickle := sys.modules.get("cloudpickle"):
            cloudpickle.Pickler.dispatch_table[_State] = _State.complete
        # The function comes last, as state, since it may refer back to the model.
        return Rule, (None,), _State(vars(self))


class _State(dict[str, Any]):
    """The attributes of a Rule, which are left out if pickle cannot take them."""

    def complete(self) -> tuple[Any, ...]:
        return dict, (dict(self),)

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            _Trial(io.BytesIO()).dump(dict(self))
        except (pickle.PicklingError, AttributeError, TypeError):
            return dict, ()
        return self.complete()


class _Trial(pickle.Pickler):
    """Skips Rules, since a bound method can lead back to its own Rule through the model."""

    def persistent_id(self, item: Any) -> str | None:
        return "rule" if isinstance(item, Rule) else None
