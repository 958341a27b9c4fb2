"""Trust-region penalty SQP over critical scenario selections.

Algorithm 1 of Curtis, Wächter and Zavala, "A Sequential Algorithm for Solving Nonlinear
Optimization Problems with Chance Constraints". `penalty` is 1 / rho and `radius` is delta.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyomo_chance.algebra.arrays import Array, Sparse, unit_rows, with_data
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.core.options import COUNT, FRACTION, POSITIVE, LocalOptions, option
from pyomo_chance.core.outcome import Ending
from pyomo_chance.core.point import Point
from pyomo_chance.core.run import Run
from pyomo_chance.methods.sqp.step import Model, Step
from pyomo_chance.problem.objective import is_semidefinite
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.scenarios import Chance, Scenarios
from pyomo_chance.search.finish import finish
from pyomo_chance.subproblems.linearised import finite
from pyomo_chance.subproblems.selection import prepare, raise_if_infeasible, robust_start, spread
from pyomo_chance.subproblems.subproblem import Subproblem

_MOST_CRITICAL = 250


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
    subproblem = Subproblem(run, prepare(run))
    with run.phase("sqp"):
        x, ending = iterate(subproblem, options, run.x)
    finish(subproblem, subproblem.at(x, subproblem.scenarios.has_rows), options.polish)
    return ending


def iterate(
    subproblem: Subproblem, options: SqpOptions, given: Array | None
) -> tuple[Array, Ending | None]:
    """`given` is a feasible start, if there is one."""
    run, problem = subproblem.run, _with_curved_rows_penalised(subproblem.problem)
    x, penalty = _start(subproblem, problem, given)
    point, multipliers, shift = Point.at(problem, x), np.zeros(len(problem.scenarios.body)), 0.0
    size, epsilon = max(abs(x).max(initial=0.0), 0.1), options.epsilon * spread(point)
    radius, ceiling = 2 * size, 1e8 * penalty
    run.record(x, radius=radius, penalty=penalty)
    for _ in range(options.max_iterations):
        dropped, violation = _ranking(problem.scenarios, point)
        hessian, shift = convexified(lagrangian_hessian(problem, point.x, multipliers), shift)
        model = Model(run, problem, point.x, radius, hessian)
        step, penalty = _steered_step(model, dropped, penalty, violation, ceiling)
        if step is None:
            break
        critical = _critical(problem.scenarios, point, options.gamma, epsilon)
        if (critical & dropped).any() and (
            other := model.better_selection(step, critical, penalty)
        ) is not None:
            rival = model.step(other, penalty) if (other != dropped).any() else None
            step = rival if rival is not None and rival.value < step.value else step
        predicted, length = penalty * violation - step.value, abs(step.d).max(initial=0.0)
        if length <= 1e-6 * size or predicted <= 1e-7 * (abs(point.objective) + 1e-2):
            if violation <= 1e-6 * size or penalty >= ceiling:
                run.offer(point.x, clean=radius >= 1e-4 * size)
                break
            penalty *= 10
            continue
        trial = _accepted(problem, model, point, step, penalty, predicted)
        multipliers = step.multipliers
        if trial is not None:
            point, radius = trial, max(2 * length, options.reset_radius * size)
            run.record(point.x, radius=radius, penalty=penalty)
            if abs(point.x).max() > 1e12 * size:
                break
        else:
            radius = length / 2
    else:
        return point.x, Ending.ITERATION_LIMIT
    return point.x, None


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
    wanted, trial = merit(point) - 1e-8 * predicted, end(step)
    if merit(trial) <= wanted:
        return trial
    again = (
        model.corrected(step, trial.excess, penalty) if problem.scenarios.bodies.nonlinear else None
    )
    return trial if again is not None and merit(trial := end(again)) <= wanted else None


def _with_curved_rows_penalised(problem: Problem) -> Problem:
    """Turn each side of a nonlinear ordinary constraint into a scenario that cannot be dropped."""
    rows, old = problem.program.constraints, problem.scenarios
    curved = np.diff(rows.functions.weights.indptr) > 0
    if not curved.any():
        return problem
    sides = rows.take(np.flatnonzero(curved)).one_sided()
    new = np.arange(len(sides))
    scenarios = Scenarios(
        bodies=Functions.stack([old.bodies, sides.functions]),
        body=np.concatenate([old.body, len(old.bodies) + new]),
        limit=np.concatenate([old.limit, sides.upper]),
        tolerance=np.concatenate([old.tolerance, np.full(len(new), 1e-8)]),
        origin=np.arange(len(old.body) + len(new)),
        starts=np.concatenate([old.starts, old.starts[-1] + 1 + new]),
        weights=np.concatenate([old.weights, np.ones(len(new))]),
        chances=(*old.chances, Chance(len(old), len(old) + len(new), 0, 0)),
    )
    return Problem(
        replace(problem.program, constraints=rows.take(np.flatnonzero(~curved))), scenarios
    )


def _start(subproblem: Subproblem, problem: Problem, given: Array | None) -> tuple[Array, float]:
    """The given point, else the robust solution, else a point of the linear rows."""
    robust, prices = robust_start(subproblem)
    penalty = 2 * float(prices.max(initial=0.5))
    if given is not None or robust.exact:
        return robust.x if given is None else given, penalty
    program = problem.program.without_objective()
    nearest = replace(
        program.objective, cost=-robust.x, hessian=sp.eye_array(len(robust.x), format="csr")
    )
    solution = subproblem.run.engine().solve(replace(program, objective=nearest))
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
    measures, critical = _measures(scenarios, point), np.zeros(len(scenarios), dtype=bool)
    for chance, pivot in zip(scenarios.chances, scenarios.critical(measures)):
        if pivot >= 0 and measures[pivot] > -np.inf:
            order = chance.first + np.argsort(-measures[chance.span], kind="stable")
            place, reach = (
                int((order == pivot).argmax()),
                min(math.ceil(gamma * len(chance)), _MOST_CRITICAL),
            )
            critical[order[max(place - reach, 0) : place + reach + 1]] = True
            critical[chance.span] |= np.isclose(
                measures[chance.span], measures[pivot], rtol=0, atol=epsilon
            )
    return critical & scenarios.has_rows & scenarios.droppable


def _steered_step(
    model: Model, dropped: Array, penalty: float, violation: float, ceiling: float
) -> tuple[Step | None, float]:
    """Raise the penalty while that makes the step much more feasible."""
    step = model.step(dropped, penalty)
    while step is not None and step.violation > max(0.5 * violation, 1e-7) and penalty < ceiling:
        stricter = model.step(dropped, 4 * penalty)
        if stricter is None or (
            step.violation <= violation and stricter.violation > 0.9 * step.violation
        ):
            break
        step, penalty = stricter, 4 * penalty
    return step, penalty


def lagrangian_hessian(problem: Problem, x: Array, multipliers: Array) -> Sparse:
    scenarios = problem.scenarios
    per_body = np.bincount(
        scenarios.body, multipliers * (multipliers > 1e-9), len(scenarios.bodies)
    )
    hessian = problem.program.objective.hessian_at(x) + scenarios.bodies.hessian(x, per_body)
    return with_data(hessian, finite(hessian.data))


def convexified(hessian: Sparse, last: float) -> tuple[Sparse, float]:
    """Ipopt's inertia correction, on the variables that have curvature. Returns its shift too."""
    if is_semidefinite(hessian):
        return hessian, last
    width = hessian.shape[0]
    identity = unit_rows(np.where(np.diff(hessian.indptr) > 0, np.arange(width), -1), width)
    shift = last / 3 if last else 1e-4 * abs(hessian.data).max()
    while not is_semidefinite(hessian + shift * identity):
        shift *= 8
    # Too large a shift hides the better points further away.
    for _ in range(3):
        shift /= 2 if is_semidefinite(hessian + shift / 2 * identity) else 1
    return hessian + shift * identity, shift
