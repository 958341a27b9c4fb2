"""The first feasible point of `ccp` and `ccp_bigm`."""

from pyomo_chance.core.point import Point
from pyomo_chance.methods.penalty_dc import lifted
from pyomo_chance.methods.penalty_dc.lifted import Schedule
from pyomo_chance.methods.penalty_dc.method import on_relaxation
from pyomo_chance.search import exchange, growth, rounding, tabu
from pyomo_chance.search.finish import finish
from pyomo_chance.subproblems.selection import Selection, ranked, select, settle
from pyomo_chance.subproblems.subproblem import Subproblem


def quick_answer(subproblem: Subproblem, work: float) -> Selection | None:
    """The start of `ccp` and `ccp_bigm`, without mixed-integer steps. `work` is for the search."""
    run, problem = subproblem.run, subproblem.problem
    if growth.suits(problem) and (found := growth.grow(subproblem)):
        return found
    due = 2 * exchange.WORK

    def checkpoint(point: Point) -> None:
        """In a long run, a time limit should find a point waiting."""
        nonlocal due
        if run.tally.work > due and not problem.program.has_integers:
            if found := select(subproblem, ranked(subproblem, point), point):
                run.record(found.point.x)
            due = 3 * run.tally.work

    with run.phase("penalty"):
        state = on_relaxation(subproblem, Schedule(watch=checkpoint), lifted.iterate)
    if not problem.program.has_integers:
        found = finish(subproblem, state.point, polish=False)
        with run.phase("local search"):
            return found and exchange.improve(subproblem, found, work)
    with run.phase("rounding"):
        rounding.dive(subproblem, state.point, state.penalty)
        if tabu.suits(problem):
            tabu.search(run, problem, state.point.x, work)
        if (run.x is None or not tabu.suits(problem)) and (
            found := settle(subproblem, state.point)
        ):
            rounding.complete(subproblem, found.point.x)
    return None if run.x is None else Selection.at(subproblem, run.x)
