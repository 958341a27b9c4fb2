"""Proven lower bounds that need no branching."""

from dataclasses import replace

import numpy as np

from pyomo_chance.algebra.arrays import Array, smallest
from pyomo_chance.core.point import Point
from pyomo_chance.core.run import Run
from pyomo_chance.formulations.big_m import BUDGET, derive_big_m
from pyomo_chance.formulations.formulation import formulate
from pyomo_chance.problem.convexity import is_convex
from pyomo_chance.problem.errors import NoBigM
from pyomo_chance.problem.problem import Problem
from pyomo_chance.subproblems.subproblem import Subproblem

_MOST_SOLVES = 200
_MOST_ENTRIES = 500_000


def quantile_bound(run: Run, problem: Problem, x: Array) -> float:
    """Among scenarios that cannot all be dropped, one holds, and it alone bounds the objective.

    The scenarios that are worst at `x` serve. Where they are too many, none is enforced.
    """
    problem = problem.relaxed()
    if not is_convex(problem):
        return -np.inf
    subproblem, scenarios = Subproblem(run, problem), problem.scenarios
    start = subproblem.at(x)

    def least(enforced: int) -> float:
        dropped = np.arange(len(scenarios)) != enforced
        if problem.has_recourse:
            # Or the recourse of all the others would be solved for, too.
            own = replace(problem, scenarios=scenarios.keep(scenarios.scenario == enforced))
            point = Subproblem(run, own).enforce(dropped, Point.at(own, x))
        else:
            point = subproblem.enforce(dropped, start)
        if not isinstance(point, Point) or not point.converged:
            return -np.inf
        # Far out, a function that falls without end, such as -log(x), looks flat to Ipopt.
        if not problem.is_convex_quadratic and abs(point.x).max(initial=0.0) > 1e5:
            return -np.inf
        return point.objective - 1e-7 * (1 + abs(point.objective))

    bound, left = least(-1), _MOST_SOLVES // (1 if problem.is_convex_quadratic else 4)
    for chance in scenarios.chances:
        count = min(int(1.5 * chance.budget) + 2, len(chance), left)
        chosen = chance.first + smallest(-start.worst[chance.span], count)
        if scenarios.weights[chosen].sum() > chance.budget:
            values, left = np.array([least(scenario) for scenario in chosen]), left - count
            order = np.argsort(-values)
            place = (np.cumsum(scenarios.weights[chosen[order]]) > chance.budget).argmax()
            bound = max(bound, values[order[place]])
    return bound


def relaxation_bound(run: Run, problem: Problem, x: Array) -> float:
    """The tightened mixed-integer program, with its binaries relaxed."""
    if (
        not problem.is_convex_quadratic
        or problem.has_recourse
        or problem.scenarios.bodies.entries > _MOST_ENTRIES
    ):
        return -np.inf
    try:
        bounded = derive_big_m(problem, run.engine(), run.clock.check, x, budget=BUDGET / 5)
    except NoBigM:
        return -np.inf
    solution = run.engine().solve(formulate(bounded).program.relaxed())
    return solution.bound - 1e-9 if solution.solved else -np.inf
