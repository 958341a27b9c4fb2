"""The stationarity test of Adam and Branda (their Theorem 2.1).

A point is stationary if no minimal selection of its scenarios leaves a direction of descent.
There is more than one such selection only where scenarios tie on their boundary.
"""

from collections.abc import Iterator

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.core.point import Point
from pyomo_chance.core.run import Run
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.scenarios import Scenarios
from pyomo_chance.subproblems.directions import Directions, Verdict

# The most selections that are tested. Each costs a linear program.
_MOST_SELECTIONS = 200
# The most partial selections that are visited in the search for them.
_MOST_VISITS = 10 * _MOST_SELECTIONS


def check(run: Run, problem: Problem, point: Point) -> Verdict:
    """Look for a descent on each minimal selection of `point`."""
    directions = Directions(problem, point, run.engine())
    tied, checked, complete = np.flatnonzero(directions.tied), 0, True
    for dropped in _maximal_drops(problem.scenarios, point.failing, tied):
        if dropped is None or checked == _MOST_SELECTIONS:
            return Verdict(None, checked=checked)
        descends = directions.descends_without(dropped)
        checked, complete = checked + 1, complete and descends is not None
        if descends:
            return Verdict(False, dropped, checked)
    return Verdict(complete or None, checked=checked)


def _maximal_drops(scenarios: Scenarios, failing: Array, tied: Array) -> Iterator[Array | None]:
    """Each way to add tied scenarios to `failing` until none fits. None marks an early end."""
    weight, chance = scenarios.weights[tied], scenarios.chance[tied]
    pending: list[tuple[list[int], Array]] = [([], scenarios.budgets - scenarios.spent(failing))]
    for _ in range(_MOST_VISITS):
        taken, room = pending.pop()
        fitting = np.setdiff1d(np.flatnonzero(weight <= room[chance]), taken)
        if not len(fitting):
            dropped = failing.copy()
            dropped[tied[taken]] = True
            yield dropped
        # Scenarios are added in ascending order, so that each set is visited once.
        for item in fitting[fitting > max(taken, default=-1)][::-1].tolist():
            left = room.copy()
            left[chance[item]] -= weight[item]
            pending.append(([*taken, item], left))
        if not pending:
            return
    yield None
