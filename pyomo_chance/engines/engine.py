"""Send each program to the engine that suits it."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_chance.engines import ipopt
from pyomo_chance.engines.clock import Clock, Stopped
from pyomo_chance.engines.solution import OptionError, Search, Solution, Status
from pyomo_chance.problem.program import Program
from pyomo_chance.problem.recount import ordinary_violation
from pyomo_chance.problem.shape import SMOOTH

SCIP_OPERATIONS = (SMOOTH - {"asin", "acos", "atan"}) | {"abs", "max", "min"}


class Engine:
    """One sequence of related programs. `faults` collects what crashed engines said."""

    def __init__(self, clock: Clock, ipopt_options: Mapping[str, Any], faults: list[str]) -> None:
        self._clock, self._ipopt_options, self._faults = clock, ipopt_options, faults

    def solve(
        self,
        program: Program,
        search: Search | None = None,
        *,
        extends: bool = False,
        prove: bool = False,
    ) -> Solution:
        """Solve locally, or with `prove` globally.

        `extends` promises that the matrix is the last one's, with new rows and their new columns.
        """
        self._clock.check()
        variables, rows = program.variables, program.constraints
        if (variables.lower > variables.upper).any() or (rows.lower > rows.upper).any():
            return Solution(Status.INFEASIBLE)
        if (variables.lower == variables.upper).all():
            return _evaluate(program)
        try:
            solution = self._dispatch(program, search or Search(), extends, prove)
        except (OptionError, Stopped):
            raise
        except Exception as error:  # PySCIPOpt raises plain Exceptions
            self._faults.append(f"{type(error).__name__}: {error}")
            return Solution(Status.FAILED)
        if solution.x is not None and not np.isfinite(solution.x).all():
            return Solution(Status.FAILED)
        return solution

    def _dispatch(self, program: Program, search: Search, extends: bool, prove: bool) -> Solution:
        if program.is_linear:
            return self._highs.solve(program, search, extends)
        if program.is_convex_quadratic and not program.has_integers:
            solution = self._piqp.solve(program)
            if solution.status is not Status.FAILED:
                return solution
        if prove or program.has_integers or not program.is_smooth:
            from pyomo_chance.engines import scip

            return scip.solve(program, self._clock, search)
        solution = ipopt.solve(program, self._clock, self._ipopt_options)
        if solution.x is not None and program.is_convex_quadratic:
            return replace(solution, status=Status.OPTIMAL)
        return solution

    @cached_property
    def _highs(self) -> Any:
        from pyomo_chance.engines.highs import Highs

        return Highs(self._clock)

    @cached_property
    def _piqp(self) -> Any:
        from pyomo_chance.engines.quadratic import Piqp

        return Piqp(self._clock)


def _evaluate(program: Program) -> Solution:
    """A program with nothing left to choose."""
    x = program.variables.lower
    value = program.objective.value(x)
    if ordinary_violation(program.constraints, x) > 0 or not np.isfinite(value):
        return Solution(Status.INFEASIBLE)
    return Solution(Status.OPTIMAL, x, np.zeros(len(program.constraints)), value)
