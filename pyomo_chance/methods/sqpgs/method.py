"""SQP with gradient sampling, for nonsmooth functions.

Algorithm 2.1 and sections 4 and 6 of Curtis and Overton, "A Sequential Quadratic Programming
Algorithm for Nonconvex, Nonsmooth Constrained Optimization". `radius` is the paper's epsilon,
`weight` its rho and `allowed` its theta. A chance constraint is one row: its quantile.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_chance.algebra.arrays import Array, unit_rows
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.core.options import COUNT, POSITIVE, LocalOptions, one_of, option
from pyomo_chance.core.outcome import Ending
from pyomo_chance.core.point import Point
from pyomo_chance.core.run import Run
from pyomo_chance.engines.engine import Engine
from pyomo_chance.methods.sqpgs.sampled_functions import Gradients, SampledFunctions
from pyomo_chance.problem.objective import Objective
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Constraints, Program, Variables
from pyomo_chance.search.finish import finish
from pyomo_chance.subproblems.directions import check_ties
from pyomo_chance.subproblems.linearised import steps
from pyomo_chance.subproblems.selection import prepare
from pyomo_chance.subproblems.subproblem import Subproblem

# Its Hessian and its samples are dense.
MOST_VARIABLES = 1000
# The paper's Table 4.1.
_DECREASE, _STATIONARY, _MEMORY = 1e-8, 10.0, 10
_REDRAWS = 3


@dataclass(frozen=True)
class SamplingOptions(LocalOptions):
    max_iterations: int = option(1000, COUNT, "Most iterations of the method itself.")
    variant: str = option(
        "sqp", one_of("sqp", "slp"), "Quadratic steps, or linear ones in a trust region."
    )
    tolerance: float | None = option(
        None,
        POSITIVE,
        "Last sampling radius, as a share of the point's size: 1e-8, or 1e-4 on a smooth model.",
    )


@dataclass(frozen=True, eq=False)
class _Direction:
    """`gradient` is the paper's g, the sampled gradient of the Lagrangian, and `error` its E."""

    d: Array
    reduction: float
    gradient: Array
    error: float


def solve(run: Run, options: SamplingOptions) -> Ending | None:
    problem = prepare(run)
    with run.phase("sampling"):
        x, converged = iterate(run, problem, options)
    if problem.is_smooth:
        subproblem = Subproblem(run, problem)
        finish(subproblem, subproblem.at(x, problem.scenarios.has_rows), options.polish)
    return None if converged is not None else Ending.ITERATION_LIMIT


def iterate(run: Run, problem: Problem, options: SamplingOptions) -> tuple[Array, bool | None]:
    """Returns the last point, and whether it converged; None at the iteration limit."""
    functions, engine, variables = SampledFunctions(problem), run.engine(), problem.variables
    x = problem.starting_point()
    size = max(abs(x).max(initial=0.0), 1.0)
    radius, weight, allowed, reach = 0.1 * size, 0.1, 0.1, size
    pairs: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)
    values, previous, error, failures, redraws = functions.values(x), None, np.inf, 0, 0
    # On a smooth model the solve on the selection gives the last digits.
    converged, tolerance = None, options.tolerance or (1e-4 if problem.is_smooth else 1e-8)
    for _ in range(options.max_iterations):
        if not np.isfinite(values).all() or abs(x).max(initial=0.0) > 1e12 * size or weight < 1e-12:
            converged = False
            break
        if radius <= tolerance * max(abs(x).max(initial=0.0), 1e-2):
            converged = True
            break
        hessian = _bfgs(pairs, radius, len(x)) if options.variant == "sqp" else None
        box = steps(variables, x, np.inf if hessian is not None else reach)
        direction = _direction(
            engine, functions.gradients(x, radius, run.random), values, weight, hessian, box, radius
        )
        if direction is None:
            # New samples and a plain Hessian usually give a program that the engine can solve.
            pairs.clear()
            failures += 1
            if failures == 10:
                converged = False
                break
            continue
        if previous is not None:
            pairs.append((x - previous[0], direction.gradient - previous[1]))
        previous, error, failures = (x, direction.gradient), min(error, direction.error), 0
        run.findings["optimality_estimate"] = error
        found, extent = None, radius if hessian is not None else reach
        if direction.reduction > _STATIONARY * radius * extent / size:
            found = _line_search(functions, variables, x, values, direction, weight)
            if found is None and redraws < _REDRAWS:
                # The samples may all have missed a kink next to the point.
                redraws += 1
                continue
        redraws = 0
        if found is not None:
            x, values, length = found
            reach = max(2 * length * reach, radius)
        else:
            if _violation(values) <= allowed:
                allowed *= 0.8
            else:
                weight /= 2
            # The sampling radius may only run out at a point that is feasible.
            if _violation(values) <= 10 * radius or radius > 1e-3 * size:
                radius, error = radius / 2, np.inf
            reach = max(reach / 2, radius)
        run.record(x, radius=radius, violation=_violation(values))
    x = _restored(engine, functions, variables, x)
    # On a smooth model, the solve on the selection decides whether this is a local optimum.
    claimed = bool(converged) and not problem.is_smooth
    settled = claimed and bool(check_ties(problem, Point.at(problem, x), engine).stationary)
    run.offer(x, clean=bool(converged), settled=settled)
    return x, converged


def _violation(values: Array) -> float:
    return float(np.maximum(values[1:], 0).sum())


def _direction(
    engine: Engine,
    sample: Gradients,
    values: Array,
    weight: float,
    hessian: Array | None,
    box: Variables,
    unit: float,
) -> _Direction | None:
    """Subproblem (2.6), or (6.2) without a Hessian. The step is in `unit`s, to stay accurate."""
    width, count = len(box), len(values)
    unit = max(unit, 1e-5, 1e-2 * _violation(values))
    heights = np.concatenate([[0.0], values[1:]])
    variables = (
        Variables.of(width, box.lower / unit, box.upper / unit)
        + Variables.of(1, -np.inf)
        + Variables.of(count - 1)
    )
    cost = np.concatenate([np.zeros(width), [weight], np.ones(count - 1)])
    objective = Objective(
        np.zeros(width), hessian=None if hessian is None else sp.csr_array(unit * hessian)
    ).extended(cost[width:])
    matrix = sp.hstack(
        [sp.csr_array(sample.slopes), unit_rows(sample.number, count, -1.0)], format="csr"
    )
    rows = Constraints.at_most(Functions(matrix), -heights[sample.number] / unit)
    solution = engine.solve(Program(variables, objective, rows))
    if solution.x is None or solution.multipliers is None:
        return None
    d, multipliers = unit * solution.x[:width], solution.multipliers
    model = np.concatenate([[-np.inf], np.zeros(count - 1)])
    np.maximum.at(model, sample.number, heights[sample.number] + sample.slopes @ d)
    reduction = (
        _violation(values)
        - weight * model[0]
        - model[1:].sum()
        - (0 if hessian is None else d @ hessian @ d / 2)
    )
    gradient = multipliers @ sample.slopes
    # At a bound, the part of the gradient that pushes against it is no error.
    residual = (
        np.clip(-gradient, box.lower, box.upper)
        if hessian is not None
        else np.where((box.lower == 0) | (box.upper == 0), 0.0, gradient)
    )
    slackness = abs(multipliers * sample.values)[sample.number > 0].max(initial=0.0)
    error = max(abs(residual).max(initial=0.0), values[1:].max(initial=0.0), slackness)
    return _Direction(d, float(reduction), gradient, float(error))


def _line_search(
    functions: SampledFunctions,
    variables: Variables,
    x: Array,
    values: Array,
    direction: _Direction,
    weight: float,
) -> tuple[Array, Array, float] | None:
    merit = weight * values[0] + _violation(values)
    for length in 0.5 ** np.arange(40):
        trial = variables.snapped(x + length * direction.d)
        found = functions.values(trial)
        if (
            np.isfinite(found).all()
            and weight * found[0] + _violation(found)
            < merit - _DECREASE * length * direction.reduction
        ):
            return trial, found, length
    return None


def _bfgs(pairs: deque[tuple[Array, Array]], radius: float, width: int) -> Array:
    """Update (4.1), with the pairs that pass the safeguards, which keep it well conditioned."""
    hessian = np.eye(width)
    for step, change in reversed(pairs):
        small = max(np.linalg.norm(step), np.linalg.norm(change)) <= 1e3 * radius
        if small and step @ change >= 1e-6 * radius**2:
            image = hessian @ step
            hessian += np.outer(change, change) / (step @ change) - np.outer(image, image) / (
                step @ image
            )
    return hessian


def _restored(engine: Engine, functions: SampledFunctions, variables: Variables, x: Array) -> Array:
    """The penalty method nears the boundary from outside; a few shortest steps cross it."""
    for _ in range(10):
        values = functions.values(x)
        if not 1e-10 < _violation(values) < np.inf:
            break
        sample = functions.gradients(x, 0.0, np.random.default_rng(0))
        direction = _direction(
            engine, sample, values, 1e-12, np.eye(len(x)), steps(variables, x, np.inf), 0.0
        )
        if (
            direction is None
            or (found := _line_search(functions, variables, x, values, direction, 0.0)) is None
        ):
            break
        x = found[0]
    return x
