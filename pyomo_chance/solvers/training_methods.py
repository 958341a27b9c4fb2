"""Ways to run a solver's `own` method on a problem whose answer is yet to be tested."""

import math
from collections.abc import Callable

import numpy as np
from pyomo.opt import SolverFactory

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.core.budget import WORK
from pyomo_chance.core.options import Options
from pyomo_chance.core.outcome import Ending
from pyomo_chance.core.point import Point
from pyomo_chance.core.run import Method, Run
from pyomo_chance.engines.solution import Status
from pyomo_chance.guarantee.training import FEW_SCENARIOS
from pyomo_chance.methods.quantile import method as quantile
from pyomo_chance.problem.scenarios import Scenarios
from pyomo_chance.subproblems.starts import presolved
from pyomo_chance.subproblems.subproblem import QUICK, Subproblem

Manner = Callable[[Method, Run, Options], Ending | None]

# A branch and bound finds its best point long before its proof, so training stops it after this.
_TREE_WORK = 2 * WORK
# A solver of the user's reports no work, so it is stopped by the clock.
_EXTERNAL_SECONDS = 10.0
# The smoothed quantile averages as many scenarios as may fail, and needs this many for a gradient.
_SMOOTH_FAILURES = 5


def in_full(own: Method, run: Run, options: Options) -> Ending | None:
    return own(run, options)


def briefly(own: Method, run: Run, options: Options) -> Ending | None:
    """For `ccp_bigm`, whose proof would be of no use."""
    run.tally.limit = run.tally.work + _TREE_WORK
    is_external = getattr(options, "solver", None) is not None
    with run.clock.allowing(_EXTERNAL_SECONDS if is_external else math.inf):
        return own(run, options)
    return None


def by_quantile(own: Method, run: Run, options: Options) -> Ending | None:
    """Train by the smoothed quantile method, which does not overfit single scenarios.

    `own` takes over for few scenarios, discrete data, and whatever that method cannot solve.
    """
    problem = run.problem
    if quantile.suits(problem) and problem.scenarios.budgets.max(initial=0) >= _SMOOTH_FAILURES:
        at_start = run.value
        quantile.train(run, options)
        if run.x is not None and run.value < at_start and not _has_ties(problem.scenarios, run.x):
            return None
    return own(run, options)


def _has_ties(scenarios: Scenarios, x: Array) -> bool:
    """Whether most of the scenarios around some constraint's quantile repeat another's value."""
    worst = scenarios.worst(scenarios.excess(x))
    around = (np.sort(worst[c.span])[::-1][: 2 * int(c.budget)] for c in scenarios.chances)
    return any(2 * len(np.unique(values)) < len(values) for values in around)


def enforcing(own: Method, run: Run, options: Options) -> Ending | None:
    """For a problem in which every scenario must hold. It needs no proof, so one solve will do."""
    problem = run.problem
    if (problem.program.has_integers or problem.is_smooth) and not problem.has_recourse:
        subproblem = Subproblem(run, presolved(run))
        weights, start = np.full(len(problem.scenarios), np.inf), problem.starting_point()
        point = subproblem.solve(weights, subproblem.at(start), limits=QUICK)
        if isinstance(point, Point):
            run.offer(point.x, clean=point.converged)
        is_settled = run.x is not None or point is Status.INFEASIBLE
        if is_settled or not problem.program.has_integers:
            return None
    return as_last_resort(own, run, options)


def quickly(run: Run, options: Options) -> Ending | None:
    """Train as `ccp_penaltydc` does, or do nothing where it cannot take the problem."""
    if not run.problem.is_smooth:
        return None
    quick = SolverFactory("ccp_penaltydc").recipe
    return by_quantile(quick.method, run, quick.options(options.seed, options.ipopt_options))


def as_last_resort(own: Method, run: Run, options: Options) -> Ending | None:
    """Train as `quickly` does, and by `own` only where that does not apply or finds no plan."""
    problem = run.problem
    if not problem.is_smooth or problem.has_variable_risk:
        return own(run, options)
    ending = quickly(run, options)
    has_failed = run.x is None and ending is not Ending.UNBOUNDED
    # On many scenarios `own` would fail too, and training tries again on few.
    has_many = any(len(chance) > FEW_SCENARIOS for chance in problem.scenarios.chances)
    is_hopeless = has_many and quantile.suits(problem)
    is_worth_it = has_failed and problem.scenarios.budgets.any() and not is_hopeless
    return own(run, options) if is_worth_it else ending
