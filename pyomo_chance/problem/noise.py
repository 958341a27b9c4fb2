"""Estimate how much each row varies over the scenarios, since its tolerance must be far smaller.

Rows are compared within their family: the rows at one place in one constraint's scenarios. Noise
in a constant is seen in the limits. Noise in coefficients and nonlinear terms depends on the
point, so it is measured at trial points of a plausible size.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pyomo_chance.algebra.arrays import ROUNDING_ERROR, Array, per_group, ranges
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.problem.program import Variables
from pyomo_chance.problem.scenarios import Scenarios, sole_users
from pyomo_chance.problem.tolerances import ENGINE_ERROR

# The spread is estimated from this number of rows, to keep its cost small beside reading.
_SAMPLED_ROWS = 20_000
# The sample has at least this many scenarios, since fewer would too often all agree.
_FEWEST_SCENARIOS = 6
# The sample has at most this many scenarios, since only the order of magnitude matters.
_MOST_SCENARIOS = 256
# The median gap between sorted values gives a robust estimate of their range. Times this factor it
# exceeds the range of normal data, so it counts only where outliers or clusters inflate the range.
_GAP_FACTOR = 4


def differing_rows(scenarios: Scenarios, variables: Variables, rows: Array) -> Array:
    """Which of these rows differ within their family, in more than their recourse variables."""
    functions, family = scenarios.bodies, scenarios.family[rows]
    columns = [scenarios.limit[rows]]
    if len(np.unique(scenarios.body[rows])) > len(np.unique(family)):
        private = _private(scenarios.functions(rows), scenarios.scenario[rows])
        x = next(_trial_points(variables, 1.0, private, functions))
        columns.append(np.nan_to_num(functions.values(x)[scenarios.body[rows]]))
    differs = np.zeros(len(rows), dtype=bool)
    for values in columns:
        differs |= _ranges(family, values)[family] > ROUNDING_ERROR * abs(values)
    return differs


def spreads(scenarios: Scenarios, variables: Variables, sizes: Array | float) -> Array:
    """The spread of each row's excess over the scenarios; infinite for a row without noise.

    `sizes` are the likely sizes of the variables.
    """
    family, limit = scenarios.family, scenarios.limit
    if not len(family):
        return np.empty(0)
    sample = _Sample(scenarios)
    unit = np.minimum(sample.largest(sample.functions.largest_coefficients), 1.0)
    rounding = ROUNDING_ERROR * np.maximum(unit, sample.largest(abs(limit[sample.rows])))
    in_limits = _ranges(family, limit)
    in_limits = np.where(in_limits > rounding, in_limits, np.inf)
    in_limits = np.minimum(in_limits, sample.spread(limit[sample.rows], rounding))
    private = _private(sample.functions, scenarios.scenario[sample.rows])
    # Noise in a constant is there at every point, whatever the coefficients add to it.
    own = in_limits
    if (scenarios.uncertain[sample.rows] & (own == np.inf)[sample.family]).any():
        own = np.where(own < np.inf, own, _in_bodies(sample, variables, sizes, private))
    if private.any():
        own = np.where(own < np.inf, own, _in_bounds(sample, variables, private))
        inherited = _through_recourse(sample, private, own)
        own = np.where(np.isnan(inherited), own, np.minimum(in_limits, inherited))
    return own[family]


class _Sample:
    """The rows of a few scenarios of each chance constraint. Its results are by family."""

    def __init__(self, scenarios: Scenarios) -> None:
        self.count = scenarios.family.max() + 1
        most = int(np.clip(_SAMPLED_ROWS // self.count, _FEWEST_SCENARIOS, _MOST_SCENARIOS))
        firsts, sizes = np.array([(c.first, len(c)) for c in scenarios.chances]).T
        taken = np.minimum(sizes, most)
        chance = np.repeat(np.arange(len(sizes)), taken)
        turn = np.arange(len(chance)) - (np.cumsum(taken) - taken)[chance]
        # A stratified sample, since a fixed step could coincide with a period of the data.
        low, high = ((turn + k) * sizes[chance] // taken[chance] for k in (0, 1))
        chosen = firsts[chance] + np.random.default_rng(0).integers(low, high)
        self.rows = ranges(scenarios.starts, chosen)
        self.turn = np.repeat(turn, np.diff(scenarios.starts)[chosen])
        self.family, self.limit = scenarios.family[self.rows], scenarios.limit[self.rows]
        self.functions = scenarios.functions(self.rows)

    def largest(self, sizes: Array) -> Array:
        finite = np.where(np.isfinite(sizes), sizes, 0.0)
        return per_group(np.maximum, finite, self.family, self.count, 0.0)

    def spread(self, values: Array, rounding: Array) -> Array:
        """The range of the values, or a robust estimate if that is less. Infinite if all agree."""
        table = np.full((self.count, self.turn.max(initial=0) + 2), np.nan)
        table[self.family, self.turn] = np.where(np.isfinite(values), values, np.nan)
        gaps = np.diff(np.sort(table, axis=1), axis=1)
        real = gaps > rounding[:, None]
        counts, total = real.sum(axis=1), np.where(real, gaps, 0.0).sum(axis=1)
        median = np.sort(np.where(real, gaps, np.inf), axis=1)[np.arange(self.count), counts // 2]
        return np.where(counts, np.minimum(total, _GAP_FACTOR * (counts + 1) * median), np.inf)


def _ranges(family: Array, values: Array) -> Array:
    count = family.max(initial=0) + 1
    highest = per_group(np.maximum, values, family, count, -np.inf)
    return highest - per_group(np.minimum, values, family, count, np.inf)


def _private(functions: Functions, scenario: Array) -> Array:
    """Which variables occur in only one scenario, given the scenario of each function."""
    return sole_users(functions.support, scenario, scenario) >= 0


def _trial_points(
    variables: Variables, sizes: Array | float, private: Array, functions: Functions
) -> Iterator[Array]:
    """A point within the bounds, of about these sizes. Nonlinear rows get two more.

    Their entries are irregular, so that noise does not cancel, but recourse variables all get the
    same value, so that the scenarios differ by their data alone.
    """
    lower, upper = variables.lower, variables.upper
    generator = np.random.default_rng(0)
    shares = np.where(private, 0.75, generator.uniform(0.5, 1.0, len(lower)))
    reach = np.minimum(np.maximum(abs(lower), abs(upper)), sizes)
    is_free = (lower < 0) & ~private & (np.arange(len(lower)) % 2 == 1)
    signs = np.where((upper <= 0) | is_free, -1.0, 1.0)
    point = signs * shares * reach
    if any(group.shape.is_external for group in functions.terms.groups):
        # A user's function may be slow, or undefined far from the variables' own values.
        yield np.clip(np.where(np.isnan(variables.start), point, variables.start), lower, upper)
        return
    for factor in (1.0, 0.1, 10.0) if functions.nonlinear else (1.0,):
        yield np.clip(factor * point, lower, upper)


def _in_bodies(
    sample: _Sample, variables: Variables, sizes: Array | float, private: Array
) -> Array:
    """The spread that coefficients and nonlinear terms cause."""
    functions, found = sample.functions, np.zeros(sample.count)
    linear, limits = abs(functions.linear), sample.largest(abs(sample.limit))
    for x in _trial_points(variables, sizes, private, functions):
        with np.errstate(all="ignore"):
            terms = functions.terms.values(x)
            values = functions.linear @ x + functions.weights @ terms
            curved = abs(functions.weights) @ abs(terms)
            totals = linear @ abs(x) + curved
            inexact = sample.largest(linear @ (abs(x) * ~variables.integer) + curved)
            size = sample.largest(totals)
            faintest = np.maximum(ENGINE_ERROR * inexact, ROUNDING_ERROR * size)
            spread = sample.spread(values, faintest)
            # Where a row binds, its terms are as large as its limit, or larger if they cancel.
            cancels = sample.largest(totals - abs(values)) > ROUNDING_ERROR * size
            growth = np.where(cancels | (limits == 0), np.maximum(limits / size, 1), limits / size)
            found = np.maximum(found, np.nan_to_num(spread * growth, posinf=0.0))
    return np.where(found > 0, found, np.inf)


def _in_bounds(sample: _Sample, variables: Variables, private: Array) -> Array:
    """The spread that the bounds of the recourse variables cause."""
    found = np.full(sample.count, np.inf)
    for bound in (variables.lower, variables.upper):
        bound = np.where(private & np.isfinite(bound), bound, 0.0)
        if bound.any():
            values = sample.functions.linear @ bound
            rounding = ROUNDING_ERROR * sample.largest(abs(values))
            found = np.minimum(found, sample.spread(values, rounding))
    return found


def _through_recourse(sample: _Sample, private: Array, own: Array) -> Array:
    """The spread that reaches each family through its recourse variables; NaN if it has none.

    Recourse can pass a violation from a noisy row on to any row that it links with it. So linked
    rows share their median spread, measured in their recourse variables.
    """
    first = np.flatnonzero(sample.turn == 0)
    functions, family = sample.functions.take(first), sample.family[first]
    links = functions.support[:, np.flatnonzero(private)]
    unit = Functions(functions.linear).largest_among(private)
    unit = np.where(unit > 0, unit, functions.largest_coefficients)
    linked = np.flatnonzero(np.diff(links.indptr) > 0)
    graph = sp.block_array([[None, links], [links.T, None]], format="csr")
    count, part = connected_components(graph, directed=False)
    part, family, unit = part[linked], family[linked], unit[linked]
    noise = own[family] / unit
    ascending = np.append(noise[np.lexsort((noise, part))], np.inf)
    sizes, noisy = (np.bincount(p, minlength=count) for p in (part, part[noise < np.inf]))
    median = ascending[np.cumsum(sizes) - sizes + noisy // 2]
    inherited = np.full(sample.count, np.nan)
    inherited[family] = median[part] * unit
    return inherited
