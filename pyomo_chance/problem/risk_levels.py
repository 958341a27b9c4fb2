"""Problems with fixed risks that stand in for a problem whose risks are variables.

A level is the weight of the scenarios that a chance constraint may drop. Arrays of levels have an
entry for each chance constraint; those of fixed risks are ignored.
"""

from dataclasses import replace

import numpy as np

from pyomo_chance.algebra.arrays import Array, unit_rows
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.scenarios import Chance


def risk_columns(problem: Problem) -> Array:
    """The variable that is each chance constraint's risk, or -1 for a fixed risk."""
    chances = problem.scenarios.chances
    return np.array(
        [-1 if c.risk_variable is None else c.risk_variable for c in chances], dtype=int
    )


def sizes(problem: Problem) -> Array:
    return np.array([float(len(chance)) for chance in problem.scenarios.chances])


def at_levels(problem: Problem, levels: Array) -> Problem:
    """With the budgets fixed at `levels`, and the risk variables high enough to pay for them.

    Every feasible point of the result is feasible for `problem`.
    """
    return _with_budgets(problem, levels, levels, levels + np.inf)


def tilted(problem: Problem, levels: Array, slopes: Array, radius: Array) -> Problem:
    """With the budgets fixed at `levels`, and rows that loosen as their risk variable rises.

    One more dropped scenario lowers the quantile of a constraint's rows by about its slope, so the
    result is a first-order model of `problem`. Each risk stays within `radius` of its level.
    """
    scenarios, columns = problem.scenarios, risk_columns(problem)
    slopes, chance = np.where(columns >= 0, slopes, 0.0), scenarios.chance[scenarios.scenario]
    # Two chance constraints may share a body, and tilt it differently.
    pairs, body = np.unique(scenarios.body * len(columns) + chance, return_inverse=True)
    old, owner = np.divmod(pairs, len(columns))
    tilts = unit_rows(columns[owner], len(problem.variables), -(slopes * sizes(problem))[owner])
    scenarios = replace(
        scenarios,
        bodies=scenarios.bodies.take(old).plus(tilts),
        body=body,
        limit=scenarios.limit - (slopes * levels)[chance],
    )
    model = replace(problem, scenarios=scenarios)
    return _with_budgets(model, levels, levels - radius, levels + radius)


def _with_budgets(problem: Problem, levels: Array, lowest: Array, highest: Array) -> Problem:
    variables, scenarios = problem.variables, problem.scenarios
    lower, upper, chances = variables.lower.copy(), variables.upper.copy(), list(scenarios.chances)
    for number, chance in enumerate(chances):
        column, count = chance.risk_variable, len(chance)
        if column is not None:
            risk = levels[number] / count
            chances[number] = Chance.of(chance.first, scenarios.weights[chance.span], risk)
            allowed = (variables.lower[column], variables.upper[column])
            lower[column] = max(lower[column], np.clip(lowest[number] / count, *allowed))
            upper[column] = min(upper[column], np.clip(highest[number] / count, *allowed))
    narrowed = problem.with_program(variables=replace(variables, lower=lower, upper=upper))
    return replace(narrowed, scenarios=replace(scenarios, chances=tuple(chances)))
