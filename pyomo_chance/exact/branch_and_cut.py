"""Prove an optimum with one binary for each scenario, and no recourse variable in the program.

Luedtke, "A branch-and-cut decomposition algorithm for solving chance-constrained mathematical
programs with finite support".
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.algebra.intervals import Interval
from pyomo_chance.core.outcome import Ending
from pyomo_chance.core.run import CLEANING_LOSS, Method, Proven, Run
from pyomo_chance.engines.engine import SCIP_OPERATIONS
from pyomo_chance.engines.solution import Limits, Status
from pyomo_chance.exact.proof import leaving_time_to_finish, ran_out_of_time
from pyomo_chance.exact.separation import Separation, improves
from pyomo_chance.formulations.big_m import derive_big_m
from pyomo_chance.formulations.box import implied_box, no_worse_than
from pyomo_chance.formulations.formulation import Formulation, formulate
from pyomo_chance.problem.errors import NoBigM
from pyomo_chance.problem.presolve import apply_quantile_bounds
from pyomo_chance.problem.problem import Problem
from pyomo_chance.recourse.decomposition import NO_RECOURSE, Decomposition
from pyomo_chance.search.descent import solve_fixed_selection
from pyomo_chance.subproblems.starts import presolved

# With no more scenarios than this the tree is small, however weak the cuts are.
_FEW_SCENARIOS = 50


class BranchAndCut:
    """A `Proof` for the scheduler.

    `converge(method)` must run a method on the master until its answer needs no further cut.
    """

    def __init__(self, decomposition: Decomposition, converge: Callable[[Method], object]) -> None:
        self._decomposition, self._converge = decomposition, converge
        stages = decomposition.stages
        self.is_tight = stages.has_fixed_technology or len(stages.places) <= _FEW_SCENARIOS

    def solve(self, limits: Limits) -> Ending | None:
        stages, run = self._decomposition.stages, self._decomposition.run
        if not stages.has_linear_technology or stages.master.operations - SCIP_OPERATIONS:
            return None
        with run.phase("branch and cut"):
            try:
                return self._search(limits)
            except NoBigM:
                return None

    def _search(self, limits: Limits) -> Ending | None:
        decomposition, run = self._decomposition, self._decomposition.run
        inner, units = decomposition.nested(decomposition.master.problem, None), decomposition.units
        problem, x = presolved(inner, quantile_bounds=False), decomposition.x
        x = None if x is None else x / units
        formulation = _without_cuts(decomposition, problem, x)
        program, resolution = formulation.program, inner.scaled.resolution
        new_plan = run.better_points(
            lambda _: formulation.start(decomposition.x / units, decomposition.failed())
        )
        program = program.started_at(new_plan())
        program = replace(program, objective=program.objective.scaled(1 / resolution))
        unit = resolution * inner.scaled.objective / run.scaled.objective
        separation, watch = Separation(decomposition, problem.scenarios, formulation), limits.watch
        limits = replace(leaving_time_to_finish(run, limits), separator=separation, offer=new_plan)
        if watch is not None:
            limits = replace(
                limits, watch=lambda bound, work: watch(unit * bound, work + separation.work)
            )
        solution = run.engine().solve(program, limits, prove=True)
        timed_out = ran_out_of_time(run, solution)
        if formulation.caveat is None:
            if solution.status is Status.INFEASIBLE and run.x is None:
                raise Proven(Ending.INFEASIBLE, NO_RECOURSE)
            run.bound = max(run.bound, min(unit * solution.bound, run.value))
        if solution.x is not None:
            found, dropped = solution.x[: len(units)] * units, formulation.dropped(solution.x)
            if decomposition.x is not None and not improves(decomposition, found):
                found, dropped = decomposition.x, decomposition.failed()
            self._converge(partial(_clean_up, found, dropped))
        if run.gap_is_closed(limits.gap + CLEANING_LOSS):
            return Ending.OPTIMAL
        run.clock.check()
        return Ending.TIME_LIMIT if timed_out else None


def _without_cuts(decomposition: Decomposition, problem: Problem, x: Array | None) -> Formulation:
    """The big-M program of the rows that have no recourse, with a binary for every scenario.

    Of the Benders cuts so far it has only the quantile bounds, which need no binary.
    """
    run, scenarios = decomposition.run, problem.scenarios
    own = ~decomposition.master.is_cut[scenarios.origin]
    plain = replace(apply_quantile_bounds(problem), scenarios=scenarios.keep(own))
    lower, upper = _box(problem, x)
    plain = plain.with_program(variables=replace(plain.variables, lower=lower, upper=upper))
    guess = plain.starting_point() if x is None else x
    bounded = derive_big_m(plain, run.engine(), run.clock.check, guess)
    return formulate(bounded, also=decomposition.stages.places[:, 0] >= 0)


def _box(problem: Problem, x: Array | None) -> Interval:
    """Bounds on every feasible point that is about as good as `x`, or better."""
    program, variables = problem.program, problem.variables
    if x is not None:
        program = no_worse_than(program, program.objective.value(x))
    low, high = implied_box(replace(problem, program=program), (variables.lower, variables.upper))
    return low[: len(variables)], high[: len(variables)]


def _clean_up(x: Array, dropped: Array, run: Run, options: Any) -> None:
    """Solve the master on the tree's selection, which removes the error of SCIP's tolerances."""
    run.forget_start()
    solve_fixed_selection(run, presolved(run), x / run.scaled.variables, dropped)
