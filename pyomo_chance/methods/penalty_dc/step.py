"""The lifted method's step in x: subproblem (22), solved until most of its progress is made."""

import math

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.core.point import Point
from pyomo_chance.engines.solution import Status
from pyomo_chance.problem.recount import deterministic_violation
from pyomo_chance.problem.tolerances import TOLERANCE
from pyomo_chance.subproblems.subproblem import QUICK, Subproblem

# The most rounds of row generation with integers, where each is a new branch and bound.
_INTEGER_ROUNDS = 3
# With fewer scenarios than this many batches of rows, an exact solve is as cheap as Newton steps.
_MANY_BATCHES = 10
# The simplex method takes a pivot for each row that crosses the boundary, while an interior point
# method pays for the variables. The latter is faster from this many scenarios per variable on.
_TALL_RATIO = 30
# Newton steps end once one brings less than this share of the progress so far, since the next step
# in z changes the weights anyway.
_LITTLE_PROGRESS = 0.1


class PenaltyStep:
    """Minimises the penalised objective for given weights, exactly where that is cheap.

    Where many rows cross on the way, the working set acts as the curvature in a Newton step, and
    moves along with the point.
    """

    def __init__(self, subproblem: Subproblem) -> None:
        self._given = subproblem
        problem, count = subproblem.problem, len(subproblem.scenarios)
        # A line search needs every point on its line to meet the deterministic constraints.
        straight = not (problem.has_recourse or problem.program.constraints.functions.nonlinear)
        self._by_newton = straight and count >= _MANY_BATCHES * subproblem.batch
        tall = count >= _TALL_RATIO * len(problem.variables)
        if self._by_newton and tall and subproblem.uses_simplex:
            subproblem = Subproblem(subproblem.run, problem, interior=True)
        self._subproblem = subproblem

    def solve(self, weights: Array, start: Point) -> Point | Status:
        subproblem = self._subproblem
        if self._given.is_solved_by(start, weights):
            return start
        if subproblem.problem.program.has_integers:
            return subproblem.solve(weights, start, limits=QUICK, rounds=_INTEGER_ROUNDS)
        if self._by_newton:
            return self._newton_steps(weights, start)
        return subproblem.solve(weights, start)

    def _newton_steps(self, weights: Array, start: Point) -> Point | Status:
        subproblem, current = self._subproblem, start
        outside = deterministic_violation(subproblem.problem.program.constraints, start.x) > 0
        while True:
            working_set = subproblem.working_set(weights, current)
            target = subproblem.solve_working_set(working_set, current)
            if not isinstance(target, Point):
                return target
            wrong = len(working_set.mistakes(target.excess)[0])
            if not wrong:
                return target
            if outside:
                start, current, outside = target, target, False
                continue
            previous, current = current, self._line_search(current, target, weights)
            before, last, now = (point.penalised(weights) for point in (start, previous, current))
            if wrong <= subproblem.batch or now >= last:
                return subproblem.solve(weights, current)
            if last - now <= _LITTLE_PROGRESS * (before - now):
                return current

    def _line_search(self, first: Point, second: Point, weights: Array) -> Point:
        """Halve the step from `first` to `second` while the penalised objective falls."""
        best, least, last, step = first, first.penalised(weights), math.inf, 1.0
        while step > TOLERANCE:
            point = second if step == 1 else first.towards(second, step, self._subproblem.problem)
            value = point.penalised(weights)
            if value > last:
                break
            if value < least:
                best, least = point, value
            last, step = value, step / 2
        return best
