"""`ccp_quantile`: the trust-region method on ever larger samples, and then an exact solve."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.core.options import POSITIVE, LocalOptions, Options, option
from pyomo_chance.core.outcome import Ending
from pyomo_chance.core.point import Point
from pyomo_chance.core.run import Run
from pyomo_chance.methods.quantile.trust_region import TrustRegion
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.recount import deterministic_violation
from pyomo_chance.problem.scenarios import Chance, Scenarios
from pyomo_chance.search.finish import finish
from pyomo_chance.subproblems.penalty_program import with_body_variables
from pyomo_chance.subproblems.selection import Selection, grain, solve_selection
from pyomo_chance.subproblems.starts import nearest_solution, presolved, robust_start
from pyomo_chance.subproblems.subproblem import Subproblem, without_recourse

# The first subsample lets about this many scenarios fail. With fewer, its optimum is mostly noise.
_FIRST_FAILURES = 150
# The start enforces a subsample in which the risk would let this many scenarios fail.
_START_FAILURES = 10
# Each subsample is this many times the last, so all before the whole table cost little.
_SAMPLE_GROWTH = 6


@dataclass(frozen=True)
class QuantileOptions(LocalOptions):
    smoothing: float = option(
        1.0, POSITIVE, "Scenarios under the kernel, as a multiple of those that may fail."
    )


@dataclass(frozen=True, eq=False)
class Smoothed:
    """The optimum `x` of the smoothed problem, which may be just outside the exact one.

    `dropped` marks the worst scenarios there that the risks allow. `is_tied` says that most of them
    share their value with another, as with discrete data. `exhausted` says that the iterations ran
    out.
    """

    x: Array
    dropped: Array
    is_tied: bool
    exhausted: bool


def solve(run: Run, options: QuantileOptions) -> Ending | None:
    subproblem = Subproblem(run, presolved(run))
    if subproblem.problem.has_recourse:
        run.note("Recourse that cannot be decomposed has no smoothed quantile, so none was used.")
    smoothed = smoothed_optimum(run, options)
    if smoothed is None:
        point, _ = robust_start(subproblem)
    else:
        found = exact_point(subproblem, smoothed)
        point = subproblem.at(smoothed.x) if found is None else found.point
    finish(subproblem, point, options.polish)
    return Ending.ITERATION_LIMIT if smoothed is not None and smoothed.exhausted else None


def train(run: Run, options: Options, warm: bool = False) -> None:
    """Offer the smoothed optimum, moved onto the exact boundary, without fitting single scenarios.

    With `warm` the problem's start is near the optimum. The run may be left without a point.
    """
    smoothed = smoothed_optimum(run, QuantileOptions(), warm) if suits(run.problem) else None
    if smoothed is not None:
        exact_point(Subproblem(run, presolved(run)), smoothed)


def suits(problem: Problem) -> bool:
    """Whether the scenarios' values are smooth functions of continuous first-stage variables."""
    return (
        problem.is_smooth
        and not problem.program.has_integers
        and not problem.has_variable_risk
        and not problem.has_recourse
    )


def smoothed_optimum(run: Run, options: QuantileOptions, warm: bool = False) -> Smoothed | None:
    """Solve the run's problem with smoothed quantiles; None if there is nowhere to start.

    A `warm` start needs no subsamples.
    """
    # Quantile bounds would remove the rows on the safe side of the window.
    problem = presolved(run, quantile_bounds=False)
    scenarios = problem.scenarios
    if problem.has_recourse or not len(scenarios.body):
        return None
    with run.phase("quantile"):
        start = _start(run, problem, warm)
        if start is None:
            return None
        short, shared = with_body_variables(problem)
        lifted = np.append(start, shared.values(start))
        region = TrustRegion(run, short.program, lifted, options.smoothing, options.max_iterations)
        for sample in [short.scenarios] if warm else _samples(short.scenarios, run.random):
            values = region.converge(sample, recorded=grain(scenarios) == 1)
        x = region.x[: len(start)]
        run.record(x)
    dropped = scenarios.fill(values)
    is_tied = 2 * len(np.unique(values[dropped])) < dropped.sum()
    return Smoothed(x, dropped, bool(is_tied), not region.steps_left)


def exact_point(subproblem: Subproblem, smoothed: Smoothed) -> Selection | None:
    """Solve on the scenarios that the smoothed optimum selects, and offer the solution."""
    with subproblem.run.phase("selection"):
        found = solve_selection(subproblem, smoothed.dropped, subproblem.at(smoothed.x))
        if found is not None:
            subproblem.run.offer(found.point.x, clean=found.point.converged)
    return found


def _start(run: Run, problem: Problem, warm: bool) -> Array | None:
    """A point that meets the deterministic constraints: the solution on a few scenarios.

    That brings all rows near the optimum at once, which the model would learn one tangent at a
    time. A warm start, or a start without such a solution, is the point nearest to the given one.
    """
    x, program, scenarios = problem.starting_point(), problem.program, problem.scenarios
    if not warm:
        shares = _START_FAILURES / np.maximum(scenarios.budgets, _START_FAILURES)
        few = _subsample(scenarios, run.random.random(len(scenarios)) < shares[scenarios.chance])
        subproblem = Subproblem(run, without_recourse(program, few))
        point = subproblem.enforce(np.zeros(len(few), dtype=bool), subproblem.at(x))
        if isinstance(point, Point):
            run.offer(point.x)
            return point.x
    if deterministic_violation(program.constraints, x) == 0:
        return x
    found = nearest_solution(run, program, x).x
    return None if found is None else program.variables.snapped(found)


def _samples(scenarios: Scenarios, random: np.random.Generator) -> Iterator[Scenarios]:
    """Nested random subsamples of growing size, and last the scenarios themselves."""
    shares = [1.0]
    while shares[0] * scenarios.budgets.max(initial=0.0) >= _SAMPLE_GROWTH * _FIRST_FAILURES:
        shares.insert(0, shares[0] / _SAMPLE_GROWTH)
    if len(shares) > 1:
        draws = random.random(len(scenarios))
        least = _FIRST_FAILURES / np.maximum(scenarios.budgets, 1.0)
        for share in shares[:-1]:
            yield _subsample(scenarios, draws < np.maximum(share, least)[scenarios.chance])
    yield scenarios


def _subsample(scenarios: Scenarios, kept: Array) -> Scenarios:
    """The scenarios of the mask `kept`, with the same risks."""
    chances: list[Chance] = []
    weights = []
    for chance in scenarios.chances:
        own = scenarios.weights[chance.span]
        part = own[kept[chance.span]]
        first = chances[-1].last if chances else 0
        budget = chance.budget * part.sum() / max(own.sum(), 1.0)
        chances.append(Chance(first, first + len(part), budget, budget))
        weights.append(part)
    rows = scenarios.keep(kept[scenarios.scenario])
    starts = np.append(rows.starts[:-1][kept], len(rows.body))
    return replace(rows, starts=starts, weights=np.concatenate(weights), chances=tuple(chances))
