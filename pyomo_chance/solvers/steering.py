"""Ways to run a solver's `own` method on a problem whose answer only steers, and needs no proof."""

from collections.abc import Callable

from pyomo.opt import SolverFactory

from pyomo_chance.core.options import Options
from pyomo_chance.core.outcome import Ending
from pyomo_chance.core.run import Method, Run

Manner = Callable[[Method, Run, Options], Ending | None]

# A branch and bound has found its best point long before its proof, so it stops after this long.
_SECONDS = 10.0


def in_full(own: Method, run: Run, options: Options) -> Ending | None:
    return own(run, options)


def briefly(own: Method, run: Run, options: Options) -> Ending | None:
    with run.clock.allowing(_SECONDS):
        return own(run, options)
    return None


def as_last_resort(own: Method, run: Run, options: Options) -> Ending | None:
    """Run `ccp_penaltydc`, and `own` only where that cannot, or fails at choosing scenarios."""
    problem = run.problem
    if not problem.is_smooth or problem.has_variable_risk:
        return own(run, options)
    quick = SolverFactory("ccp_penaltydc").recipe
    ending = quick.method(run, quick.options(options.seed, options.ipopt_options))
    has_failed = run.x is None and ending is not Ending.UNBOUNDED
    return own(run, options) if has_failed and problem.scenarios.budgets.any() else ending
