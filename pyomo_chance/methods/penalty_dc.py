"""`ccp_penaltydc`: the lifted or the primal penalty DC method, and the shared ending."""

from dataclasses import dataclass

from pyomo_chance.methods import lifted, primal
from pyomo_chance.methods.exchange import finish
from pyomo_chance.methods.options import ABOVE_ONE, POSITIVE, LocalOptions, one_of, option
from pyomo_chance.methods.outcome import Ending
from pyomo_chance.methods.run import Run
from pyomo_chance.methods.selection import prepare
from pyomo_chance.methods.subproblem import Subproblem


@dataclass(frozen=True)
class PenaltyOptions(LocalOptions):
    variant: str = option("lifted", one_of("lifted", "primal"), "The paper's Algorithm 2 or 1.")
    first_penalty: float = option(
        1.0, POSITIVE, "Multiplies the starting penalty that the problem suggests."
    )
    growth: float = option(1.5, ABOVE_ONE, "Factor by which the penalty grows.")


def solve(run: Run, options: PenaltyOptions) -> Ending | None:
    subproblem = Subproblem(run, prepare(run))
    schedule = lifted.Schedule(
        options.first_penalty, options.growth, iterations=options.max_iterations
    )
    with run.phase("penalty"):
        state = (lifted if options.variant == "lifted" else primal).solve(subproblem, schedule)
    finish(subproblem, state.point, options.polish)
    return None if state.converged else Ending.ITERATION_LIMIT
