"""The one judge of whether a point is feasible. Every answer passes through here."""

from dataclasses import dataclass

import numpy as np

from pyomo_chance.algebra.arrays import Array, per_segment
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Constraints
from pyomo_chance.problem.scenarios import Scenarios

TOLERANCE = 1e-6
# What solvers and floating point lose in a row whose large parts cancel, relative to those parts.
_CANCELLATION = 1e-11
# An engine returns a variable risk of 0.29 as 0.28999999999.
_RISK_TOLERANCE = 1e-9


def row_scales(
    functions: Functions, body: Array, limit: Array, floor: Array | float = 0.01
) -> Array:
    """The size against which a row's violation is measured.

    It is the size of the limit, which is what a modeller compares with. A limit at or near zero
    says nothing, so the coefficients give a floor that shrinks and grows with the row's units.
    """
    largest = functions.largest_coefficients
    unit = np.where(largest > 0, np.minimum(largest, 1.0), 1.0)[body]
    scales = np.maximum(abs(limit), floor * unit)
    if (zero := limit == 0).any():
        matrix = functions.lifted
        least = per_segment(np.minimum, abs(matrix.data), matrix.indptr, 0.0)
        scales[zero] = np.maximum(unit[zero], least[body[zero]])
    return scales


def row_tolerances(scenarios: Scenarios) -> Array:
    """Tiny limits that differ between scenarios are data, so for them the floor gives way."""
    bodies, body, limit, family = (
        scenarios.bodies,
        scenarios.body,
        scenarios.limit,
        scenarios.family,
    )
    low, high = (
        np.full(family.max(initial=0) + 1, np.inf),
        np.full(family.max(initial=0) + 1, -np.inf),
    )
    np.minimum.at(low, family, limit)
    np.maximum.at(high, family, limit)
    spread = (high - low)[family] / np.clip(bodies.largest_coefficients, 1e-100, 1.0)[body]
    floor = np.where(spread > 1e-14, np.minimum(10 * spread, 0.01), 0.01)
    return TOLERANCE * row_scales(bodies, body, limit, floor)


def violated_rows(
    functions: Functions, body: Array, excess: Array, tolerance: Array, x: Array
) -> Array:
    violated = ~(excess <= tolerance)
    if violated.any():
        size = max(abs(x).sum(), abs(functions.terms.values(x)).sum())
        reach = _CANCELLATION * size * functions.largest_coefficients[body]
        near = np.flatnonzero(violated & np.isfinite(excess) & ~(excess > reach))
        if len(near):
            violated[near] = excess[near] > _CANCELLATION * functions.take(body[near]).magnitudes(x)
    return violated


def violated_scenario_rows(scenarios: Scenarios, x: Array) -> Array:
    excess = scenarios.excess(x)
    return violated_rows(scenarios.bodies, scenarios.body, excess, scenarios.tolerance, x)


def failed_scenarios(scenarios: Scenarios, x: Array) -> Array:
    return scenarios.worst(violated_scenario_rows(scenarios, x) * 1.0) > 0


def reliabilities(scenarios: Scenarios, failed: Array) -> Array:
    sizes = np.array([len(chance) for chance in scenarios.chances])
    return np.clip((sizes - scenarios.spent(failed)) / sizes, 0.0, 1.0)


def ordinary_violation(constraints: Constraints, x: Array) -> float:
    """The largest violation among the rows that fail, relative to its scale; 0 if none fails."""
    functions, rows = constraints.functions, np.arange(len(constraints))
    values = functions.values(x)
    above = ~(values < constraints.lower)
    limit = np.where(above, constraints.upper, constraints.lower)
    with np.errstate(invalid="ignore"):
        excess = np.where(above, values - limit, limit - values)
    excess[~np.isfinite(values)] = np.inf
    scales = row_scales(functions, rows, np.where(np.isfinite(limit), limit, 1.0))
    violated = violated_rows(functions, rows, excess, TOLERANCE * scales, x)
    return float((excess / scales)[violated].max(initial=0.0))


@dataclass(frozen=True, eq=False)
class Recount:
    """`shortfall` is the largest probability by which a chance constraint exceeds its risk."""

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
    x = variables.snapped(x)
    failed = failed_scenarios(scenarios, x)
    shortfall = 0.0
    for chance, spent in zip(scenarios.chances, scenarios.spent(failed)):
        budget = chance.budget
        if chance.risk_variable is not None:
            budget = min(budget, (x[chance.risk_variable] + _RISK_TOLERANCE) * len(chance))
        shortfall = max(shortfall, (spent - budget) / len(chance))
    violation = ordinary_violation(problem.program.constraints, x)
    if (variables.lower > variables.upper).any() or not np.isfinite(x).all():
        violation = np.inf
    objective = problem.program.objective.value(x)
    return Recount(x, objective, failed, reliabilities(scenarios, failed), shortfall, violation)
