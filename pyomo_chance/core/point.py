"""A point, with what the methods want to know about the scenarios there."""

from dataclasses import dataclass

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.problem.problem import Problem

# An interior point method leaves multipliers below this on rows that do not bind.
NEGLIGIBLE_PRICE = 1e-8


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
    def at(problem: Problem, x: Array, excess: Array | None = None) -> "Point":
        scenarios, objective = problem.scenarios, problem.program.objective.value(x)
        excess = scenarios.excess(x) if excess is None else excess
        return Point(
            x,
            objective,
            excess,
            scenarios.worst(excess),
            scenarios.failing(excess),
            np.zeros(len(scenarios)),
        )

    def towards(self, other: "Point", step: float, problem: Problem) -> "Point":
        """A point on the line to `other`. Linear rows need no new evaluation there."""
        x, linear = self.x + step * (other.x - self.x), not problem.scenarios.bodies.nonlinear
        excess = self.excess + step * (other.excess - self.excess) if linear else None
        return Point.at(problem, x, excess)

    @property
    def binding(self) -> Array:
        return self.price > max(1e-6 * self.price.max(initial=0.0), NEGLIGIBLE_PRICE)

    def penalised(self, weights: Array) -> float:
        counted = (weights > 0) & self.failing
        return self.objective + float(weights[counted] @ self.worst[counted])
