"""Hand the mixed-integer program of `ccp_bigm` to any Pyomo solver."""

import inspect
import math
import numbers
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.config import ConfigDict
from pyomo.opt import SolverFactory, SolverStatus
from pyomo.opt import TerminationCondition as Condition
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from pyomo_chance.engines.solution import (
    INFINITY,
    Limits,
    Solution,
    Status,
    crashed,
    with_time_limit,
)
from pyomo_chance.engines.threads import own_threads
from pyomo_chance.problem.program import Program
from pyomo_chance.reader.export import model_of


class _Dialect(NamedTuple):
    """A solver's names for the relative gap and for the time limit."""

    gap: str
    seconds: str


_DIALECTS = {
    "gurobi": _Dialect("MIPGap", "TimeLimit"),
    "cplex": _Dialect("mip_tolerances_mipgap", "timelimit"),
    "xpress": _Dialect("miprelstop", "timelimit"),
    "highs": _Dialect("mip_rel_gap", "time_limit"),
    "scip": _Dialect("limits/gap", "limits/time"),
    "cbc": _Dialect("ratioGap", "sec"),
    "glpk": _Dialect("mipgap", "tmlim"),
}
# These ignore integrality or solve locally, so their word is no proof.
_LOCAL = ("ipopt", "conopt", "knitro", "bonmin", "mindtpy")
_OPTIMAL = (Condition.optimal, Condition.globallyOptimal)
_WITHOUT_OPTIMUM = (Condition.infeasible, Condition.infeasibleOrUnbounded, Condition.unbounded)
_LIMITS = (
    Condition.maxTimeLimit,
    Condition.maxIterations,
    Condition.maxEvaluations,
    Condition.minFunctionValue,
    Condition.userInterrupt,
    Condition.resourceInterrupt,
    Condition.intermediateNonInteger,
)
# What some interfaces say when a limit stopped them with a point in hand.
_STOPPED_EARLY = (Condition.other, Condition.feasible, Condition.unknown)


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
        if hasattr(solver, "available") and not _is_available(solver):
            raise ValueError(
                f"solver={self.solver!r} is not available. Without solver=, HiGHS and SCIP are"
                " used."
            )
        return solver

    def __call__(self, program: Program, limits: Limits) -> Solution:
        if (program.variables.lower > program.variables.upper).any():
            return Solution(Status.INFEASIBLE)  # Pyomo would not write a variable that no row uses.
        began = time.perf_counter()
        solution = self._solve(program, limits)
        if solution.status not in (Status.INFEASIBLE, Status.UNBOUNDED):
            return solution
        # Solvers say "unbounded" of the relaxation alone, and their presolve mixes the two up.
        # Without an objective there is only one question left.
        left = replace(limits, seconds=limits.seconds - (time.perf_counter() - began))
        bare = self._solve(program.without_objective(), left)
        if bare.x is not None:
            return solution if solution.status is Status.UNBOUNDED else Solution(Status.FAILED)
        status = Status.INFEASIBLE if bare.status is Status.UNBOUNDED else bare.status
        return Solution(status, fault=bare.fault)

    def _solve(self, program: Program, limits: Limits) -> Solution:
        began, solver, model = time.perf_counter(), self.resolve(), model_of(program)
        family = _family(self.solver)
        try:
            with own_threads(), _keeping_settings(solver):
                if isinstance(solver, PersistentSolver):
                    solver.set_instance(model)
                seconds = limits.seconds - (time.perf_counter() - began)
                keywords = _keywords(solver, family, replace(limits, seconds=seconds))
                has_start = not np.isnan(program.variables.start).any()
                if has_start and getattr(solver, "warm_start_capable", bool)():
                    keywords["warmstart"] = True
                results = solver.solve(model, load_solutions=False, **keywords)
                solution = _read(results, model, program, family)
        except Exception as error:  # Each solver has exceptions of its own.
            return crashed(error)
        return Solution(Status.LOCAL, solution.x) if family in _LOCAL else solution


def _is_available(solver: Any) -> bool:
    """Also refuses the objects of Pyomo's newer interfaces, whose calls and results differ."""
    native = type(solver).__module__.startswith(("pyomo.contrib.appsi.", "pyomo.contrib.solver."))
    if native and "timelimit" not in inspect.signature(solver.solve).parameters:
        raise ValueError(
            f"solver= takes a solver with Pyomo's classic interface, which {type(solver).__name__}"
            " lacks. Make it with pyomo.environ.SolverFactory, or give its name."
        )
    return bool(solver.available(exception_flag=False))


def _family(solver: Any) -> str | None:
    """Which known solver this is. The objects of appsi tell only by their base classes."""
    names = [solver if isinstance(solver, str) else str(getattr(solver, "name", ""))]
    names += [kind.__name__ for kind in type(solver).__mro__]
    known = (*_DIALECTS, *_LOCAL)
    return next((family for name in names for family in known if family in name.lower()), None)


def _keywords(solver: Any, family: str | None, limits: Limits) -> dict[str, Any]:
    """Our gap and time limit. The user's own gap wins, and so does a shorter limit."""
    options = {**dict(getattr(solver, "options", None) or {}), **limits.options}
    spelling = {str(name).lower(): name for name in options}
    dialect = _DIALECTS.get(family or "")
    if dialect is not None and not {dialect.gap.lower(), "mipgap"} & spelling.keys():
        options[dialect.gap] = limits.gap
    keywords: dict[str, Any] = {"options": options, "tee": limits.tee}
    configured = getattr(getattr(solver, "config", None), "time_limit", None)
    seconds = limits.seconds if configured is None else min(limits.seconds, configured)
    if seconds == math.inf:
        return keywords
    if dialect is None:
        return keywords | {"timelimit": max(math.ceil(seconds), 1)}
    # Several interfaces ignore Pyomo's keyword, so the solver's own option carries the limit.
    name = spelling.get(dialect.seconds.lower(), dialect.seconds)
    options = with_time_limit(options, name, seconds)
    if family == "glpk":
        options[name] = math.ceil(float(options[name]))
    return keywords | {"options": options}


@contextmanager
def _keeping_settings(solver: Any) -> Iterator[None]:
    """Pyomo's newer interfaces keep the keywords of one call for the next, so undo that."""
    config = getattr(solver, "config", None)
    if not isinstance(config, ConfigDict):
        yield
        return
    options, given = solver.options, dict(solver.options)
    settings = {name: config[name] for name in ("tee", "load_solutions") if name in config}
    try:
        yield
    finally:
        solver.config, solver.options = config, options
        for name in set(options) - given.keys():
            del options[name]
        options.update(given)
        for name, value in settings.items():
            config[name] = value


def _read(results: Any, model: Any, program: Program, family: str | None) -> Solution:
    ended, bound = results.solver.termination_condition, results.problem.lower_bound
    if family == "xpress" and results.solver.status == SolverStatus.aborted:
        ended = Condition.maxTimeLimit  # It calls a limit an error if it has no point yet.
    if ended in _WITHOUT_OPTIMUM:
        return Solution(Status.INFEASIBLE if ended == Condition.infeasible else Status.UNBOUNDED)
    x = None
    if len(results.solution) and ended != Condition.intermediateNonInteger:
        results.solver.status = SolverStatus.ok  # or Pyomo logs a warning
        model.solutions.load_from(results)
        x = np.array([variable.value or 0.0 for variable in model.x.values()])
    if ended in _OPTIMAL:
        status = Status.OPTIMAL
        if x is not None and program.is_linear and not program.has_integers:
            bound = program.objective.value(x)
    elif ended in _LIMITS or (ended in _STOPPED_EARLY and x is not None):
        status = Status.LIMIT
        # A continuous solve that was cut short reports its last objective, which bounds nothing.
        bound = bound if program.has_integers else None
    else:
        return Solution(Status.FAILED, x)
    known = isinstance(bound, numbers.Real) and abs(float(bound)) < INFINITY
    return Solution(status, x, bound=float(bound) if known else -math.inf)
