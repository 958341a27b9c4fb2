"""What a method ends with. All values are in the model's units, and minimised."""

import enum
import math
from dataclasses import dataclass, field

from pyomo_chance.problem.recount import Recount

CEILING_NOTE = "The penalty reached its ceiling before the risk was met."


class Ending(enum.Enum):
    OPTIMAL = enum.auto()
    LOCAL = enum.auto()
    FEASIBLE = enum.auto()
    INFEASIBLE = enum.auto()
    UNBOUNDED = enum.auto()
    NOT_FOUND = enum.auto()
    TIME_LIMIT = enum.auto()
    ITERATION_LIMIT = enum.auto()
    INTERRUPTED = enum.auto()

    @property
    def is_limit(self) -> bool:
        return self in (Ending.TIME_LIMIT, Ending.ITERATION_LIMIT, Ending.INTERRUPTED)


@dataclass(frozen=True)
class Iteration:
    """One iterate.

    Attributes:
        phase: The part of the solve that it belongs to.
        time: Seconds since the solve began.
        objective: The objective at the iterate, which may be infeasible.
        reliability: The least reliability among the chance constraints at the iterate.
        best: The objective of the best verified point so far, or None.
        details: Figures of the method, such as its penalty.
        x: The values of `results.chance.variables`, for models with at most 20 of them.
    """

    phase: str
    time: float
    objective: float
    reliability: float
    best: float | None
    details: dict[str, float]
    x: tuple[float, ...] | None


@dataclass(frozen=True, eq=False)
class Outcome:
    """`best` is feasible. Without one, `nearest` is the attempt that came closest."""

    ending: Ending
    best: Recount | None = None
    nearest: Recount | None = None
    bound: float = -math.inf
    notes: list[str] = field(default_factory=list)
    findings: dict[str, float | bool | None] = field(default_factory=dict)
    times: dict[str, float] = field(default_factory=dict)
    history: list[Iteration] = field(default_factory=list)
