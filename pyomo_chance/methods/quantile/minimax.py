"""The step of the trust-region method: the minimum of the penalty function on the model.

The paper's program has a variable for each scenario's maximum. This one has a variable for each
piece of the model, bounded by cutting planes that are added in rounds. The model's curvature
around the last solution makes each round a Newton step, so two or three rounds usually suffice.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyomo_chance.algebra.arrays import Array, Sparse, unit_rows, widened
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.engines.engine import Engine
from pyomo_chance.methods.quantile.model import QuantileModel
from pyomo_chance.problem.program import Constraints, Program, Variables
from pyomo_chance.subproblems.penalties import PENALTY_CORRECTION, PENALTY_MARGIN

# The rounds end once the tangents' error is below this share of the gain that they promise.
_TANGENT_ERROR = 0.25
# Tangents close in slowly on a sharp kink, where a smaller trust region is the cheaper remedy.
_MOST_ROUNDS = 8
# The metric is built anew once a multiplier has changed by this share.
_STALE_METRIC = 0.25


@dataclass(frozen=True, eq=False)
class Prices:
    """What a unit of each chance constraint's quantile is worth.

    Attributes:
        multipliers: The latest estimates.
        penalties: The weights in the paper's penalty function (5.3), by which steps are judged.
        ceilings: The prices at which a step may leave a modelled quantile above zero.
    """

    multipliers: Array
    penalties: Array
    ceilings: Array

    @property
    def at_ceiling(self) -> Array:
        """The quantiles whose multiplier has reached its ceiling, as a mask."""
        return np.isclose(self.multipliers, self.ceilings, rtol=1e-2, atol=0.0)

    def merit(self, objective: float, quantiles: Array) -> float:
        """The exact penalty function."""
        return objective + float(self.penalties @ np.maximum(quantiles, 0))

    def updated(self, multipliers: Array) -> "Prices":
        """With new multipliers. A penalty falls gradually, so that no constraint is forgotten."""
        wanted = np.maximum(PENALTY_MARGIN * multipliers, self.penalties / PENALTY_CORRECTION)
        return Prices(multipliers, np.minimum(wanted, self.ceilings), self.ceilings)


@dataclass(frozen=True, eq=False)
class Step:
    """A new point, the model's `quantiles` there, and the fall in merit that they predict."""

    x: Array
    quantiles: Array
    gain: float
    prices: Prices


def minimax_step(
    engine: Engine,
    program: Program,
    model: QuantileModel,
    reach: Array,
    prices: Prices,
    negligible: float,
) -> Step | None:
    """The step that moves no variable by more than its `reach`; None if the engine fails.

    A gain below `negligible` is not worth another round.
    """
    x, count, objective = model.x, len(model.quantiles), program.objective.value
    master, before = _master(program, model, reach, prices.ceilings), prices
    width, first_sum = len(master.variables), len(program.constraints)
    pieces = unit_rows(np.arange(width - len(model.owner), width), width)
    centre, (rises, gradients) = x, model.at(0 * x)
    weighted, metric = prices.multipliers, model.metric(prices.multipliers)
    tried = []
    for _ in range(_MOST_ROUNDS):
        tangents = Functions(widened(gradients, width) - pieces)
        master = master.with_constraints(Constraints.at_most(tangents, gradients @ centre - rises))
        if not np.allclose(prices.multipliers, weighted, _STALE_METRIC, 0.0):
            weighted, metric = prices.multipliers, model.metric(prices.multipliers)
        solution = engine.solve(_with_metric(master, metric, centre))
        if solution.x is None or solution.multipliers is None:
            break
        prices = before.updated(np.maximum(solution.multipliers[first_sum:][:count], 0.0))
        centre = program.variables.snapped(solution.x[: len(x)])
        rises, gradients = model.at(centre - x)
        value, quantiles = objective(centre), model.after(rises)
        tried.append((centre, value, quantiles))
        promised = prices.merit(value, model.after(pieces @ solution.x))
        gain = prices.merit(objective(x), model.quantiles) - promised
        error = prices.merit(value, quantiles) - promised
        if error <= _TANGENT_ERROR * gain or max(error, abs(gain)) <= negligible:
            break
    if not tried:
        return None
    best, value, quantiles = min(tried, key=lambda entry: prices.merit(*entry[1:]))
    gain = prices.merit(objective(x), model.quantiles) - prices.merit(value, quantiles)
    return Step(best, quantiles, gain, prices)


def _master(program: Program, model: QuantileModel, reach: Array, ceilings: Array) -> Program:
    """The program in the trust region, with a row for each quantile and no tangents yet.

    Its further variables are each window's mean change, each quantile's slack, and the pieces.
    """
    variables, x, count = program.variables, model.x, len(ceilings)
    lower, upper = np.maximum(variables.lower, x - reach), np.minimum(variables.upper, x + reach)
    master = replace(program, variables=Variables.of(len(x), lower, upper))
    master = master.with_variables(Variables.of(count, -np.inf))
    master = master.with_variables(Variables.of(count), ceilings)
    master = master.with_variables(Variables.of(len(model.owner), -np.inf))
    owner = np.concatenate([np.full(len(x) + count, -1), np.arange(count), model.owner])
    signs = np.repeat([-1.0, 1.0], [len(x) + 2 * count, len(model.owner)])
    sums = Functions(sp.csr_array(unit_rows(owner, count, signs).T))
    return master.with_constraints(Constraints.at_most(sums, -model.quantiles))


def _with_metric(program: Program, metric: Sparse, centre: Array) -> Program:
    """Add half the squared distance from `centre`, in the metric, to the objective."""
    objective, width = program.objective, len(program.variables)
    metric.resize((width, width))
    start = np.append(centre, np.zeros(width - len(centre)))
    hessian = metric if objective.hessian is None else metric + objective.hessian
    objective = replace(objective, cost=objective.cost - metric @ start, hessian=hessian)
    return replace(program, objective=objective).started_at(start)
