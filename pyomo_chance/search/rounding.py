"""Diving: from a point of the relaxation to an integer one, without any branch and bound."""

from dataclasses import replace

import numpy as np

from pyomo_chance.algebra.arrays import Array, smallest
from pyomo_chance.core.budget import WORK
from pyomo_chance.core.point import Point
from pyomo_chance.problem.program import Variables
from pyomo_chance.problem.tolerances import INTEGRALITY
from pyomo_chance.search import exchange
from pyomo_chance.search.descent import local_optimum
from pyomo_chance.subproblems.selection import Selection
from pyomo_chance.subproblems.subproblem import Subproblem

# General integers can chase each other along a row without end, so the rounds are limited.
_MOST_ROUNDS = 60
# Each round costs two linear programs, so it rounds one in this many of the fractional variables.
_ROUNDED_ONE_IN = 30
# The penalty is raised by this factor, since rounding moves further than the method's steps did.
_PENALTY_FACTOR = 10
# The work on exchanges with the integers fixed. It is small, since every repair asks for them.
_COMPLETION_WORK = WORK / 8


def dive(subproblem: Subproblem, point: Point, penalty: Array) -> Selection | None:
    """Round a few variables at a time, and let the others and the selection adapt.

    `point` and `penalty` are where the penalty method ended on the relaxation.
    """
    run, scenarios = subproblem.run, subproblem.scenarios
    integer = subproblem.problem.variables.integer
    box = subproblem.problem.variables.relaxed()
    prices = _PENALTY_FACTOR * penalty[scenarios.chance] * scenarios.weights
    budget = run.budget(WORK)
    for _ in range(_MOST_ROUNDS):
        loose = np.flatnonzero(integer & (abs(point.x - point.x.round()) > INTEGRALITY))
        # Packing allows rounding down and covering allows rounding up.
        for side in (-1, 1):
            run.offer(point.x + side * (0.5 - INTEGRALITY) * integer)
        if not len(loose) or budget.exhausted:
            break
        chosen = loose[smallest(-(point.x[loose] % 1), 1 + len(loose) // _ROUNDED_ONE_IN)]
        best = _rounded(subproblem, box, point, chosen, prices * ~scenarios.fill(point.worst))
        if best is None:
            break
        box, point = best
    return complete(subproblem, point.x)


def _rounded(
    subproblem: Subproblem, box: Variables, point: Point, chosen: Array, weights: Array
) -> tuple[Variables, Point] | None:
    """Round the `chosen` up, or down if up fails too many scenarios, and solve again.

    If both fail too many, the lower penalised objective decides. None if neither has a solution.
    """
    mask, tried = np.isin(np.arange(len(box)), chosen), []
    for side in (
        replace(box, lower=np.where(mask, np.ceil(point.x), box.lower)),
        replace(box, upper=np.where(mask, np.floor(point.x), box.upper)),
    ):
        outcome = subproblem.within(side).solve(weights, point)
        if isinstance(outcome, Point):
            if subproblem.scenarios.affordable(outcome.failing):
                return side, outcome
            tried.append((side, outcome))
    return min(tried, key=lambda pair: pair[1].penalised(weights), default=None)


def complete(subproblem: Subproblem, x: Array) -> Selection | None:
    """Fix the integers at the rounded `x`, and optimise the other variables and the selection."""
    held = subproblem.holding_integers(x)
    x = held.problem.variables.snapped(x)
    found = local_optimum(held, held.at(x, subproblem.scenarios.has_rows))
    if found is None:
        return None
    exchange.record_if_best(held.run, found)
    return exchange.improve(held, found, _COMPLETION_WORK)
