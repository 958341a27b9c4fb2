"""`ccp_penaltydc`: the lifted or the primal penalty DC method, and the shared ending."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from pyomo_chance.methods import exchange, growth, lifted, primal, rounding, tabu
from pyomo_chance.methods.finish import finish
from pyomo_chance.methods.lifted import Schedule, State
from pyomo_chance.methods.options import ABOVE_ONE, POSITIVE, LocalOptions, one_of, option
from pyomo_chance.methods.outcome import Ending
from pyomo_chance.methods.point import Point
from pyomo_chance.methods.run import Run
from pyomo_chance.methods.selection import Selection, prepare, ranked, select, settle
from pyomo_chance.methods.subproblem import Subproblem

Iterate = Callable[[Subproblem, State, Schedule], State]


@dataclass(frozen=True)
class PenaltyOptions(LocalOptions):
    variant: str = option("lifted", one_of("lifted", "primal"), "The paper's Algorithm 2 or 1.")
    first_penalty: float = option(
        1.0, POSITIVE, "Multiplies the starting penalty that the problem suggests."
    )
    growth: float = option(1.5, ABOVE_ONE, "Factor by which the penalty grows.")


def solve(run: Run, options: PenaltyOptions) -> Ending | None:
    subproblem = Subproblem(run, prepare(run))
    problem = subproblem.problem
    schedule = Schedule(options.first_penalty, options.growth, iterations=options.max_iterations)
    iterate = lifted.iterate if options.variant == "lifted" else primal.iterate
    # Integer models take long, so a time limit should find a point waiting.
    if options.polish and growth.suits(problem):
        growth.grow(subproblem)
    with run.phase("penalty"):
        state = _on_relaxation(subproblem, schedule, iterate)
        # With recourse, a violation relaxes all of a scenario's rows, which makes a very weak MILP.
        if problem.program.has_integers and not problem.has_recourse:
            if options.polish:
                rounding.dive(subproblem, state)
            deadline = run.ledger.work + exchange.WORK
            faster = replace(schedule, growth=schedule.growth**3, inner=1, deadline=deadline)
            state = iterate(subproblem, state, faster)
    finish(subproblem, state.point, options.polish)
    return None if state.converged else Ending.ITERATION_LIMIT


def quick_answer(subproblem: Subproblem, work: float) -> Selection | None:
    """The start of `ccp` and `ccp_bigm`, without mixed-integer steps. `work` is for the search."""
    run, problem = subproblem.run, subproblem.problem
    if growth.suits(problem) and (found := growth.grow(subproblem)):
        return found
    due = 2 * exchange.WORK

    def checkpoint(point: Point) -> None:
        """In a long run, a time limit should find a point waiting."""
        nonlocal due
        if run.ledger.work > due and not problem.program.has_integers:
            if found := select(subproblem, ranked(subproblem, point), point):
                run.record(found.point.x)
            due = 3 * run.ledger.work

    with run.phase("penalty"):
        state = _on_relaxation(subproblem, Schedule(watch=checkpoint), lifted.iterate)
    if not problem.program.has_integers:
        found = finish(subproblem, state.point, polish=False)
        with run.phase("local search"):
            return found and exchange.improve(subproblem, found, work)
    with run.phase("rounding"):
        rounding.dive(subproblem, state)
        if tabu.suits(problem):
            tabu.search(run, problem, state.point.x, work)
        if (run.x is None or not tabu.suits(problem)) and (
            found := settle(subproblem, state.point)
        ):
            rounding.complete(subproblem, found.point.x)
    return None if run.x is None else Selection.at(subproblem, run.x)


def _on_relaxation(subproblem: Subproblem, schedule: Schedule, iterate: Iterate) -> State:
    """The whole method on a continuous model. Otherwise it finds the penalty and a good relief."""
    if subproblem.problem.program.has_integers:
        subproblem = Subproblem(subproblem.run, subproblem.problem.relaxed())
    state = lifted.starting_state(subproblem)
    state = replace(state, penalty=schedule.first_penalty * state.penalty)
    return iterate(subproblem, state, schedule)
