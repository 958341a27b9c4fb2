"""Prove an optimum: build the mixed-integer program, solve it, and verify what comes back."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.core.budget import time_less_reserve
from pyomo_chance.core.outcome import Ending
from pyomo_chance.core.run import CLEANING_LOSS, GAP, Run
from pyomo_chance.engines.engine import SCIP_OPERATIONS
from pyomo_chance.engines.solution import Cut, Limits, Solution, Status
from pyomo_chance.exact.chains import has_long_chains, with_short_chains
from pyomo_chance.formulations.big_m import BUDGET, derive_big_m
from pyomo_chance.formulations.box import no_worse_than
from pyomo_chance.formulations.formulation import Formulation, formulate
from pyomo_chance.formulations.screening import is_worth_screening, screened
from pyomo_chance.problem.errors import NoBigM
from pyomo_chance.problem.presolve import apply_quantile_bounds
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Constraints, Program
from pyomo_chance.problem.recount import failed_scenarios
from pyomo_chance.problem.scenarios import Scenarios
from pyomo_chance.problem.tolerances import ENGINE_ERROR
from pyomo_chance.search.descent import solve_fixed_selection

Backend = Callable[[Program, Limits], Solution]

# The default gap of a nonlinear model, over whose last digits SCIP takes very long.
_NONLINEAR_GAP = 1e-4
# The most solves of the program. Each further one forbids a selection that barely exceeds the risk.
_ATTEMPTS = 20
# SCIP gains little from the tightest M, so a nonlinear model gets this share of the work on M.
_NONLINEAR_SHARE = 0.1
# Seconds of a time limit that are kept for the last solve on the selection.
_RESERVE = 0.3
# A short time limit keeps this share instead.
_RESERVE_SHARE = 0.05
# With more scenario rows, an engine needs minutes and gigabytes for its root.
_MOST_ROWS = 250_000
# The same holds with more coefficients.
_MOST_ENTRIES = 1_000_000
# Screening may bring a problem this many times larger within those limits.
_SCREENED_FACTOR = 5


def gap_for(problem: Problem, gap: float | None) -> float:
    """The relative gap that counts as optimal: the user's, or else the default for this problem."""
    if gap is not None:
        return gap
    return GAP if problem.is_linear else _NONLINEAR_GAP


def leaving_time_to_finish(run: Run, limits: Limits) -> Limits:
    """The limits of a branch and bound that leaves time for the last solve on its selection."""
    seconds = time_less_reserve(run.clock, _RESERVE, _RESERVE_SHARE)
    return replace(limits, seconds=min(limits.seconds, seconds))


def ran_out_of_time(run: Run, solution: Solution) -> bool:
    """Whether it was the time limit, less that reserve, that ended a branch and bound."""
    is_late = run.clock.remaining < 2 * _RESERVE and not run.clock.interrupted
    return solution.status is Status.LIMIT and is_late


class BigMProof:
    """The proof of `ccp` that any problem can have: one binary for each scenario."""

    def __init__(self, run: Run, problem: Problem) -> None:
        self._run, self._problem = run, problem
        self.is_tight = has_tight_formulation(run.problem)

    def solve(self, limits: Limits) -> Ending | None:
        run, problem = self._run, self._problem
        reduced = apply_quantile_bounds(problem)
        screening = run.x is not None and is_worth_screening(reduced)
        if not can_prove(reduced, _SCREENED_FACTOR if screening else 1):
            run.say("No proof is tried, because its engine cannot take the model.")
            return None
        try:
            formulation = derive(run, problem)
        except NoBigM:
            run.say("No proof is possible, because a row has no finite M.")
            return None
        if screening and formulation.program.constraints.functions.entries > _MOST_ENTRIES:
            run.say("No proof is tried, because too many rows can bind.")
            return None
        run.say("The exact reformulation takes turns with a search, by their progress.")
        return prove(run, problem, formulation, limits)


def can_prove(problem: Problem, factor: float = 1) -> bool:
    """Whether an engine takes the big-M program, or would if it were `factor` times smaller."""
    scenarios = problem.scenarios
    few_rows = len(scenarios.body) <= factor * _MOST_ROWS
    small = few_rows and scenarios.bodies.entries <= factor * _MOST_ENTRIES
    return small and problem.operations <= SCIP_OPERATIONS


def has_tight_formulation(problem: Problem) -> bool:
    """Whether the model is linear, and the scenarios differ only in their constants."""
    scenarios = problem.scenarios
    return problem.is_linear and len(scenarios.bodies) <= len(np.unique(scenarios.family))


def derive(run: Run, problem: Problem, big_m: Array | None = None) -> Formulation:
    """Build the big-M program. A cut at the incumbent's objective can supply an M, or shrink it."""
    x, check = run.x, run.clock.check
    if x is None:
        start = problem.starting_point()
        return formulate(derive_big_m(problem, run.engine(), check, start, big_m))
    budget = BUDGET if problem.is_linear else BUDGET * _NONLINEAR_SHARE
    cut = replace(problem, program=no_worse_than(problem.program, run.value))
    with suppress(NoBigM):
        if big_m is None and is_worth_screening(problem):
            return screened(cut, run.engine, check, x)
        if big_m is None and has_long_chains(problem):
            return with_short_chains(run, problem, x)
    try:
        return formulate(derive_big_m(problem, run.engine(), check, x, big_m, budget))
    except NoBigM:
        return formulate(derive_big_m(cut, run.engine(), check, x))


def prove(
    run: Run,
    problem: Problem,
    formulation: Formulation,
    limits: Limits,
    backend: Backend | None = None,
) -> Ending | None:
    """Solve the formulation, and again if its optimum fails the recount.

    A `backend` takes the place of our engines. Returns None if nothing was proven.
    """
    program, scenarios, caveat = formulation.program, problem.scenarios, formulation.caveat
    if caveat:
        run.note(f"Optimality is not proven, because {caveat}.")
    for _ in range(_ATTEMPTS):
        timed = leaving_time_to_finish(run, limits)
        solution = _solve(run, problem, replace(formulation, program=program), timed, backend)
        if solution.status is Status.UNBOUNDED:
            return Ending.UNBOUNDED
        if solution.status is Status.INFEASIBLE and not caveat and run.x is None:
            return Ending.INFEASIBLE
        if not caveat:
            run.bound = max(run.bound, solution.bound)
        x = solution.x
        affordable = x is None or scenarios.affordable(formulation.dropped(x))
        if x is not None and affordable:
            solve_fixed_selection(run, problem, x[: len(problem.variables)], formulation.dropped(x))
        if run.gap_is_closed(limits.gap + CLEANING_LOSS):
            return Ending.OPTIMAL
        if ran_out_of_time(run, solution):
            return Ending.TIME_LIMIT
        if solution.status is not Status.OPTIMAL or x is None or (caveat and affordable):
            break
        if not affordable:
            cut = budget_cover(scenarios, formulation.binary, formulation.dropped(x))
            row = np.bincount(cut.columns, cut.coefficients, len(program.variables))
            cover = Constraints.at_most(Functions(sp.csr_array([row], dtype=float)), cut.upper)
            program = program.with_constraints(cover)
        elif limits.tolerance > ENGINE_ERROR and not backend:
            limits = replace(limits, tolerance=ENGINE_ERROR)
        else:
            run.note("The engine's optimum relied on its tolerances, so a gap remains.")
            break
    return None


def _solve(
    run: Run, problem: Problem, formulation: Formulation, limits: Limits, backend: Backend | None
) -> Solution:
    """One branch and bound from the incumbent, with its bounds in the run's unit."""
    program, scenarios, unit = formulation.program, problem.scenarios, run.scaled.resolution
    offer = run.better_points(lambda x: formulation.start(x, failed_scenarios(scenarios, x)))
    first = offer()
    # With a good point in hand, the engine's own heuristics mostly delay the proof. Unequal
    # probabilities are the exception: there they find the last digits, by packing the budget.
    equal = np.isin(scenarios.weights, (0, 1)).all()
    light = bool(first is not None and equal and not problem.has_recourse)
    limits = replace(limits, light=light, on_solution=run.record)
    watch = limits.watch
    if watch is not None:
        limits = replace(limits, watch=lambda bound, work: watch(unit * bound, work), offer=offer)
    program = replace(program, objective=program.objective.scaled(1 / unit))
    program = program.started_at(first)
    if backend is None:
        solution = run.engine().solve(program, limits, prove=True)
    else:
        solution = backend(program, limits)
        run.tally.note(solution)
    return replace(solution, bound=unit * solution.bound)


def budget_cover(scenarios: Scenarios, binary: Array, dropped: Array) -> Cut:
    """The cover cut that forbids a selection which exceeds a budget within an engine's tolerance.

    `binary` has the column of each scenario's binary, or -1.
    """
    over = (scenarios.spent(dropped) > scenarios.budgets).argmax()
    columns = binary[dropped & (scenarios.chance == over) & (binary >= 0)]
    return Cut(columns, np.ones(len(columns)), len(columns) - 1.0)
