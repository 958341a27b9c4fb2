"""The regularized and the relaxed complementarity forms.

Algorithms 2 and 1 of Adam and Branda, "Nonlinear Chance Constrained Problems: Optimality
Conditions, Regularization and Solvers". `sharpness` is the paper's t. Each scenario has a variable
above all of its rows, which makes joint rows one, and keeps exp(-t * g) from overflowing.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_chance.algebra.arrays import Array, unit_rows, zeros
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.algebra.shape import PRODUCT, unary
from pyomo_chance.algebra.terms import Terms
from pyomo_chance.core.options import ABOVE_ONE, COUNT, FLAG, LocalOptions, one_of, option
from pyomo_chance.core.outcome import Ending
from pyomo_chance.core.point import Point
from pyomo_chance.core.run import Run
from pyomo_chance.methods.regularized import stationarity
from pyomo_chance.problem.convexity import is_convex
from pyomo_chance.problem.program import Constraints, Program, Variables
from pyomo_chance.search.finish import finish
from pyomo_chance.subproblems.row_generation import OnDemand
from pyomo_chance.subproblems.selection import (
    better_than,
    prepare,
    ranked,
    robust_start,
    select,
    spread,
)
from pyomo_chance.subproblems.subproblem import Subproblem

_RESTARTS = 10
# Exact complementarity leaves Ipopt no interior. The solve on the selection removes this slack.
_OVERLAP = 1e-5


@dataclass(frozen=True)
class RegularizedOptions(LocalOptions):
    max_iterations: int = option(30, COUNT, "Most iterations of the method itself.")
    variant: str = option(
        "regularized", one_of("regularized", "relaxed"), "The paper's Algorithm 2 or 1."
    )
    growth: float = option(2.5, ABOVE_ONE, "Factor by which the regularization sharpens.")
    convex_start: bool = option(
        True, FLAG, "On a convex model, start from the relaxed big-M problem."
    )


def solve(run: Run, options: RegularizedOptions) -> Ending | None:
    subproblem = Subproblem(run, prepare(run))
    problem, ending = subproblem.problem, None
    with run.phase(options.variant):
        point = robust = robust_start(subproblem)[0]
        if not np.isnan(problem.variables.start).all():
            point = subproblem.at(problem.starting_point())
        if len(problem.scenarios.body):
            forms = _Forms(subproblem, spread(robust))
            if options.variant == "relaxed":
                point = forms.relaxed(point, None)
            else:
                point, ending = _regularize(forms, point, options)
            point = _until_stationary(forms, point)
    finish(subproblem, point, options.polish)
    if run.x is not None:
        with run.phase("stationarity"):
            verdict = stationarity.check(run, run.problem, Point.at(run.problem, run.x))
        run.findings |= {"stationary": verdict.stationary, "selections_checked": verdict.checked}
        if verdict.stationary is False:
            return ending or Ending.FEASIBLE
    return ending


def _regularize(
    forms: "_Forms", point: Point, options: RegularizedOptions
) -> tuple[Point, Ending | None]:
    subproblem, sharpness = forms.subproblem, 1 / forms.unit
    scenarios = subproblem.scenarios
    if options.convex_start and is_convex(subproblem.problem):
        point = forms.convex() or point
        subproblem.run.record(point.x)
    failures = 0
    for _ in range(options.max_iterations):
        found = forms.regularized(point, sharpness)
        if found is not None:
            point = found
            subproblem.run.record(point.x, sharpness=sharpness)
        failures += found is None
        nearly = scenarios.affordable(point.worst > 1e-4 * forms.unit)
        if (found and nearly) or failures > 3 or sharpness * forms.unit > 1e7:
            return point, None
        sharpness *= options.growth
    return point, Ending.ITERATION_LIMIT


def _until_stationary(forms: "_Forms", point: Point) -> Point:
    """Algorithm 1: restart the relaxed form from each selection that shows a way down."""
    subproblem = forms.subproblem
    for _ in range(_RESTARTS):
        if (found := select(subproblem, ranked(subproblem, point), point)) is None:
            break
        point = found.point
        subproblem.run.record(point.x)
        descent = stationarity.check(subproblem.run, subproblem.problem, point).descent
        if descent is None:
            break
        restarted = forms.relaxed(point, descent)
        if restarted.objective >= better_than(point.objective):
            break
        point = restarted
    return point


class _Forms:
    """The three nonlinear programs. `unit` is a typical distance of a row from its boundary."""

    def __init__(self, subproblem: Subproblem, unit: float) -> None:
        self.subproblem, self.unit = subproblem, unit
        problem, scenarios = subproblem.problem, subproblem.scenarios
        self._present = present = np.flatnonzero(scenarios.has_rows)
        self._width = len(problem.variables) + len(present)
        self._heights = len(problem.variables) + np.arange(len(present))
        self._weights = sp.csr_array(
            unit_rows(
                scenarios.chance[present], len(scenarios.chances), scenarios.weights[present]
            ).T
        )
        self._needed = scenarios.spent(scenarios.has_rows) - scenarios.budgets
        self._rows = self._on_demand(self._width)

    def convex(self) -> Point | None:
        """Big-M with relaxed binaries. The paper needs only a rough M here."""
        big_m, start = 5 * self.unit, self.subproblem.at(self.subproblem.problem.starting_point())
        spent = Functions(self._weights @ unit_rows(self._heights, self._width, 1 / big_m))
        program = self._with_heights(start, 0.0).with_constraints(
            Constraints.at_most(spent, self.subproblem.scenarios.budgets)
        )
        return self._solve(self._rows, program, start)

    def regularized(self, start: Point, sharpness: float) -> Point | None:
        decays = Terms.of(unary("exp"), unit_rows(self._heights, self._width, -sharpness))
        held = Functions.of(zeros(len(self._needed), self._width), -self._weights, decays)
        # A budget of zero would leave Ipopt no interior.
        program = self._with_heights(start, 0.0).with_constraints(
            Constraints.at_most(held, 1e-7 - self._needed)
        )
        return self._solve(self._rows, program, start)

    def relaxed(self, start: Point, dropped: Array | None) -> Point:
        count = len(self._present)
        width, shares = self._width + count, self._width + np.arange(count)
        share = np.full(count, 0.5) if dropped is None else 1.0 - dropped[self._present]
        program = self._with_heights(start, -self.unit).with_variables(
            Variables.of(count, 0, 1, share)
        )
        pairs = Terms.of(
            PRODUCT, unit_rows(np.column_stack([shares, self._heights]).ravel(), width)
        )
        products = Functions.of(
            zeros(count, width), unit_rows(np.arange(count), count, 1 / self.unit), pairs
        )
        held = Functions(-self._weights @ unit_rows(shares, width))
        program = program.with_constraints(
            Constraints.at_most(products, _OVERLAP), Constraints.at_most(held, 1e-7 - self._needed)
        )
        return self._solve(self._on_demand(width), program, start) or start

    def _on_demand(self, width: int) -> OnDemand:
        column = np.full(len(self.subproblem.scenarios), -1)
        column[self._present] = self._heights
        return OnDemand(self.subproblem.run, self.subproblem.problem, unit_rows(column, width))

    def _with_heights(self, start: Point, lowest: float) -> Program:
        heights = np.clip(start.worst[self._present], lowest, 1e6 * self.unit)
        # Without a ceiling, the height of a dropped scenario drifts away.
        ceiling = 1e3 * max(self.unit, heights.max())
        program = self.subproblem.problem.program.started_at(start.x)
        return program.with_variables(Variables.of(len(heights), lowest, ceiling, heights))

    def _solve(self, rows: OnDemand, program: Program, start: Point) -> Point | None:
        x = rows.solve(program, start.x).x
        return (
            None
            if x is None
            else self.subproblem.at(x[: len(start.x)], self.subproblem.scenarios.has_rows)
        )
