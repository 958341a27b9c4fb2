"""Minimise the objective plus each scenario's violation at a price, with few rows in the engine.

    min f(x) + sum of weight[s] * max(0, largest excess among the rows of s)

A weight of zero drops a scenario, and an infinite one enforces it. Only a band of rows near the
boundary goes to the engine. Rows that hold far from it are left out, and rows that fail far from
it are plain terms of the objective. Both can only lower the minimum, so a solution at which
neither guess is wrong solves the whole problem.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_chance.engines.solution import Search, Solution, Status
from pyomo_chance.methods.recourse import Recourse
from pyomo_chance.methods.run import Run
from pyomo_chance.problem.arrays import (
    Array,
    largest_per_group,
    no_indices,
    ranges,
    smallest,
    unit_rows,
)
from pyomo_chance.problem.functions import Functions
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Constraints, Program, Variables

# How far to look along a ray, in multiples of the current point's size, for a row that stops it.
_BOXES = (1e2, 1e5, 1e8)


@dataclass(frozen=True, eq=False)
class Point:
    """`price` is the sum of each scenario's multipliers. `exact` says the engine converged."""

    x: Array
    objective: float
    excess: Array
    worst: Array
    failing: Array
    price: Array
    exact: bool = False


@dataclass(frozen=True, eq=False)
class _Band:
    """`rows` go to the engine as constraints, and `failed` as terms of the objective."""

    rows: Array
    failed: Array


class Subproblem:
    """`work` counts the coefficients sent to engines, as a repeatable stand-in for time."""

    def __init__(self, run: Run, problem: Problem) -> None:
        self.run, self.problem, self.scenarios = run, problem, problem.scenarios
        self.work = 0.0
        self._engine = run.engine()
        self._base, self._bodies = _with_shared_columns(problem)
        # The simplex method restarts from its last basis, so it pays to leave old rows in place.
        self._keeps_rows = problem.is_linear and not problem.program.has_integers
        self._kept: tuple[Array, Array, Constraints] | None = None
        self._size = 20 + int(1.5 * math.sqrt(len(self.scenarios)))
        self._recourse = Recourse(problem, run.engine()) if problem.has_recourse else None
        self._whole = self._recourse.present if self._recourse else np.zeros(len(self.scenarios), dtype=bool)

    def at(self, x: Array, complete: Array | None = None) -> Point:
        """The point `x`, with the best recourse in the scenarios of the mask `complete`."""
        if self._recourse and complete is not None:
            completed = self._recourse.complete(x, complete)
            x = x if completed is None else completed
        scenarios = self.scenarios
        excess = scenarios.excess(x)
        objective = self.problem.program.objective.value(x)
        return Point(x, objective, excess, scenarios.worst(excess), scenarios.failing(excess), np.zeros(len(scenarios)))

    def enforce(self, dropped: Array, start: Point, cutoff: float = math.inf) -> Point | Status:
        """Solve with every scenario enforced but those of the mask `dropped`."""
        return self.solve(np.where(dropped, 0.0, np.inf), start, cutoff=cutoff)

    def solve(self, weights: Array, start: Point, cutoff: float = math.inf, loose: bool = False) -> Point | Status:
        """Gives up with LIMIT once the minimum is seen to lie above `cutoff`.

        `loose` accepts a point that makes most of the possible progress from `start`.
        """
        band, batch, anchor = self._first_band(weights, start), self._size, start
        while True:
            program, rows = self._program(band, weights, anchor.x)
            solution = self._run_engine(program)
            if solution.runs_away:
                point = self._stop_on_ray(program, band, weights, anchor)
                if point is None:
                    return Status.DIVERGED
            elif solution.x is None:
                return solution.status
            elif solution.solved and program.objective.value(solution.x) >= cutoff:
                return Status.LIMIT
            else:
                point = self._point(solution, rows, band, weights)
            wrong, overshoot = self._wrong_rows(point, band, weights)
            if not len(wrong):
                return point
            if loose and len(wrong) > self._size and not solution.runs_away:
                assert solution.x is not None
                least = program.objective.value(solution.x)
                anchor = self._best_between(anchor, point, weights)
                if self.penalised(anchor, weights) - least <= 0.1 * (self.penalised(start, weights) - least):
                    return anchor
            band = self._widened(band, self._first_to_cross(wrong, overshoot, anchor, weights, batch), anchor, weights, loose)
            batch += batch // 2

    def penalised(self, point: Point, weights: Array) -> float:
        counted = (weights > 0) & point.failing
        return point.objective + float(weights[counted] @ point.worst[counted])

    def _run_engine(self, program: Program) -> Solution:
        extends, self._extends = self._extends, self._keeps_rows
        entries = program.constraints.functions.entries + len(program.variables)
        hessian = program.objective.hessian
        if program.is_linear:
            effort = 1.0
        else:
            effort = 3.0 if program.is_convex_quadratic else 20.0
            entries += 0 if hessian is None else hessian.nnz // 2
        self.work += (entries + 3000) * effort * (50 if program.has_integers else 1)
        search = Search(gap=1e-4, nodes=2000, light=True)
        return self._engine.solve(program, search, extends=extends)

    def _first_band(self, weights: Array, start: Point) -> _Band:
        scenarios = self.scenarios
        counted = (weights > 0) & ~self._whole
        violated = counted & (start.worst > scenarios_tolerance) & (weights < np.inf) & (start.worst < np.inf)
        far = violated.copy()
        candidates = np.flatnonzero(violated)
        far[candidates[smallest(start.worst[candidates], self._size * (8 if self._keeps_rows else 1))]] = False
        failed = scenarios.worst_rows(start.excess, start.worst, far)
        near = scenarios.worst_rows(start.excess, start.worst, violated & ~far)
        # Beside those, the rows nearest to being the worst of their scenario, or to failing.
        level = np.where(violated, np.where(far, np.inf, start.worst), np.where(counted, 0.0, np.inf))
        with np.errstate(invalid="ignore"):
            distance = np.nan_to_num(level[scenarios.scenario] - start.excess, nan=np.inf, posinf=np.inf)
        distance[near] = np.inf
        binding = int((abs(distance) <= scenarios.tolerance).sum())
        others = smallest(distance, self._size + min(binding, len(start.x) + len(near)))
        rows = np.union1d(near, others[distance[others] < np.inf])
        if self._recourse:
            chosen = np.flatnonzero(self._whole & (weights > 0) & ((start.price > 0) | self._modelled))
            rows = np.union1d(rows, ranges(scenarios.starts, chosen))
        self._extends = self._kept is not None and len(self._kept[0]) < 3 * len(rows) + 300
        if self._extends:
            assert self._kept is not None
            rows = np.concatenate([self._kept[0], np.setdiff1d(rows, self._kept[0], assume_unique=True)])
        else:
            self._kept = None
        return self._without_twins(rows, failed)

    @cached_property
    def _modelled(self) -> Array:
        """The recourse scenarios that had to be given to the engine at some time."""
        return np.zeros(len(self.scenarios), dtype=bool)

    def _without_twins(self, rows: Array, failed: Array) -> _Band:
        """A scenario with a row in the engine cannot be a plain term too: its term joins the rows."""
        scenario = self.scenarios.scenario
        joined = np.isin(scenario[failed], scenario[rows])
        return _Band(np.concatenate([rows, np.setdiff1d(failed[joined], rows)]), failed[~joined])

    def _program(self, band: _Band, weights: Array, start: Array) -> tuple[Program, Array]:
        """Also returns the scenario rows that are its last constraints."""
        scenarios, base, rows = self.scenarios, self._base, band.rows
        if not self._keeps_rows:
            rows = rows[weights[scenarios.scenario[rows]] > 0]
        if self._kept is not None and len(self._kept[0]) == len(rows):
            _, priced, constraints = self._kept
        else:
            priced, constraints = self._constraints(rows, weights)
        if self._keeps_rows:
            self._kept = (rows, priced, constraints)
        hard = weights[priced] == np.inf
        variables = replace(base.variables, start=self._with_shared_values(start))
        if self._recourse and not self._keeps_rows:
            # Recourse without rows would drift away in an interior point method.
            owner = np.pad(self.problem.owner, (0, len(variables) - len(start)), constant_values=-1)
            idle = (owner >= 0) & ~np.isin(owner, scenarios.scenario[rows])
            variables = variables.fixed(idle, np.where(idle, variables.snapped(variables.start), variables.start))
        violations = np.nan if self._keeps_rows else np.clip(scenarios.worst(scenarios.excess(start))[priced], 0, 1e6) if len(priced) and not self.problem.is_convex_quadratic else np.nan
        variables += Variables.of(len(priced), 0.0, np.where(hard, 0.0, np.inf), violations)
        objective = base.objective
        if len(band.failed):
            weight, body = weights[scenarios.scenario[band.failed]], scenarios.body[band.failed]
            total = sp.csr_array((weight, body, [0, len(body)]), shape=(1, len(self._bodies)))
            objective = objective.plus_function(self._bodies.combined(total))
            objective = replace(objective, constant=objective.constant - weight @ scenarios.limit[band.failed])
        return Program(variables, objective.extended(np.where(hard, 0.0, weights[priced])), constraints), rows

    def _constraints(self, rows: Array, weights: Array) -> tuple[Array, Constraints]:
        """Also returns the scenarios that get a column for their violation, in order of arrival."""
        scenario = self.scenarios.scenario[rows]
        priced = scenario[np.sort(np.unique(scenario, return_index=True)[1])]
        if not self._keeps_rows:
            priced = priced[weights[priced] < np.inf]
        functions = self._bodies.take(self.scenarios.body[rows])
        if len(priced):
            column = np.full(len(weights), -1)
            column[priced] = functions.width + np.arange(len(priced))
            functions = functions.plus(unit_rows(column[scenario], functions.width + len(priced), -1.0))
        added = Constraints.at_most(functions, self.scenarios.limit[rows])
        return priced, Constraints.stack([self._base.constraints, added])

    def _with_shared_values(self, x: Array) -> Array:
        shared = len(self._base.variables) - len(x)
        padded = np.concatenate([x, np.zeros(shared)])
        if shared and not self._keeps_rows:
            padded[len(x) :] = self._base.constraints.functions.values(padded)[-shared:]
        return padded

    def _point(self, solution: Solution, rows: Array, band: _Band, weights: Array) -> Point:
        assert solution.x is not None
        scenarios = self.scenarios
        x = self.problem.variables.snapped(solution.x[: len(self.problem.variables)])
        absent = None
        if self._recourse:
            absent = (weights == 0) | ~np.isin(np.arange(len(scenarios)), scenarios.scenario[rows])
        point = self.at(x, absent)
        if solution.multipliers is not None:
            multipliers = solution.multipliers[len(self._base.constraints) :]
            np.add.at(point.price, scenarios.scenario[rows], multipliers)
            point.price[scenarios.scenario[band.failed]] = weights[scenarios.scenario[band.failed]]
        return replace(point, exact=solution.solved)

    def _wrong_rows(self, point: Point, band: _Band, weights: Array) -> tuple[Array, Array]:
        """The rows that the engine lacks and needs at `point`, and how far past their kink they are."""
        scenarios = self.scenarios
        assumed = np.where(weights > 0, 0.0, np.inf)
        np.maximum.at(assumed, scenarios.scenario[band.rows], point.excess[band.rows])
        assumed[scenarios.scenario[band.failed]] = point.excess[band.failed]
        with np.errstate(invalid="ignore"):
            overshoot = point.excess - assumed[scenarios.scenario]
        overshoot[band.failed] = -point.excess[band.failed]
        wrong = np.flatnonzero(overshoot > 0.1 * scenarios.tolerance)
        return wrong, overshoot[wrong]

    def _first_to_cross(self, wrong: Array, overshoot: Array, anchor: Point, weights: Array, batch: int) -> Array:
        """The rows that become wrong first on the way from `anchor`."""
        scenarios = self.scenarios
        scenario = scenarios.scenario[wrong]
        whole, hard = self._whole[scenario], weights[scenario] == np.inf
        worst = np.where(hard, 0.0, np.maximum(anchor.worst[scenario], 0.0))
        with np.errstate(invalid="ignore"):
            slack = np.where(anchor.excess[wrong] == worst, worst, worst - anchor.excess[wrong]) + 1e-9
            order = np.nan_to_num(slack / (abs(slack) + overshoot), nan=-1.0)
        # Among enforced rows with one body, the tightest implies the others.
        needed = ~whole & ~hard
        enforced = np.flatnonzero(~whole & hard)
        needed[enforced[largest_per_group(scenarios.body[wrong[enforced]], overshoot[enforced])]] = True
        chosen = wrong[needed][smallest(order[needed], batch)]
        if whole.any():
            each = np.flatnonzero(whole)[largest_per_group(scenario[whole], overshoot[whole])]
            added = scenario[each[smallest(-overshoot[each], 2 + int(self._modelled.sum()) // 3)]]
            self._modelled[added] = True
            chosen = np.concatenate([chosen, ranges(scenarios.starts, added)])
        return chosen

    def _widened(self, band: _Band, added: Array, anchor: Point, weights: Array, loose: bool) -> _Band:
        return self._without_twins(np.concatenate([band.rows, np.setdiff1d(added, band.rows)]), band.failed)

    def _best_between(self, first: Point, second: Point, weights: Array) -> Point:
        best, step = min(first, second, key=lambda p: self.penalised(p, weights)), 0.5
        last = math.inf
        while step > 1e-3:
            point = self.at(first.x + step * (second.x - first.x))
            value = self.penalised(point, weights)
            if value > last:
                break
            if value < self.penalised(best, weights):
                best = point
            last, step = value, step / 2
        return best

    def _stop_on_ray(self, program: Program, band: _Band, weights: Array, anchor: Point) -> Point | None:
        """A point far out in the direction of descent at which the band is wrong, if there is one."""
        variables = program.variables
        centre, width = np.nan_to_num(variables.start), len(anchor.x)
        for box in _BOXES:
            reach = np.where(np.arange(len(centre)) < width, box * (1 + abs(centre).max()), np.inf)
            lower = np.where(np.isinf(variables.lower), centre - reach, variables.lower)
            upper = np.where(np.isinf(variables.upper), centre + reach, variables.upper)
            solution = self._run_engine(replace(program, variables=replace(variables, lower=lower, upper=upper)))
            if solution.x is not None:
                point = self._point(replace(solution, multipliers=None), band.rows, band, weights)
                if len(self._wrong_rows(point, band, weights)[0]):
                    return point
        return None


scenarios_tolerance = 1e-9


def _with_shared_columns(problem: Problem) -> tuple[Program, Functions]:
    """Give each long linear body that many rows share a variable, so that those rows are short."""
    program, bodies = problem.program, problem.scenarios.bodies
    long = (np.diff(bodies.linear.indptr) > 2) & (np.diff(bodies.weights.indptr) == 0)
    shared = long & (problem.scenarios.sharing > 4)
    if not (count := int(shared.sum())):
        return program, bodies
    program = program.with_variables(Variables.of(count, -np.inf))
    width = len(program.variables)
    columns = unit_rows(np.where(shared, width - count + np.cumsum(shared) - 1, -1), width)
    definitions = bodies.plus(-columns).take(np.flatnonzero(shared))
    return program.with_constraints(Constraints.equal(definitions, 0.0)), bodies.scaled(1.0 * ~shared).plus(columns)
