"""`ccp_penaltydc`: the lifted or the primal penalty DC method, and the shared ending."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from pyomo_chance.methods import lifted, primal, rounding, tabu
from pyomo_chance.methods.exchange import WORK, improve
from pyomo_chance.methods.finish import finish
from pyomo_chance.methods.lifted import Schedule, State
from pyomo_chance.methods.options import ABOVE_ONE, POSITIVE, LocalOptions, one_of, option
from pyomo_chance.methods.outcome import Ending
from pyomo_chance.methods.run import Run
from pyomo_chance.methods.selection import Selection, prepare, settle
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
    schedule = Schedule(options.first_penalty, options.growth, iterations=options.max_iterations)
    iterate = lifted.iterate if options.variant == "lifted" else primal.iterate
    with run.phase("penalty"):
        state = on_relaxation(subproblem, schedule, iterate)
        if subproblem.problem.program.has_integers:
            state = with_integers(subproblem, state, schedule, iterate)
    finish(subproblem, state.point, options.polish)
    return None if state.converged else Ending.ITERATION_LIMIT


def on_relaxation(
    subproblem: Subproblem, schedule: Schedule, iterate: Iterate = lifted.iterate
) -> State:
    """The whole method on a continuous model. Otherwise it finds the penalty and a good relief."""
    if subproblem.problem.program.has_integers:
        subproblem = Subproblem(subproblem.run, subproblem.problem.relaxed())
    state = lifted.starting_state(subproblem)
    state = replace(state, penalty=schedule.first_penalty * state.penalty)
    return iterate(subproblem, state, schedule)


def with_integers(
    subproblem: Subproblem, relaxed: State, schedule: Schedule, iterate: Iterate
) -> State:
    """A rounded point, so that a time limit finds one, and then steps that are mixed-integer."""
    rounding.dive(subproblem, relaxed)
    if subproblem.problem.has_recourse:
        # A violation relaxes all of a scenario's rows at once, which makes a very weak MILP.
        return relaxed
    deadline = subproblem.run.ledger.work + WORK
    faster = replace(schedule, growth=schedule.growth**3, inner=1, deadline=deadline)
    return iterate(subproblem, relaxed, faster)


def quick_answer(subproblem: Subproblem, work: float) -> Selection | None:
    """The start of `ccp` and `ccp_bigm`. `work` is for the local search."""
    run, problem = subproblem.run, subproblem.problem
    with run.phase("penalty"):
        state = on_relaxation(subproblem, Schedule())
    if problem.program.has_integers:
        with run.phase("rounding"):
            rounding.dive(subproblem, state)
            if tabu.suits(problem):
                tabu.search(run, problem, state.point.x, work)
            elif found := settle(subproblem, state.point):
                rounding.complete(subproblem, found.point.x)
        return None if run.x is None else Selection.at(subproblem, run.x)
    found = finish(subproblem, state.point, polish=False)
    with run.phase("local search"):
        return found and improve(subproblem, found, work)
