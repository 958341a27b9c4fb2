"""Ipopt, for smooth programs: through cyipopt, or the copy inside CasADi where that is missing."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from pyomo_chance.engines.clock import Clock
from pyomo_chance.engines.solution import Solution, Status
from pyomo_chance.problem.program import Program

OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-8,
    "constr_viol_tol": 1e-9,
    "acceptable_constr_viol_tol": 1e-9,
    # By default Ipopt widens every bound a little, and returns points outside the real ones.
    "bound_relax_factor": 0.0,
    "mu_strategy": "adaptive",
    "diverging_iterates_tol": 1e13,
    "max_iter": 500,
    # Without this, a NaN in a derivative reaches MUMPS, which can crash the process.
    "check_derivatives_for_naninf": "yes",
}
# The programs are small and have a few dense columns, which halves the time with these.
_FIRST_TRY = {"mumps_pivot_order": 6, "mumps_permuting_scaling": 0, "mumps_mem_percent": 100}
# Where equalities or twin rows leave no interior, a little room helps more than it harms.
_SECOND_TRY = {"bound_relax_factor": 1e-10, "mu_strategy": "monotone", "max_iter": 1500}


@cache
def has_cyipopt() -> bool:
    try:
        import_module("cyipopt")
    except (ImportError, OSError):
        return False
    return True


def solve(program: Program, clock: Clock, options: Mapping[str, Any]) -> Solution:
    backend = import_module(f"{__name__}_{'cyipopt' if has_cyipopt() else 'casadi'}")
    variables = program.variables
    start = np.nan_to_num(variables.start)
    # Ipopt stays at any stationary point, even a maximum, unless it starts a little off it.
    start = start + 1e-5 * (1 + abs(start)) * np.random.default_rng(0).uniform(0.5, 1, len(start))
    start = np.clip(start, variables.lower, variables.upper)
    program = replace(program, variables=replace(variables, start=start))
    for tuning in (_FIRST_TRY, _SECOND_TRY):
        limit = {"max_wall_time": max(min(clock.remaining, 1e9), 1e-3)}
        solution: Solution = backend.solve(program, clock, OPTIONS | tuning | limit | dict(options))
        if solution.status is not Status.FAILED or clock.expired:
            break
    return solution
