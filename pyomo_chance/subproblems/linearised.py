"""First-order models of a problem's functions, in terms of a step from a point."""

from dataclasses import replace

import numpy as np

from pyomo_chance.algebra.arrays import Array, with_data
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.problem.objective import Objective
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Constraints, Program, Variables

# Replaces an infinite slope or value, as at the edge of a square root's domain.
_STEEP = 1e8
# A point near the origin counts as having this size, where a typical scaled variable is 1.
_SMALLEST_SIZE = 0.1


def size_of(x: Array) -> float:
    """The length against which steps and radii around `x` are measured."""
    return max(float(abs(x).max(initial=0.0)), _SMALLEST_SIZE)


def finite(values: Array) -> Array:
    return np.nan_to_num(values, nan=0.0, posinf=_STEEP, neginf=-_STEEP)


def tangents(functions: Functions, x: Array) -> Functions:
    jacobian = functions.jacobian(x)
    return Functions(
        with_data(jacobian, finite(jacobian.data)) if functions.nonlinear else jacobian
    )


def steps(variables: Variables, x: Array, radius: float) -> Variables:
    """The steps from `x` that stay within the bounds, and within `radius` in each variable."""
    lower, upper = np.maximum(variables.lower - x, -radius), np.minimum(variables.upper - x, radius)
    return Variables.of(len(x), np.minimum(lower, 0), np.maximum(upper, 0), 0.0)


def linearised(problem: Problem, x: Array, radius: float) -> Problem:
    """The problem for a step of at most `radius` in each variable."""
    program, scenarios, rows = problem.program, problem.scenarios, problem.program.constraints
    values = finite(rows.functions.values(x))
    constraints = Constraints(tangents(rows.functions, x), rows.lower - values, rows.upper - values)
    objective = Objective(finite(program.objective.gradient(x)))
    model = replace(
        scenarios, bodies=tangents(scenarios.bodies, x), limit=-finite(scenarios.excess(x))
    )
    return Problem(Program(steps(program.variables, x, radius), objective, constraints), model)
