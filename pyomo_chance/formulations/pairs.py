"""Bound a scenario's row by what the other scenarios allow.

If row t holds, row s is at most max{row s : row t holds, x within the box}. Not every scenario
can be dropped, so the quantile of those maxima over t bounds row s at every feasible point.
"""

from collections.abc import Callable

import numpy as np

from pyomo_chance.algebra.arrays import (
    ROUNDING_ERROR,
    Array,
    chunks,
    largest_per_group,
    smallest,
    widened,
)
from pyomo_chance.algebra.intervals import Interval, linear_range
from pyomo_chance.formulations.box import WEIGHT_MARGIN, linear_part, padded
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Constraints
from pyomo_chance.problem.recount import recount

# The deterministic rows, such as a budget, that take part in a family's bounds. Each one costs as
# much as the comparison without them.
_DETERMINISTIC_ROWS = 4
# They stop taking part once they tighten less than this share of the pairs.
_WORTHWHILE = 0.3


def pairwise_maxima(
    problem: Problem,
    rows: Array,
    family: Array,
    box: Interval,
    x: Array,
    budget: float,
    check: Callable[[], None],
) -> Array:
    """Bound the body of each of `rows`, by other rows of its family and a few deterministic rows.

    At most `budget` coefficients are compared, so only the scenarios that are tightest at `x` serve
    as *witnesses*, the rows t.
    """
    scenarios, best = problem.scenarios, np.full(len(rows), np.inf)
    matrix, excess = scenarios.bodies.lifted, scenarios.excess(x)
    deterministic = linear_part(problem.program.constraints.one_sided())
    is_feasible = recount(problem, x).feasible
    order = np.argsort(family[rows], kind="stable")
    for members in np.split(order, np.flatnonzero(np.diff(family[rows[order]])) + 1):
        check()
        own = rows[members]
        bodies, scenario = matrix[scenarios.body[own]], scenarios.scenario[own]
        columns = np.unique(bodies.indices)
        allowed = int(budget / len(rows) / max(len(columns), 1))
        if allowed < 1:
            continue
        targets, limits = bodies[:, columns].toarray(), scenarios.limit[own]
        own_box = (box[0][columns], box[1][columns])
        overlapping = _overlapping(deterministic, columns, box, min(allowed, _DETERMINISTIC_ROWS))
        best[members] = _maxima_under(overlapping, targets, own_box)
        each = largest_per_group(scenario, excess[own])
        witnesses = each[smallest(-excess[own[each]], allowed)]
        weights = scenarios.weights[scenario[witnesses]]
        spare = scenarios.budgets[scenarios.chance[scenario[0]]] + WEIGHT_MARGIN
        if weights.sum() <= spare + WEIGHT_MARGIN:
            continue
        for part in chunks(len(own), len(witnesses) * len(columns)):
            check()
            maxima = knapsack_maxima(targets[part], targets[witnesses], limits[witnesses], own_box)
            if overlapping:
                # On a budget, such as shares that sum to one, two rows differ by far less than
                # they can within the box.
                differences = (targets[part, None] - targets[witnesses]).reshape(-1, len(columns))
                paired = _maxima_under(overlapping, differences, own_box).reshape(maxima.shape)
                paired = padded(paired + limits[witnesses])
                overlapping = overlapping if (paired < maxima).mean() > _WORTHWHILE else []
                if not is_feasible:
                    # Rows that the deterministic ones rule out can imply each other. To remove
                    # them all for that would make an infeasible problem feasible.
                    paired = np.maximum(paired, limits[part, None])
                maxima = np.minimum(maxima, paired)
            ranking = np.argsort(maxima, axis=1)
            place = (np.cumsum(weights[ranking], axis=1) > spare).argmax(axis=1)
            lines = np.arange(len(maxima))
            quantiles = maxima[lines, ranking[lines, place]]
            best[members[part]] = np.minimum(best[members[part]], quantiles)
    return best


def _maxima_under(rows: list[tuple[Array, float]], targets: Array, box: Interval) -> Array:
    """Bound each target within the box, by the best single one of `rows`."""
    best = np.full(len(targets), np.inf)
    for row, limit in rows:
        best = np.minimum(best, knapsack_maxima(targets, row[None], np.array([limit]), box)[:, 0])
    return best


def _overlapping(
    rows: Constraints, columns: Array, box: Interval, count: int
) -> list[tuple[Array, float]]:
    """The `count` rows that use most of `columns`, as coefficients on those and a limit.

    Their other variables are set to the bound that leaves the most room.
    """
    matrix = widened(rows.functions.linear, len(box[0]))
    inside = matrix[:, columns]
    sizes = np.diff(inside.indptr)
    chosen = smallest(-sizes, count)
    chosen = chosen[sizes[chosen] > 1]
    low, high = box[0].copy(), box[1].copy()
    low[columns] = high[columns] = 0.0
    limits = rows.upper[chosen] - linear_range(matrix[chosen], (low, high))[0]
    return [pair for pair in zip(inside[chosen].toarray(), limits) if np.isfinite(pair[1])]


def knapsack_maxima(targets: Array, rows: Array, limits: Array, box: Interval) -> Array:
    """max{a @ x : b @ x <= limit, x in the box} for each target a and each row b.

    It is computed through the dual, so that any error in the multiplier errs on the safe side.
    """
    a, b, (low, high) = targets[:, None, :], rows[None, :, :], box
    with np.errstate(divide="ignore", invalid="ignore"):
        multiplier = _best_multipliers(a, b, limits, box)
        reduced = a - multiplier[..., None] * b
        parts = reduced * np.where(reduced > 0, high, low)
        parts[abs(reduced) <= ROUNDING_ERROR * abs(a)] = 0.0
        value = multiplier * limits + parts.sum(axis=2) + ROUNDING_ERROR * abs(parts).sum(axis=2)
    return padded(value)


def _best_multipliers(a: Array, b: Array, limits: Array, box: Interval) -> Array:
    """Minimise each knapsack's dual, which is piecewise linear with a kink at each ratio a / b."""
    (low, high), ratio = box, a / b
    near_low = np.where(np.isfinite(low), low, np.where(np.isfinite(high), high, 0.0))
    near_high = np.where(np.isfinite(high), high, near_low)
    # The dual's slope at a multiplier of zero. It rises at each kink.
    slope = limits - (b * np.where((a > 0) | ((a == 0) & (b < 0)), near_high, near_low)).sum(axis=2)
    kinks = np.where((ratio > 0) & (b != 0), ratio, 0.0)
    rises = np.where(kinks > 0, abs(b) * (near_high - near_low), 0.0)
    order = np.argsort(kinks, axis=2)
    slopes = slope[..., None] + np.cumsum(np.take_along_axis(rises, order, 2), axis=2)
    place = np.minimum((slopes < 0).sum(axis=2, keepdims=True), a.shape[2] - 1)
    best = np.take_along_axis(kinks, np.take_along_axis(order, place, 2), 2)[..., 0]
    best = np.where(slope >= 0, 0.0, best)
    # Where a variable has no bound, the multiplier must keep it from being pushed that way.
    floors = np.where((np.isinf(high) & (b > 0)) | (np.isinf(low) & (b < 0)), ratio, 0.0)
    ceilings = np.where((np.isinf(high) & (b < 0)) | (np.isinf(low) & (b > 0)), ratio, np.inf)
    return np.maximum(np.minimum(best, ceilings.min(axis=2)), floors.max(axis=2).clip(0))
