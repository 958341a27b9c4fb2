"""The one judge of whether a point is feasible. Every answer passes through here."""

from dataclasses import dataclass

import numpy as np

from pyomo_chance.algebra.arrays import ROUNDING_ERROR, Array
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Constraints
from pyomo_chance.problem.scenarios import Scenarios
from pyomo_chance.problem.tolerances import (
    CANCELLATION_ERROR,
    ENGINE_ERROR,
    TOLERANCE,
    row_scales,
    term_sizes,
)


def violated_rows(
    functions: Functions, body: Array, excess: Array, tolerance: Array, x: Array
) -> Array:
    """Which rows exceed both their `tolerance` and the error of cancellation at `x`."""
    violated = ~(excess <= tolerance)
    if violated.any():
        # A cheap bound on that error settles most rows.
        size = abs(x).sum() + abs(functions.terms.values(x)).sum()
        reach = CANCELLATION_ERROR * size * functions.largest_coefficients[body]
        near = np.flatnonzero(violated & np.isfinite(excess) & ~(excess > reach))
        if len(near):
            inexact, total = term_sizes(functions.take(body[near]), x)
            violated[near] = excess[near] > CANCELLATION_ERROR * inexact + ROUNDING_ERROR * total
    return violated


def violated_scenario_rows(scenarios: Scenarios, x: Array) -> Array:
    excess = scenarios.excess(x)
    return violated_rows(scenarios.bodies, scenarios.body, excess, scenarios.tolerance, x)


def failed_scenarios(scenarios: Scenarios, x: Array) -> Array:
    return scenarios.worst(violated_scenario_rows(scenarios, x) * 1.0) > 0


def reliabilities(scenarios: Scenarios, failed: Array) -> Array:
    sizes = np.array([len(chance) for chance in scenarios.chances])
    return np.clip((sizes - scenarios.spent(failed)) / sizes, 0.0, 1.0)


def deterministic_violation(
    constraints: Constraints, x: Array, integer: Array | None = None
) -> float:
    """The largest violation among the rows that fail, relative to its scale; 0 if none fails."""
    functions, rows = constraints.functions, np.arange(len(constraints))
    values = functions.values(x)
    above = ~(values < constraints.lower)
    limit = np.where(above, constraints.upper, constraints.lower)
    with np.errstate(invalid="ignore"):
        excess = np.where(above, values - limit, limit - values)
    excess[~np.isfinite(values)] = np.inf
    if (excess <= 0).all():
        return 0.0
    limit = np.where(np.isfinite(limit), limit, 1.0)
    scales = row_scales(functions, rows, limit, integer)
    needed = ENGINE_ERROR * np.fmin(term_sizes(functions, x)[0], abs(limit))
    violated = violated_rows(functions, rows, excess, np.maximum(TOLERANCE * scales, needed), x)
    scales = np.maximum(scales, abs(limit))
    return float((excess / scales)[violated].max(initial=0.0))


@dataclass(frozen=True, eq=False)
class Recount:
    """The verdict on a point.

    `shortfall` is the largest probability by which a chance constraint exceeds its risk, and
    `violation` the largest relative violation of a deterministic constraint.
    """

    x: Array
    objective: float
    failed: Array
    reliability: Array
    shortfall: float
    violation: float

    @property
    def feasible(self) -> bool:
        return self.shortfall == 0 and self.violation == 0 and bool(np.isfinite(self.objective))


def recount(problem: Problem, x: Array) -> Recount:
    """Judge `x`, after putting it within its bounds and rounding its integer variables."""
    variables, scenarios = problem.variables, problem.scenarios
    x = problem.with_derived(variables.snapped(x))
    for derived in problem.derived:
        # Where its definition is undefined, so are its rows. Those fail, but not the whole point.
        x[derived.columns] = np.nan_to_num(x[derived.columns], posinf=0.0, neginf=0.0)
    failed = failed_scenarios(scenarios, x)
    shortfall = 0.0
    for chance, spent in zip(scenarios.chances, scenarios.spent(failed)):
        budget = chance.budget
        if chance.risk_variable is not None:
            # An engine returns a variable risk of 0.29 as 0.28999999999.
            budget = min(budget, (x[chance.risk_variable] + ENGINE_ERROR) * len(chance))
        shortfall = max(shortfall, (spent - budget) / len(chance))
    violation = deterministic_violation(problem.program.constraints, x, variables.integer)
    if (variables.lower > variables.upper).any() or not np.isfinite(x).all():
        violation = np.inf
    objective = problem.objective_at(x)
    return Recount(x, objective, failed, reliabilities(scenarios, failed), shortfall, violation)
