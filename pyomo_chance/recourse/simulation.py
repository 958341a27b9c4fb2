"""Scenarios whose equations fix their recourse, as they fix the states of a simulation.

Nothing is left to choose there, so Newton's method solves many scenarios at once.
"""

import numpy as np
from scipy.sparse.linalg import splu

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.problem.problem import Problem
from pyomo_chance.recourse.parts import fingerprints, opposites

# From a fair start Newton's method needs a handful of steps. After these, an engine takes over.
_MOST_STEPS = 25
# A step that gains nothing at a thousandth of its length points the wrong way.
_MOST_HALVINGS = 10
# An equation is solved within this share of its tolerance.
_PRECISION = 1e-3


def equations(problem: Problem) -> tuple[Array, Array]:
    """The two rows of each equality that has recourse."""
    scenarios = problem.scenarios
    prints = fingerprints(scenarios.bodies.lifted)[scenarios.body]
    rows, twins = opposites(prints, np.sign(prints) * scenarios.limit, scenarios.scenario)
    has_recourse = scenarios.bodies.support @ (1.0 * (problem.owner >= 0)) > 0
    kept = has_recourse[scenarios.body[rows]]
    return rows[kept], twins[kept]


def simulated(problem: Problem) -> Array:
    """The scenarios with as many smooth equations as recourse variables, all of them continuous."""
    scenarios, owner, rows = problem.scenarios, problem.owner, equations(problem)[0]
    smooth = rows[scenarios.bodies.smooth[scenarios.body[rows]]]
    continuous, scenario = (owner >= 0) & ~problem.variables.integer, scenarios.scenario
    counted = (owner[owner >= 0], owner[continuous], scenario[rows], scenario[smooth])
    every, *others = (np.bincount(entries, minlength=len(scenarios)) for entries in counted)
    return (every > 0) & (every == others).all(axis=0)


def simulate(problem: Problem, x: Array, within_bounds: bool) -> tuple[Array, Array]:
    """Solve the equations of a problem whose scenarios are all simulated.

    Returns the point, and the mask of the scenarios that were solved. The others keep their values.
    """
    scenarios, variables, rows = problem.scenarios, problem.variables, equations(problem)[0]
    functions, states = scenarios.functions(rows), np.flatnonzero(problem.owner >= 0)
    row_owner, owner = scenarios.scenario[rows], problem.owner[states]
    lower, upper = variables.lower[states], variables.upper[states]
    if not within_bounds:
        lower, upper = np.full(len(states), -np.inf), np.full(len(states), np.inf)

    def errors(point: Array) -> Array:
        """Each scenario's largest residual, in tolerances."""
        residuals = abs(functions.values(point) - scenarios.limit[rows]) / scenarios.tolerance[rows]
        largest = np.zeros(len(scenarios))
        np.maximum.at(largest, row_owner, np.nan_to_num(residuals, nan=np.inf, posinf=np.inf))
        return largest

    point, error = x.copy(), errors(x)
    moving = (error > _PRECISION) & (error < np.inf)
    for _ in range(_MOST_STEPS):
        own, free = np.flatnonzero(moving[row_owner]), moving[owner]
        if not len(own):
            break
        active, step = functions.take(own), np.zeros(len(states))
        try:
            factors = splu(active.jacobian(point)[:, states[free]].tocsc())
        except RuntimeError:  # A singular Jacobian.
            break
        step[free] = np.nan_to_num(factors.solve(scenarios.limit[rows[own]] - active.values(point)))
        waiting = moving.copy()
        for halvings in range(_MOST_HALVINGS):
            trial = point.copy()
            trial[states] = np.clip(point[states] + step / 2**halvings, lower, upper)
            found = errors(trial)
            better = waiting & (found < error)
            moved = states[better[owner]]
            point[moved], error[better] = trial[moved], found[better]
            waiting &= ~better
            if not waiting.any():
                break
        moving &= ~waiting & (error > _PRECISION)
    solved = error <= 1
    point[states[~solved[owner]]] = x[states[~solved[owner]]]
    return point, solved
