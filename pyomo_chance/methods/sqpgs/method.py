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
from pyomo_chance.core.point import HUGE, Point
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
from pyomo_chance.subproblems.linearised import size_of, steps
from pyomo_chance.subproblems.starts import presolved
from pyomo_chance.subproblems.subproblem import Subproblem

# The most variables that the method takes, since its Hessian and its samples are dense.
MOST_VARIABLES = 1000
# The first epsilon, as a share of the start's size. This and the next seven are the paper's values.
_FIRST_RADIUS = 0.1
# The first rho: the objective's weight against the violation.
_FIRST_WEIGHT = 0.1
# The first theta: the violation up to which that weight stays.
_FIRST_ALLOWED = 0.1
# The factor by which epsilon falls.
_RADIUS_FACTOR = 0.5
# The factor by which rho falls.
_WEIGHT_FACTOR = 0.5
# The factor by which theta falls.
_ALLOWED_FACTOR = 0.8
# Nu: a point is stationary if the model gains less than this many squared radii.
_STATIONARY = 10.0
# The pairs that the L-BFGS update remembers.
_MEMORY = 10
# The damping stays above this, so that the step's program stays well conditioned.
_LEAST_DAMPING = 1e-3
# It stays below this, or a short step would pass for a stationary point.
_MOST_DAMPING = 1e2
# The last radius, as a share of the point's size.
_TOLERANCE = 1e-8
# The largest last radius that shows stationarity. It is the default on a smooth model, where the
# solve on the selection gives the last digits.
_COARSE_TOLERANCE = 1e-4
# A radius below this share of the size shrinks further only at a nearly feasible point.
_SMALL_RADIUS = 1e-3
# A point is nearly feasible if its violation is within this many radii.
_NEARLY_FEASIBLE = 10
# The method gives up when the engine fails this many times in a row.
_ENGINE_FAILURES = 10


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
    """The parameters of step 1, and two that set the length of a step.

    `size` is that of the start. `reach` is the trust radius of the linear variant, and `damping`
    the multiple of the identity in the Hessian of the quadratic one.
    """

    size: float
    radius: float
    reach: float
    weight: float = _FIRST_WEIGHT
    allowed: float = _FIRST_ALLOWED
    damping: float = 1.0

    def adapt(self, length: float) -> None:
        """Aim at steps that the line search takes whole or halves once."""
        factor = 1 / max(2 * length, 0.5)
        self.damping = min(max(factor * self.damping, _LEAST_DAMPING), _MOST_DAMPING)
        self.reach = max(2 * length * self.reach, self.radius)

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
        diverged = abs(x).max(initial=0.0) > HUGE * self.size
        return bool(diverged or self.weight < 1 / HUGE or not np.isfinite(values).all())


def iterate(run: Run, problem: Problem, options: SamplingOptions) -> tuple[Array, Ending | None]:
    """Run Algorithm 2.1, offer its last point to the run, and return that point."""
    functions, engine, variables = SampledFunctions(problem), run.engine(), problem.variables
    x, quadratic = problem.starting_point(), options.variant == "sqp"
    size = max(abs(x).max(initial=0.0), 1.0)
    now = _Parameters(size, _FIRST_RADIUS * size, size)
    pairs: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)
    values, previous, error, failures = functions.values(x), None, np.inf, 0
    tolerance = options.tolerance or (_COARSE_TOLERANCE if problem.is_smooth else _TOLERANCE)
    converged, ending, multipliers = False, None, np.zeros(len(values))
    for _ in range(options.max_iterations):
        if now.broke_down(x, values) or failures == _ENGINE_FAILURES:
            break
        # Measured against a point that runs away, any radius would soon count as small.
        converged = now.radius <= tolerance * min(size_of(x), size)
        if converged:
            break

        # Steps 2 and 3: sample the gradients, and solve (2.6) for the search direction.
        sample = functions.gradients(x, now.radius, run.random)
        hessian = None
        if quadratic:
            hessian = bfgs(pairs, now.radius, functions.curvature(x, multipliers), now.damping)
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
        multipliers, run.findings["optimality_estimate"] = direction.multipliers, error

        # Step 5, the line search, if the model promises enough. Otherwise step 4.
        found, extent = None, now.radius if quadratic else now.reach
        if direction.reduction > _STATIONARY * now.radius * extent / size:
            found = line_search(functions, variables, x, values, direction, now.weight)
        if found is not None:
            x, values, length = found
            now.adapt(length)
        elif now.tighten(violation_of(values)):
            error = np.inf
        run.record(x, radius=now.radius, violation=violation_of(values))
    else:
        ending = Ending.ITERATION_LIMIT
    x = restored(engine, functions, variables, x)
    run.offer(x, clean=bool(converged))
    # On a smooth model, the solve on the selection decides whether this is a local optimum.
    if converged and tolerance <= _COARSE_TOLERANCE and not problem.is_smooth:
        verdict = check_ties(problem, Point.at(problem, x), engine)
        run.offer(x, locally_optimal=bool(verdict.stationary))
    return x, ending
