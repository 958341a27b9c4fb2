"""A point, with what the methods want to know about the scenarios there."""

from dataclasses import dataclass

import numpy as np

from pyomo_chance.problem.arrays import Array
from pyomo_chance.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class Point:
    """`excess` has an entry for each row; `worst`, `failing` and `price` for each scenario.

    `price` is the sum of a scenario's multipliers, and `exact` says that an engine converged here.
    """

    x: Array
    objective: float
    excess: Array
    worst: Array
    failing: Array
    price: Array
    exact: bool = False

    @staticmethod
    def at(problem: Problem, x: Array) -> "Point":
        scenarios = problem.scenarios
        excess, objective = scenarios.excess(x), problem.program.objective.value(x)
        return Point(
            x,
            objective,
            excess,
            scenarios.worst(excess),
            scenarios.failing(excess),
            np.zeros(len(scenarios)),
        )

    @property
    def binding(self) -> Array:
        return self.price > max(1e-6 * self.price.max(initial=0.0), 1e-8)

    def penalised(self, weights: Array) -> float:
        counted = (weights > 0) & self.failing
        return self.objective + float(weights[counted] @ self.worst[counted])
