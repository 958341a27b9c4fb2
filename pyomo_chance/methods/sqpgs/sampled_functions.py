"""The objective and the constraints as `ccp_sqpgs` sees them: values, and sampled gradients."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.problem.problem import Problem
from pyomo_chance.subproblems.linearised import finite


@dataclass(frozen=True, eq=False)
class _Rough:
    """A nonsmooth function: its number, its variables, and its value and gradient."""

    number: int
    support: Array
    evaluate: Callable[[Array], tuple[float, Array]]


@dataclass(frozen=True, eq=False)
class Gradients:
    """Each row of `slopes` is a gradient of the function `number`, with its value there."""

    number: Array
    values: Array
    slopes: Array


class SampledFunctions:
    """Function 0 is the objective. The ordinary rows follow, and then the chances' quantiles."""

    def __init__(self, problem: Problem) -> None:
        self._problem, objective = problem, problem.program.objective
        self._rows = problem.program.constraints.one_sided()
        scenarios, functions = problem.scenarios, self._rows.functions
        self._chances = np.flatnonzero(
            scenarios.spent(scenarios.has_rows) > scenarios.budgets
        ).tolist()
        self._rough = []
        if objective.curved and not objective.curved.smooth[0]:
            support = objective.curved.support.indices
            self._rough.append(
                _Rough(0, support, lambda x: (objective.value(x), objective.gradient(x)))
            )
        for row in np.flatnonzero(~functions.smooth).tolist():
            own = functions.take(np.array([row]))
            self._rough.append(
                _Rough(1 + row, own.support.indices, partial(_row, own, self._rows.upper[row]))
            )
        for place, number in enumerate(self._chances, 1 + len(functions)):
            own = scenarios.functions(
                np.flatnonzero(scenarios.chance[scenarios.scenario] == number)
            )
            self._rough.append(
                _Rough(place, np.unique(own.support.indices), partial(self._quantile, number))
            )

    def values(self, x: Array) -> Array:
        scenarios = self._problem.scenarios
        worst = scenarios.worst(scenarios.excess(x))
        ordinary = self._rows.functions.values(x) - self._rows.upper
        quantiles = worst[scenarios.critical(worst)[self._chances]]
        return np.concatenate([[self._problem.program.objective.value(x)], ordinary, quantiles])

    def gradients(self, x: Array, radius: float, random: np.random.Generator) -> Gradients:
        """Every gradient at `x`, and for each nonsmooth function its own samples around `x`."""
        values = self.values(x)
        slopes = [
            self._problem.program.objective.gradient(x),
            *self._rows.functions.jacobian(x).toarray(),
        ]
        slopes += [self._quantile(number, x)[1] for number in self._chances]
        rows = [
            (number, value, finite(slope))
            for number, (value, slope) in enumerate(zip(values, slopes))
        ]
        for rough in self._rough if radius else ():
            for point in _ball(x, rough.support, radius, random):
                value, slope = rough.evaluate(point)
                if np.isfinite(value) and np.isfinite(slope).all():
                    rows.append((rough.number, value, slope))
        return Gradients(*map(np.array, zip(*rows)))

    def _quantile(self, number: int, x: Array) -> tuple[float, Array]:
        scenarios = self._problem.scenarios
        excess = scenarios.excess(x)
        first, last = scenarios.starts[scenarios.critical(scenarios.worst(excess))[number] :][:2]
        row = first + excess[first:last].argmax()
        return excess[row], scenarios.bodies.row_gradient(x, scenarios.body[row])


def _row(function: Functions, limit: float, x: Array) -> tuple[float, Array]:
    return function.values(x)[0] - limit, function.row_gradient(x, 0)


def _ball(x: Array, support: Array, radius: float, random: np.random.Generator) -> Iterator[Array]:
    """Twice as many uniform points as the function has variables."""
    size = len(support)
    for direction in random.standard_normal((2 * size, size)):
        point = x.copy()
        point[support] += direction * (
            radius * random.random() ** (1 / size) / np.linalg.norm(direction)
        )
        yield point
