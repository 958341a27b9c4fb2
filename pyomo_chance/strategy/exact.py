"""Solve the mixed-integer reformulation, and turn its answer into a verified one."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.core import options as declare
from pyomo_chance.core.options import Options, option
from pyomo_chance.core.outcome import Ending
from pyomo_chance.core.run import Run
from pyomo_chance.engines.solution import Search, Solution, Status
from pyomo_chance.formulations.big_m import derive_big_m
from pyomo_chance.formulations.formulation import Formulation, formulate
from pyomo_chance.problem.errors import NoBigM
from pyomo_chance.problem.presolve import apply_quantile_bounds
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Constraints, Program
from pyomo_chance.problem.recount import failed_scenarios
from pyomo_chance.search import exchange
from pyomo_chance.search.descent import solve_fixed_selection
from pyomo_chance.strategy.first_point import quick_answer
from pyomo_chance.strategy.variable_risk import search_risks
from pyomo_chance.subproblems.starts import presolved
from pyomo_chance.subproblems.subproblem import Subproblem

Backend = Callable[[Program, Search], Solution]

_ATTEMPTS = 20
_SOLVER = declare.Check(
    "a Pyomo solver or its name", lambda v: isinstance(v, str) or callable(v) or hasattr(v, "solve")
)


@dataclass(frozen=True)
class BigMOptions(Options):
    gap: float | None = option(
        None,
        declare.FRACTION,
        "Relative gap that counts as optimal: 1e-6 on linear models, else 1e-4.",
    )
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
        with run.phase("warm start"), run.clock.allowing(run.clock.remaining / 3):
            warm_start(run, problem)
    with run.phase("big-M"):
        big_m = None if options.big_m is None else options.big_m / run.scaled.rows
        formulation = derive(run, problem, big_m)
    search = Search(
        gap=gap_for(problem, options.gap), tee=run.tee, options=options.solver_options or {}
    )
    with run.phase("search"):
        return prove(run, problem, formulation, search, options.solver) or Ending.FEASIBLE


def gap_for(problem: Problem, gap: float | None) -> float:
    return gap if gap is not None else 1e-6 if problem.is_linear else 1e-4


def warm_start(run: Run, problem: Problem) -> None:
    if problem.has_variable_risk:
        search_risks(run, exchange.WORK / 4)
        return
    subproblem = Subproblem(run, apply_quantile_bounds(problem))
    quick_answer(subproblem, exchange.WORK / 4)


def derive(run: Run, problem: Problem, big_m: Array | None = None) -> Formulation:
    """The formulation. Where an M is missing, a known point's objective may supply it."""
    x = problem.starting_point() if run.x is None else run.x
    try:
        return formulate(derive_big_m(problem, run.engine(), run.clock.check, x, big_m))
    except NoBigM:
        if run.x is None:
            raise
    objective = problem.program.objective
    limit = run.value - objective.constant + 1e-4 * (1 + abs(run.value))
    program = problem.program.with_constraints(Constraints.at_most(objective.as_function(), limit))
    return formulate(
        derive_big_m(replace(problem, program=program), run.engine(), run.clock.check, x)
    )


def prove(
    run: Run,
    problem: Problem,
    formulation: Formulation,
    search: Search,
    backend: Backend | None = None,
) -> Ending | None:
    """Returns None if the search ended without a proof."""
    program, scenarios, caveat = formulation.program, problem.scenarios, formulation.caveat
    if caveat:
        run.notes.append(f"Optimality is not proven, because {caveat}.")
    for _ in range(_ATTEMPTS):
        start = np.full(len(program.variables), np.nan)
        if run.x is not None:
            start = formulation.start(run.x, failed_scenarios(scenarios, run.x))
        # The last solve on the selection needs a little time of its own.
        seconds = min(search.seconds, run.clock.remaining - min(0.3, 0.05 * run.clock.remaining))
        # With a good point in hand, the engine's own heuristics mostly delay the proof. Unequal
        # probabilities are the exception: there they find the last digits, by packing the budget.
        equal = np.isin(scenarios.weights, (0, 1)).all()
        light = bool(run.x is not None and equal and not problem.has_recourse)
        limited = replace(search, seconds=seconds, light=light, on_solution=run.record)
        unit = run.scaled.resolution
        started = replace(program, objective=program.objective.scaled(1 / unit)).started_at(start)
        solution = (
            backend(started, limited)
            if backend
            else run.engine().solve(started, limited, prove=True)
        )
        if backend:
            run.tally.note(solution)
        if solution.status is Status.UNBOUNDED:
            return Ending.UNBOUNDED
        if solution.status is Status.INFEASIBLE and not caveat and run.x is None:
            return Ending.INFEASIBLE
        if not caveat:
            run.bound = max(run.bound, unit * solution.bound)
        affordable = solution.x is None or scenarios.affordable(formulation.dropped(solution.x))
        if solution.x is not None and affordable:
            solve_fixed_selection(
                run, problem, solution.x[: len(problem.variables)], formulation.dropped(solution.x)
            )
        if run.gap_is_closed(search.gap + 1e-6):
            return Ending.OPTIMAL
        if (
            solution.status is Status.LIMIT
            and search.seconds == math.inf
            and run.clock.remaining < 0.5
            and not run.clock.interrupted
        ):
            return Ending.TIME_LIMIT
        if solution.status is not Status.OPTIMAL or solution.x is None or (caveat and affordable):
            break
        if not affordable:
            program = program.with_constraints(_cover_cut(formulation, problem, solution.x))
        elif search.tolerance > 1e-9 and not backend:
            # A binary that is zero only within the engine's tolerance, times M, relaxed a row.
            search = replace(search, tolerance=1e-9)
        else:
            run.notes.append("The engine's optimum relied on its tolerances, so a gap remains.")
            break
    return None


def _cover_cut(formulation: Formulation, problem: Problem, values: Array) -> Constraints:
    """Forbid a selection that exceeds a budget by less than the engine's tolerance."""
    scenarios, dropped = problem.scenarios, formulation.dropped(values)
    over = (scenarios.spent(dropped) > scenarios.budgets).argmax()
    row = np.zeros(len(values))
    row[formulation.binary[dropped & (scenarios.chance == over)]] = 1.0
    return Constraints.at_most(Functions(sp.csr_array([row])), row.sum() - 1)
