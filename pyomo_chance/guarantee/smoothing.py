"""A smoothed bootstrap: many rows from a few, so that a training solve cannot fit their noise.

It keeps the means, the variances, the point masses and the bounds that the rows show. No guarantee
rests on it.
"""

import numpy as np

from pyomo_chance.algebra.arrays import Array

# A column with at most this many values, such as a switch or a code, has none between them.
_FEW_VALUES = 6
# A value is a point mass if it occurs this many times as often as a neighbouring value.
_MASS = 3
# New values pass a column's extreme by at most the range of its outermost values, this many. So a
# long tail stays long, and a bounded column stays near its bounds.
_TAIL = 10


def bootstrap(rows: Array, count: int, rng: np.random.Generator) -> Array | None:
    """`count` rows like these; None if no column holds continuous numbers."""
    varies = np.column_stack([np.empty((len(rows), 0), bool), *map(_continuous_part, rows.T)])
    columns = np.flatnonzero(varies.any(axis=0))
    if not len(columns):
        return None
    parents = rng.permutation(count) % len(rows)
    # The continuous part is smoothed as if the point masses were missing values.
    part = np.where(varies, rows, np.nan)[:, columns]
    new = _within_bounds(_smoothed(part, parents, rng), rows[:, columns], part)
    result = rows[parents]
    result[:, columns] = np.where(np.isnan(new), result[:, columns], new)
    return result


def _continuous_part(column: Array) -> Array:
    """The mask of the entries that may move: those that are no point mass."""
    _, place, counts = np.unique(column, return_inverse=True, return_counts=True)
    beside = np.pad(counts, 1, constant_values=len(column))
    is_continuous = counts < _MASS * np.minimum(beside[:-2], beside[2:])
    return is_continuous[place] & (np.isfinite(column).all() and is_continuous.sum() > _FEW_VALUES)


def _smoothed(rows: Array, parents: Array, rng: np.random.Generator) -> Array:
    """Each parent row, moved towards the mean and given normal noise. NaN stays NaN."""
    count, width = rows.shape
    on_log_scale = _suits_log_scale(rows)
    values = rows.copy()
    values[:, on_log_scale] = np.log(rows[:, on_log_scale])
    mean, deviation = np.nanmean(values, axis=0), np.nanstd(values, axis=0)
    standard = (values - mean) / deviation
    # Silverman's rule for the width of a kernel.
    bandwidth = min((4 / ((width + 2) * count)) ** (1 / (width + 4)), 1.0)
    filled = np.nan_to_num(standard)
    noise = _noise(filled / filled.std(axis=0), len(parents), rng)
    new = mean + deviation * (np.sqrt(1 - bandwidth**2) * standard[parents] + bandwidth * noise)
    ordered, last = np.sort(values, axis=0), (~np.isnan(values)).sum(axis=0) - 1
    tail, each = np.minimum(_TAIL, last), np.arange(width)
    floor = 2 * ordered[0] - ordered[tail, each]
    new = np.clip(new, floor, 2 * ordered[last, each] - ordered[last - tail, each])
    new[:, on_log_scale] = np.exp(new[:, on_log_scale])
    return new


def _within_bounds(new: Array, rows: Array, part: Array) -> Array:
    """`new`, within the bounds that `rows` suggest. `part` is `rows` with NaN for point masses."""
    lowest, highest = np.nanmin(part, axis=0), np.nanmax(part, axis=0)
    floor, ceiling = np.full(len(lowest), -np.inf), np.full(len(lowest), np.inf)
    # A sign that all rows share, or a share's limit of 1, is often what keeps a function defined.
    floor[lowest >= 0] = 0.0
    ceiling[(lowest >= 0) & (highest <= 1)] = 1.0
    ceiling[highest <= 0] = 0.0
    # A point mass at an end, such as calm days or a turbine's rating, is a bound.
    floor = np.where(rows.min(axis=0) < lowest, np.maximum(floor, rows.min(axis=0)), floor)
    ceiling = np.where(rows.max(axis=0) > highest, np.minimum(ceiling, rows.max(axis=0)), ceiling)
    new = np.clip(new, (floor + lowest) / 2, (ceiling + highest) / 2)
    return np.where((rows == np.round(rows)).all(axis=0), np.round(new), new)


def _suits_log_scale(rows: Array) -> Array:
    """Which columns are positive, and likelier under a lognormal law than under a normal one."""
    is_positive = np.nanmin(rows, axis=0) > 0
    logs = np.log(np.where(is_positive, rows, 1.0))
    spread = np.nanstd(logs, axis=0) * np.exp(np.nanmean(logs, axis=0))
    return is_positive & (spread < np.nanstd(rows, axis=0))


def _noise(standard: Array, count: int, rng: np.random.Generator) -> Array:
    """Standard normal columns with the correlations of `standard`, as far as those are real.

    They are shrunk towards zero after Ledoit and Wolf, "A well-conditioned estimator for
    large-dimensional covariance matrices".
    """
    rows, width = standard.shape
    _, sizes, directions = np.linalg.svd(standard / np.sqrt(rows), full_matrices=False)
    squares = standard**2
    # Both sum over the pairs of different columns: the squared correlations, and their variances.
    seen = (sizes**4).sum() - width
    error = ((squares.sum(axis=1) ** 2 - (squares**2).sum(axis=1)).mean() - seen) / rows
    shrinkage = float(np.clip(error / seen, 0, 1)) if seen > 0 else 1.0
    shared = rng.standard_normal((count, len(sizes))) @ (sizes[:, None] * directions)
    own = rng.standard_normal((count, width))
    return np.sqrt(1 - shrinkage) * shared + np.sqrt(shrinkage) * own
