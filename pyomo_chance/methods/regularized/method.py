"""The regularized and the relaxed complementarity forms.

Algorithms 2 and 1 of Adam and Branda, "Nonlinear Chance Constrained Problems: Optimality
Conditions, Regularization and Solvers". `sharpness` is the paper's t.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_chance.core.options import ABOVE_ONE, COUNT, FLAG, LocalOptions, one_of, option
from pyomo_chance.core.outcome import Ending
from pyomo_chance.core.point import Point
from pyomo_chance.core.run import Run
from pyomo_chance.methods.regularized import stationarity
from pyomo_chance.methods.regularized.forms import Forms
from pyomo_chance.problem.convexity import is_convex
from pyomo_chance.problem.tolerances import TOLERANCE
from pyomo_chance.search.finish import finish
from pyomo_chance.subproblems.selection import better_than, ranked, solve_selection
from pyomo_chance.subproblems.starts import presolved, robust_start, typical_slack
from pyomo_chance.subproblems.subproblem import Subproblem

# A violation below this share of a typical slack is left to the solve on the selection.
_NEARLY_FEASIBLE = 1e-4
# A sharper form is harder, so after more failures of Ipopt than this the sequence in t ends.
_MOST_FAILURES = 3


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
    subproblem = Subproblem(run, presolved(run))
    problem, ending = subproblem.problem, None
    with run.phase(options.variant):
        point = robust = robust_start(subproblem)[0]
        if not np.isnan(problem.variables.start).all():
            point = subproblem.at(problem.starting_point())
        if len(problem.scenarios.body):
            forms = Forms(subproblem, typical_slack(robust))
            if options.variant == "relaxed":
                point = forms.relaxed(point, None)
            else:
                point, ending = _regularize(forms, point, options)
            point = _until_stationary(forms, point, options.max_iterations)
    finish(subproblem, point, options.polish)
    if run.x is not None:
        with run.phase("stationarity"):
            verdict = stationarity.check(run, run.problem, Point.at(run.problem, run.x))
        run.findings |= {"stationary": verdict.stationary, "selections_checked": verdict.checked}
        if verdict.stationary is False:
            return ending or Ending.FEASIBLE
    return ending


def _regularize(
    forms: Forms, point: Point, options: RegularizedOptions
) -> tuple[Point, Ending | None]:
    """Algorithm 2, lines 1 to 10: solve the regularized form as t grows."""
    subproblem, sharpness, failures = forms.subproblem, 1 / forms.unit, 0
    # Lines 1 to 3.
    if options.convex_start and is_convex(subproblem.problem):
        point = forms.convex() or point
        subproblem.run.record(point.x)
    for _ in range(options.max_iterations):
        # Line 5.
        found = forms.regularized(point, sharpness)
        if found is None:
            failures += 1
        else:
            point = found
            subproblem.run.record(point.x, sharpness=sharpness)
            # Line 6.
            if subproblem.scenarios.affordable(point.worst > _NEARLY_FEASIBLE * forms.unit):
                return point, None
        # A form that is sharper than the rows' tolerance has nothing more to offer.
        if failures > _MOST_FAILURES or 1 / sharpness < TOLERANCE * forms.unit:
            return point, None
        sharpness *= options.growth
    return point, Ending.ITERATION_LIMIT


def _until_stationary(forms: Forms, point: Point, restarts: int) -> Point:
    """Algorithm 1: restart the relaxed form from each selection that allows a descent."""
    subproblem = forms.subproblem
    for _ in range(restarts):
        found = solve_selection(subproblem, ranked(subproblem, point), point)
        if found is None:
            break
        point = found.point
        subproblem.run.record(point.x)
        # Line 4: look for a selection that fails the optimality conditions (10).
        descent = stationarity.check(subproblem.run, subproblem.problem, point).dropped
        if descent is None:
            break
        # Lines 5 and 3: solve again from there.
        restarted = forms.relaxed(point, descent)
        if restarted.objective >= better_than(point.objective):
            break
        point = restarted
    return point
