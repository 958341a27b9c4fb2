"""What the lifted and the primal method share: their parameters, their state and their start."""

from dataclasses import dataclass

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.core.budget import Budget
from pyomo_chance.core.point import Point
from pyomo_chance.core.run import Run
from pyomo_chance.subproblems.starts import robust_start
from pyomo_chance.subproblems.subproblem import Subproblem

# At the first penalty about this many times too many scenarios fail, but at most half of all.
# A lower one wastes iterations, and a higher one fixes the selection too early.
_FIRST_OVERSPEND = 5


@dataclass(frozen=True)
class Schedule:
    """The parameters of a run.

    Attributes:
        first_penalty: Multiplies the penalty that the problem suggests.
        growth: The paper's beta, by which the penalty grows.
        step: The change in a scenario's dropped share that a typical violation causes.
        inner: The most iterations at each penalty.
        iterations: The most iterations in all.
        recorded: Whether the iterates go into the run's history.
        smoothed: Whether to start from the smoothed quantiles' optimum, where that suits.
        budget: The work after which any feasible point ends the iterations.
    """

    first_penalty: float = 1.0
    growth: float = 1.5
    step: float = 1.5
    inner: int = 2
    iterations: int = 500
    recorded: bool = True
    smoothed: bool = False
    budget: Budget | None = None

    def is_over(self, run: Run) -> bool:
        """Whether the budget is spent, and a feasible point is known."""
        return self.budget is not None and self.budget.exhausted and run.x is not None


@dataclass(frozen=True, eq=False)
class State:
    """An iterate. `penalty` is the paper's sigma for each chance constraint, and `dropped` 1 - z.

    `exhausted` says that the iterations ran out, and `finished` that none are needed.
    """

    point: Point
    penalty: Array
    dropped: Array
    exhausted: bool = False
    finished: bool = False


def starting_state(subproblem: Subproblem, factor: float = 1.0) -> State:
    """Line 1 of both algorithms: the robust solution, and `factor` times a small penalty.

    At that penalty the failing scenarios together pay what the rows' multipliers would.
    """
    scenarios = subproblem.scenarios
    point, multipliers = robust_start(subproblem)
    half = scenarios.spent(scenarios.has_rows) / 2
    failing = np.maximum(np.minimum(half, _FIRST_OVERSPEND * scenarios.budgets), 1.0)
    return State(point, factor * (multipliers / failing), np.zeros(len(scenarios)))
