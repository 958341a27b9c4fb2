"""How every local method ends: the solve on its selection, then the local search if wanted."""

from functools import partial

from pyomo_chance.core.budget import WORK, share_of_time
from pyomo_chance.core.options import LocalOptions
from pyomo_chance.core.outcome import Ending
from pyomo_chance.core.point import Point
from pyomo_chance.core.run import Method, Run
from pyomo_chance.engines.solution import Limits, Status
from pyomo_chance.formulations.counted import Counted, with_small_ranges
from pyomo_chance.problem.problem import Problem
from pyomo_chance.search import exchange, integer_start, rounding
from pyomo_chance.search.descent import caught_up, local_optimum
from pyomo_chance.subproblems.selection import Selection
from pyomo_chance.subproblems.starts import presolved
from pyomo_chance.subproblems.subproblem import Subproblem

# A method's share of a time limit. The rest is for turning its latest iterate into an answer.
_OWN_SHARE = 0.85
# A tree finds little before it has its first cuts, so it gets this many times a search's work.
_TREE_FACTOR = 2


def finish(
    subproblem: Subproblem, point: Point, polish: bool, work: float = WORK
) -> Selection | None:
    """Turn a method's last iterate into a local optimum, and with `polish` spend `work` on it."""
    run, scenarios = subproblem.run, subproblem.scenarios
    polish = polish and bool(len(scenarios.body))
    if polish:
        is_searched = integer_start.search_by_counting(subproblem, point.x, work)
        if (branch_briefly(run, subproblem.problem, work) or is_searched) and run.x is not None:
            point, polish = subproblem.at(run.x), False
    with run.phase("selection"):
        found = caught_up(subproblem, local_optimum(subproblem, point))
        if found is not None:
            run.record(found.point.x)
    if found is None or not polish:
        return found
    with run.phase("local search"):
        if subproblem.problem.program.has_integers:
            rounding.complete(subproblem, found.point.x)
            found = caught_up(subproblem, found)
        assert found is not None
        return exchange.improve(subproblem, found, work)


def branch_briefly(run: Run, problem: Problem, work: float) -> bool:
    """Look for plans with a short branch and cut on the decisions alone, where that applies.

    Returns True if its tree was searched to the end.
    """
    narrowed = with_small_ranges(problem)
    if narrowed is None:
        return False
    with run.phase("local search"):
        # It leaves time for the solve on the selection, which may have to find the first plan.
        seconds = run.clock.remaining / 2
        limits = Limits(seconds=seconds, watch=lambda _, used: used > _TREE_FACTOR * work)
        return Counted(run, narrowed).solve(limits).status is Status.OPTIMAL


def finishing_in_time(method: Method) -> Method:
    """Stop `method` short of the time limit, and finish from its latest iterate.

    Most methods approach the feasible set from outside, so their iterates are no answers yet.
    """
    # Unlike a closure, this can be sent to another process.
    return partial(_finish_in_time, method)


def _finish_in_time(method: Method, run: Run, options: LocalOptions) -> Ending | None:
    if not run.problem.is_smooth or run.problem.has_variable_risk:
        return method(run, options)
    with share_of_time(run.clock, _OWN_SHARE):
        ending = method(run, options)
        if ending in (Ending.INFEASIBLE, Ending.UNBOUNDED) or not run.clock.expired:
            return ending
    if run.latest is not None:
        subproblem = Subproblem(run, presolved(run))
        finish(subproblem, subproblem.at(run.latest), options.polish)
    return Ending.TIME_LIMIT
