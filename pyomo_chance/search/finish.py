"""How every local method ends: the solve on its selection, then the local search if wanted."""

from functools import partial

from pyomo_chance.core.options import LocalOptions
from pyomo_chance.core.outcome import Ending
from pyomo_chance.core.point import Point
from pyomo_chance.core.run import Method, Run
from pyomo_chance.search import exchange, growth, rounding, tabu
from pyomo_chance.subproblems.selection import Selection, better_than, prepare, settle
from pyomo_chance.subproblems.subproblem import Subproblem


def finish(subproblem: Subproblem, point: Point, polish: bool) -> Selection | None:
    run, problem = subproblem.run, subproblem.problem
    if polish and (tabu.suits(problem) or growth.suits(problem)):
        # These searches cost less than one MILP, so they go first and only their best gets one.
        with run.phase("local search"):
            if tabu.suits(problem):
                tabu.search(run, problem, point.x, exchange.WORK)
            else:
                growth.grow(subproblem)
        if run.x is not None:
            point, polish = subproblem.at(run.x), False
    with run.phase("selection"):
        found = _caught_up(subproblem, settle(subproblem, point))
        if found is not None:
            run.record(found.point.x)
    if found is None or not polish:
        return found
    with run.phase("local search"):
        if problem.program.has_integers:
            rounding.complete(subproblem, found.point.x)
            found = _caught_up(subproblem, found) or found
        return exchange.improve(subproblem, found)


def finishing_in_time(method: Method) -> Method:
    """Stop `method` short of the time limit, and finish from its latest iterate.

    Most methods near the boundary from outside, so none of their iterates is an answer yet.
    """
    # Unlike a closure, this can be sent to another process.
    return partial(_finish_in_time, method)


def _finish_in_time(method: Method, run: Run, options: LocalOptions) -> Ending | None:
    if not run.problem.is_smooth:
        return method(run, options)
    with run.clock.allowing(0.85 * run.clock.remaining):
        ending = method(run, options)
        if ending in (Ending.INFEASIBLE, Ending.UNBOUNDED) or not run.clock.expired:
            return ending
    if run.latest is not None:
        subproblem = Subproblem(run, prepare(run))
        finish(subproblem, subproblem.at(run.latest), options.polish)
    return Ending.TIME_LIMIT


def _caught_up(subproblem: Subproblem, found: Selection | None) -> Selection | None:
    """`found`, or the local optimum at the run's best point if that is better."""
    run = subproblem.run
    if run.x is not None and (found is None or run.value < better_than(found.point.objective)):
        return settle(subproblem, subproblem.at(run.x)) or found
    return found
