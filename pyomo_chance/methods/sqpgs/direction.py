"""The parts of one iteration: the Hessian, the search direction and the line search."""

from collections import deque
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_chance.algebra.arrays import ACCUMULATED_ERROR, Array, unit_rows
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.engines.engine import Engine
from pyomo_chance.methods.sqpgs.sampled_functions import Gradients, SampledFunctions
from pyomo_chance.problem.objective import Objective
from pyomo_chance.problem.program import Constraints, Program, Variables
from pyomo_chance.subproblems.linearised import steps

# The paper's eta: the share of the model's reduction that a step must achieve.
_DECREASE = 1e-8
# Its gamma: the factor by which the line search shortens a step.
_BACKTRACKING = 0.5
# Its chi_s and chi_y: the longest step and change of gradient in an update, in sampling radii.
_LONGEST_PAIR = 1e3
# Its chi_sy: the least curvature in an update, in squared sampling radii.
_LEAST_CURVATURE = 1e-6
# The program measures a step in sampling radii. Smaller units than this only blow up its bounds.
_SMALLEST_UNIT = 1e-5
# Newton steps towards feasibility converge within this many, or not at all.
_RESTORING_STEPS = 10


@dataclass(frozen=True, eq=False)
class Direction:
    """A solution of the step's program, with a multiplier for each function.

    `gradient` is the paper's g, the sampled gradient of the Lagrangian, and `error` its E.
    """

    d: Array
    reduction: float
    gradient: Array
    multipliers: Array
    error: float


def violation_of(values: Array) -> float:
    """The constraints' total violation. The first of the `values` is the objective."""
    return float(np.maximum(values[1:], 0).sum())


def search_direction(
    engine: Engine,
    sample: Gradients,
    values: Array,
    weight: float,
    hessian: Array | None,
    box: Variables,
    unit: float,
) -> Direction | None:
    """Subproblem (2.6), or (6.2) without a Hessian. The step is in `unit`s, to stay accurate."""
    width, count = len(box), len(values)
    unit = max(unit, _SMALLEST_UNIT)
    heights, pieces = np.append(0.0, values[1:]), len(sample.owner)
    # After the step come each function's height, and each piece's rise above its gradient at x.
    variables = (
        Variables.of(width, box.lower / unit, box.upper / unit)
        + Variables.of(1, -np.inf)
        + Variables.of(count - 1 + pieces)
    )
    objective = Objective(
        np.zeros(width), hessian=None if hessian is None else sp.csr_array(unit * hessian)
    ).extended(np.concatenate([[weight], np.ones(count - 1), np.zeros(pieces)]))
    matrix = sp.block_array(
        [
            [sp.csr_array(sample.slopes), -sp.eye_array(count), unit_rows(sample.owner, count).T],
            [sample.changes, None, unit_rows(sample.piece, pieces, -1.0)],
        ],
        format="csr",
    )
    limits = np.append(-heights / unit, sample.errors / unit)
    rows = Constraints.at_most(Functions(matrix), limits)
    solution = engine.solve(Program(variables, objective, rows))
    if solution.x is None or solution.multipliers is None:
        return None
    d, multipliers = unit * solution.x[:width], solution.multipliers
    model = heights + sample.rises(d)
    curvature = 0 if hessian is None else d @ hessian @ d / 2
    reduction = violation_of(values) - weight * model[0] - violation_of(model) - curvature
    gradient = (multipliers @ matrix)[:width]
    # At a bound, the part of the gradient that pushes against it is no error.
    residual = (
        np.clip(-gradient, box.lower, box.upper)
        if hessian is not None
        else np.where((box.lower == 0) | (box.upper == 0), 0.0, gradient)
    )
    slackness = abs(multipliers[1:count] * values[1:]).max(initial=0.0)
    error = max(abs(residual).max(initial=0.0), values[1:].max(initial=0.0), slackness)
    return Direction(d, float(reduction), gradient, multipliers[:count], float(error))


def line_search(
    functions: SampledFunctions,
    variables: Variables,
    x: Array,
    values: Array,
    direction: Direction,
    weight: float,
) -> tuple[Array, Array, float] | None:
    """The first point that meets (2.8), with its functions' values and its step length."""
    merit, length = weight * values[0] + violation_of(values), 1.0
    while length > ACCUMULATED_ERROR:
        trial = variables.snapped(x + length * direction.d)
        found = functions.values(trial)
        wanted = merit - _DECREASE * length * direction.reduction
        if np.isfinite(found).all() and weight * found[0] + violation_of(found) < wanted:
            return trial, found, length
        length *= _BACKTRACKING
    return None


def bfgs(pairs: deque[tuple[Array, Array]], radius: float, known: Array, damping: float) -> Array:
    """Update (4.1) with the pairs that pass its safeguards, from the `known` curvature.

    Half of the `damping` is added afterwards. The jumps of the gradient at kinks otherwise leave
    directions of almost no curvature, along which the line search must cut every step to nothing.
    """
    identity = damping * np.eye(len(known))
    hessian = known + identity
    for step, change in reversed(pairs):
        small = max(np.linalg.norm(step), np.linalg.norm(change)) <= _LONGEST_PAIR * radius
        if small and step @ change >= _LEAST_CURVATURE * radius**2:
            image = hessian @ step
            added = np.outer(change, change) / (step @ change)
            hessian += added - np.outer(image, image) / (step @ image)
    return hessian + identity / 2


def restored(engine: Engine, functions: SampledFunctions, variables: Variables, x: Array) -> Array:
    """Make `x` feasible by a few shortest steps, since the iterates come from outside."""
    for _ in range(_RESTORING_STEPS):
        values = functions.values(x)
        if not ACCUMULATED_ERROR < violation_of(values) < np.inf:
            break
        sample = functions.gradients(x, 0.0, np.random.default_rng(0))
        box = steps(variables, x, np.inf)
        direction = search_direction(engine, sample, values, 0.0, np.eye(len(x)), box, 0.0)
        if direction is None:
            break
        found = line_search(functions, variables, x, values, direction, 0.0)
        if found is None:
            break
        x = found[0]
    return x
