"""Minimise the objective plus each scenario's violation at a price, by row generation.

    min f(x) + sum of weight[s] * max(0, largest excess among the rows of s)

A weight of zero drops a scenario, and an infinite one enforces it.
"""

import math
from dataclasses import replace

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.core.budget import WORK
from pyomo_chance.core.point import NEGLIGIBLE_MULTIPLIER, Point
from pyomo_chance.core.run import Run
from pyomo_chance.engines.solution import Limits, Solution, Status
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Program, Variables
from pyomo_chance.problem.scenarios import Scenarios
from pyomo_chance.recourse.best_recourse import Recourse
from pyomo_chance.subproblems.penalty_program import PenaltyProgram
from pyomo_chance.subproblems.row_generation import RowGeneration
from pyomo_chance.subproblems.working_set import WorkingSet

# The limits of a mixed-integer solve: a point is wanted here, and no proof.
SEARCH = Limits(gap=1e-4, nodes=2000, light=True)
# The limits of one step of an iterative method, where a good point serves as well as the best.
QUICK = replace(SEARCH, nodes=100)
# The work after which a solve fixes its integers, since each batch starts a new branch and bound.
_INTEGER_WORK = 2 * WORK
# How far to follow an unbounded ray for a row that stops it, in multiples of the point's size.
_BOXES = (1e2, 1e5, 1e8)
# A batch has at least this many rows, since a call of the engine costs as much as they do.
_LEAST_BATCH = 20
# A step crosses about sqrt(N) of N scenarios, and a batch has this multiple of that.
_BATCH_PER_ROOT = 1.5
# The simplex method restarts from its basis, so it affords this many batches of failing rows.
_SIMPLEX_FAILING_ROWS = 4
# It keeps its old rows until they are this many times those that are needed.
_STALE_FACTOR = 3
# A new start costs more than this many further old rows do.
_STALE_MARGIN = 300
# A pivot of the simplex method touches every coefficient. With rows this long on average, an
# interior point method on the few variables in use is faster.
_DENSE_ROW = 150
# Evaluating this many coefficients takes as long as a unit of an engine's work.
_ENTRIES_PER_WORK = 50
# Comparing and ranking this many rows takes as long as a unit of work.
_ROWS_PER_WORK = 5
# The work of one turn of a Python loop over the chance constraints.
_WORK_PER_CHANCE = 500


class Subproblem:
    """Solves the priced problem for any weights. The engine sees only a working set of rows.

    `restricted` says that `problem` has narrower bounds than the run's. Its optima and its
    infeasibility then say nothing about the run's problem. `interior` asks for an interior point
    method where the simplex method would serve.
    """

    def __init__(
        self, run: Run, problem: Problem, restricted: bool = False, interior: bool = False
    ) -> None:
        self.run, self.problem, self.scenarios = run, problem, problem.scenarios
        self.restricted = restricted
        self.batch = _LEAST_BATCH + int(_BATCH_PER_ROOT * math.sqrt(len(self.scenarios)))
        self._last: Point | None = None
        self._engine = run.engine()
        is_dense = self.scenarios.bodies.entries > _DENSE_ROW * len(self.scenarios.body)
        self._programs = PenaltyProgram(problem, interior or is_dense)
        self._recourse = Recourse(problem, run.engine()) if problem.has_recourse else None
        # The scenarios with recourse, which go to the engine with all their rows or none.
        self.whole = (
            self._recourse.present if self._recourse else np.zeros(len(self.scenarios), dtype=bool)
        )
        # For each scenario with recourse, when the engine first needed it; 0 if it never has.
        self.needed = np.zeros(len(self.scenarios), dtype=int)

    @property
    def uses_simplex(self) -> bool:
        return self._programs.keeps_rows

    def within(self, variables: Variables) -> "Subproblem":
        """The same subproblem with narrower variables."""
        narrower = Subproblem(self.run, self.problem.with_program(variables=variables), True)
        narrower.needed = self.needed
        return narrower

    def holding_integers(self, x: Array) -> "Subproblem":
        variables = self.problem.variables
        return self.within(variables.fixed(variables.integer, variables.snapped(x)))

    def at(self, x: Array, complete: Array | None = None) -> Point:
        """The point `x`, with the best recourse in the scenarios of the mask `complete`."""
        if self._recourse and complete is not None:
            x = self._recourse.complete(x, complete)
        self.run.tally.work += evaluation_work(self.scenarios)
        return Point.at(self.problem, x)

    def enforce(self, dropped: Array, start: Point, cutoff: float = math.inf) -> Point | Status:
        """Solve with every scenario enforced but those of the mask `dropped`."""
        return self.solve(np.where(dropped, 0.0, np.inf), start, cutoff)

    def solve(
        self,
        weights: Array,
        start: Point,
        cutoff: float = math.inf,
        limits: Limits = SEARCH,
        rounds: float = math.inf,
    ) -> Point | Status:
        """Solve, add the rows that the solution violates, and repeat, at most `rounds` times.

        Gives up with LIMIT once the minimum is seen to lie above `cutoff`.
        """
        if self.is_solved_by(start, weights):
            return start if start.objective < cutoff else Status.LIMIT
        generation = RowGeneration(self.working_set(weights, start), self.batch, start)
        branches = self.problem.program.has_integers and not self._recourse
        budget = self.run.budget(_INTEGER_WORK if branches else math.inf)
        while True:
            point = self.solve_working_set(generation.rows, start, cutoff, limits)
            if not isinstance(point, Point):
                return point
            if not generation.add_violated(point.excess):
                self._last = point
                return point
            rounds -= 1
            if rounds == 0:
                return replace(point, converged=False)
            if budget.exhausted and self.run.x is not None:
                held = self.holding_integers(point.x).solve(weights, point, cutoff)
                return held if isinstance(held, Point) else Status.LIMIT
            new = generation.rows.present() & self.whole & (self.needed == 0)
            self.needed[new] = self.needed.max() + 1

    def is_solved_by(self, point: Point, weights: Array) -> bool:
        """Whether `point` is the last solution, and its multipliers fit these weights as well."""
        if point is not self._last or not point.converged or point.failing.any():
            return False
        if self.problem.program.has_integers:
            return not len(self.scenarios.body)
        return bool((point.multiplier <= weights + NEGLIGIBLE_MULTIPLIER).all())

    def working_set(self, weights: Array, point: Point) -> WorkingSet:
        """The rows near the boundary at `point`, after the last ones if their basis is of use."""
        failing = self.batch * (_SIMPLEX_FAILING_ROWS if self.uses_simplex else 1)
        near = WorkingSet.around(self.scenarios, weights, self.whole, point, self.batch, failing)
        if self._recourse:
            near = near.with_scenarios(np.flatnonzero((self.needed > 0) & (weights > 0)))
        kept = self._programs.last_rows
        worth_keeping = 0 < len(kept) < _STALE_FACTOR * len(near.rows) + _STALE_MARGIN
        return near.after(kept) if worth_keeping else near

    def solve_working_set(
        self, rows: WorkingSet, start: Point, cutoff: float = math.inf, limits: Limits = SEARCH
    ) -> Point | Status:
        """One call of the engine. The point may violate rows outside the working set."""
        program, extends = self._programs.build(rows, start)
        solution = self._engine.solve(program, limits, extends=extends)
        if solution.runs_away:
            return self._stop_on_ray(program, rows)
        if solution.x is None:
            return solution.status
        if solution.solved and program.objective.value(solution.x) >= cutoff:
            return Status.LIMIT
        return self._point(solution, rows)

    def _point(self, solution: Solution, working_set: WorkingSet) -> Point:
        assert solution.x is not None
        variables, scenario = self.problem.variables, self.scenarios.scenario
        rows, failed, weights = working_set.rows, working_set.failed, working_set.weights
        unseen = (weights == 0) | ~working_set.present() if self._recourse else None
        point = self.at(variables.snapped(solution.x[: len(variables)]), unseen)
        if solution.multipliers is not None:
            multipliers = solution.multipliers[len(solution.multipliers) - len(rows) :]
            np.add.at(point.multiplier, scenario[rows], multipliers)
            point.multiplier[scenario[failed]] = weights[scenario[failed]]
        return replace(point, converged=solution.solved and not self.restricted)

    def _stop_on_ray(self, program: Program, working_set: WorkingSet) -> Point | Status:
        """A point far out in the direction of descent, which violates a row that was left out."""
        variables = program.variables
        centre = np.nan_to_num(variables.start)
        own = np.arange(len(centre)) < len(self.problem.variables)
        for box in _BOXES:
            reach = np.where(own, box * (1 + abs(centre).max()), np.inf)
            lower = np.where(np.isinf(variables.lower), centre - reach, variables.lower)
            upper = np.where(np.isinf(variables.upper), centre + reach, variables.upper)
            boxed = replace(program, variables=replace(variables, lower=lower, upper=upper))
            solution = self._engine.solve(boxed, SEARCH, extends=self.uses_simplex)
            if solution.x is not None:
                point = self._point(solution, working_set)
                if len(working_set.mistakes(point.excess)[0]):
                    return point
        return Status.DIVERGED


def without_recourse(program: Program, scenarios: Scenarios) -> Problem:
    """A problem in which no variable is recourse, even if only one scenario uses it."""
    return Problem(program, scenarios, public=np.ones(len(program.variables), dtype=bool))


def evaluation_work(scenarios: Scenarios) -> float:
    """The work of evaluating every scenario row at one point."""
    rows = scenarios.bodies.entries / _ENTRIES_PER_WORK + len(scenarios.body) / _ROWS_PER_WORK
    return rows + _WORK_PER_CHANCE * len(scenarios.chances)
