"""The sequential convex approximation of Hong, Yang and Zhang, started from the CVaR solution.

"Sequential Convex Approximations to Joint Chance Constrained Programs: A Monte Carlo Approach", as
Bai, Sun, Sun and Zheng describe it. With g a scenario's worst excess, the chance constraint is

    h1(x, t) - h2(x) <= risk * t,  where h1 = E[max(g + t, 0)] and h2 = E[max(g, 0)].

Each iteration replaces h2 by its tangent. The level of the tail is -t, and stays a variable.
"""

import numpy as np

from pyomo_chance.core.options import LocalOptions
from pyomo_chance.core.outcome import Ending
from pyomo_chance.core.point import Point
from pyomo_chance.core.run import Run
from pyomo_chance.methods.dca import descend_from_cvar
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Constraints
from pyomo_chance.subproblems.tail import Tail, Tangent


def solve(run: Run, options: LocalOptions) -> Ending | None:
    return descend_from_cvar(run, options, "SCA", _approximation)


def _approximation(problem: Problem, tail: Tail, point: Point) -> Constraints:
    """h1 - risk * t is at most the tangent of h2, which sums the scenarios that fail at `point`."""
    allowances = np.array([chance.allowance for chance in problem.scenarios.chances])
    return tail.at_most(allowances, Tangent.at(problem, point, point.failing))
