"""The penalty DC method in the lifted space.

Algorithm 2 of Li, Jiang and Jiang, "Solving Chance Constrained Programs via a Penalty based
Difference of Convex Approach". Here `penalty` is the paper's sigma, and `relief` is 1 - z.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.core.point import Point
from pyomo_chance.core.run import Run
from pyomo_chance.engines.solution import Status
from pyomo_chance.problem.scenarios import Scenarios
from pyomo_chance.subproblems.selection import raise_if_infeasible, robust_start
from pyomo_chance.subproblems.subproblem import Subproblem


@dataclass(frozen=True)
class Schedule:
    """`first_penalty` multiplies the penalty that the problem suggests.

    `step` is the change in relief that a typical violation causes. Once the tally has reached
    `deadline`, the iterations end as soon as any feasible point is known. `watch` sees each
    infeasible iterate.
    """

    first_penalty: float = 1.0
    growth: float = 1.5
    step: float = 1.5
    inner: int = 2
    iterations: int = 500
    recorded: bool = True
    deadline: float = math.inf
    watch: Callable[[Point], None] = lambda point: None

    def is_over(self, run: Run) -> bool:
        return run.tally.work >= self.deadline and run.x is not None


@dataclass(frozen=True, eq=False)
class State:
    point: Point
    penalty: Array
    relief: Array
    converged: bool = False


def starting_state(subproblem: Subproblem) -> State:
    """A penalty at which about five times too many scenarios fail.

    Together the failing scenarios then pay what the rows' multipliers would.
    """
    scenarios = subproblem.scenarios
    point, prices = robust_start(subproblem)
    violators = np.minimum(scenarios.spent(scenarios.has_rows) / 2, 5 * scenarios.budgets)
    return State(point, prices / np.maximum(violators, 1.0), np.zeros(len(scenarios)))


def iterate(subproblem: Subproblem, state: State, schedule: Schedule) -> State:
    """Alternate between x and the relief, and raise the penalty until the risk is met."""
    scenarios, run = subproblem.scenarios, subproblem.run
    point, penalty, relief = state.point, state.penalty, state.relief
    ceiling, inner, returns = 1e9 * penalty.max(initial=1.0), 0, 0
    for _ in range(schedule.iterations):
        weights = penalty[scenarios.chance] * scenarios.weights * (1 - relief)
        outcome = subproblem.approach(weights, point)
        raise_if_infeasible(subproblem, outcome)
        if outcome is Status.DIVERGED and penalty.max(initial=np.inf) < ceiling:
            penalty = penalty * max(schedule.growth, 2.0)
            continue
        if not isinstance(outcome, Point):
            break
        moved = not np.allclose(outcome.x, point.x, rtol=1e-7, atol=1e-9)
        point = outcome
        if schedule.recorded:
            run.record(point.x, penalty=penalty.max(initial=0.0))
        over = scenarios.spent(point.failing) > scenarios.budgets
        if not over.any():
            # With many scenarios, x can jump far past the boundary. It gets a few more chances.
            unspent = scenarios.budgets - scenarios.spent(point.failing)
            pressed = scenarios.spent(point.binding | point.failing) > 0
            jumped = pressed & (unspent > 10 + 0.02 * scenarios.budgets)
            if not jumped.any() or returns == 4:
                break
            relief = np.where(jumped[scenarios.chance], scenarios.fill(point.worst), relief)
            penalty, returns = np.where(jumped, penalty / 4, penalty), returns + 1
            continue
        schedule.watch(point)
        if penalty.max() > ceiling or schedule.is_over(run):
            break
        previous, relief = relief, _step(scenarios, relief, point, schedule.step)
        still = abs(relief - previous).max() < 1e-3
        inner += 1
        if still or inner >= schedule.inner:
            growth = schedule.growth if moved or not still else max(schedule.growth, 4.0)
            penalty, inner = np.where(over, penalty * growth, penalty), 0
    else:
        return State(point, penalty, relief)
    return State(point, penalty, relief, converged=True)


def _step(scenarios: Scenarios, relief: Array, point: Point, step: float) -> Array:
    """The projected step in z, with the violations measured against a typical one."""
    violation = np.where(point.failing & scenarios.droppable, np.minimum(point.worst, 1e12), 0.0)
    result = relief.copy()
    for chance in scenarios.chances:
        own = violation[chance.span]
        if own.any():
            target = relief[chance.span] + step * own / np.median(own[own > 0])
            result[chance.span] = _project(target, scenarios.weights[chance.span], chance.budget)
    return result


def _project(target: Array, weights: Array, budget: float) -> Array:
    """The nearest relief between 0 and 1 whose weight is within the budget."""
    values, weights = target[target > 0], weights[target > 0]

    def overspent(shift: float) -> float:
        return float(weights @ np.clip(values - shift, 0, 1) - budget)

    shift = brentq(overspent, 0, values.max(), xtol=1e-12, maxiter=500) if overspent(0) > 0 else 0.0
    return np.clip(target - shift, 0, 1)
