"""Local search by exchange: release a costly scenario, and enforce one that nearly holds."""

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.core.budget import WORK
from pyomo_chance.core.point import HUGE, Point
from pyomo_chance.core.run import Run
from pyomo_chance.search.descent import descend
from pyomo_chance.subproblems.selection import (
    Selection,
    better_than,
    grain,
    release_value,
    solve_selection,
)
from pyomo_chance.subproblems.subproblem import Subproblem

# With integers each trial is a MILP, so only the most promising releases get one.
_INTEGER_CANDIDATES = 10


def improve(subproblem: Subproblem, current: Selection, work: float = WORK) -> Selection:
    """Make improving exchanges until none is left or the work is spent.

    Where so many scenarios may fail that a single one hardly matters, it spends less than `work`.
    """
    run, scenarios = subproblem.run, subproblem.scenarios
    budget = run.budget(work * grain(scenarios))
    failures = np.zeros(len(scenarios))
    while True:
        value = release_value(subproblem, current.point)
        dropped = current.dropped & current.point.failing
        candidates = np.flatnonzero((value > -np.inf) & ~dropped & scenarios.droppable)
        if subproblem.problem.program.has_integers:
            candidates = candidates[np.argsort(-value[candidates])[:_INTEGER_CANDIDATES]]
        # A release that failed before will most likely fail again, so the others go first.
        for released in candidates[np.lexsort((-value[candidates], failures[candidates]))]:
            if budget.exhausted:
                return current
            found = _exchange(subproblem, current, dropped, released)
            if found is not None:
                current = descend(subproblem, found)
                record_if_best(run, current)
                break
            failures[released] += 1
        else:
            return current


def record_if_best(run: Run, found: Selection) -> None:
    """Add a point to the history, unless the incumbent is better."""
    if run.value >= better_than(found.point.objective):
        run.record(found.point.x)


def _exchange(
    subproblem: Subproblem, current: Selection, dropped: Array, released: int
) -> Selection | None:
    """Drop `released` too, and then enforce the least violated until the risk is met again."""
    cutoff, wider = better_than(current.point.objective), dropped.copy()
    wider[released] = True
    relaxed = subproblem.enforce(wider, current.point, cutoff)
    if not isinstance(relaxed, Point):
        return None
    priority = np.where(wider, np.minimum(relaxed.worst, HUGE), -np.inf)
    priority[released] = np.inf
    found = solve_selection(subproblem, subproblem.scenarios.fill(priority), relaxed, cutoff)
    return found if found is not None and found.beats(current) else None
