"""The penalty DC method in the lifted space.

Algorithm 2 of Li, Jiang and Jiang, "Solving Chance Constrained Programs via a Penalty based
Difference of Convex Approach". `penalty` is the paper's sigma, and `dropped` is 1 - z: the share
of each scenario that is given up.
"""

import numpy as np
from scipy.optimize import brentq

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.core.outcome import CEILING_NOTE
from pyomo_chance.core.point import HUGE, Point
from pyomo_chance.engines.solution import Status
from pyomo_chance.methods.penalty_dc.schedule import Schedule, State
from pyomo_chance.methods.penalty_dc.step import PenaltyStep
from pyomo_chance.problem.scenarios import Scenarios
from pyomo_chance.subproblems.penalties import PENALTY_CORRECTION, PENALTY_RANGE
from pyomo_chance.subproblems.selection import is_unchanged
from pyomo_chance.subproblems.starts import raise_if_infeasible
from pyomo_chance.subproblems.subproblem import Subproblem

# The inner loop ends early once no scenario's dropped share changes by this much.
_STILL_Z = 1e-3
# A vertex leaves about this many scenarios of a budget unspent without having overshot.
_JUMP_SCENARIOS = 10
# Leaving this share of the budget unspent as well is a jump past the boundary.
_JUMP_SHARE = 0.02
# The penalty is lowered after at most this many jumps, so that the method ends.
_MOST_RETREATS = 4


def iterate(subproblem: Subproblem, state: State, schedule: Schedule) -> State:
    """Alternate between x and z, and raise the penalty until the risk is met."""
    scenarios, run, step_in_x = subproblem.scenarios, subproblem.run, PenaltyStep(subproblem)
    point, dropped = state.point, state.dropped
    penalty = _Penalty(state.penalty, schedule)
    for _ in range(schedule.iterations):
        # Line 4: minimise the objective plus the violations, weighted by sigma * z.
        weights = penalty.values[scenarios.chance] * scenarios.weights * (1 - dropped)
        outcome = step_in_x.solve(weights, point)
        raise_if_infeasible(subproblem, outcome)
        if outcome is Status.DIVERGED and penalty.raise_after_divergence():
            continue
        if not isinstance(outcome, Point):
            break
        previous, point = point, outcome
        if schedule.recorded:
            run.record(point.x, penalty=penalty.values.max(initial=0.0))

        # The method ends at its first feasible iterate, unless that lies far inside.
        overspent = scenarios.spent(point.failing) > scenarios.budgets
        if not overspent.any():
            jumped = _jumped_past_the_boundary(scenarios, point)
            if not penalty.retreat(jumped):
                break
            dropped = np.where(jumped[scenarios.chance], scenarios.fill(point.worst), dropped)
            continue
        if penalty.at_ceiling:
            run.note(CEILING_NOTE, if_no_point=True)
        if penalty.at_ceiling or schedule.is_over(run):
            break

        # Line 5: a projected step in z.
        before, dropped = dropped, _step_in_z(scenarios, dropped, point, schedule.step)

        # Line 7: at the end of the inner loop, raise the penalty.
        z_rests = bool(abs(dropped - before).max() < _STILL_Z)
        penalty.advance(overspent, z_rests, is_unchanged(previous.objective, point.objective))
    else:
        return State(point, penalty.values, dropped, exhausted=True)
    return State(point, penalty.values, dropped)


class _Penalty:
    """The penalty of each chance constraint, and the rules by which it changes."""

    def __init__(self, values: Array, schedule: Schedule) -> None:
        self.values, self._schedule = values, schedule
        # A run may continue from the penalty of another, so its ceiling has an absolute limit too.
        self._ceiling = min(PENALTY_RANGE * values.max(initial=1.0), HUGE)
        self._inner = self._retreats = 0

    @property
    def at_ceiling(self) -> bool:
        return bool((self.values > self._ceiling).any())

    def advance(self, overspent: Array, z_rests: bool, x_rests: bool) -> None:
        """Count an inner iteration. After the last, raise the penalties of the `overspent`."""
        self._inner += 1
        if z_rests or self._inner >= self._schedule.inner:
            growth = self._schedule.growth
            if z_rests and x_rests:
                # Only a higher penalty can end a standstill.
                growth = max(growth, PENALTY_CORRECTION)
            self.values, self._inner = np.where(overspent, self.values * growth, self.values), 0

    def raise_after_divergence(self) -> bool:
        """A penalty that is too low leaves the subproblem unbounded. False if it cannot rise."""
        if not len(self.values) or self.at_ceiling:
            return False
        self.values = self.values * max(self._schedule.growth, PENALTY_CORRECTION)
        return True

    def retreat(self, jumped: Array) -> bool:
        """Lower the penalties of the mask, so that x comes back. False if there is no need."""
        if not jumped.any() or self._retreats == _MOST_RETREATS:
            return False
        self.values = np.where(jumped, self.values / PENALTY_CORRECTION, self.values)
        self._retreats += 1
        return True


def _jumped_past_the_boundary(scenarios: Scenarios, point: Point) -> Array:
    """The chance constraints that are active at the point, but leave much of their risk unspent."""
    unspent = scenarios.budgets - scenarios.spent(point.failing)
    active = scenarios.spent(point.binding | point.failing) > 0
    return active & (unspent > _JUMP_SCENARIOS + _JUMP_SHARE * scenarios.budgets)


def _step_in_z(scenarios: Scenarios, dropped: Array, point: Point, step: float) -> Array:
    """Drop more of each violated scenario, with the violations measured against their median."""
    violation = np.where(point.failing & scenarios.droppable, np.minimum(point.worst, HUGE), 0.0)
    result = dropped.copy()
    for chance in scenarios.chances:
        own = violation[chance.span]
        if own.any():
            target = dropped[chance.span] + step * own / np.median(own[own > 0])
            result[chance.span] = _project(target, scenarios.weights[chance.span], chance.budget)
    return result


def _project(target: Array, weights: Array, budget: float) -> Array:
    """The nearest shares between 0 and 1 whose weight is within the budget: the paper's set C."""
    values, weights = target[target > 0], weights[target > 0]

    def overspent(shift: float) -> float:
        return float(weights @ np.clip(values - shift, 0, 1) - budget)

    shift = brentq(overspent, 0, values.max(), xtol=1e-12, maxiter=500) if overspent(0) > 0 else 0.0
    return np.clip(target - shift, 0, 1)
