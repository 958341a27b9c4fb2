"""Bound propagation: a box around all feasible points, in the variables and the nonlinear terms.

Inside this module a box is one array, `tops`, of upper bounds: entry 2j bounds column j, and entry
2j + 1 its negative. One rule then serves both sides.
"""

import numpy as np

from pyomo_chance.algebra.arrays import Array, largest_per_group, owners, per_segment, running_sums
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.algebra.intervals import Interval, lifted_box
from pyomo_chance.algebra.shape import SQUARE, unary
from pyomo_chance.engines.solution import LARGEST
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Constraints, Program
from pyomo_chance.problem.scenarios import Scenarios
from pyomo_chance.problem.tolerances import (
    CANCELLATION_ERROR,
    INTEGRALITY,
    MIP_ERROR,
    ROUNDING_ERROR,
)

# Bounds can creep for ever, so they are propagated at most this often.
_ROUNDS = 4
# Derived bounds are moved out by this much, so that presolve does not take them for implied ones.
ROOM = 100 * MIP_ERROR
# A long sum of weights has rounding errors, so it must pass a budget by this much to count as more.
WEIGHT_MARGIN = 1e-6


def padded(bound: Array) -> Array:
    """Raise an upper bound past the rounding errors of its derivation.

    A NaN counts as no bound, and so does one that is too large for an engine.
    """
    with np.errstate(invalid="ignore"):
        raised = bound + CANCELLATION_ERROR * abs(bound)
        return np.where(abs(bound) < LARGEST, raised, np.where(bound < 0, -LARGEST, np.inf))


def loosened(maximum: float) -> float:
    """Raise a maximum that an engine found past the engine's tolerance."""
    return maximum + MIP_ERROR * (1 + abs(maximum))


def linear_part(constraints: Constraints) -> Constraints:
    """The constraints that have no nonlinear term."""
    return constraints.take(np.flatnonzero(~constraints.functions.nonlinear_rows))


def no_worse_than(program: Program, value: float) -> Program:
    """Add an objective cutoff, which a point whose objective is `value` meets with some room."""
    limit = value - program.objective.constant + ROOM * (1 + abs(value))
    return program.with_constraints(Constraints.at_most(program.objective.as_function(), limit))


def implied_box(problem: Problem, box: Interval) -> Interval:
    """Tighten a box of the variables, and extend it to the terms of the scenario rows.

    A bound follows from a deterministic row, or from so many scenarios that not all can be dropped.
    """
    scenarios, width = problem.scenarios, len(problem.variables)
    deterministic = problem.program.constraints.one_sided()
    rows = scenarios.functions(np.arange(len(scenarios.body)))
    integer = np.flatnonzero(np.repeat(problem.variables.integer, 2))

    def lifted(functions: Functions, tops: Array) -> Array:
        """The variables' part of `tops`, followed by what it implies for these functions' terms."""
        return _tops(lifted_box(functions.terms, _box(tops[: 2 * width])))

    tops = lifted(scenarios.bodies, _tops(box))
    for _ in range(_ROUNDS):
        before, own = tops.copy(), lifted(deterministic.functions, tops)
        _, side, bound = _row_bounds(deterministic.functions, deterministic.upper, own)
        np.minimum.at(tops, side[side < 2 * width], bound[side < 2 * width])
        tops = np.minimum(tops, lifted(scenarios.bodies, tops))
        row, side, bound = _row_bounds(rows, scenarios.limit, tops)
        np.minimum.at(tops, *_unavoidable(scenarios, scenarios.scenario[row], side, bound))
        tops[integer] = np.floor(tops[integer] + INTEGRALITY)
        if np.array_equal(tops, before):
            break
    return _with_room(problem, _box(np.minimum(tops, lifted(scenarios.bodies, tops))))


def _with_room(problem: Problem, box: Interval) -> Interval:
    """Move the derived bounds out, well past the engines' tolerances.

    HiGHS's presolve takes a bound that is within its tolerance of an implied one, or of the other
    bound, for exactly that. The error grows in the rows, and can make a problem seem infeasible.
    """
    variables, room = problem.variables, np.full(len(box[0]), ROOM)
    room[: len(variables)] *= ~variables.integer
    widest = lifted_box(problem.scenarios.bodies.terms, (variables.lower, variables.upper))
    return np.maximum(box[0] - room, widest[0]), np.minimum(box[1] + room, widest[1])


def _tops(box: Interval) -> Array:
    return np.column_stack([box[1], -box[0]]).ravel()


def _box(tops: Array) -> Interval:
    return -tops[1::2], tops[::2]


def _row_bounds(functions: Functions, limit: Array, tops: Array) -> tuple[Array, Array, Array]:
    """The row, the place in `tops` and the value of each better bound that a row implies."""
    matrix = functions.lifted
    row, size = owners(matrix.indptr), abs(matrix.data)
    side = 2 * matrix.indices.astype(int) + (matrix.data < 0)
    least = -size * tops[side ^ 1]
    infinite = ~np.isfinite(least)
    least[infinite] = 0.0
    total, magnitude, infinities = (
        per_segment(np.add, v, matrix.indptr, 0.0) for v in (least, abs(least), 1.0 * infinite)
    )
    room = limit[row] - (total[row] - least) + ROUNDING_ERROR * magnitude[row]
    bound = np.where(infinities[row] - infinite > 0, np.inf, padded(room / size))
    found = [(row, side, bound), *_through_terms(functions, row, side, bound)]
    row, side, bound = (np.concatenate(parts) for parts in zip(*found))
    better = bound < tops[side]
    return row[better], side[better], bound[better]


def _through_terms(
    functions: Functions, row: Array, side: Array, bound: Array
) -> list[tuple[Array, Array, Array]]:
    """The bounds on x that follow from those on a square, an abs or an exp of `a * x + b`."""
    terms, found = functions.terms, []
    first = terms.starts[:-1]
    has_one_variable = np.diff(terms.matrix.indptr)[first] == 1
    on_term = np.flatnonzero((side // 2 >= functions.width) & (side % 2 == 0) & (bound > 0))
    row, term, bound = row[on_term], side[on_term] // 2 - functions.width, bound[on_term]
    for shape, inverse, signs in (
        (SQUARE, np.sqrt, (1, -1)),
        (unary("abs"), abs, (1, -1)),
        (unary("exp"), np.log, (1,)),
    ):
        chosen = (has_one_variable & terms.of_shape(shape))[term]
        argument = first[term[chosen]]
        entry = terms.matrix.indptr[argument]
        for sign in signs:
            slope = sign * terms.matrix.data[entry]
            room = inverse(bound[chosen]) - sign * terms.offset[argument]
            place = 2 * terms.matrix.indices[entry] + (slope < 0)
            found.append((row[chosen], place, padded(room / abs(slope))))
    return found


def _unavoidable(
    scenarios: Scenarios, scenario: Array, side: Array, bound: Array
) -> tuple[Array, Array]:
    """The bounds that hold because the scenarios which imply them cannot all be dropped."""
    each = largest_per_group(side * len(scenarios) + scenario, -bound)
    group = side[each] * len(scenarios.chances) + scenarios.chance[scenario[each]]
    order = np.lexsort((bound[each], group))
    each, group = each[order], group[order]
    within = running_sums(scenarios.weights[scenario[each]], group)
    sure = each[within > scenarios.budgets[scenarios.chance[scenario[each]]] + WEIGHT_MARGIN]
    return side[sure], bound[sure]
