"""Grow a selection from nothing, for integer models with recourse.

Each scenario in a MILP is costly there. Enforcing the scenario at the quantile of the violations,
and never the worst, usually ends after a few of them, and leaves the hardest ones to the risk.
"""

import numpy as np

from pyomo_chance.core.point import Point
from pyomo_chance.problem.problem import Problem
from pyomo_chance.subproblems.selection import Selection, better_than
from pyomo_chance.subproblems.subproblem import Subproblem

_ROUNDS = 30


def suits(problem: Problem) -> bool:
    return problem.program.has_integers and problem.has_recourse


def grow(subproblem: Subproblem) -> Selection | None:
    """A point that beats the run's best, if it finds one."""
    before, subproblem.needed = subproblem.needed, np.zeros_like(subproblem.needed)
    with subproblem.run.phase("growth"):
        found = _grow(subproblem)
    if found is None:
        subproblem.needed = before
    return found


def _grow(subproblem: Subproblem) -> Selection | None:
    run, scenarios = subproblem.run, subproblem.scenarios
    # Once a point is known, noise in the violations makes each attempt another one.
    cutoff, noise = (np.inf, 0.0) if run.x is None else (better_than(run.value), 0.15)
    point = subproblem.at(subproblem.problem.starting_point())
    dropped = np.ones(len(scenarios), dtype=bool)
    for _ in range(_ROUNDS):
        if not isinstance(outcome := subproblem.enforce(dropped, point, cutoff), Point):
            break
        point = outcome
        over = scenarios.spent(point.failing) > scenarios.budgets
        if not over.any():
            run.record(point.x)
            return Selection(point.failing, point)
        blurred = point.worst * run.random.lognormal(0, noise, len(scenarios))
        chosen = scenarios.critical(np.where(point.failing, blurred, -np.inf))[over]
        dropped[chosen] = False
        subproblem.needed[chosen] = subproblem.whole[chosen] * (subproblem.needed.max() + 1)
    return None
