"""For the tabu search: risks that are variables, each set to what its failing scenarios cost."""

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.risk_levels import risk_columns, sizes

# The count of failures is smoothed over this share of the scenarios' standard deviation.
_BANDWIDTH = 0.5


def priced_risks(problem: Problem) -> Array:
    """The risk variables that only cost, as a mask. Their best value follows from the others."""
    objective, columns = problem.program.objective, risk_columns(problem)
    priced = np.isin(np.arange(len(problem.variables)), columns) & (objective.cost >= 0)
    for functions in (problem.program.constraints.functions, problem.scenarios.bodies):
        priced[functions.support.indices] = False
    if objective.hessian is not None:
        priced[objective.hessian.indices] = False
    return priced & ~problem.variables.integer


class Risks:
    """The cost of the risk variables at a point, and a smooth estimate of how moves change it."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._columns = problem, risk_columns(problem)
        self.mask = np.isin(np.arange(len(problem.variables)), self._columns)
        cost = np.where(self._columns >= 0, problem.program.objective.cost[self._columns], 0.0)
        self._prices = (cost / sizes(problem))[problem.scenarios.chance] * problem.scenarios.weights

    def paid(self, x: Array, excess: Array) -> Array:
        """`x` with each risk at the share of its scenarios that fail at this `excess`."""
        scenarios, free = self._problem.scenarios, self._columns >= 0
        shares = 1 - scenarios.spent(scenarios.worst(excess) <= 0) / sizes(self._problem)
        x = np.where(self.mask, self._problem.variables.lower, x)
        np.maximum.at(x, self._columns[free], shares[free])
        return x

    def row_prices(self, excess: Array) -> Array:
        """The derivative of the smoothed cost by each scenario row."""
        scenarios = self._problem.scenarios
        worst = scenarios.worst(excess)
        rows = scenarios.worst_rows(excess, worst, scenarios.has_rows)
        width = _BANDWIDTH * float(np.std(excess[rows]) if len(rows) else 0.0) or 1.0
        prices = np.zeros(len(excess))
        density = np.exp(-abs(excess[rows]) / width) / (2 * width)
        prices[rows] = density * self._prices[scenarios.scenario[rows]]
        return prices
