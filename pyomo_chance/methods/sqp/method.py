"""Trust-region penalty SQP over critical scenario selections.

Algorithm 1 of Curtis, Wächter and Zavala, "A Sequential Algorithm for Solving Nonlinear
Optimization Problems with Chance Constraints". `penalty` is 1 / rho and `radius` is delta.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.core.options import COUNT, FRACTION, POSITIVE, LocalOptions, option
from pyomo_chance.core.outcome import CEILING_NOTE, Ending
from pyomo_chance.core.point import HUGE, Point
from pyomo_chance.core.run import Run
from pyomo_chance.methods.sqp.curvature import convexified, lagrangian_hessian
from pyomo_chance.methods.sqp.step import Model, Step
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.scenarios import Chance, Scenarios
from pyomo_chance.problem.tolerances import ENGINE_ERROR, TOLERANCE
from pyomo_chance.search.finish import finish
from pyomo_chance.subproblems.linearised import size_of
from pyomo_chance.subproblems.penalties import PENALTY_CORRECTION, PENALTY_MARGIN, PENALTY_RANGE
from pyomo_chance.subproblems.selection import objective_noise
from pyomo_chance.subproblems.starts import (
    nearest_solution,
    presolved,
    raise_if_infeasible,
    robust_start,
    typical_slack,
)
from pyomo_chance.subproblems.subproblem import Subproblem

# The most critical scenarios on each side of the quantile, since each is a binary in a MILP.
_MOST_CRITICAL = 250
# The paper's beta1: the radius after an accepted step, as a multiple of that step.
_EXPANSION = 2
# Its beta2: the radius after a rejected step, as a share of that step.
_CONTRACTION = 0.5
# Its mu: the share of the predicted gain that a step must achieve.
_SUFFICIENT_DECREASE = 1e-8
# Its delta0: the first radius, as a multiple of the start's size.
_FIRST_RADIUS = 2
# A higher penalty is tried if a step keeps this share of the violation.
_STEERED_SHARE = 0.5
# The higher penalty is futile if its step keeps this share of what the other left.
_FUTILE_SHARE = 0.9


@dataclass(frozen=True)
class SqpOptions(LocalOptions):
    max_iterations: int = option(200, COUNT, "Most iterations of the method itself.")
    gamma: float = option(
        0.05,
        FRACTION,
        "Share of the scenarios on each side of the quantile that are critical, up to 250.",
    )
    epsilon: float = option(
        1e-3,
        POSITIVE,
        "Scenarios this close to the quantile are critical too, as a share of a typical slack.",
    )
    reset_radius: float = option(
        0.5, POSITIVE, "Least trust radius after an accepted step, as a share of the start's size."
    )


def solve(run: Run, options: SqpOptions) -> Ending | None:
    subproblem = Subproblem(run, presolved(run))
    with run.phase("sqp"):
        x, ending = iterate(subproblem, options, run.x)
    finish(subproblem, subproblem.at(x, subproblem.scenarios.has_rows), options.polish)
    return ending


def iterate(
    subproblem: Subproblem, options: SqpOptions, given: Array | None
) -> tuple[Array, Ending | None]:
    """Run Algorithm 1, from `given` if a feasible start is known. Returns the last iterate."""
    run, problem = subproblem.run, _with_curved_rows_penalised(subproblem.problem)
    x, penalty = _start(subproblem, problem, given)
    point, multipliers, shift = Point.at(problem, x), np.zeros(len(problem.scenarios.body)), 0.0
    size = size_of(x)
    epsilon = options.epsilon * typical_slack(point)
    radius, ceiling = _FIRST_RADIUS * size, PENALTY_RANGE * penalty
    run.record(x, radius=radius, penalty=penalty)
    for _ in range(options.max_iterations):
        # Line 2: the critical scenarios, whose selections the step may choose among.
        dropped, violation = _ranking(problem.scenarios, point)
        critical = _critical(problem.scenarios, point, options.gamma, epsilon)

        # Line 3: the trial step, from the trust-region subproblem (14).
        hessian, shift = convexified(lagrangian_hessian(problem, point.x, multipliers), shift)
        model = Model(run, problem, point.x, radius, hessian)
        step, penalty = _steered_step(model, dropped, penalty, violation, ceiling)
        if step is None:
            break
        step = _with_best_selection(model, step, critical, penalty)
        predicted, length = penalty * violation - step.value, abs(step.d).max(initial=0.0)
        if _is_stationary(point, predicted, length / size):
            if violation <= TOLERANCE * size:
                break
            if penalty >= ceiling:
                run.note(CEILING_NOTE, if_no_point=True)
                break
            penalty *= PENALTY_CORRECTION
            continue

        # Lines 4 and 5: the ratio test (15), the next iterate (16) and the next radius (17).
        trial = _accepted(problem, model, point, step, penalty, predicted)
        multipliers = step.multipliers
        if trial is None:
            radius = _CONTRACTION * length
            continue
        point, radius = trial, max(_EXPANSION * length, options.reset_radius * size)
        run.record(point.x, radius=radius, penalty=penalty)
        if abs(point.x).max() > HUGE * size:
            break
    else:
        return point.x, Ending.ITERATION_LIMIT
    return point.x, None


def _is_stationary(point: Point, predicted: float, length: float) -> bool:
    """The stopping test: the step is too short or gains too little to be worth taking."""
    return length <= TOLERANCE or predicted <= objective_noise(point.objective)


def _with_best_selection(model: Model, step: Step, critical: Array, penalty: float) -> Step:
    """`step`, or the step on another selection among the critical scenarios if that is better."""
    if not (critical & step.dropped).any():
        return step
    other = model.better_selection(step, critical, penalty)
    if other is None or (other == step.dropped).all():
        return step
    rival = model.step(other, penalty)
    return rival if rival is not None and rival.value < step.value else step


def _accepted(
    problem: Problem, model: Model, point: Point, step: Step, penalty: float, predicted: float
) -> Point | None:
    """The end of the step if it passes the ratio test, at once or after a correction.

    Curved rows are violated to second order, and their penalty would reject many a good step.
    """

    def end(step: Step) -> Point:
        return Point.at(problem, problem.variables.snapped(point.x + step.d))

    def merit(at: Point) -> float:
        return at.objective + penalty * _ranking(problem.scenarios, at)[1]

    # Outside a function's domain the merit is NaN or infinite, and fails the test.
    wanted, trial = merit(point) - _SUFFICIENT_DECREASE * predicted, end(step)
    if merit(trial) <= wanted:
        return trial
    if not problem.scenarios.bodies.nonlinear:
        return None
    corrected = model.corrected(step, trial.excess, penalty)
    if corrected is None:
        return None
    trial = end(corrected)
    return trial if merit(trial) <= wanted else None


def _with_curved_rows_penalised(problem: Problem) -> Problem:
    """Turn each side of a nonlinear deterministic row into a scenario that must hold."""
    rows, old = problem.program.constraints, problem.scenarios
    curved = rows.functions.nonlinear_rows
    if not curved.any():
        return problem
    sides = rows.take(np.flatnonzero(curved)).one_sided()
    new = np.arange(len(sides))
    scenarios = Scenarios(
        bodies=Functions.stack([old.bodies, sides.functions]),
        body=np.concatenate([old.body, len(old.bodies) + new]),
        limit=np.concatenate([old.limit, sides.upper]),
        tolerance=np.concatenate([old.tolerance, np.full(len(new), ENGINE_ERROR)]),
        origin=np.arange(len(old.body) + len(new)),
        starts=np.concatenate([old.starts, old.starts[-1] + 1 + new]),
        weights=np.concatenate([old.weights, np.ones(len(new))]),
        chances=(*old.chances, Chance(len(old), len(old) + len(new), 0, 0)),
    )
    linear = rows.take(np.flatnonzero(~curved))
    return Problem(replace(problem.program, constraints=linear), scenarios)


def _start(subproblem: Subproblem, problem: Problem, given: Array | None) -> tuple[Array, float]:
    """The first iterate and penalty. The iterate meets at least the linear constraints."""
    robust, sums = robust_start(subproblem)
    penalty = max(PENALTY_MARGIN * float(sums.max(initial=0.0)), 1.0)
    if given is not None or robust.converged:
        return robust.x if given is None else given, penalty
    solution = nearest_solution(subproblem.run, problem.program, robust.x)
    raise_if_infeasible(subproblem, solution.status)
    return robust.x if solution.x is None else solution.x, penalty


def _measures(scenarios: Scenarios, point: Point) -> Array:
    """The paper's v: a scenario's total violation or, if it holds, its worst row."""
    total = np.bincount(scenarios.scenario, np.maximum(point.excess, 0), len(scenarios))
    return np.where(total > 0, total, point.worst)


def _ranking(scenarios: Scenarios, point: Point) -> tuple[Array, float]:
    """The selection with the least violation, and that violation."""
    measures = _measures(scenarios, point)
    dropped = scenarios.fill(measures)
    return dropped, float(np.maximum(measures[~dropped], 0).sum())


def _critical(scenarios: Scenarios, point: Point, gamma: float, epsilon: float) -> Array:
    """The scenarios within `epsilon` of the quantile, or within the share `gamma` in rank."""
    measures, critical = _measures(scenarios, point), np.zeros(len(scenarios), dtype=bool)
    for chance, pivot in zip(scenarios.chances, scenarios.critical(measures)):
        if pivot >= 0 and measures[pivot] > -np.inf:
            order = chance.first + np.argsort(-measures[chance.span], kind="stable")
            place = int((order == pivot).argmax())
            reach = min(math.ceil(gamma * len(chance)), _MOST_CRITICAL)
            critical[order[max(place - reach, 0) : place + reach + 1]] = True
            own = measures[chance.span]
            critical[chance.span] |= np.isclose(own, measures[pivot], rtol=0, atol=epsilon)
    return critical & scenarios.has_rows & scenarios.droppable


def _steered_step(
    model: Model, dropped: Array, penalty: float, violation: float, ceiling: float
) -> tuple[Step | None, float]:
    """Raise the penalty while that makes the step much more feasible."""
    step = model.step(dropped, penalty)
    acceptable = max(_STEERED_SHARE * violation, TOLERANCE)
    while step is not None and step.violation > acceptable and penalty < ceiling:
        stricter = model.step(dropped, PENALTY_CORRECTION * penalty)
        if stricter is None:
            break
        if step.violation <= violation and stricter.violation > _FUTILE_SHARE * step.violation:
            break
        step, penalty = stricter, PENALTY_CORRECTION * penalty
    return step, penalty
