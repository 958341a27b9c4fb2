"""`ccp_bigm`: a warm start, and then the exact mixed-integer reformulation."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pyomo_chance.core import options as declare
from pyomo_chance.core.budget import share_of_time
from pyomo_chance.core.options import option
from pyomo_chance.core.outcome import Ending
from pyomo_chance.core.run import Run
from pyomo_chance.drivers.ccp import AutoOptions
from pyomo_chance.engines.solution import Limits
from pyomo_chance.exact.proof import derive, gap_for, prove
from pyomo_chance.heuristics.first_point import WARM_WORK, quick_answer
from pyomo_chance.heuristics.variable_risk import search_risks
from pyomo_chance.problem.presolve import apply_quantile_bounds
from pyomo_chance.subproblems.starts import presolved
from pyomo_chance.subproblems.subproblem import Subproblem

# The warm start may use this share of a time limit.
WARM_SHARE = 1 / 3
_SOLVER = declare.Check(
    "a Pyomo solver or its name", lambda v: isinstance(v, str) or callable(v) or hasattr(v, "solve")
)


@dataclass(frozen=True)
class BigMOptions(AutoOptions):
    big_m: float | None = option(
        None, declare.POSITIVE, "An M of your own, used where it is smaller than the proven one."
    )
    solver: Any = option(None, _SOLVER, "A Pyomo solver, or its name, in place of HiGHS and SCIP.")
    solver_options: Mapping[str, Any] | None = option(
        None, declare.MAPPING, "Passed to HiGHS, SCIP or `solver`."
    )
    warm_start: bool = option(True, declare.FLAG, "Start from the answer of the penalty method.")


def solve(run: Run, options: BigMOptions) -> Ending | None:
    problem = presolved(run, quantile_bounds=False)
    if options.warm_start and problem.is_smooth:
        with run.phase("warm start"), share_of_time(run.clock, WARM_SHARE):
            if problem.has_variable_risk:
                search_risks(run, WARM_WORK)
            else:
                quick_answer(Subproblem(run, apply_quantile_bounds(problem)), WARM_WORK)
    with run.phase("big-M"):
        big_m = None if options.big_m is None else options.big_m / run.scaled.rows
        formulation = derive(run, problem, big_m)
    gap = gap_for(problem, options.gap)
    limits = Limits(gap, tee=run.tee, options=options.solver_options or {})
    with run.phase("search"):
        return prove(run, problem, formulation, limits, options.solver) or Ending.FEASIBLE
