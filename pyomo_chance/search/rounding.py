"""From a point of the relaxation to a whole one, without any branch and bound."""

from dataclasses import replace

import numpy as np

from pyomo_chance.algebra.arrays import Array, smallest
from pyomo_chance.core.point import Point
from pyomo_chance.problem.program import Variables
from pyomo_chance.search import exchange
from pyomo_chance.subproblems.selection import Selection, settle
from pyomo_chance.subproblems.subproblem import Subproblem

_ROUNDS = 60


def dive(
    subproblem: Subproblem, point: Point, penalty: Array, noise: float = 0.0
) -> Selection | None:
    """Round a few variables at a time, and let the others and the selection adapt.

    `point` and `penalty` are where the penalty method ended on the relaxation. `noise` shuffles
    the order.
    """
    run, scenarios = subproblem.run, subproblem.scenarios
    integer = subproblem.problem.variables.integer
    box = subproblem.problem.variables.relaxed()
    prices = 10 * penalty[scenarios.chance] * scenarios.weights
    deadline = run.tally.work + exchange.WORK
    for _ in range(_ROUNDS):
        loose = np.flatnonzero(integer & (abs(point.x - point.x.round()) > 1e-4))
        # Packing allows rounding down and covering allows rounding up.
        for shift in (-0.4999, 0.4999):
            run.offer(point.x + shift * integer)
        if not len(loose) or run.tally.work > deadline:
            break
        part = point.x[loose] % 1 + noise * run.random.random(len(loose))
        chosen = loose[smallest(-part, 1 + len(loose) // 30)]
        best = _rounded(subproblem, box, point, chosen, prices * ~scenarios.fill(point.worst))
        if best is None:
            break
        box, point = best
    return complete(subproblem, point.x)


def _rounded(
    subproblem: Subproblem, box: Variables, point: Point, chosen: Array, weights: Array
) -> tuple[Variables, Point] | None:
    """Rounding up is what switches things on. Down is tried only if that breaks a row."""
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
    """The best that the exchanges find with the integers held at the rounded `x`."""
    held = subproblem.holding_integers(x)
    x = held.problem.variables.snapped(x)
    found = settle(held, held.at(x, subproblem.scenarios.has_rows))
    if found is not None and found.point.objective <= held.run.value + 1e-9:
        held.run.record(found.point.x)
    return found and exchange.improve(held, found, exchange.WORK / 8)
