"""From any point to a local optimum: choose the scenarios to drop, and solve on the others."""

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.core.point import Point
from pyomo_chance.core.run import Run
from pyomo_chance.problem.problem import Problem
from pyomo_chance.subproblems.directions import check_ties
from pyomo_chance.subproblems.selection import (
    Selection,
    better_than,
    grain,
    ranked,
    release_value,
    solve_selection,
)
from pyomo_chance.subproblems.starts import raise_if_infeasible
from pyomo_chance.subproblems.subproblem import Subproblem

# Where the unspent budget is this many times the scenarios that bind, dropping only those takes too
# many solves.
_AMPLE_FACTOR = 4
# A repair that has not ended after this many rounds most likely has no feasible selection to find.
_REPAIRS = 30


def local_optimum(subproblem: Subproblem, start: Point) -> Selection | None:
    """Solve on the scenarios that `start` selects, and descend from there."""
    found = solve_selection(subproblem, ranked(subproblem, start), start)
    # With integers a repair is a long series of MILPs, which only a first point is worth.
    if found is None and (subproblem.run.x is None or not subproblem.problem.program.has_integers):
        found = _repair(subproblem, start)
    return None if found is None else descend(subproblem, found)


def caught_up(subproblem: Subproblem, found: Selection | None) -> Selection | None:
    """Return `found`, or descend from the run's incumbent if that is better."""
    run = subproblem.run
    if run.x is None or (found is not None and run.value >= better_than(found.point.objective)):
        return found
    better = local_optimum(subproblem, subproblem.at(run.x))
    return found if better is None else better


def solve_fixed_selection(run: Run, problem: Problem, x: Array, dropped: Array) -> None:
    """Offer the best point that has the integers of `x` and drops exactly these scenarios.

    A risk that is a variable is raised to their probability.
    """
    scenarios, x = problem.scenarios, problem.variables.snapped(x)
    variables = problem.variables.fixed(problem.variables.integer, x)
    for chance, kept in zip(scenarios.chances, scenarios.spent(~dropped)):
        risk = chance.risk_variable
        if risk is not None:
            paid = min(1 - kept / len(chance), variables.upper[risk])
            x[risk] = variables.lower[risk] = max(variables.lower[risk], paid)
    run.offer(x)
    if not problem.is_smooth or run.clock.expired:
        return
    subproblem = Subproblem(run, problem.with_program(variables=variables))
    point = subproblem.enforce(dropped, subproblem.at(x))
    if isinstance(point, Point):
        run.offer(point.x, clean=True)
        run.record(point.x)


def descend(subproblem: Subproblem, current: Selection) -> Selection:
    """Spend the risk that `current` leaves unused, and offer the result to the run.

    It is offered as a local optimum only if no affordable selection leaves a direction of descent.
    """
    run = subproblem.run
    run.offer(current.point.x)
    while True:
        current = _drop_binding(subproblem, current)
        run.offer(current.point.x, clean=current.point.converged)
        if not current.point.converged:
            return current
        verdict = check_ties(subproblem.problem, current.point, run.engine())
        if verdict.stationary:
            run.offer(current.point.x, locally_optimal=True)
        if verdict.dropped is None:
            return current
        found = solve_selection(subproblem, verdict.dropped, current.point)
        if found is None or not found.beats(current):
            return current
        current = found


def _drop_binding(subproblem: Subproblem, current: Selection) -> Selection:
    """Drop binding scenarios and solve again, while the budgets allow. Returns the best point."""
    integers = subproblem.problem.program.has_integers
    best, dropped = current, current.dropped & current.point.failing
    # A branch and bound that was cut short would be cut short again.
    while current.point.converged or not integers:
        wider = _with_next_drops(subproblem, current.point, dropped)
        if (wider == dropped).all():
            break
        found = solve_selection(subproblem, wider, current.point)
        if found is None:
            break
        current, dropped = found, wider
        if found.beats(best):
            best, dropped = found, wider & found.point.failing
            subproblem.run.offer(best.point.x)
        elif integers:
            break
    return best


def _with_next_drops(subproblem: Subproblem, point: Point, dropped: Array) -> Array:
    """Add the scenarios that are most worth dropping at `point` to the mask `dropped`."""
    scenarios, priority = subproblem.scenarios, release_value(subproblem, point)
    unspent = (scenarios.budgets - scenarios.spent(dropped)).sum()
    if 0 < _AMPLE_FACTOR * (priority > -np.inf).sum() < unspent:
        # Those that would bind next are dropped as well.
        priority = point.worst
    added = np.flatnonzero(scenarios.fill(priority, dropped) & ~dropped)
    # Multipliers change as scenarios go, so the less promising half waits for new ones. That takes
    # more solves, which do not pay with integers or where a single scenario hardly matters.
    if not subproblem.problem.program.has_integers and grain(scenarios) == 1:
        added = added[np.argsort(-priority[added], kind="stable")[: (len(added) + 1) // 2]]
    wider = dropped.copy()
    wider[added] = True
    return wider


def _repair(subproblem: Subproblem, start: Point) -> Selection | None:
    """Look for a feasible selection, where the one at `start` is infeasible.

    Each round minimises the violation of the enforced scenarios, and blames those in conflict. The
    most blamed are dropped next, and the others weigh more by their blame.
    """
    scenarios, run = subproblem.scenarios, subproblem.run
    elastic = Subproblem(run, subproblem.problem.without_objective())
    dropped, blame, point = ranked(subproblem, start), np.zeros(len(scenarios)), elastic.at(start.x)
    for _ in range(_REPAIRS):
        outcome = elastic.solve(np.where(dropped, 0.0, 1 + blame), point)
        raise_if_infeasible(subproblem, outcome)
        if not isinstance(outcome, Point):
            return None
        point = outcome
        run.offer(point.x)
        if scenarios.affordable(point.failing):
            point = subproblem.at(point.x)
            return solve_selection(subproblem, point.failing, point)
        conflict = ~dropped & (point.failing | point.binding)
        # Random amounts keep the rounds from cycling.
        blame += conflict * (1 + point.failing) * run.random.random(len(blame))
        dropped = scenarios.fill(np.where(blame > 0, blame, point.failing - 1.0))
    return None
