"""The big M of each scenario row: the maximum of its body at any feasible point, less its limit."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pyomo_chance.algebra.arrays import Array, pattern, unit_rows
from pyomo_chance.algebra.domains import may_be_undefined
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.algebra.intervals import Interval, lifted_box, linear_range
from pyomo_chance.engines.engine import Engine
from pyomo_chance.formulations.box import implied_box, padded
from pyomo_chance.formulations.pairs import pairwise_maxima
from pyomo_chance.formulations.probing import Prober
from pyomo_chance.problem.errors import NoBigM
from pyomo_chance.problem.presolve import apply_quantile_bounds, quantile_limits
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Constraints

# The number of coefficients that the comparison of rows may touch: about a second of work.
BUDGET = 1e7


@dataclass(frozen=True, eq=False)
class BoundedRows:
    """A problem without the rows that cannot bind, and the maximum of each other row's body.

    `problem` has the bounds that the removal relies on. `caveat` says why a solution might be lost.
    """

    problem: Problem
    maxima: Array
    caveat: str | None


def derive_big_m(
    problem: Problem,
    engine: Engine,
    check: Callable[[], None],
    x: Array,
    big_m: Array | None = None,
    budget: float = BUDGET,
    family: Array | None = None,
) -> BoundedRows:
    """Bound every row. Raises NoBigM for one that has no finite maximum.

    `x` is a good point, or a guess. `big_m` is the user's M for each row, by its origin. So is
    `family`, for a problem that has already lost some of its rows.
    """
    before, quantile = problem.scenarios, quantile_limits(problem.scenarios)
    problem = apply_quantile_bounds(problem)
    scenarios = problem.scenarios
    kept = np.searchsorted(before.origin, scenarios.origin)
    maxima, removable, caveat = quantile[before.body[kept]], np.zeros(len(kept), dtype=bool), None
    if (rest := maxima == np.inf).any():
        family = before.family[kept] if family is None else family[scenarios.origin]
        problem, maxima, removable = _derive(
            problem, maxima, rest, family, engine, check, x, big_m is None, budget
        )
    if big_m is not None:
        given = scenarios.limit + big_m[scenarios.origin]
        if (given < maxima).any():
            maxima, caveat = (
                np.minimum(maxima, given),
                "big_m is smaller than any M that could be proven",
            )
    if _restricts_domain(problem):
        caveat = "a dropped scenario still confines the variables to the domain of its functions"
    return BoundedRows(
        replace(problem, scenarios=scenarios.keep(~removable)), maxima[~removable], caveat
    )


def _derive(
    problem: Problem,
    maxima: Array,
    rest: Array,
    family: Array,
    engine: Engine,
    check: Callable[[], None],
    x: Array,
    required: bool,
    budget: float,
) -> tuple[Problem, Array, Array]:
    scenarios, variables = problem.scenarios, problem.variables
    bodies, width = scenarios.bodies, len(variables)
    recourse = (pattern(bodies.support) @ (1.0 * (problem.owner >= 0)) > 0)[scenarios.body]
    shared = np.flatnonzero(rest & ~recourse)
    maxima = np.where(scenarios.droppable[scenarios.scenario], maxima, scenarios.limit)

    def derive(box: Interval) -> tuple[Interval, Array]:
        box = implied_box(problem, box)
        found = np.minimum(
            maxima,
            padded(linear_range(bodies.lifted, _when_dropped(problem, box))[1])[scenarios.body],
        )
        rows = shared[found[shared] > scenarios.limit[shared]]
        if len(rows):
            by_pairs = pairwise_maxima(problem, rows, family, box, x, budget, check)
            found[rows] = np.minimum(found[rows], by_pairs)
        return box, found

    box, found = derive((variables.lower, variables.upper))
    if (found == np.inf).any():
        prober, low, high = Prober(problem, engine), box[0][:width].copy(), box[1][:width].copy()
        for variable, sign in _missing_bounds(problem, np.flatnonzero(found == np.inf), box):
            (high if sign > 0 else low)[variable] = sign * prober.maximum(
                sign * np.eye(1, width, variable)[0]
            )
        box, found = derive((low, high))
    with np.errstate(invalid="ignore"):
        least, most = (side[scenarios.body] for side in linear_range(bodies.lifted, box))
        # A row that other rows imply with room to spare can go, since such implications cannot
        # run in a circle. Without room they can, and the row stays as a plain constraint.
        implied = (found < scenarios.limit - scenarios.tolerance) & (
            least < scenarios.limit - scenarios.tolerance
        )
    removable = rest & ((most <= scenarios.limit) | (implied & ~recourse))
    # A range covers only the points where a row is defined, and the row still asks for that.
    removable &= ~bodies.rows_using(_partial_terms(problem))[scenarios.body]
    for row in np.flatnonzero((found == np.inf) & ~removable):
        body = bodies.take(scenarios.body[[row]])
        if not body.nonlinear and not recourse[row]:
            found[row] = prober.maximum(body.linear.toarray()[0])
        if found[row] == np.inf and required:
            culprit, sign = next(iter(_missing_bounds(problem, np.array([row]), box)), (None, 1))
            raise NoBigM(int(scenarios.origin[row]), culprit, "upper" if sign > 0 else "lower")
    return _within(problem, box, scenarios.body[rest]), found, removable


def _when_dropped(problem: Problem, box: Interval) -> Interval:
    """The box with all recourse at rest, where it may stay once its scenario is dropped."""
    if not problem.has_recourse:
        return box
    width = len(problem.variables)
    low, high = box[0][:width], box[1][:width]
    resting = (np.where(problem.owner >= 0, np.clip(0, low, high), side) for side in (low, high))
    narrow = lifted_box(problem.scenarios.bodies.terms, (next(resting), next(resting)))
    return np.maximum(box[0], narrow[0]), np.minimum(box[1], narrow[1])


def _missing_bounds(problem: Problem, rows: Array, box: Interval) -> list[tuple[int, int]]:
    """The variables, with a sign for the side, whose missing bound lets one of `rows` grow."""
    functions, width = problem.scenarios.functions(rows), len(problem.variables)
    curved = functions.terms.support.indices
    missing = []
    for sign, bound in ((1, box[1][:width]), (-1, box[0][:width])):
        pushed = np.union1d(functions.linear.indices[sign * functions.linear.data > 0], curved)
        missing += [(int(j), sign) for j in pushed if np.isinf(bound[j]) and problem.owner[j] < 0]
    return missing


def _within(problem: Problem, box: Interval, used: Array) -> Problem:
    """The problem with the box's bounds on the variables and terms of the bodies `used`."""
    bodies, variables = problem.scenarios.bodies, problem.variables
    width, terms = len(variables), bodies.terms
    seen = np.zeros(width, dtype=bool)
    seen[bodies.take(np.unique(used)).support.indices] = True
    lower, upper = (
        np.where(seen, box[0][:width], variables.lower),
        np.where(seen, box[1][:width], variables.upper),
    )
    free = lifted_box(terms, (lower, upper))
    low, high = (
        np.where(box[0] > free[0], box[0], -np.inf)[width:],
        np.where(box[1] < free[1], box[1], np.inf)[width:],
    )
    tight = np.flatnonzero(np.isfinite(low) | np.isfinite(high))
    functions = Functions.of(
        unit_rows(np.full(len(tight), -1), width), unit_rows(tight, len(terms)), terms
    )
    program = replace(problem.program, variables=replace(variables, lower=lower, upper=upper))
    return replace(
        problem, program=program.with_constraints(Constraints(functions, low[tight], high[tight]))
    )


def _restricts_domain(problem: Problem) -> bool:
    """Whether the domain of a term matters only in scenarios that could all be dropped."""
    scenarios, bodies = problem.scenarios, problem.scenarios.bodies
    if not bodies.nonlinear:
        return False
    pairs = (
        unit_rows(scenarios.scenario, len(scenarios)).T @ pattern(bodies.weights)[scenarios.body]
    )
    weights = unit_rows(scenarios.chance, len(scenarios.chances), scenarios.weights).T @ pattern(
        pairs.tocsr()
    )
    optional = (weights.toarray() <= scenarios.budgets[:, None]).all(axis=0)
    return bool((optional & _partial_terms(problem)).any())


def _partial_terms(problem: Problem) -> Array:
    box, terms = (problem.variables.lower, problem.variables.upper), problem.scenarios.bodies.terms
    return may_be_undefined(terms, box, problem.program.has_integers)
