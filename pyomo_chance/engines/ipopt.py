"""Ipopt, for smooth programs: through cyipopt, or the copy inside CasADi where that is missing."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from pyomo_chance.algebra.arrays import ACCUMULATED_ERROR, Array
from pyomo_chance.engines.clock import Clock
from pyomo_chance.engines.solution import LARGEST, OptionError, Solution, Status, with_time_limit
from pyomo_chance.problem.program import Program
from pyomo_chance.problem.recount import deterministic_violation
from pyomo_chance.problem.tolerances import ENGINE_ERROR

OPTIONS: dict[str, Any] = {
    # Or an ipopt.opt in the working folder, meant for another program, would override all of these.
    "option_file_name": "",
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-8,
    "constr_viol_tol": ENGINE_ERROR,
    "acceptable_constr_viol_tol": ENGINE_ERROR,
    # By default Ipopt widens every bound a little, and returns points outside the real ones.
    "bound_relax_factor": 0.0,
    "mu_strategy": "adaptive",
    "diverging_iterates_tol": LARGEST,
    "max_iter": 500,
    # Without this, a NaN in a derivative reaches MUMPS, which can crash the process.
    "check_derivatives_for_naninf": "yes",
    # QAMD, which suits our few dense columns. Left to itself MUMPS may order with METIS, and the
    # licence of CasADi's METIS restricts commercial use.
    "mumps_pivot_order": 6,
}
# The programs are small, and solve faster without MUMPS's scaling and its spare memory.
_FIRST_TRY = {"mumps_permuting_scaling": 0, "mumps_mem_percent": 100}
# Where equalities or twin rows leave no interior, a little room helps more than it harms.
_SECOND_TRY = {"bound_relax_factor": 1e-10, "mu_strategy": "monotone", "max_iter": 1500}
# The barrier pushes a start far inside, and on a nonconvex program often into a worse basin. These
# options keep it near.
_STAY_NEAR = {
    **{"mu_strategy": "monotone", "mu_init": 1e-7, "max_iter": 100},
    **dict.fromkeys(("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac"), 1e-7),
}
# A solution is worse than its start if it loses this share of the objective.
_MARGIN = 1e-6
# Ipopt stays at any stationary point, even a maximum, unless it starts this far off it.
_NUDGE = 1e-5


def refusal(options: Mapping[str, Any]) -> OptionError:
    """For options that Ipopt takes at first, and finds invalid only when it starts to solve."""
    ours = OPTIONS | _FIRST_TRY | _SECOND_TRY | _STAY_NEAR | {"max_wall_time": None}
    given = ", ".join(f"{name}={value!r}" for name, value in options.items() if name not in ours)
    return OptionError(
        f"Ipopt does not accept the options {given}. If they name a linear solver, this build of"
        " Ipopt cannot load it; 'mumps' is always there."
    )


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
    start = start + _NUDGE * (1 + abs(start)) * np.random.default_rng(0).uniform(0.5, 1, len(start))
    start = np.clip(start, variables.lower, variables.upper)
    nudged = replace(program, variables=replace(variables, start=start))
    # Ipopt cannot meet a row more closely than rounding allows, and would use up its iterations.
    largest = float(abs(program.constraints.functions.linear.data).max(initial=0.0))
    rounding = ACCUMULATED_ERROR * largest
    reachable = {name: max(OPTIONS[name], rounding) for name in OPTIONS if "constr_viol" in name}
    given = {k: v.item() if isinstance(v, np.generic) else v for k, v in options.items()}
    if given.get("linear_solver") == "ma97":
        _require_hsl(backend, nudged, clock, given)

    tried: list[Solution] = []

    def attempt(tuning: dict[str, Any]) -> Solution:
        every = with_time_limit(
            OPTIONS | tuning | reachable | given, "max_wall_time", clock.remaining
        )
        tried.append(backend.solve(nudged, clock, every))
        return tried[-1]

    solution = attempt(_FIRST_TRY)
    if solution.status is Status.FAILED and not clock.expired:
        solution = attempt(_SECOND_TRY)
    if solution.x is not None and _is_worse_than_start(program, solution.x):
        near, value = attempt(_FIRST_TRY | _STAY_NEAR), program.objective.value
        if near.x is not None and value(near.x) < value(solution.x):
            solution = near
    return replace(solution, iterations=sum(one.iterations for one in tried))


def _is_worse_than_start(program: Program, x: Array) -> bool:
    """Whether the program's start is feasible, and has a better objective than `x`."""
    variables, rows, objective = program.variables, program.constraints, program.objective
    start = np.clip(variables.start, variables.lower, variables.upper)
    value = objective.value(start)
    if not objective.value(x) > value + _MARGIN * (1 + abs(value)):
        return False
    return deterministic_violation(rows, start) == 0


def _require_hsl(backend: Any, program: Program, clock: Clock, options: Mapping[str, Any]) -> None:
    """Without the HSL library, MA97 crashes the process. MA27, from the same library, says so."""
    try:
        backend.solve(
            program, clock, {**OPTIONS, **options, "linear_solver": "ma27", "max_iter": 0}
        )
    except OptionError:
        raise refusal(options) from None
