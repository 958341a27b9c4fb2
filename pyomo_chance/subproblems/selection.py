"""From any point to a local optimum: choose the scenarios to drop, and solve on the others."""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.core.outcome import Ending
from pyomo_chance.core.point import Point
from pyomo_chance.core.run import Proven, Run
from pyomo_chance.engines.solution import Search, Status
from pyomo_chance.problem.presolve import apply_quantile_bounds, give_up_hopeless
from pyomo_chance.problem.problem import Problem
from pyomo_chance.subproblems.directions import check_ties
from pyomo_chance.subproblems.subproblem import Subproblem

_REPAIRS = 30


@dataclass(frozen=True, eq=False)
class Selection:
    """The best point with all scenarios enforced but the mask `dropped`."""

    dropped: Array
    point: Point

    @staticmethod
    def at(subproblem: Subproblem, x: Array) -> "Selection":
        """A feasible point as it stands, where solving on its selection would cost a MILP."""
        point = subproblem.at(x)
        return Selection(point.failing, point)

    def beats(self, other: "Selection") -> bool:
        return self.point.objective < better_than(other.point.objective)


def better_than(value: float) -> float:
    """What an objective must reach to count as progress, and not as noise."""
    return value - 1e-7 * abs(value) - 1e-8


def prepare(run: Run, quantile_bounds: bool = True) -> Problem:
    """The presolved problem. Raises Proven if presolving shows that there is no solution."""
    problem = give_up_hopeless(run.problem)
    if (problem.scenarios.budgets < 0).any():
        raise Proven(Ending.INFEASIBLE, "The scenarios that can never hold exceed the risk.")
    return apply_quantile_bounds(problem) if quantile_bounds else problem


def raise_if_infeasible(subproblem: Subproblem, outcome: Point | Status) -> None:
    """For a solve that enforces no scenario. Even a penalised row confines x to its domain."""
    if outcome is not Status.INFEASIBLE or subproblem.partial:
        return
    ordinary = subproblem.problem.program.without_objective()
    if subproblem.run.engine().solve(ordinary).status is Status.INFEASIBLE:
        raise Proven(
            Ending.INFEASIBLE,
            "The ordinary constraints, with the bounds that the chance constraints imply, have no"
            " solution.",
        )


def robust_start(subproblem: Subproblem) -> tuple[Point, Array]:
    """The solution with every scenario enforced, and each chance constraint's sum of multipliers.

    Without such a solution, the starting point and the slope of the objective stand in for them;
    the rows have slopes near 1.
    """
    scenarios, problem = subproblem.scenarios, subproblem.problem
    start = subproblem.at(problem.starting_point())
    robust = subproblem.enforce(np.zeros(len(scenarios), dtype=bool), start)
    slope = np.linalg.norm(problem.program.objective.gradient(start.x))
    guess = np.full(len(scenarios.chances), slope if 0 < slope < np.inf else 1.0)
    if not isinstance(robust, Point):
        return start, guess
    subproblem.run.offer(robust.x)
    prices = np.bincount(scenarios.chance, robust.price, len(guess))
    if (highest := prices.max(initial=0.0)) <= 1e-7:
        return robust, guess
    return robust, np.where(prices > 1e-6 * highest, prices, 1e-2 * highest)


def spread(point: Point) -> float:
    """A typical distance of a scenario from its boundary, as the unit of violations."""
    distances = abs(point.worst[np.isfinite(point.worst)])
    distances = distances[distances > 1e-6]
    return float(np.median(distances)) if len(distances) else 1.0


def select(
    subproblem: Subproblem, dropped: Array, start: Point, cutoff: float = np.inf
) -> Selection | None:
    """Solve on an affordable selection. Raises Proven if the objective is unbounded there."""
    outcome = subproblem.enforce(dropped, start, cutoff)
    if isinstance(outcome, Point):
        return Selection(dropped, outcome)
    if outcome is Status.DIVERGED:
        problem, scenarios = subproblem.problem, subproblem.scenarios
        if (
            problem.is_convex_quadratic
            and problem.program.has_integers == subproblem.run.problem.program.has_integers
        ):
            program = problem.program.with_constraints(
                problem.enforced(np.flatnonzero(~dropped[scenarios.scenario]))
            )
            solution = subproblem.run.engine().solve(program, Search())
            if solution.status is Status.UNBOUNDED:
                raise Proven(
                    Ending.UNBOUNDED,
                    "The objective is unbounded on a selection of scenarios that the risk allows.",
                )
            if solution.x is not None:
                exact = solution.solved and not subproblem.partial
                return Selection(dropped, replace(subproblem.at(solution.x, dropped), exact=exact))
        else:
            subproblem.run.diverged = True
    return None


def ranked(subproblem: Subproblem, point: Point) -> Array:
    """Drop the most violated scenarios, and after them those with the largest multipliers."""
    scenarios = subproblem.scenarios
    dropped = scenarios.fill(np.where(point.failing, point.worst, -np.inf))
    return scenarios.fill(np.where(point.binding, point.price, -np.inf), dropped)


def release_value(subproblem: Subproblem, point: Point) -> Array:
    """How promising it is to drop each scenario; minus infinity where it is of no use.

    With integer variables there are no multipliers, and a row can block without being tight.
    Recourse hides even the slack, so there the scenarios that were needed last come first.
    """
    weights = np.maximum(subproblem.scenarios.weights, 1e-12)
    if subproblem.problem.program.has_integers:
        needed = np.where(subproblem.needed > 0, subproblem.needed, -np.inf)
        return np.where(subproblem.whole, needed, np.minimum(point.worst, 1e300))
    return np.where(point.binding, point.price / weights, -np.inf)


def settle(subproblem: Subproblem, start: Point) -> Selection | None:
    """Solve on the scenarios that `start` selects, and offer the local optimum that follows."""
    found = select(subproblem, ranked(subproblem, start), start)
    # With integers a repair is a long series of MILPs, which only a first point is worth.
    if found is None and (subproblem.run.x is None or not subproblem.problem.program.has_integers):
        found = _repair(subproblem, start)
    return found and descend(subproblem, found)


def descend(subproblem: Subproblem, current: Selection) -> Selection:
    """Spend the risk that `current` leaves unused, until it is a local optimum, and offer that."""
    run = subproblem.run
    run.offer(current.point.x)
    while True:
        current = _drop_by_multipliers(subproblem, current)
        if not current.point.exact:
            return current
        verdict = check_ties(subproblem.problem, current.point, run.engine())
        if verdict.stationary:
            run.offer(current.point.x, settled=True)
        if verdict.dropped is None:
            return current
        found = select(subproblem, verdict.dropped, current.point)
        if found is None or not found.beats(current):
            return current
        current = found
        run.offer(current.point.x, clean=current.point.exact)


def _drop_by_multipliers(subproblem: Subproblem, current: Selection) -> Selection:
    scenarios, run = subproblem.scenarios, subproblem.run
    best, retries = current, 0
    dropped = current.dropped & current.point.failing
    # A branch and bound that was cut short would be cut short again.
    while current.point.exact or not subproblem.problem.program.has_integers:
        priority = release_value(subproblem, current.point)
        if (scenarios.budgets - scenarios.spent(dropped)).sum() > 4 * (
            priority > -np.inf
        ).sum() + 10:
            # With much to spend, the scenarios that would bind next go along with those that do.
            priority = np.where((priority > -np.inf).any(), current.point.worst, -np.inf)
        added = np.flatnonzero(scenarios.fill(priority, dropped) & ~dropped)
        if not len(added):
            # Scenarios that were dropped to no avail give their share to others, a few times.
            idle = dropped & ~current.point.failing
            if not idle.any() or retries >= 2 or not (priority[~dropped] > -np.inf).any():
                break
            dropped, retries = dropped & ~idle, retries + 1
            continue
        if not subproblem.problem.program.has_integers:
            # Multipliers change as scenarios go, so the less promising half waits for new ones.
            added = added[np.argsort(-priority[added], kind="stable")[: (len(added) + 1) // 2]]
        dropped = dropped.copy()
        dropped[added] = True
        if (found := select(subproblem, dropped, current.point)) is None:
            break
        current = found
        if found.beats(best):
            best, retries, dropped = found, 0, dropped & found.point.failing
            run.offer(best.point.x)
        elif subproblem.problem.program.has_integers:
            break
    run.offer(best.point.x, clean=best.point.exact)
    return best


def _repair(subproblem: Subproblem, start: Point) -> Selection | None:
    """Where a selection is infeasible, trade the scenarios in conflict for dropped ones."""
    scenarios, problem, random = subproblem.scenarios, subproblem.problem, subproblem.run.random
    elastic = Subproblem(
        subproblem.run, replace(problem, program=problem.program.without_objective())
    )
    dropped, blame, point = ranked(subproblem, start), np.zeros(len(scenarios)), elastic.at(start.x)
    for _ in range(_REPAIRS):
        outcome = elastic.solve(np.where(dropped, 0.0, 1 + blame), point)
        raise_if_infeasible(subproblem, outcome)
        if not isinstance(outcome, Point):
            return None
        point = outcome
        subproblem.run.offer(point.x)
        if scenarios.affordable(point.failing):
            point = subproblem.at(point.x)
            return select(subproblem, point.failing, point)
        conflict = ~dropped & (point.failing | point.binding)
        blame = 0.7 * blame + conflict * (1 + point.failing) * random.uniform(0.5, 1.5, len(blame))
        dropped = scenarios.fill(blame + 0.1 * point.failing)
    return None
