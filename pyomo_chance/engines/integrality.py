"""Make a mixed-integer solution hold with its integers exactly integral.

An engine takes 1e-7 for zero. Times a big M that is a real quantity, and the rounded point fails.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.engines.solution import ABSOLUTE_GAP, Solution, Status
from pyomo_chance.problem.program import Program
from pyomo_chance.problem.tolerances import ENGINE_ERROR

Solve = Callable[[Program], Solution]

# Each branch is a whole mixed-integer solve, so the search gives up its proof after this many.
_MOST_BRANCHES = 40


def made_integer(solve: Solve, program: Program, solution: Solution, gap: float) -> Solution:
    """`solution` if it survives rounding, and otherwise the best point that does.

    It branches on the variables that exploit the integrality tolerance, and fixes them exactly.
    """
    if solution.x is None or _leaning(program, solution.x) is None:
        return solution
    best = _with_integers_fixed(solve, program, solution.x)
    pending, bounds, branches = [(program, solution)], [], 0
    while pending:
        node, found = pending.pop()
        bound = math.inf if found.status is Status.INFEASIBLE else found.bound
        variable = None if found.x is None else _leaning(node, found.x)
        if variable is None and _value(program, found.x) < _value(program, best):
            best = found.x
        settled = variable is None or _closes(_value(program, best), bound, gap)
        if settled or found.status is not Status.OPTIMAL or branches >= _MOST_BRANCHES:
            bounds.append(bound)
            continue
        assert variable is not None and found.x is not None
        children = [(child, solve(child)) for child in _branches(node, variable, found.x)]
        pending += sorted(children, key=lambda child: -child[1].bound)
        branches += len(children)
    bound = max(solution.bound, min(bounds))
    if bound == math.inf and best is None:
        return Solution(Status.INFEASIBLE)
    status = Status.OPTIMAL if _closes(_value(program, best), bound, gap) else Status.LIMIT
    return Solution(status, best, None, min(bound, _value(program, best)), solution.iterations)


def _leaning(program: Program, x: Array) -> int | None:
    """The integer variable whose rounding does most to break a row, if any does."""
    variables, rows = program.variables, program.constraints
    rounded = np.where(variables.integer, np.round(x), x)

    def slack(point: Array) -> Array:
        values = np.nan_to_num(rows.functions.values(point), nan=np.finfo(float).max)
        return np.minimum(rows.upper - values, values - rows.lower)

    broken = np.flatnonzero(slack(rounded) < np.minimum(slack(x), 0) - ENGINE_ERROR)
    if not len(broken):
        return None
    effect = abs(rows.functions.take(broken).jacobian(x)).sum(axis=0) * abs(x - rounded)
    return int(np.nan_to_num(effect).argmax())


def _with_integers_fixed(solve: Solve, program: Program, x: Array) -> Array | None:
    """The best point with the integers rounded or, failing that, rounded the other way."""
    variables = program.variables
    nearest = variables.snapped(x)
    for rounded in (nearest, variables.snapped(nearest + np.sign(x - nearest) * variables.integer)):
        fixed = replace(program, variables=variables.fixed(variables.integer, rounded))
        point = solve(fixed).x
        if point is not None:
            return point
    return None


def _branches(program: Program, variable: int, x: Array) -> Iterator[Program]:
    """With the variable below, at and above its rounded value."""
    variables, rounded = program.variables, round(x[variable])
    for low, high in ((-np.inf, rounded - 1), (rounded, rounded), (rounded + 1, np.inf)):
        lower, upper = variables.lower.copy(), variables.upper.copy()
        lower[variable], upper[variable] = max(lower[variable], low), min(upper[variable], high)
        if lower[variable] <= upper[variable]:
            narrower = replace(variables, lower=lower, upper=upper, start=np.full(len(x), np.nan))
            yield replace(program, variables=narrower)


def _value(program: Program, x: Array | None) -> float:
    return math.inf if x is None else program.objective.value(x)


def _closes(value: float, bound: float, gap: float) -> bool:
    return value < math.inf and value - bound <= gap * abs(value) + ABSOLUTE_GAP
