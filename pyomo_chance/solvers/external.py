"""Hand the mixed-integer program of `ccp_bigm` to any Pyomo solver."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.opt import SolverFactory
from pyomo.opt import TerminationCondition as Condition

from pyomo_chance.engines.solution import Search, Solution, Status
from pyomo_chance.modeling.reading.export import model_of
from pyomo_chance.problem.program import Program

# The name of the relative gap, by the start of the solver's name.
_GAPS = {
    "gurobi": "MIPGap",
    "cplex": "mip_tolerances_mipgap",
    "xpress": "miprelstop",
    "highs": "mip_rel_gap",
    "scip": "limits/gap",
    "cbc": "ratioGap",
    "glpk": "mipgap",
}
_LIMITS = (
    Condition.maxTimeLimit,
    Condition.maxIterations,
    Condition.maxEvaluations,
    Condition.userInterrupt,
)
# These ignore integrality or solve locally, so their word is no proof.
_LOCAL = ("ipopt", "cyipopt", "conopt", "knitro", "bonmin", "mindtpy")


@dataclass(frozen=True)
class PyomoBackend:
    """`solver` is a solver's name, or a solver."""

    solver: Any

    def resolve(self) -> Any:
        solver = self.solver
        if isinstance(solver, str):
            if solver not in SolverFactory:
                raise ValueError(
                    f"solver={solver!r} is not the name of a Pyomo solver. Give a solver object for"
                    " one that Pyomo does not register."
                )
            solver = SolverFactory(solver)
        if hasattr(solver, "available") and not solver.available(exception_flag=False):
            raise ValueError(
                f"solver={self.solver!r} is not available. Without solver=, HiGHS and SCIP are"
                " used."
            )
        return solver

    def __call__(self, program: Program, search: Search) -> Solution:
        solver, model = self.resolve(), model_of(program)
        name = (
            self.solver
            if isinstance(self.solver, str)
            else str(getattr(solver, "name", type(solver).__name__))
        )
        name = name.lower().removeprefix("appsi_")
        options = {option: search.gap for start, option in _GAPS.items() if name.startswith(start)}
        own = dict(getattr(solver, "options", None) or {})
        keywords = {"options": options | own | dict(search.options), "tee": search.tee}
        if search.seconds < math.inf:
            keywords["timelimit"] = max(math.floor(search.seconds), 1)
        if (
            not np.isnan(program.variables.start).any()
            and getattr(solver, "warm_start_capable", bool)()
        ):
            keywords["warmstart"] = True
        results = solver.solve(model, load_solutions=False, **keywords)
        x = None
        if len(results.solution):
            results.solver.status = type(results.solver.status).ok  # or Pyomo logs a warning
            model.solutions.load_from(results)
            x = np.array([variable.value or 0.0 for variable in model.x.values()])
        ended, bound = results.solver.termination_condition, results.problem.lower_bound
        if name.startswith(_LOCAL):
            return Solution(Status.LOCAL, x)
        if ended == Condition.infeasibleOrUnbounded and program.objective.as_function().entries:
            feasible = self(program.without_objective(), search)
            return Solution(feasible.status if feasible.x is None else Status.UNBOUNDED)
        if ended in (Condition.infeasible, Condition.infeasibleOrUnbounded, Condition.unbounded):
            return Solution(Status.UNBOUNDED if ended == Condition.unbounded else Status.INFEASIBLE)
        optimal = ended in (Condition.optimal, Condition.globallyOptimal)
        status = Status.OPTIMAL if optimal else Status.LIMIT if ended in _LIMITS else Status.FAILED
        if optimal and x is not None and program.is_linear and not program.has_integers:
            bound = program.objective.value(x)
        known = (
            status is not Status.FAILED and isinstance(bound, numbers.Real) and math.isfinite(bound)
        )
        return Solution(status, x, bound=float(bound) if known else -math.inf)
