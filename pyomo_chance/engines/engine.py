"""Send each program to the engine that suits it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyomo_chance.algebra.shape import SMOOTH
from pyomo_chance.engines import ipopt
from pyomo_chance.engines.clock import Clock, Stopped
from pyomo_chance.engines.integrality import made_integer
from pyomo_chance.engines.solution import (
    INFINITY,
    LARGEST,
    Limits,
    OptionError,
    Solution,
    Status,
    crashed,
)
from pyomo_chance.problem.program import Program
from pyomo_chance.problem.recount import deterministic_violation

SCIP_OPERATIONS = (SMOOTH - {"asin", "acos", "atan"}) | {"abs", "max", "min"}
# The cost of calling an engine at all, as a number of coefficients.
SIZE_OF_A_CALL = 3000


class _Price(NamedTuple):
    """The work of a solve for each coefficient and each step, fitted to measured times."""

    per_entry: float
    per_step: float = 0.0
    per_step_and_entry: float = 0.0


_PRICES = {
    "LP": _Price(1),
    "QP": _Price(3),
    "NLP": _Price(1, per_step_and_entry=3),
    # A simplex step of a branch and bound brings cuts and heuristics with it.
    "MILP": _Price(40, per_step=1500),
    "MINLP": _Price(200, per_step=4000),
}


@dataclass
class Tally:
    """What all engines of a run did. `faults` holds what crashed ones said.

    `work` stands in for time, but is the same in every run, so budgets in it keep answers
    repeatable. Twenty million units take about a second. A branch and bound without a watch of its
    own stops once `work` would pass `limit`.
    """

    work: float = 0.0
    limit: float = math.inf
    faults: list[str] = field(default_factory=list)

    def note(self, solution: Solution) -> None:
        if solution.fault is not None:
            self.faults.append(solution.fault)


class Engine:
    """Solves a sequence of related programs, each from where the last one ended."""

    def __init__(
        self,
        clock: Clock,
        tally: Tally | None = None,
        ipopt_options: Mapping[str, Any] | None = None,
    ) -> None:
        self.clock, self._tally = clock, tally or Tally()
        self._ipopt_options = ipopt_options or {}

    def solve(
        self,
        program: Program,
        limits: Limits | None = None,
        *,
        extends: bool = False,
        prove: bool = False,
    ) -> Solution:
        """Solve locally, or with `prove` globally.

        `extends` promises that the matrix is the last one's, with new rows and their new columns.
        """
        limits = limits or Limits()
        solution = self._solve_once(program, limits, extends, prove)
        if not program.has_integers:
            return solution
        if (watch := limits.watch) is not None:
            # A branch's own bound says nothing of the whole program.
            limits = replace(limits, watch=lambda _, work: watch(solution.bound, work))
        return made_integer(
            lambda part: self._solve_once(part, limits, False, prove), program, solution, limits.gap
        )

    def _solve_once(self, program: Program, limits: Limits, extends: bool, prove: bool) -> Solution:
        self.clock.check()
        variables, rows = program.variables, program.constraints
        if (variables.lower > variables.upper).any() or (rows.lower > rows.upper).any():
            return Solution(Status.INFEASIBLE)
        if (variables.lower == variables.upper).all():
            return _evaluate(program)
        if abs(program.objective.cost).max() >= INFINITY:
            return Solution(Status.FAILED)  # The engines refuse it, and SCIP prints an error.
        if limits.watch is None and self._tally.limit < math.inf:
            left = self._tally.limit - self._tally.work
            limits = replace(limits, watch=lambda _, work: work > left)
        try:
            solution = self._dispatch(program, limits, extends, prove)
        except (OptionError, Stopped):
            raise
        except Exception as error:  # PySCIPOpt raises plain Exceptions
            solution = crashed(error)
        self._tally.note(solution)
        self._tally.work += _work(program, solution, prove)
        if solution.x is not None and not np.isfinite(solution.x).all():
            return Solution(Status.FAILED)
        return solution.without_proof() if _is_out_of_range(program, solution) else solution

    def _dispatch(self, program: Program, limits: Limits, extends: bool, prove: bool) -> Solution:
        if limits.separator is not None:
            return self._scip(program, limits)
        if program.is_linear:
            return self._highs.solve(program, limits, extends)
        if program.is_convex_quadratic and not program.has_integers:
            solution = self._piqp.solve(program)
            if solution.status is not Status.FAILED:
                return solution
        if _needs_branching(program, prove):
            return self._scip(program, limits)
        solution = ipopt.solve(program, self.clock, self._ipopt_options)
        if solution.x is not None and program.is_convex_quadratic:
            return replace(solution, status=Status.OPTIMAL)
        return solution

    def _scip(self, program: Program, limits: Limits) -> Solution:
        from pyomo_chance.engines.scip.model import solve

        return solve(program, self.clock, limits)

    @cached_property
    def _highs(self) -> Any:
        from pyomo_chance.engines.highs import Highs

        return Highs(self.clock)

    @cached_property
    def _piqp(self) -> Any:
        from pyomo_chance.engines.quadratic import Piqp

        return Piqp(self.clock)


def _is_out_of_range(program: Program, solution: Solution) -> bool:
    """Whether the program demands, or the solution has, values too large for a proof."""
    variables, rows = program.variables, program.constraints
    demanded = np.concatenate([variables.lower, -variables.upper, rows.lower, -rows.upper])
    if demanded.max(initial=0.0) > LARGEST:
        return True
    if solution.x is None or program.is_convex_quadratic:
        return False
    values = [
        *solution.x,
        *rows.functions.terms.values(solution.x),
        program.objective.value(solution.x),
    ]
    return bool(np.abs(values).max() > LARGEST)


def _kind(program: Program, prove: bool) -> str:
    if program.is_linear:
        return "MILP" if program.has_integers else "LP"
    if program.is_convex_quadratic and not program.has_integers:
        return "QP"
    return "MINLP" if _needs_branching(program, prove) else "NLP"


def _needs_branching(program: Program, prove: bool) -> bool:
    return prove or program.has_integers or not program.is_smooth


def _work(program: Program, solution: Solution, prove: bool) -> float:
    variables, hessian = program.variables, program.objective.hessian
    free = int((variables.lower < variables.upper).sum())
    size = SIZE_OF_A_CALL + program.constraints.functions.entries + free
    size += 0 if hessian is None else hessian.nnz // 4
    price = _PRICES[_kind(program, prove)]
    step = price.per_step + price.per_step_and_entry * size
    return price.per_entry * size + step * solution.iterations


def _evaluate(program: Program) -> Solution:
    """Solve a program whose variables are all fixed."""
    x = program.variables.lower
    value = program.objective.value(x)
    if deterministic_violation(program.constraints, x) > 0 or not np.isfinite(value):
        return Solution(Status.INFEASIBLE)
    return Solution(Status.OPTIMAL, x, np.zeros(len(program.constraints)), value)
