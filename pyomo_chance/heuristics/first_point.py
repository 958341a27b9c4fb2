"""The first feasible point of `ccp` and `ccp_bigm`."""

from pyomo_chance.core.budget import WORK
from pyomo_chance.methods.penalty_dc import lifted
from pyomo_chance.methods.penalty_dc.method import on_relaxation
from pyomo_chance.methods.penalty_dc.schedule import Schedule
from pyomo_chance.search import integer_start, rounding
from pyomo_chance.search.finish import finish
from pyomo_chance.subproblems.selection import Selection
from pyomo_chance.subproblems.subproblem import Subproblem

# The work of the local search, where the point is only the warm start of a proof.
WARM_WORK = WORK / 4


def quick_answer(
    subproblem: Subproblem, work: float, schedule: Schedule | None = None, may_branch: bool = True
) -> Selection | None:
    """Find a good point, and spend `work` on the local search.

    A mixed-integer linear model starts from safety margins, and any other from the lifted penalty
    method. Without a `schedule`, that starts from the smoothed quantiles where they apply. Without
    `may_branch`, no mixed-integer program is solved.
    """
    run, problem = subproblem.run, subproblem.problem
    if may_branch and (found := integer_start.by_margins(subproblem, work)):
        return found
    with run.phase("penalty"):
        state = on_relaxation(subproblem, schedule or Schedule(smoothed=True), lifted.iterate)
    if not problem.program.has_integers:
        return finish(subproblem, state.point, work > 0, work)
    if not may_branch:
        return rounding.dive(subproblem, state.point, state.penalty)
    return integer_start.by_rounding(subproblem, state.point, state.penalty, work)
