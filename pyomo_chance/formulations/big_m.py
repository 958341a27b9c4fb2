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

# The coefficients that the pairwise bounds may compare, which takes about a second.
BUDGET = 1e7


@dataclass(frozen=True, eq=False)
class BoundedRows:
    """A problem without the rows that cannot bind, and the maximum of each other row's body.

    `problem` has the bounds that the removal relies on. A `caveat` says why the formulation may
    cut off a feasible point, and so proves nothing.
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
    """Bound every scenario row, and remove those that cannot bind.

    `x` is a good point, or a guess. `big_m` is the user's M for each row, indexed by the row's
    origin. Without it, a row that has no finite maximum raises NoBigM. `family` is indexed in the
    same way, and is needed once a problem has lost rows, whose places then tell no family.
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
            maxima = np.minimum(maxima, given)
            caveat = "big_m is smaller than any M that could be proven"
    if _restricts_domain(problem):
        caveat = "a dropped scenario still confines the variables to the domain of its functions"
    problem = replace(problem, scenarios=scenarios.keep(~removable))
    return BoundedRows(problem, maxima[~removable], caveat)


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
    """Bound the rows of the mask `rest`: by a box, by pairs of rows, and last by linear programs.

    Returns the problem within that box, the maxima, and the mask of the rows that can go.
    """
    scenarios, variables = problem.scenarios, problem.variables
    bodies, width = scenarios.bodies, len(variables)
    recourse = (pattern(bodies.support) @ (1.0 * (problem.owner >= 0)) > 0)[scenarios.body]
    shared = np.flatnonzero(rest & ~recourse)
    maxima = np.where(scenarios.droppable[scenarios.scenario], maxima, scenarios.limit)

    def derive(box: Interval) -> tuple[Interval, Array]:
        box = implied_box(problem, box)
        by_box = padded(linear_range(bodies.lifted, _when_dropped(problem, box))[1])
        found = np.minimum(maxima, by_box[scenarios.body])
        rows = shared[found[shared] > scenarios.limit[shared]]
        if len(rows):
            by_pairs = pairwise_maxima(problem, rows, family, box, x, budget, check)
            found[rows] = np.minimum(found[rows], by_pairs)
        return box, found

    box, found = derive((variables.lower, variables.upper))
    if (found == np.inf).any():
        prober, low, high = Prober(problem, engine), box[0][:width].copy(), box[1][:width].copy()
        for variable, sign in _missing_bounds(problem, np.flatnonzero(found == np.inf), box):
            direction = sign * np.eye(1, width, variable)[0]
            (high if sign > 0 else low)[variable] = sign * prober.maximum(direction)
        box, found = derive((low, high))
    with np.errstate(invalid="ignore"):
        least, most = (side[scenarios.body] for side in linear_range(bodies.lifted, box))
    # A row that others imply with room to spare can go: if it holds anywhere, such implications
    # cannot be circular. Without room they can, and the row stays as a deterministic constraint.
    implied = np.maximum(found, least) < scenarios.limit - scenarios.tolerance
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
    """The box with each recourse variable held nearest to zero, as a dropped scenario allows."""
    if not problem.has_recourse:
        return box
    width = len(problem.variables)
    low, high = box[0][:width], box[1][:width]
    is_recourse, held = problem.owner >= 0, np.clip(0, low, high)
    narrow = np.where(is_recourse, held, low), np.where(is_recourse, held, high)
    narrow = lifted_box(problem.scenarios.bodies.terms, narrow)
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
    lower = np.where(seen, box[0][:width], variables.lower)
    upper = np.where(seen, box[1][:width], variables.upper)
    implied = lifted_box(terms, (lower, upper))
    low = np.where(box[0] > implied[0], box[0], -np.inf)[width:]
    high = np.where(box[1] < implied[1], box[1], np.inf)[width:]
    tight = np.flatnonzero(np.isfinite(low) | np.isfinite(high))
    functions = Functions.of(
        unit_rows(np.full(len(tight), -1), width), unit_rows(tight, len(terms)), terms
    )
    program = replace(problem.program, variables=replace(variables, lower=lower, upper=upper))
    program = program.with_constraints(Constraints(functions, low[tight], high[tight]))
    return replace(problem, program=program)


def _restricts_domain(problem: Problem) -> bool:
    """Whether the domain of a term matters only in scenarios that could all be dropped."""
    scenarios, bodies = problem.scenarios, problem.scenarios.bodies
    if not bodies.nonlinear:
        return False
    of_rows = pattern(bodies.weights)[scenarios.body]
    of_scenarios = pattern((unit_rows(scenarios.scenario, len(scenarios)).T @ of_rows).tocsr())
    weights = unit_rows(scenarios.chance, len(scenarios.chances), scenarios.weights)
    optional = ((weights.T @ of_scenarios).toarray() <= scenarios.budgets[:, None]).all(axis=0)
    return bool((optional & _partial_terms(problem)).any())


def _partial_terms(problem: Problem) -> Array:
    """The mask of the terms that may be undefined somewhere within the bounds."""
    box, terms = (problem.variables.lower, problem.variables.upper), problem.scenarios.bodies.terms
    return may_be_undefined(terms, box, problem.program.has_integers)
