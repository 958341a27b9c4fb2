"""`ccp_penaltydc`: the lifted or the primal penalty DC method, and the shared ending."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from pyomo_chance.core.budget import WORK
from pyomo_chance.core.options import ABOVE_ONE, POSITIVE, LocalOptions, one_of, option
from pyomo_chance.core.outcome import Ending
from pyomo_chance.core.run import Run
from pyomo_chance.methods.penalty_dc import lifted, primal
from pyomo_chance.methods.penalty_dc.schedule import Schedule, State, starting_state
from pyomo_chance.methods.penalty_dc.smoothed_start import smoothed_state
from pyomo_chance.search import integer_start, rounding
from pyomo_chance.search.finish import finish
from pyomo_chance.subproblems.penalties import PENALTY_RANGE
from pyomo_chance.subproblems.starts import presolved
from pyomo_chance.subproblems.subproblem import Subproblem

Iterate = Callable[[Subproblem, State, Schedule], State]

# A mixed-integer step is costly, so each one counts for this many raises of the penalty.
_RAISES_PER_INTEGER_STEP = 3
# The work of the short search for a first integer plan. The full local search follows it.
_MARGIN_WORK = WORK / 4


@dataclass(frozen=True)
class PenaltyOptions(LocalOptions):
    variant: str = option("lifted", one_of("lifted", "primal"), "The paper's Algorithm 2 or 1.")
    first_penalty: float = option(
        1.0, POSITIVE, "Multiplies the starting penalty that the problem suggests."
    )
    growth: float = option(1.5, ABOVE_ONE, "Factor by which the penalty grows.")


def solve(run: Run, options: PenaltyOptions) -> Ending | None:
    subproblem = Subproblem(run, presolved(run))
    problem = subproblem.problem
    schedule = Schedule(
        options.first_penalty,
        min(options.growth, PENALTY_RANGE),
        iterations=options.max_iterations,
        smoothed=options.polish,
    )
    iterate = lifted.iterate if options.variant == "lifted" else primal.iterate
    # Where counting can judge integer plans, penalty steps cost far more and find nothing better.
    if options.polish and (planned := integer_start.by_margins(subproblem, _MARGIN_WORK)):
        finish(subproblem, planned.point, polish=True)
        return None
    has_integers = problem.program.has_integers
    with run.phase("penalty"):
        state = on_relaxation(subproblem, schedule, iterate)
        if has_integers and integer_start.without_scenarios(subproblem, state.point):
            return None
        # With recourse, a violation relaxes all of a scenario's rows, which makes a very weak MILP.
        if has_integers and not problem.has_recourse:
            if options.polish:
                rounding.dive(subproblem, state.point, state.penalty)
            growth = schedule.growth**_RAISES_PER_INTEGER_STEP
            faster = replace(schedule, growth=growth, inner=1, budget=run.budget(WORK))
            state = iterate(subproblem, state, faster)
    finish(subproblem, state.point, options.polish)
    return Ending.ITERATION_LIMIT if state.exhausted else None


def on_relaxation(subproblem: Subproblem, schedule: Schedule, iterate: Iterate) -> State:
    """Run the method without integrality. On a continuous model, that is the whole method."""
    if subproblem.problem.program.has_integers:
        subproblem = Subproblem(subproblem.run, subproblem.problem.relaxed())
    state = smoothed_state(subproblem, schedule.first_penalty) if schedule.smoothed else None
    state = state or starting_state(subproblem, schedule.first_penalty)
    return state if state.finished else iterate(subproblem, state, schedule)
