"""What goes to an engine beside the program, and what comes back."""

import enum
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from pyomo_chance.algebra.arrays import Array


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
    branch and bound.
    """

    status: Status
    x: Array | None = None
    multipliers: Array | None = None
    bound: float = -math.inf
    iterations: int = 0

    @property
    def solved(self) -> bool:
        return self.status in (Status.OPTIMAL, Status.LOCAL)

    @property
    def runs_away(self) -> bool:
        return self.status in (Status.UNBOUNDED, Status.DIVERGED)

    def without_proof(self) -> "Solution":
        weaker = {Status.INFEASIBLE: Status.FAILED, Status.OPTIMAL: Status.LIMIT}
        return replace(self, status=weaker.get(self.status, self.status), bound=-math.inf)


@dataclass(frozen=True)
class Search:
    """Limits of a branch and bound, which starts from the program's start if that is complete.

    `on_solution` sees each better point. `light` skips costly heuristics and restarts.
    """

    gap: float = 1e-6
    nodes: int | None = None
    seconds: float = math.inf
    tolerance: float = 1e-7
    light: bool = False
    tee: bool = False
    options: Mapping[str, Any] = field(default_factory=dict)
    on_solution: Callable[[Array], object] | None = None


class OptionError(ValueError):
    """An engine refused an option that the user passed through."""
