"""ALSO-X+ of Jiang and Xie, as Li, Jiang and Jiang describe it.

It bisects on the objective value. At each value it alternates between minimising the violation of
the enforced scenarios, and dropping the most violated ones.
"""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.core.options import POSITIVE, LocalOptions, option
from pyomo_chance.core.outcome import Ending
from pyomo_chance.core.point import HUGE, Point
from pyomo_chance.core.run import Run
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Constraints
from pyomo_chance.search.finish import finish
from pyomo_chance.subproblems.selection import objective_noise
from pyomo_chance.subproblems.starts import presolved, raise_if_infeasible, robust_start
from pyomo_chance.subproblems.subproblem import Subproblem

# An alternation has stalled once a round leaves this share of the violation.
_STALLED_SHARE = 0.99
# Without a lower bound, steps that double look for one. The first is this share of the objective.
_FIRST_STEP = 0.25


@dataclass(frozen=True)
class AlsoXOptions(LocalOptions):
    tolerance: float = option(
        1e-3, POSITIVE, "Stop when the bisection has shrunk its interval by this factor."
    )


def solve(run: Run, options: AlsoXOptions) -> Ending | None:
    subproblem = Subproblem(run, presolved(run))
    with run.phase("bisection"):
        point, ending = _bisect(subproblem, options)
    finish(subproblem, point, options.polish)
    return ending


def _bisect(subproblem: Subproblem, options: AlsoXOptions) -> tuple[Point, Ending | None]:
    run, problem, scenarios = subproblem.run, subproblem.problem, subproblem.scenarios
    best = robust_start(subproblem)[0]
    relaxed = subproblem.enforce(np.ones(len(scenarios), dtype=bool), best)
    raise_if_infeasible(subproblem, relaxed)
    if not best.converged:
        best = subproblem.at(_alternate(run, problem, np.inf, best.x)[0])
        if not scenarios.affordable(best.failing):
            return best, None
    high = best.objective
    low = relaxed.objective if isinstance(relaxed, Point) else -np.inf
    step, width = _FIRST_STEP * max(abs(high), 1.0), high - low
    for _ in range(options.max_iterations):
        bracketed = low > -np.inf
        if bracketed and high - low <= options.tolerance * width + objective_noise(high):
            return best, None
        if not bracketed and step > HUGE:
            # The objective seems unbounded, which the solve on the selection can prove.
            return best, None
        value = (low + high) / 2 if bracketed else high - step
        x, feasible = _alternate(run, problem, value, best.x)
        run.record(x, target=value * run.scaled.objective)
        if feasible:
            best = subproblem.at(x)
            high, step = min(value, best.objective), 2 * step
        else:
            low, width = value, width if bracketed else high - value
    return best, Ending.ITERATION_LIMIT


def _alternate(run: Run, problem: Problem, value: float, x: Array) -> tuple[Array, bool]:
    """Look for a feasible point whose objective is at most `value`."""
    objective, scenarios = problem.program.objective, problem.scenarios
    program = problem.program.without_objective()
    if value < np.inf:
        cutoff = Constraints.at_most(objective.as_function(), value - objective.constant)
        program = program.with_constraints(cutoff)
    subproblem = Subproblem(run, replace(problem, program=program))
    point, weights, least = subproblem.at(x), scenarios.weights, np.inf
    while True:
        # The step in x: the least weighted violation.
        outcome = subproblem.solve(weights, point)
        if not isinstance(outcome, Point):
            break
        point = outcome
        if scenarios.affordable(point.failing):
            return point.x, True
        # The step in the weights: drop the most violated scenarios.
        weights = scenarios.weights * ~scenarios.fill(point.worst)
        violation = point.penalised(weights)
        if not violation < _STALLED_SHARE * least:
            break
        least = violation
    return point.x, False
