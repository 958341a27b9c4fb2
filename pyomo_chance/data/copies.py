"""Copy and pickle SciPy's distributions so that they stay what they are.

Left to itself, a copy of `stats.Normal` is a standard normal, and one of a frozen `poisson_binom`
takes its vector of probabilities for several distributions.
"""

import copy
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_chance.algebra.arrays import Array

# Gives an object whose deep copy, or whose unpickled copy, is meant to be the given law.
Packing = Callable[[Any], Any]


@dataclass(frozen=True)
class _Call:
    """An object whose deep copy or unpickled copy is `function(*arguments)`."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return self.function, self.arguments


def faithful_copy(law: Any, draw: Callable[[Any], Array]) -> tuple[Any, Packing]:
    """A copy that gives the same draws, and how to pack it. Failing that, the law itself.

    `draw(law)` must use the same random numbers at each call.
    """
    original = draw(law)
    # A law that ignores the generator cannot be compared.
    is_repeatable = np.array_equal(original, draw(law), equal_nan=True)
    for packing in (_by_attributes, _frozen_anew):
        try:
            found = copy.deepcopy(packing(law))
            if not is_repeatable or np.array_equal(original, draw(found), equal_nan=True):
                return found, packing
        except (TypeError, ValueError, AttributeError):
            continue
    return law, _refuse


def _by_attributes(item: Any) -> Any:
    """Pack SciPy's newer classes without their `__new__`, also inside mixtures and transforms."""
    if type(item) is list:
        return [_by_attributes(part) for part in item]
    if not hasattr(item, "iccdf"):
        return item
    state = {name: _by_attributes(value) for name, value in vars(item).items()}
    return _Call(_assembled, (type(item), state))


def _assembled(kind: type, state: dict[str, Any]) -> Any:
    law: Any = object.__new__(kind)
    vars(law).update(state)
    return law


def _frozen_anew(law: Any) -> _Call:
    """Pack a frozen law as its family and its parameters."""
    return _Call(_frozen, (law.dist, law.args, law.kwds))


def _frozen(family: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    return family(*arguments, **keywords)


def _refuse(law: Any) -> Any:
    raise pickle.PicklingError(
        f"A copy of this {type(law).__name__} gives other draws, so it cannot be pickled. Pass"
        " distribution= a function draw(rng, count) that builds it."
    )
