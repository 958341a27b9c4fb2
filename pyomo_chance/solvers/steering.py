"""How the solvers that seek proofs solve a problem whose answer only steers, and needs none."""

from pyomo_chance.core.outcome import Ending
from pyomo_chance.core.run import Run
from pyomo_chance.methods.penalty_dc import method as penalty_dc
from pyomo_chance.search.finish import finishing_in_time
from pyomo_chance.strategy import ccp, exact

# A branch and bound has found its best point long before its proof, so it stops after this long.
_SECONDS = 10.0


def automatic(run: Run, options: ccp.AutoOptions) -> Ending | None:
    """The penalty DC method, and all of `ccp` only where that does not serve."""
    if run.problem.is_smooth and not run.problem.has_variable_risk:
        local = penalty_dc.PenaltyOptions(options.seed, options.ipopt_options)
        ending = finishing_in_time(penalty_dc.solve)(run, local)
        if (
            run.x is not None
            or ending is Ending.UNBOUNDED
            or not run.problem.scenarios.budgets.any()
        ):
            return ending
    return ccp.solve(run, options)


def big_m(run: Run, options: exact.BigMOptions) -> Ending | None:
    with run.clock.allowing(_SECONDS):
        return exact.solve(run, options)
    return None
