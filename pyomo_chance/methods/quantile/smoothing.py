"""The smoothed quantile of a chance constraint's scenarios.

After section 2 of Peña-Ordieres, Luedtke and Wächter, "Solving chance-constrained problems via a
smooth sample-based nonlinear approximation". A scenario's value is that of its worst row, and the
quantile is an average over the *window* of scenarios around it, weighted by the quartic kernel.

The paper lays its kernel over the values, with a width epsilon that it tunes. Here it lies over
their ranks. That needs no width in the rows' units, and the function stays the same while their
spread changes. A row that is constant just below the quantile does not push the quantile up.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_chance.algebra.arrays import Array, no_indices, smallest
from pyomo_chance.problem.scenarios import Chance, Scenarios
from pyomo_chance.problem.tolerances import TOLERANCE

# Where the tail allows, the window has this many scenarios on each side, or its slope is noise.
_LEAST_REACH = 3.0
# Where the window's values are tied, its width counts as this share of their distance from zero.
_TIED_WIDTH = 1e-2
# A row that hardly varies is measured in this share of its constraint's mean spread.
_LEAST_SPREAD = 0.05


@dataclass(frozen=True, eq=False)
class Window:
    """The scenarios under the kernel. There are none if the quantile is infinite.

    Attributes:
        quantile: The smoothed quantile.
        scenarios: Their positions.
        slopes: The quantile's derivatives by their values, which add up to 1.
        bandwidth: Half the range of their values: the paper's epsilon.
        decay: The distance over which the tail thins by a factor of e.
        error: The standard error of the quantile.
    """

    quantile: float
    scenarios: Array
    slopes: Array
    bandwidth: float = 0.0
    decay: float = 0.0
    error: float = 0.0


def windows_at(scenarios: Scenarios, excess: Array, share: float) -> list[Window]:
    """Each chance constraint's window, of about `share` times the scenarios that may fail."""
    worst = scenarios.worst(excess)
    return [_window(c, worst[c.span], scenarios.weights[c.span], share) for c in scenarios.chances]


def _window(chance: Chance, values: Array, weights: Array, share: float) -> Window:
    # The kernel's centre is the middle of the first scenario that must hold.
    centre = chance.budget + weights.min(where=weights > 0, initial=1.0) / 2
    tail = min(centre, weights.sum() - centre)
    if tail <= 0:
        return Window(-np.inf, no_indices(), np.empty(0))
    reach = min(max(share * tail / 2, _LEAST_REACH), tail)
    top = smallest(-values, int(centre + reach) + 1 if (weights == 1).all() else len(values))
    top = top[np.argsort(-values[top], kind="stable")]
    ends = np.cumsum(weights[top])
    middle = float(values[top[min(np.searchsorted(ends, centre), len(top) - 1)]])
    if not np.isfinite(middle):
        return Window(middle, no_indices(), np.empty(0))
    slopes = np.diff(_kernel_integral((ends - centre) / reach), prepend=0.0)
    inside = (slopes > 0) & np.isfinite(values[top])
    top, slopes = top[inside], slopes[inside] / slopes[inside].sum()
    bandwidth = (values[top[0]] - values[top[-1]]) / 2
    if bandwidth < TOLERANCE:
        spread = values[np.isfinite(values)].std() * max(reach / len(values), _TIED_WIDTH)
        bandwidth = max(spread, _TIED_WIDTH * abs(middle), TOLERANCE)
    decay = bandwidth * tail / reach
    error = decay / np.sqrt(max(tail, 1.0))
    return Window(float(slopes @ values[top]), chance.first + top, slopes, bandwidth, decay, error)


def _kernel_integral(u: Array) -> Array:
    """The paper's equation (2.6), rising from 0 at -1 to 1 at 1."""
    u = np.clip(u, -1, 1)
    return 0.5 + u * (15 - u * u * (10 - 3 * u * u)) / 16


def row_factors(scenarios: Scenarios, excess: Array) -> Array:
    """Factors that give the rows of a joint constraint the same spread over its scenarios.

    They leave the exact constraint as it is. Without them one bandwidth would be too wide for
    some rows and too narrow for others.
    """
    if np.diff(scenarios.starts).max(initial=0) <= 1:
        return np.ones(len(excess))
    family, values = scenarios.family, np.where(np.isfinite(excess), excess, 0.0)
    count = np.maximum(np.bincount(family), 1)
    deviations = abs(values - (np.bincount(family, values) / count)[family])
    chance = np.zeros(len(count), dtype=int)
    chance[family] = scenarios.chance[scenarios.scenario]
    total = np.bincount(family, deviations)
    mean = (np.bincount(chance, total) / np.maximum(np.bincount(chance, count), 1))[chance]
    relative = np.divide(total / count, mean, out=np.ones(len(mean)), where=mean > TOLERANCE)
    return (1 / np.maximum(relative, _LEAST_SPREAD))[family]
