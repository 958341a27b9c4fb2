"""The limits that an engine is given with a program, and the solution that it returns."""

import enum
import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.problem.tolerances import MIP_ERROR

# Objectives closer than this are the same to the engines.
ABSOLUTE_GAP = 1e-9
# The engines take a number of this size for infinite.
INFINITY = 1e20
# Beyond this size a value is so near the engines' infinity that their proofs fail.
LARGEST = 1e13
# Some engines refuse a time limit of zero.
_SHORTEST_LIMIT = 1e-3
# Others refuse an infinite one.
_LONGEST_LIMIT = 1e9


class Status(enum.Enum):
    """INFEASIBLE and UNBOUNDED are proofs. A local engine that gives up says FAILED or DIVERGED."""

    OPTIMAL = enum.auto()
    LOCAL = enum.auto()
    LIMIT = enum.auto()
    INFEASIBLE = enum.auto()
    UNBOUNDED = enum.auto()
    DIVERGED = enum.auto()
    FAILED = enum.auto()


@dataclass(frozen=True, eq=False)
class Solution:
    """`x` is set only where the engine takes it for feasible.

    A multiplier is positive where a row's upper side binds, and negative for its lower side.
    `bound` is a proven lower bound on the objective. `iterations` counts the simplex steps of a
    branch and bound, or Ipopt's steps. `fault` is what an engine said when it crashed.
    """

    status: Status
    x: Array | None = None
    multipliers: Array | None = None
    bound: float = -math.inf
    iterations: int = 0
    fault: str | None = None

    @property
    def solved(self) -> bool:
        return self.status in (Status.OPTIMAL, Status.LOCAL)

    @property
    def runs_away(self) -> bool:
        return self.status in (Status.UNBOUNDED, Status.DIVERGED)

    def without_proof(self) -> "Solution":
        """The same point, with no claim of optimality or infeasibility and no bound."""
        weaker = {Status.INFEASIBLE: Status.FAILED, Status.OPTIMAL: Status.LIMIT}
        return replace(self, status=weaker.get(self.status, self.status), bound=-math.inf)


class Cut(NamedTuple):
    """The row `coefficients @ x[columns] <= upper`."""

    columns: Array
    coefficients: Array
    upper: float


# Takes a point and `decide`, and returns cuts that the point violates. With `decide`, the point is
# a candidate solution, which is accepted if there are none.
Separator = Callable[[Array, bool], list[Cut]]


class NoCut(Exception):
    """No valid cut removes a point that must go, so a branch and cut has to give up."""


@dataclass(frozen=True)
class Limits:
    """Limits of a branch and bound, which starts from the program's start if that is complete.

    `on_solution` sees each better point. `light` skips costly heuristics and restarts.
    `separator` stands for further constraints, which makes the search a branch and cut.
    `watch(bound, work)` is called often, may take its time, and ends the search by returning True.
    `offer` supplies a better point, where the engine can take one.
    """

    gap: float = 1e-6
    nodes: int | None = None
    seconds: float = math.inf
    tolerance: float = MIP_ERROR
    light: bool = False
    tee: bool = False
    options: Mapping[str, Any] = field(default_factory=dict)
    on_solution: Callable[[Array], object] | None = None
    separator: Separator | None = None
    watch: Callable[[float, float], bool] | None = None
    offer: Callable[[], Array | None] | None = None


class OptionError(ValueError):
    """An engine refused an option that the user passed through."""


def crashed(error: Exception) -> Solution:
    return Solution(Status.FAILED, fault=f"{type(error).__name__}: {error}")


def with_time_limit(options: Mapping[str, Any], name: str, seconds: float) -> dict[str, Any]:
    """The options with the limit `name` set to `seconds`, unless they have a shorter one."""
    seconds = min(max(seconds, _SHORTEST_LIMIT), _LONGEST_LIMIT)
    given = options.get(name, seconds)
    # A value that is not a number is left for the engine to refuse.
    limit = min(float(given), seconds) if isinstance(given, numbers.Real) else given
    return {**options, name: limit}
