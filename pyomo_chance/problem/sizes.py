"""Guess the size of each variable from the numbers around it."""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pyomo_chance.algebra.arrays import (
    Array,
    Sparse,
    no_indices,
    owners,
    per_group,
    per_segment,
    ranges,
    unit_rows,
)
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.algebra.shape import NUMPY, SQUARE
from pyomo_chance.algebra.terms import Terms
from pyomo_chance.problem.noise import spreads
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Constraints
from pyomo_chance.problem.tolerances import row_tolerances

# A variable of this size is unusually small. Engines cope with larger ones without scaling.
SMALL = 1e-3
# A variable or a constant of this size is unusually large.
_LARGE = 1e4
# An engine may return zero as a value of this size.
_ZERO = 1e-8
# A sample of this many scenario rows tells the sizes as well as all rows would.
_SAMPLED_ROWS = 5000
# Long rows are sampled only up to this number of entries, for speed.
_SAMPLED_ENTRIES = 250_000
# The sizes settle within a factor of two after this many sweeps.
_SWEEPS = 20
# A guess that is too small by less than this factor does no harm.
_MISSED = 30
# A large size is followed through at most this many nonlinear rows in a chain, for speed.
_LONGEST_CHAIN = 500


def variable_units(problem: Problem) -> Array:
    """Powers of two near each variable's likely size, or all 1 if no size is unusual.

    The sizes are those that best even out each row's coefficients and limit, in the sense of
    Curtis and Reid, "On the automatic scaling of matrices for Gaussian elimination". Nonlinear
    terms take part through their squares and their large constants.
    """
    variables, kind = problem.variables, _kinds(problem)
    rows = _informative_rows(problem)
    functions = rows.functions
    free = ~variables.integer
    free[problem.scenarios.risk_variables] = False
    # A bound can show that a variable is small. A large one often only stands for infinity.
    reach = np.maximum(abs(variables.lower), abs(variables.upper))
    ceiling = np.where(free & (reach > 0), reach, np.inf)
    limits = (np.where(np.isfinite(side), abs(side), 0.0) for side in (rows.lower, rows.upper))
    matrix, sides = _with_squares_as_rows(functions, np.maximum(*limits))
    sizes = _balanced(matrix, sides, kind, free, np.ones(len(kind)))
    sizes = np.minimum(sizes * _common_factors(rows, sizes, kind, free), ceiling)
    if functions.nonlinear:
        large = _large_in_terms(rows, sizes, kind, np.where(free, ceiling, 0.0))
        raised = np.unique(kind[large > _MISSED * sizes])
        if len(raised):
            matrix = sp.vstack([matrix, unit_rows(raised, len(kind))])
            sides, start = np.concatenate([sides, large[raised]]), np.maximum(large, sizes)
            sizes = np.minimum(_balanced(matrix, sides, kind, free, start), ceiling)
    units = 2.0 ** np.round(np.log2(sizes))
    return np.ones(len(units)) if ((units > SMALL) & (units < _LARGE)).all() else units


def small_sizes(problem: Problem) -> Array:
    """The size of each unusually small variable, and 1 for the others.

    Only the tolerance of a row without a constant needs them, so without such rows all are 1.
    """
    scenarios = problem.scenarios
    if not (scenarios.uncertain & (scenarios.limit == 0)).any():
        return np.ones(len(problem.variables))
    units = variable_units(problem)
    return np.where(units <= SMALL, units, 1.0)


def size_of_values(values: Array) -> float:
    """The largest of a point's values if all are unusually small, and else 1."""
    largest = float(abs(values).max(initial=0.0))
    return largest if _ZERO < largest <= SMALL else 1.0


def with_tolerances(problem: Problem, small: Array | None = None) -> Problem:
    """With the tolerance of each scenario row. `small` is as from `small_sizes`, if it is known."""
    scenarios = problem.scenarios
    sizes = small_sizes(problem) if small is None else small
    constants = (scenarios.bodies.terms.offset, scenarios.limit)
    if scenarios.bodies.nonlinear and any((abs(part) >= _LARGE).any() for part in constants):
        # Only the scenario rows may widen a tolerance, as `reliability()` sees no others.
        nothing = problem.program.constraints.take(no_indices())
        units = variable_units(problem.without_objective().with_program(constraints=nothing))
        sizes = np.where(units >= _LARGE, units, sizes)
    spread = spreads(scenarios, problem.variables, sizes)
    tolerance = row_tolerances(scenarios, problem.variables, sizes, spread)
    return replace(problem, scenarios=replace(scenarios, tolerance=tolerance))


def _kinds(problem: Problem) -> Array:
    """The variable whose size each one shares: for recourse, its match in the first scenario."""
    kind, owner = np.arange(len(problem.variables)), problem.owner
    recourse = np.flatnonzero(owner >= 0)
    recourse = recourse[np.argsort(owner[recourse], kind="stable")]
    counts = np.bincount(owner[recourse], minlength=len(problem.scenarios))
    if len(recourse):
        roles = problem.scenarios.chance * (counts.max() + 1) + counts
        _, first, role = np.unique(roles, return_index=True, return_inverse=True)
        kind[recourse] = recourse[ranges(np.append(0, np.cumsum(counts)), first[role])]
    return kind


def _informative_rows(problem: Problem) -> Constraints:
    """The deterministic rows, a sample of the others, and the objective's nonlinear part."""
    scenarios = problem.scenarios
    row_length = max(scenarios.bodies.entries / max(len(scenarios.bodies), 1), 1)
    count = min(_SAMPLED_ROWS, math.ceil(_SAMPLED_ENTRIES / row_length))
    sample = np.random.default_rng(0).permutation(len(scenarios.body))[:count]
    if scenarios.bodies.nonlinear and problem.has_recourse:
        # A chain of state equations must have no missing link.
        firsts = np.array([chance.first for chance in scenarios.chances])
        sample = np.union1d(sample, ranges(scenarios.starts, firsts))
    parts = [problem.program.constraints, problem.enforced(sample)]
    if (curved := problem.program.objective.curved) is not None:
        parts.append(Constraints.at_most(curved, np.inf))
    rows = Constraints.stack(parts)
    return rows.take(np.flatnonzero(~_has_big_m(rows.functions, problem.variables.integer)))


def _has_big_m(functions: Functions, integer: Array) -> Array:
    """Which rows have an integer coefficient that stands for infinity, and so tells no size."""
    switches = Functions(functions.linear).largest_among(integer)
    return switches >= _LARGE * functions.smallest_coefficients


def _with_squares_as_rows(functions: Functions, limits: Array) -> tuple[Sparse, Array]:
    """The linear rows, plus `a <= sqrt(b / w)` for each `w * a**2` in a row with the limit b."""
    terms, weights = functions.terms, functions.weights
    squares = terms.of_shape(SQUARE)
    entries = np.flatnonzero(squares[weights.indices])[:_SAMPLED_ROWS]
    roots = np.sqrt(limits[owners(weights.indptr)[entries]] / abs(weights.data[entries]))
    arguments = terms.matrix[terms.starts[weights.indices[entries]]]
    return sp.vstack([functions.linear, arguments]), np.concatenate([limits, roots])


def _balanced(matrix: Sparse, limits: Array, kind: Array, free: Array, start: Array) -> Array:
    """The sizes that even out each row, found by sweeps from `start`. Those not `free` are 1."""
    entries = sp.hstack([matrix, sp.csr_array(limits[:, None])], format="coo")
    entries.eliminate_zeros()
    several = np.bincount(entries.row, minlength=len(limits))[entries.row] > 1
    row, size = entries.row[several], np.log2(abs(entries.data[several]))
    column = np.append(kind, len(kind))[entries.col[several]]
    in_row, in_column = np.bincount(row)[row], np.bincount(column, minlength=len(kind) + 1)
    moves, exponent = np.append(free, False) & (in_column > 0), np.append(np.log2(start), 0.0)
    for _ in range(_SWEEPS):
        level = np.bincount(row, size + exponent[column])[row] / in_row
        totals = np.bincount(column, level - size, len(exponent))
        exponent[moves] = totals[moves] / in_column[moves]
    return np.where(free, 2.0 ** exponent[kind], 1.0)


def _common_factors(rows: Constraints, sizes: Array, kind: Array, free: Array) -> Array:
    """For each variable, a correction that it shares with all variables linked to it, or 1.

    Where most rows have no constant, the sweeps even out the variables among themselves, but only
    creep towards the few limits. Only limits that cap a row can shrink a group, and only those that
    force it from zero can grow one, since others may stand for zero or infinity.
    """
    linear = rows.functions.linear
    is_plain = ~rows.functions.nonlinear_rows
    is_plain &= rows.functions.largest_among(~free) == 0
    links = sp.csr_array((linear.data.copy(), kind[linear.indices], linear.indptr), linear.shape)
    means = abs(linear) @ sizes / np.maximum(np.diff(linear.indptr), 1)
    # A small limit on a difference, as in x - y <= 1e-6, says nothing of x and y.
    is_sum = (abs(linear.sign().sum(axis=1)) == np.diff(linear.indptr))[is_plain]
    links, means = links[is_plain], means[is_plain]
    lower, upper = rows.lower[is_plain], rows.upper[is_plain]
    with np.errstate(divide="ignore", invalid="ignore"):
        caps = np.where(upper > 0, upper, np.where(lower < 0, -lower, np.inf)) / means
        forces = np.where(means > 0, np.maximum(np.maximum(lower, -upper), 0.0) / means, 0.0)
    if not (is_sum & (caps < SMALL)).any() and not (forces > _LARGE).any():
        return np.ones(len(kind))
    count, group = connected_components(sp.block_array([[None, links], [links.T, None]]))
    of_row, of_variable = np.split(group, [len(means)])
    # All limits of a group must agree: it shrinks to its loosest cap, or grows to its least force.
    told = np.where(caps < np.inf, caps, forces)
    loosest = per_group(np.maximum, told[told > 0], of_row[told > 0], count, 0.0)
    least = per_group(np.minimum, told[told > 0], of_row[told > 0], count, np.inf)
    capped = np.bincount(of_row, is_sum & (caps < np.inf), count) > 0
    forced = np.bincount(of_row, forces > 0, count) > 0
    factors = np.where(capped & (loosest < SMALL), loosest, 1.0)
    return np.where(forced & (least > _LARGE), least, factors)[of_variable[kind]]


def _large_in_terms(rows: Constraints, sizes: Array, kind: Array, ceiling: Array) -> Array:
    """Propagate large sizes through the nonlinear rows. A variable that none reaches gets zero.

    In `y == (1e6 - x) * z`, the constant makes x large, and the product then makes y large. So
    does a limit that small values cannot reach. Only the variables of nonlinear rows grow, and
    none beyond the largest number that it all began with.
    """
    forced = np.maximum(np.maximum(rows.lower, -rows.upper), 0.0)
    is_curved = rows.functions.nonlinear_rows
    inside = np.zeros(len(kind), dtype=bool)
    inside[kind[rows.functions.take(np.flatnonzero(is_curved)).support.indices]] = True
    ceiling = np.where(inside[kind], ceiling, 0.0)
    chosen = np.flatnonzero(is_curved | (forced >= _LARGE))
    functions, forced = rows.functions.take(chosen), forced[chosen]
    terms = functions.terms
    sums = abs(sp.vstack([terms.matrix, functions.linear], format="csr"))
    sums.eliminate_zeros()
    row, column = owners(sums.indptr), kind[sums.indices]
    large = np.where(sizes >= _LARGE, sizes, 0.0)
    most = np.concatenate([abs(terms.offset), forced, large]).max()
    weights = abs(functions.weights)
    for _ in range(_LONGEST_CHAIN if most >= _LARGE else 0):
        # An argument is as large as its largest part. Its parts' signs could only cancel by chance.
        now = np.maximum(large, np.minimum(sizes, 1.0))
        totals = per_segment(np.maximum, sums.data * now[sums.indices], sums.indptr, 0.0)
        arguments, linear = np.split(totals, [len(terms.offset)])
        arguments = np.maximum(arguments, abs(terms.offset))
        curved = np.maximum(weights @ _term_sizes(terms, arguments), forced)
        totals = np.concatenate([arguments, np.maximum(linear, curved)])[row]
        implied = np.where(totals >= _LARGE, totals / sums.data, 0.0)
        found = per_group(np.maximum, implied, column, len(kind), 0.0)
        found = np.minimum(np.minimum(found, most)[kind], ceiling)
        reached = (found >= _LARGE) & (found > _MISSED * large)
        if not reached.any():
            break
        large[reached] = found[reached]
    return large


def _term_sizes(terms: Terms, arguments: Array) -> Array:
    """The size of each term at these arguments; zero where it is undefined or a user's function."""
    with np.errstate(all="ignore"):
        parts = [
            np.zeros(len(a)) if shape.is_external else shape.run(NUMPY, [*a.T, *c.T])
            for shape, a, c in terms.split(arguments)
        ]
    return np.nan_to_num(abs(np.concatenate(parts)), posinf=0.0)
