"""Remove the scenario rows that cannot matter. The variables and the feasible set stay the same."""

from dataclasses import replace

import numpy as np

from pyomo_chance.algebra.arrays import Array, largest_per_group
from pyomo_chance.algebra.intervals import function_range
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Constraints
from pyomo_chance.problem.scenarios import Scenarios

# Beyond this many coefficients, the ranges of all rows cost more than the few rows they remove.
_RANGE_BUDGET = 2_000_000


def hopeless(problem: Problem) -> Array:
    """The scenarios with a row that fails everywhere within the variables' bounds."""
    scenarios, bodies = problem.scenarios, problem.scenarios.bodies
    if bodies.entries > _RANGE_BUDGET:
        return constant_failures(scenarios)
    least = function_range(bodies, (problem.variables.lower, problem.variables.upper))[0]
    return scenarios.failing(least[scenarios.body] - scenarios.limit)


def constant_failures(scenarios: Scenarios) -> Array:
    """The scenarios with a row that has no variables, and is false."""
    constant = scenarios.bodies.largest_coefficients[scenarios.body] == 0
    return scenarios.failing(np.where(constant, -scenarios.limit, -np.inf))


def give_up_hopeless(problem: Problem) -> Problem:
    """Drop the scenarios that cannot hold or have no probability, and the rows without variables.

    A budget that ends up negative proves the problem infeasible.
    """
    scenarios = problem.scenarios.give_up(hopeless(problem) | (problem.scenarios.weights == 0))
    constant = scenarios.bodies.largest_coefficients[scenarios.body] == 0
    return replace(problem, scenarios=scenarios.keep(~constant))


def apply_quantile_bounds(problem: Problem) -> Problem:
    """Where rows differ only in their limit, the quantile of those limits is a plain constraint.

    It is valid because the scenarios with a tighter limit cannot all be dropped, and it makes
    every row with a looser limit redundant.
    """
    scenarios = problem.scenarios
    if not (scenarios.sharing > 1).any():
        return problem
    quantile = quantile_limits(scenarios)
    bounded = np.flatnonzero(quantile < np.inf)
    bounds = Constraints.at_most(scenarios.bodies.take(bounded), quantile[bounded])
    remaining = scenarios.keep(scenarios.limit < quantile[scenarios.body])
    return replace(problem, program=problem.program.with_constraints(bounds), scenarios=remaining)


def _sorted_by_body(scenarios: Scenarios, rows: Array) -> list[Array]:
    """Split rows by body and chance constraint, the tightest first and each scenario once."""
    scenario, body = scenarios.scenario[rows], scenarios.body[rows]
    rows = rows[largest_per_group(body * len(scenarios) + scenario, -scenarios.limit[rows])]
    key = scenarios.body[rows] * len(scenarios.chances) + scenarios.chance[scenarios.scenario[rows]]
    groups = np.split(rows, np.flatnonzero(np.diff(key)) + 1) if len(rows) else []
    return [group[np.argsort(scenarios.limit[group], kind="stable")] for group in groups]


def quantile_limits(scenarios: Scenarios) -> Array:
    """The most that each shared body can reach at a feasible point."""
    quantile = np.full(len(scenarios.bodies), np.inf)
    for rows in _sorted_by_body(scenarios, np.flatnonzero(scenarios.sharing[scenarios.body] > 1)):
        owners = scenarios.scenario[rows]
        budget = scenarios.budgets[scenarios.chance[owners[0]]]
        place = np.searchsorted(np.cumsum(scenarios.weights[owners]), budget, side="right")
        if place < len(rows):
            body = scenarios.body[rows[0]]
            quantile[body] = min(quantile[body], scenarios.limit[rows[place]])
    return quantile
