"""The first plans of a mixed-integer model: from safety margins, or by rounding the relaxation."""

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.core.budget import WORK
from pyomo_chance.core.point import Point
from pyomo_chance.problem.problem import Problem
from pyomo_chance.search import rounding, tabu
from pyomo_chance.search.descent import local_optimum
from pyomo_chance.search.margins import Margins, has_margins
from pyomo_chance.subproblems.selection import Selection, better_than
from pyomo_chance.subproblems.subproblem import Subproblem

# The margins are given up after this many solutions in a row that lead to no better plan.
_IDLE_ROUNDS = 4
# Or, once there is a plan, after this much work. The first plans are too safe, so it covers a few.
_MARGIN_WORK = 3 * WORK
# The repair of each of their solutions gets this share of the tabu search's work.
_REPAIR_SHARE = 0.1


def by_margins(subproblem: Subproblem, work: float) -> Selection | None:
    """Offer plans from the model with margins, and spend `work` on the tabu search from them.

    Returns the best plan, or None if the caller should go on to the relaxation. Margins cannot see
    how continuous variables in the scenario rows spread the risk, so such models go on. Nonlinear
    ones do at once, since their branch and bound is slow.
    """
    run, problem = subproblem.run, subproblem.problem
    is_milp = problem.program.has_integers and problem.is_linear
    if not is_milp or not len(problem.scenarios.body) or not has_margins(run.problem):
        return None
    _move_margins(subproblem, work)
    if run.x is None:
        return None
    is_final = search_by_counting(subproblem, run.x, work) or not has_continuous_rows(problem)
    return Selection.at(subproblem, run.x) if is_final else None


def by_rounding(
    subproblem: Subproblem, relaxed: Point, penalty: Array, work: float
) -> Selection | None:
    """Find plans from the point and the penalty at which the method ended on the relaxation."""
    run, problem = subproblem.run, subproblem.problem
    found = without_scenarios(subproblem, relaxed)
    if found is not None:
        return found
    with run.phase("rounding"):
        rounding.dive(subproblem, relaxed, penalty)
    if run.x is None and not problem.is_linear and has_margins(run.problem):
        _move_margins(subproblem, work)
    if not search_by_counting(subproblem, relaxed.x, work) or run.x is None:
        with run.phase("selection"):
            found = local_optimum(subproblem, relaxed)
            if found is not None:
                rounding.complete(subproblem, found.point.x)
    return None if run.x is None else Selection.at(subproblem, run.x)


def without_scenarios(subproblem: Subproblem, relaxed: Point) -> Selection | None:
    """The optimum of an integer model whose scenarios do not matter; None if they do.

    It is worth a MILP only where no scenario matters at `relaxed`, the relaxation's solution.
    """
    if (relaxed.binding | relaxed.failing).any():
        return None
    run, scenarios = subproblem.run, subproblem.scenarios
    point = subproblem.enforce(np.ones(len(scenarios), dtype=bool), subproblem.at(relaxed.x))
    if not isinstance(point, Point) or not scenarios.affordable(point.failing):
        return None
    run.record(point.x)
    run.offer(point.x, locally_optimal=point.converged)
    return Selection(point.failing, point) if point.converged and run.x is not None else None


def _move_margins(subproblem: Subproblem, work: float) -> None:
    """Solve with one set of margins after another, and repair each solution, while that gains."""
    run, idle, budget = subproblem.run, 0, subproblem.run.budget(_MARGIN_WORK)
    with run.phase("margins"):
        for x in Margins(run, subproblem.problem).plans():
            target = np.inf if run.x is None else better_than(run.value)
            run.record(x)
            repair(subproblem, x, _REPAIR_SHARE * work)
            idle = 0 if run.value < target else idle + 1
            if idle == _IDLE_ROUNDS or (budget.exhausted and run.x is not None):
                return


def repair(subproblem: Subproblem, x: Array, work: float) -> None:
    """Search briefly for plans near `x`, which may itself fail too many scenarios."""
    if not search_by_counting(subproblem, x, work) and has_continuous_rows(subproblem.problem):
        rounding.complete(subproblem, x)


def search_by_counting(subproblem: Subproblem, guess: Array, work: float) -> bool:
    """Run the tabu search if it suits the model, and say whether it does."""
    if not tabu.suits(subproblem.problem):
        return False
    with subproblem.run.phase("local search"):
        tabu.search(subproblem.run, subproblem.problem, guess, work)
    return True


def has_continuous_rows(problem: Problem) -> bool:
    """Whether a continuous variable that is not fixed appears in a scenario row."""
    variables = problem.variables
    is_free = ~variables.integer & (variables.lower < variables.upper)
    return bool(is_free[problem.scenarios.bodies.support.indices].any())
