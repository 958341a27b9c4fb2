"""Each option is declared once, with its default, its check and its help."""

import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np


class Check(NamedTuple):
    wanted: str
    accepts: Callable[[Any], bool]


def number(wanted: str, accepts: Callable[[Any], bool]) -> Check:
    def is_number(value: Any) -> bool:
        return (
            isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
        )

    return Check(wanted, lambda value: is_number(value) and accepts(value))


def one_of(*choices: str) -> Check:
    return Check(
        " or ".join(map(repr, choices)), lambda value: isinstance(value, str) and value in choices
    )


POSITIVE = number("a positive number", lambda value: value > 0)
ABOVE_ONE = number("a number above 1", lambda value: value > 1)
FRACTION = number("a number from 0 to 1", lambda value: 0 <= value <= 1)
COUNT = number("a positive whole number", lambda v: isinstance(v, numbers.Integral) and int(v) > 0)
SEED = number(
    "a whole number, 0 or more", lambda v: isinstance(v, numbers.Integral) and int(v) >= 0
)
FLAG = Check("True or False", lambda v: isinstance(v, numbers.Integral | np.bool_) and v in (0, 1))
EXECUTOR = Check(
    "a concurrent.futures executor or a Dask client",
    lambda value: not isinstance(value, type) and callable(getattr(value, "submit", None)),
)
MAPPING = Check("a dict", lambda value: isinstance(value, Mapping))


def option(default: Any, check: Check, help: str) -> Any:
    """Declare an option. If its default is None, it accepts None as well."""
    return field(default=default, metadata={"check": check, "help": help})


@dataclass(frozen=True)
class Options:
    seed: int = option(0, SEED, "Seed of all random choices.")
    ipopt_options: Mapping[str, Any] | None = option(None, MAPPING, "Passed to Ipopt.")
    executor: Any = option(
        None, EXECUTOR, "An executor or a Dask client for the scenarios' recourse problems."
    )

    def __post_init__(self) -> None:
        for declared in fields(self):
            value, check = getattr(self, declared.name), declared.metadata["check"]
            if not (value is None and declared.default is None) and not check.accepts(value):
                raise ValueError(
                    f"The option {declared.name} must be {check.wanted}, not {value!r}."
                )


@dataclass(frozen=True)
class LocalOptions(Options):
    polish: bool = option(True, FLAG, "End with the local search.")
    max_iterations: int = option(500, COUNT, "Most iterations of the method itself.")
