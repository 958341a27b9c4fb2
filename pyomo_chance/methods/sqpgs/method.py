"""SQP with gradient sampling, for nonsmooth functions.

Algorithm 2.1 and sections 4 and 6 of Curtis and Overton, "A Sequential Quadratic Programming
Algorithm for Nonconvex, Nonsmooth Constrained Optimization". `radius` is the paper's epsilon,
`weight` its rho and `allowed` its theta. A chance constraint is one row: its quantile.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.core.options import COUNT, POSITIVE, LocalOptions, one_of, option
from pyomo_chance.core.outcome import Ending
from pyomo_chance.core.point import Point
from pyomo_chance.core.run import Run
from pyomo_chance.methods.sqpgs.direction import (
    bfgs,
    line_search,
    restored,
    search_direction,
    violation_of,
)
from pyomo_chance.methods.sqpgs.sampled_functions import SampledFunctions
from pyomo_chance.problem.problem import Problem
from pyomo_chance.search.finish import finish
from pyomo_chance.subproblems.directions import check_ties
from pyomo_chance.subproblems.linearised import steps
from pyomo_chance.subproblems.starts import presolved
from pyomo_chance.subproblems.subproblem import Subproblem

# Its Hessian and its samples are dense.
MOST_VARIABLES = 1000
# The paper's Table 4.1: the first epsilon, rho and theta, their reductions, nu, and the memory.
_FIRST_RADIUS, _FIRST_WEIGHT, _FIRST_ALLOWED = 0.1, 0.1, 0.1
_RADIUS_FACTOR, _WEIGHT_FACTOR, _ALLOWED_FACTOR = 0.5, 0.5, 0.8
_STATIONARY, _MEMORY = 10.0, 10
# The last radius, as a share of the point's size, which is at least this. On a smooth model the
# solve on the selection gives the last digits.
_TOLERANCE, _TOLERANCE_IF_SMOOTH, _SMALLEST_SIZE = 1e-8, 1e-4, 1e-2
# A radius below this share of the size shrinks further only within so many radii of feasibility.
_SMALL_RADIUS, _NEARLY_FEASIBLE = 1e-3, 10
# New samples are drawn so often after a failed line search, and after a failure of the engine.
_REDRAWS, _ENGINE_FAILURES = 3, 10
# The method has broken down when the iterates grow, or the weight falls, by this factor.
_BREAKDOWN = 1e12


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


def solve(run: Run, options: SamplingOptions) -> Ending | None:
    problem = presolved(run)
    with run.phase("sampling"):
        x, ending = iterate(run, problem, options)
    if problem.is_smooth:
        subproblem = Subproblem(run, problem)
        finish(subproblem, subproblem.at(x, problem.scenarios.has_rows), options.polish)
    return ending


@dataclass
class _Parameters:
    """Step 1. `reach` is the trust radius of the linear variant, and `size` that of the start."""

    size: float
    radius: float
    reach: float
    weight: float = _FIRST_WEIGHT
    allowed: float = _FIRST_ALLOWED

    def tighten(self, violation: float) -> bool:
        """Step 4, at a point that is stationary for this radius. True if the radius shrank."""
        if violation <= self.allowed:
            self.allowed *= _ALLOWED_FACTOR
        else:
            self.weight *= _WEIGHT_FACTOR
        # The sampling radius may only run out at a point that is feasible.
        large = self.radius > _SMALL_RADIUS * self.size
        shrinks = large or violation <= _NEARLY_FEASIBLE * self.radius
        if shrinks:
            self.radius *= _RADIUS_FACTOR
        self.reach = max(self.reach / 2, self.radius)
        return shrinks

    def broke_down(self, x: Array, values: Array) -> bool:
        diverged = abs(x).max(initial=0.0) > _BREAKDOWN * self.size
        return bool(diverged or self.weight < 1 / _BREAKDOWN or not np.isfinite(values).all())


def iterate(run: Run, problem: Problem, options: SamplingOptions) -> tuple[Array, Ending | None]:
    """Run Algorithm 2.1, offer its last point to the run, and return that point."""
    functions, engine, variables = SampledFunctions(problem), run.engine(), problem.variables
    x, quadratic = problem.starting_point(), options.variant == "sqp"
    size = max(abs(x).max(initial=0.0), 1.0)
    now = _Parameters(size, _FIRST_RADIUS * size, size)
    pairs: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)
    values, previous, error, failures, redraws = functions.values(x), None, np.inf, 0, 0
    tolerance = options.tolerance or (_TOLERANCE_IF_SMOOTH if problem.is_smooth else _TOLERANCE)
    converged, ending = False, None
    for _ in range(options.max_iterations):
        if now.broke_down(x, values) or failures == _ENGINE_FAILURES:
            break
        converged = now.radius <= tolerance * max(abs(x).max(initial=0.0), _SMALLEST_SIZE)
        if converged:
            break

        # Steps 2 and 3: sample the gradients, and solve (2.6) for the search direction.
        sample = functions.gradients(x, now.radius, run.random)
        hessian = bfgs(pairs, now.radius, len(x)) if quadratic else None
        box = steps(variables, x, np.inf if quadratic else now.reach)
        direction = search_direction(engine, sample, values, now.weight, hessian, box, now.radius)
        if direction is None:
            # New samples and a plain Hessian usually give a program that the engine can solve.
            pairs.clear()
            failures += 1
            continue
        if previous is not None:
            pairs.append((x - previous[0], direction.gradient - previous[1]))
        previous, error, failures = (x, direction.gradient), min(error, direction.error), 0
        run.findings["optimality_estimate"] = error

        # Step 5, the line search, if the model promises enough. Otherwise step 4.
        found, extent = None, now.radius if quadratic else now.reach
        if direction.reduction > _STATIONARY * now.radius * extent / size:
            found = line_search(functions, variables, x, values, direction, now.weight)
            if found is None and redraws < _REDRAWS:
                # The samples may all have missed a kink next to the point.
                redraws += 1
                continue
        redraws = 0
        if found is not None:
            x, values, length = found
            now.reach = max(2 * length * now.reach, now.radius)
        elif now.tighten(violation_of(values)):
            error = np.inf
        run.record(x, radius=now.radius, violation=violation_of(values))
    else:
        ending = Ending.ITERATION_LIMIT
    x = restored(engine, functions, variables, x)
    run.offer(x, clean=bool(converged))
    # On a smooth model, the solve on the selection decides whether this is a local optimum.
    if converged and not problem.is_smooth:
        verdict = check_ties(problem, Point.at(problem, x), engine)
        run.offer(x, locally_optimal=bool(verdict.stationary))
    return x, ending
