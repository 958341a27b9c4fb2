"""A selection says which scenarios are dropped. Solve the problem with all others enforced."""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.core.outcome import Ending
from pyomo_chance.core.point import HUGE, Point
from pyomo_chance.core.run import Proven
from pyomo_chance.engines.solution import Status
from pyomo_chance.problem.scenarios import Scenarios
from pyomo_chance.subproblems.subproblem import Subproblem

# A gain below this share of the objective is an engine's noise.
_NOISE_SHARE = 1e-7
# Near an objective of zero, a gain below this size is noise.
_NOISE = 1e-8
# With this many failing scenarios, one more moves the quantile by 5% of its standard error.
_COARSE_FAILURES = 500


@dataclass(frozen=True, eq=False)
class Selection:
    """The best point with all scenarios enforced but the mask `dropped`."""

    dropped: Array
    point: Point

    @staticmethod
    def at(subproblem: Subproblem, x: Array) -> "Selection":
        """The selection of a feasible point, without the solve on it, which may be a MILP."""
        point = subproblem.at(x)
        return Selection(point.failing, point)

    def beats(self, other: "Selection") -> bool:
        return self.point.objective < better_than(other.point.objective)


def objective_noise(value: float) -> float:
    """The largest change in an objective of this value that is an engine's noise."""
    return _NOISE_SHARE * abs(value) + _NOISE


def better_than(value: float) -> float:
    """What an objective must reach to count as progress, and not as noise."""
    return value - objective_noise(value)


def is_unchanged(before: float, after: float) -> bool:
    """Whether two values of the objective differ by no more than noise."""
    return min(before, after) >= better_than(max(before, after))


def grain(scenarios: Scenarios) -> float:
    """The share of a full local search that pays: 1, or less where very many scenarios may fail."""
    budgets = scenarios.budgets[scenarios.budgets >= 1]
    return min(_COARSE_FAILURES / budgets.min(), 1.0) if len(budgets) else 1.0


def solve_selection(
    subproblem: Subproblem, dropped: Array, start: Point, cutoff: float = np.inf
) -> Selection | None:
    """Solve on an affordable selection. Raises Proven if the objective is unbounded there."""
    outcome = subproblem.enforce(dropped, start, cutoff)
    if isinstance(outcome, Point):
        return Selection(dropped, outcome)
    if outcome is Status.DIVERGED:
        return _after_divergence(subproblem, dropped)
    return None


def _after_divergence(subproblem: Subproblem, dropped: Array) -> Selection | None:
    """Solve again with all enforced rows at once, if the engine can prove unboundedness."""
    problem, run = subproblem.problem, subproblem.run
    relaxed = problem.program.has_integers != run.problem.program.has_integers
    if relaxed or not problem.is_convex_quadratic:
        run.diverged = True
        return None
    rows = problem.enforced(np.flatnonzero(~dropped[problem.scenarios.scenario]))
    solution = run.engine().solve(problem.program.with_constraints(rows))
    if solution.status is Status.UNBOUNDED:
        raise Proven(
            Ending.UNBOUNDED,
            "The objective is unbounded on a selection of scenarios that the risk allows.",
        )
    if solution.x is None:
        return None
    converged = solution.solved and not subproblem.restricted
    return Selection(dropped, replace(subproblem.at(solution.x, dropped), converged=converged))


def ranked(subproblem: Subproblem, point: Point) -> Array:
    """Drop the most violated scenarios, and after them those with the largest multipliers."""
    scenarios = subproblem.scenarios
    dropped = scenarios.fill(np.where(point.failing, point.worst, -np.inf))
    return scenarios.fill(np.where(point.binding, point.multiplier, -np.inf), dropped)


def release_value(subproblem: Subproblem, point: Point) -> Array:
    """How promising it is to drop each scenario; minus infinity where it is of no use.

    With integer variables there are no multipliers, and a row can block without being tight.
    Recourse hides even the slack, so there the scenarios that were needed last come first.
    """
    if subproblem.problem.program.has_integers:
        needed = np.where(subproblem.needed > 0, subproblem.needed, -np.inf)
        return np.where(subproblem.whole, needed, np.minimum(point.worst, HUGE))
    weights = np.maximum(subproblem.scenarios.weights, np.finfo(float).eps)
    return np.where(point.binding, point.multiplier / weights, -np.inf)
