"""Minimise the objective plus each scenario's violation at a price, with rows added on demand.

    min f(x) + sum of weight[s] * max(0, largest excess among the rows of s)

A weight of zero drops a scenario, and an infinite one enforces it.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from pyomo_chance.algebra.arrays import Array, smallest, zeros
from pyomo_chance.core.point import Point
from pyomo_chance.core.run import Run
from pyomo_chance.engines.solution import Search, Solution, Status
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Program, Variables
from pyomo_chance.problem.recount import ordinary_violation
from pyomo_chance.subproblems.penalty_program import PenaltyProgram
from pyomo_chance.subproblems.recourse import Recourse
from pyomo_chance.subproblems.working_set import Band

# How far to look along a ray, in multiples of the current point's size, for a row that stops it.
_BOXES = (1e2, 1e5, 1e8)
_NEWTON_STEPS = 8
_INTEGER_WORK = 2e7
_SEARCH = Search(gap=1e-4, nodes=2000, light=True)
# For the steps of an iteration, where a good point serves as well as the best.
QUICK = replace(_SEARCH, nodes=100)


class Subproblem:
    def __init__(self, run: Run, problem: Problem, partial: bool = False) -> None:
        """`partial` says that the problem is a part of the run's, so its optima are not `exact`."""
        self.partial = partial
        self.run, self.problem, self.scenarios = run, problem, problem.scenarios
        self._engine, self._programs = run.engine(), PenaltyProgram(problem)
        self._size = 20 + int(1.5 * math.sqrt(len(self.scenarios)))
        self._recourse = Recourse(problem, run.engine()) if problem.has_recourse else None
        self.whole = (
            self._recourse.present if self._recourse else np.zeros(len(self.scenarios), dtype=bool)
        )
        # For each scenario with recourse, when the engine first needed it; 0 if it never has.
        self.needed = np.zeros(len(self.scenarios), dtype=int)

    def within(self, variables: Variables) -> "Subproblem":
        """The same subproblem with narrower variables."""
        program = replace(self.problem.program, variables=variables)
        narrower = Subproblem(self.run, replace(self.problem, program=program), partial=True)
        narrower.needed = self.needed
        return narrower

    def holding_integers(self, x: Array) -> "Subproblem":
        variables = self.problem.variables
        return self.within(variables.fixed(variables.integer, variables.snapped(x)))

    def at(self, x: Array, complete: Array | None = None) -> Point:
        """The point `x`, with the best recourse in the scenarios of the mask `complete`."""
        if self._recourse and complete is not None:
            completed = self._recourse.complete(x, complete)
            x = x if completed is None else completed
        self.run.tally.work += self.scenarios.bodies.entries / 50 + len(self.scenarios.body) / 5
        self.run.tally.work += 500 * len(self.scenarios.chances)
        return Point.at(self.problem, x)

    def enforce(self, dropped: Array, start: Point, cutoff: float = math.inf) -> Point | Status:
        """Solve with every scenario enforced but those of the mask `dropped`."""
        return self.solve(np.where(dropped, 0.0, np.inf), start, cutoff)

    def solve(self, weights: Array, start: Point, cutoff: float = math.inf) -> Point | Status:
        """Gives up with LIMIT once the minimum is seen to lie above `cutoff`."""
        return self._solve(weights, start, cutoff, _SEARCH, math.inf)

    def _solve(
        self, weights: Array, start: Point, cutoff: float, search: Search, rounds: float
    ) -> Point | Status:
        band, batch, deadline = self._band(weights, start), self._size, math.inf
        if self.problem.program.has_integers and not self._recourse:
            # Each batch of rows starts a new branch and bound, so there can be only so many.
            deadline = self.run.tally.work + _INTEGER_WORK
        while isinstance(point := self._solve_band(band, start, cutoff, search), Point):
            wrong, overshoot = band.mistakes(point)
            if not len(wrong):
                break
            if (rounds := rounds - 1) == 0:
                return replace(point, exact=False)
            if self.run.tally.work > deadline and self.run.x is not None:
                held = self.holding_integers(point.x).solve(weights, point, cutoff)
                return held if isinstance(held, Point) else Status.LIMIT
            band, batch = band.corrected(wrong, overshoot, start, batch), batch + batch // 2
            self.needed[band.present() & self.whole & (self.needed == 0)] = self.needed.max() + 1
        return point

    def approach(self, weights: Array, start: Point) -> Point | Status:
        """As `solve`, but content with most of the progress where many rows cross on the way.

        The band then acts as the curvature in a Newton step, and moves along with the point.
        """
        program = self.problem.program
        if program.has_integers:
            return self._solve(weights, start, math.inf, QUICK, 3)
        # A line search needs every point on its line to meet the ordinary constraints.
        straight = not (self._recourse or program.constraints.functions.nonlinear)
        if not straight or len(self.scenarios) < 10 * self._size:
            return self.solve(weights, start)
        if self._interior is not None:
            return self._interior.approach(weights, start)
        current = start
        for _ in range(_NEWTON_STEPS):
            band = self._band(weights, current)
            target = self._solve_band(band, current, math.inf, _SEARCH)
            if not isinstance(target, Point) or not len(wrong := band.mistakes(target)[0]):
                return target
            if ordinary_violation(program.constraints, current.x) > 0:
                start = current = target
                continue
            previous, current = current, self._best_between(current, target, weights)
            before, last, now = (point.penalised(weights) for point in (start, previous, current))
            if len(wrong) <= self._size or now >= last:
                return self.solve(weights, current)
            if last - now <= 0.1 * (before - now):
                break
        return current

    @cached_property
    def _interior(self) -> "Subproblem | None":
        """A twin for the interior point engine, where a tall linear program has few variables.

        The simplex method takes a step for each row that crosses, and here thousands do.
        """
        program, width = self.problem.program, len(self.problem.variables)
        if not self.problem.is_linear or len(self.scenarios) < max(3000, 30 * width):
            return None
        objective = replace(program.objective, hessian=zeros(width, width))
        return Subproblem(
            self.run, replace(self.problem, program=replace(program, objective=objective))
        )

    def _band(self, weights: Array, point: Point) -> Band:
        keeps = self._programs.keeps_rows
        band = Band.around(
            self.scenarios,
            weights,
            self.whole,
            point,
            self._size,
            self._size * (4 if keeps else 1),
        )
        if self._recourse:
            if not self.needed.any():
                priced = np.flatnonzero(point.binding & self.whole)
                self.needed[priced[smallest(-point.price[priced], 3)]] = 1
            band = band.with_scenarios(np.flatnonzero((self.needed > 0) & (weights > 0)))
        kept = self._programs.last_rows
        return band.after(kept) if 0 < len(kept) < 3 * len(band.rows) + 300 else band

    def _solve_band(
        self, band: Band, start: Point, cutoff: float, search: Search
    ) -> Point | Status:
        program, extends = self._programs.build(band, start)
        solution = self._engine.solve(program, search, extends=extends)
        if solution.runs_away:
            return self._stop_on_ray(program, band)
        if solution.x is None:
            return solution.status
        if solution.solved and program.objective.value(solution.x) >= cutoff:
            return Status.LIMIT
        return self._point(solution, band)

    def _point(self, solution: Solution, band: Band) -> Point:
        assert solution.x is not None
        variables, scenario = self.problem.variables, self.scenarios.scenario
        unseen = (band.weights == 0) | ~band.present() if self._recourse else None
        point = self.at(variables.snapped(solution.x[: len(variables)]), unseen)
        if solution.multipliers is not None:
            multipliers = solution.multipliers[len(solution.multipliers) - len(band.rows) :]
            np.add.at(point.price, scenario[band.rows], multipliers)
            point.price[scenario[band.failed]] = band.weights[scenario[band.failed]]
        return replace(point, exact=solution.solved and not self.partial)

    def _best_between(self, first: Point, second: Point, weights: Array) -> Point:
        best, least, last, step = first, first.penalised(weights), math.inf, 1.0
        while step > 1e-7:
            point = second if step == 1 else first.towards(second, step, self.problem)
            value = point.penalised(weights)
            if value > last:
                break
            if value < least:
                best, least = point, value
            last, step = value, step / 2
        return best

    def _stop_on_ray(self, program: Program, band: Band) -> Point | Status:
        """A point far out in the direction of descent, at which the band is wrong."""
        variables = program.variables
        centre = np.nan_to_num(variables.start)
        own = np.arange(len(centre)) < len(self.problem.variables)
        for box in _BOXES:
            reach = np.where(own, box * (1 + abs(centre).max()), np.inf)
            lower = np.where(np.isinf(variables.lower), centre - reach, variables.lower)
            upper = np.where(np.isinf(variables.upper), centre + reach, variables.upper)
            boxed = replace(program, variables=replace(variables, lower=lower, upper=upper))
            solution = self._engine.solve(boxed, _SEARCH, extends=self._programs.keeps_rows)
            if solution.x is not None:
                point = self._point(solution, band)
                if len(band.mistakes(point)[0]):
                    return point
        return Status.DIVERGED
