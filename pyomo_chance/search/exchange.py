"""Local search by exchange: release a costly scenario, and enforce one that nearly holds."""

from collections.abc import Iterator

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.core.point import Point
from pyomo_chance.subproblems.selection import (
    Selection,
    better_than,
    descend,
    release_value,
    select,
)
from pyomo_chance.subproblems.subproblem import Subproblem

# The default effort, in the tally's units of work.
WORK = 1e7


def improve(
    subproblem: Subproblem, current: Selection, work: float = WORK, depth: int = 1
) -> Selection:
    """Take improving exchanges until none is left or the work is spent.

    `depth` is the number of dropped scenarios that are tried in the place of a released one.
    """
    limit, failures = subproblem.run.tally.work + work, np.zeros(len(subproblem.scenarios))
    while True:
        value = release_value(subproblem, current.point)
        dropped = current.dropped & current.point.failing
        candidates = np.flatnonzero((value > -np.inf) & ~dropped & subproblem.scenarios.droppable)
        if subproblem.problem.program.has_integers:
            candidates = candidates[np.argsort(-value[candidates])[:10]]
        # A release that failed before will most likely fail again, so the others go first.
        for released in candidates[np.lexsort((-value[candidates], failures[candidates]))]:
            if subproblem.run.tally.work >= limit:
                return current
            found = _exchange(subproblem, current, dropped, released, depth)
            if found is not None:
                current = descend(subproblem, found)
                if current.point.objective <= subproblem.run.value + 1e-9:
                    subproblem.run.record(current.point.x)
                break
            failures[released] += 1
        else:
            return current


def _exchange(
    subproblem: Subproblem, current: Selection, dropped: Array, released: int, depth: int
) -> Selection | None:
    cutoff = better_than(current.point.objective)
    wider = dropped.copy()
    wider[released] = True
    relaxed = subproblem.enforce(wider, current.point, cutoff)
    if not isinstance(relaxed, Point):
        return None
    for trial in _affordable_parts(subproblem, wider, relaxed, released, depth):
        found = select(subproblem, trial, relaxed, cutoff)
        if found is not None and found.beats(current):
            return found
    return None


def _affordable_parts(
    subproblem: Subproblem, wider: Array, point: Point, released: int, depth: int
) -> Iterator[Array]:
    """Selections within `wider` that still drop `released`, enforcing the least violated first."""
    scenarios = subproblem.scenarios
    priority = np.where(wider, np.minimum(point.worst, 1e300), -np.inf)
    priority[released] = np.inf
    for _ in range(depth):
        trial = scenarios.fill(priority)
        yield trial
        enforced = wider & ~trial
        if not enforced.any() or (priority[enforced] == 1e301).all():
            return
        priority[enforced] = 1e301
