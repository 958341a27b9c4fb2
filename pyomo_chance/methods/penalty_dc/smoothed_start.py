"""Start the penalty method from the optimum of the smoothed quantiles, where that does better."""

import numpy as np

from pyomo_chance.methods.penalty_dc.schedule import State
from pyomo_chance.methods.quantile import method as quantile
from pyomo_chance.problem.problem import Problem
from pyomo_chance.subproblems.penalties import multiplier_sums
from pyomo_chance.subproblems.selection import grain
from pyomo_chance.subproblems.subproblem import Subproblem

# With fewer failing scenarios for each constraint, the method's own start is as quick.
_LEAST_FAILURES = 100
# With nonlinear rows each of its steps takes Ipopt, so smoothing pays from this many on.
_LEAST_FAILURES_IF_NONLINEAR = 20
# With more variables for each failing scenario, the quantile's curvature is mostly unknown.
_VARIABLES_PER_FAILURE = 4
# At the first penalty, this share of the scenarios that may fail is up for exchange.
_CONTESTED = 0.3


def smoothed_state(subproblem: Subproblem, factor: float) -> State | None:
    """The smoothed optimum with its selection, and `factor` times a penalty that keeps x near it.

    None where smoothing has too little to go by, or finds no feasible point. The state is
    `finished` where single scenarios are worth too little to go on.
    """
    run, scenarios = subproblem.run, subproblem.scenarios
    if not len(scenarios.body) or not _has_smooth_tail(run.problem):
        return None
    smoothed = quantile.smoothed_optimum(run, quantile.QuantileOptions())
    found = None if smoothed is None else quantile.exact_point(subproblem, smoothed)
    if smoothed is None or found is None or smoothed.is_tied:
        return None
    contested = np.maximum(_CONTESTED * scenarios.budgets, 1.0)
    penalty = factor * multiplier_sums(subproblem.problem, found.point) / contested
    return State(found.point, penalty, 1.0 * smoothed.dropped, finished=grain(scenarios) < 1)


def _has_smooth_tail(problem: Problem) -> bool:
    """Whether enough scenarios may fail to show the slope and the curvature of the quantiles."""
    scenarios = problem.scenarios
    if not quantile.suits(problem) or not scenarios.has_rows.all():
        return False
    count = len(scenarios.chances)
    least = _LEAST_FAILURES_IF_NONLINEAR if scenarios.bodies.nonlinear else _LEAST_FAILURES
    # Each row of a joint constraint must be the worst in some scenario of the window.
    rows = count * len(scenarios.body) / len(scenarios)
    needed = max(count * least, rows + len(problem.variables) / _VARIABLES_PER_FAILURE)
    return bool(scenarios.budgets.sum() >= needed)
