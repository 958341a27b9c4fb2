"""Proven lower bounds that need no branching on scenarios, in the unit of the problem."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_chance.algebra.arrays import Array, smallest
from pyomo_chance.core.budget import WORK
from pyomo_chance.core.point import Point
from pyomo_chance.core.run import Run
from pyomo_chance.engines.solution import Limits
from pyomo_chance.formulations.box import loosened
from pyomo_chance.problem.convexity import is_convex
from pyomo_chance.problem.problem import Problem
from pyomo_chance.recourse.checker import lp_work
from pyomo_chance.recourse.parts import in_columns, program_in
from pyomo_chance.recourse.selected import MASTER_TIME_SHARE
from pyomo_chance.subproblems.subproblem import Subproblem

# The most scenarios that are solved alone, which keeps the bound near a second of work.
_MOST_SOLVES = 200
# The same where Ipopt solves each.
_MOST_NONLINEAR_SOLVES = 50
# A scenario with recourse is solved from scratch, and all of them get about this much work.
_RECOURSE_WORK = 4 * WORK
# The hardest scenarios at a point need not have the highest optima, so this many times as many are
# solved as the risk allows to fail.
_SURPLUS = 1.5
# The branch and bound without scenarios gets this many nodes, since a bound can creep up for ever.
_INTEGER_NODES = 200
# It ends once the second half of its reports has brought only this share of its gain.
_LEVEL_SHARE = 0.1
# The first rounds of cuts at its root are too uneven to be judged.
_FEWEST_REPORTS = 10
# Beyond this size a function that falls without end, such as -log(x), looks flat to Ipopt.
_FAR_OUT = 1e5


def relaxation_bound(run: Run, problem: Problem, x: Array) -> float:
    """The optimum without scenarios and without integrality, solved from `x`."""
    problem = problem.relaxed()
    return _solver(run, problem, x)(-1) if is_convex(problem) else -np.inf


def integer_bound(run: Run, problem: Problem) -> float:
    """The bound of a short branch and bound on a linear problem without its scenarios."""
    if not problem.program.is_linear:
        return -np.inf
    bounds: list[float] = []

    def has_levelled_off(bound: float, work: float) -> bool:
        if np.isfinite(bound):
            bounds.append(bound)
        if len(bounds) < _FEWEST_REPORTS:
            return False
        recent_gain = bounds[-1] - bounds[len(bounds) // 2]
        return bool(recent_gain <= _LEVEL_SHARE * (bounds[-1] - bounds[0]))

    seconds = MASTER_TIME_SHARE * run.clock.remaining
    limits = Limits(nodes=_INTEGER_NODES, seconds=seconds, watch=has_levelled_off)
    bound = run.engine().solve(problem.program, limits).bound
    return -loosened(-bound) if np.isfinite(bound) else -np.inf


def quantile_bound(run: Run, problem: Problem, x: Array, hardness: Array | None = None) -> float:
    """The quantile of the optima with one scenario enforced at a time, and without integrality.

    Of any scenarios that cannot all be dropped, one holds, so the least of their optima is a bound.
    Only those with the largest `hardness` are solved; by default those that are worst at `x`.
    """
    problem, scenarios = problem.relaxed(), problem.scenarios
    if not is_convex(problem):
        return -np.inf
    hardness = scenarios.worst(scenarios.excess(x)) if hardness is None else hardness
    least, left = _solver(run, problem, x), _affordable_solves(problem)
    optima = np.full(len(scenarios), -np.inf)
    for chance in scenarios.chances:
        count = min(int(_SURPLUS * chance.budget) + 2, len(chance), left)
        chosen = chance.first + smallest(-hardness[chance.span], count)
        if scenarios.weights[chosen].sum() > chance.budget:
            optima[chosen], left = [least(scenario) for scenario in chosen], left - count
    critical = scenarios.critical(optima)
    return float(optima[critical[critical >= 0]].max(initial=-np.inf))


def _affordable_solves(problem: Problem) -> int:
    """How many scenarios may be solved alone."""
    most = _MOST_SOLVES if problem.is_convex_quadratic else _MOST_NONLINEAR_SOLVES
    if not problem.has_recourse:
        return most
    scenarios, deterministic = problem.scenarios, problem.program.constraints
    entries = scenarios.bodies.entries / len(scenarios) + deterministic.functions.entries
    rows = len(scenarios.body) / len(scenarios) + len(deterministic)
    # From scratch, the simplex method takes about one pivot for each row.
    return min(most, int(_RECOURSE_WORK / lp_work(entries, pivots=rows)))


def _solver(run: Run, problem: Problem, x: Array) -> Callable[[int], float]:
    """A function that bounds the objective with only one scenario enforced; for -1, with none."""
    if problem.has_recourse:
        return lambda enforced: _with_own_recourse(run, problem, x, enforced)
    subproblem = Subproblem(run, problem)
    start = subproblem.at(x)

    def least(enforced: int) -> float:
        point = subproblem.enforce(np.arange(len(problem.scenarios)) != enforced, start)
        if not isinstance(point, Point) or not point.converged:
            return -np.inf
        return _trusted(problem, point.x, point.objective)

    return least


def _with_own_recourse(run: Run, problem: Problem, x: Array, enforced: int) -> float:
    """Solve with one scenario enforced, and without the recourse variables of all others."""
    rows = problem.enforced(np.flatnonzero(problem.scenarios.scenario == enforced))
    columns = np.flatnonzero((problem.owner < 0) | (problem.owner == enforced))
    program = program_in(problem.program, columns).started_at(x[columns])
    program = program.with_constraints(replace(rows, functions=in_columns(rows.functions, columns)))
    solution = run.engine().solve(program)
    if solution.x is None or not solution.solved:
        return -np.inf
    return _trusted(problem, solution.x, program.objective.value(solution.x))


def _trusted(problem: Problem, x: Array, objective: float) -> float:
    """The bound that an engine's optimum at `x` proves, allowing for its tolerance."""
    if not problem.is_convex_quadratic and abs(x).max(initial=0.0) > _FAR_OUT:
        return -np.inf
    return -loosened(-objective)
