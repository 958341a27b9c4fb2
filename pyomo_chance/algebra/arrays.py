"""Small array tools that NumPy and SciPy do not have."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

Array: TypeAlias = np.ndarray[Any, Any]
Sparse: TypeAlias = sp.csr_array

# The relative error of floating point in a sum of exact numbers: some fifty machine epsilons.
ROUNDING_ERROR = 1e-14
# The relative error after a long computation, such as a factorisation or a sum over a sample.
ACCUMULATED_ERROR = 1e-12
# The entries of one temporary array: enough to hide Python's overhead, and only a few megabytes.
CHUNK_ENTRIES = 500_000


def chunks(count: int, width: int, start: int = 0) -> Iterator[slice]:
    """Split the rows from `start` to `count`, of `width` entries each, to bound the memory."""
    step = max(CHUNK_ENTRIES // max(width, 1), 1)
    return (slice(first, first + step) for first in range(start, count, step))


def no_indices() -> Array:
    return np.empty(0, dtype=int)


def zeros(rows: int, columns: int) -> Sparse:
    starts = np.zeros(rows + 1, dtype=np.int32)
    return sp.csr_array((np.empty(0), starts[:0], starts), shape=(rows, columns))


def unit_rows(columns: Array, width: int, values: Array | float = 1.0) -> Sparse:
    """A matrix whose row i holds one value, in `columns[i]`. A negative column leaves it empty."""
    used = columns >= 0
    data = np.broadcast_to(np.asarray(values, dtype=float), columns.shape)[used]
    starts = np.concatenate([[0], np.cumsum(used)])
    return sp.csr_array((data, columns[used], starts), shape=(len(columns), width))


def widened(matrix: Sparse, width: int) -> Sparse:
    """The matrix with empty columns appended."""
    if matrix.shape[1] == width:
        return matrix
    parts = (matrix.data, matrix.indices, matrix.indptr)
    return sp.csr_array(parts, shape=(matrix.shape[0], width))


def with_data(matrix: Sparse, data: Array) -> Sparse:
    # SciPy sorts indices in place, which would scramble the other matrix if they were shared.
    indices = matrix.indices if matrix.has_sorted_indices else matrix.indices.copy()
    return sp.csr_array((data, indices, matrix.indptr), shape=matrix.shape)


def pattern(matrix: Sparse) -> Sparse:
    """The sparsity pattern: a 1 for each stored entry."""
    return with_data(matrix, np.ones(matrix.nnz))


def scaled_rows(matrix: Sparse, factors: Array) -> Sparse:
    data = np.repeat(factors, np.diff(matrix.indptr))
    data *= matrix.data
    return with_data(matrix, data)


def scaled_columns(matrix: Sparse, factors: Array) -> Sparse:
    return with_data(matrix, matrix.data * factors[matrix.indices])


def dense_row(matrix: Sparse, row: int) -> Array:
    entries, result = slice(*matrix.indptr[row : row + 2]), np.zeros(matrix.shape[1])
    result[matrix.indices[entries]] = matrix.data[entries]
    return result


def owners(starts: Array) -> Array:
    """For segments that begin at `starts`, the segment of each element."""
    return np.repeat(np.arange(len(starts) - 1), np.diff(starts))


def ranges(starts: Array, segments: Array) -> Array:
    """The positions of all elements of the chosen segments, segment by segment."""
    first, sizes = starts[segments], starts[segments + 1] - starts[segments]
    return np.repeat(first - np.cumsum(sizes) + sizes, sizes) + np.arange(sizes.sum())


def per_segment(reduction: np.ufunc, values: Array, starts: Array, empty: float) -> Array:
    """Reduce each segment of `values`. Unlike `reduceat`, an empty segment gives `empty`."""
    result = np.full(len(starts) - 1, empty)
    filled = starts[1:] > starts[:-1]
    if len(values):
        result[filled] = reduction.reduceat(values, starts[:-1][filled])
    return result


def per_group(reduction: np.ufunc, values: Array, groups: Array, count: int, empty: float) -> Array:
    """Reduce the values of each of `count` groups, starting from `empty`, which sets the type."""
    result = np.full(count, empty)
    reduction.at(result, groups, values)
    return result


def running_sums(values: Array, groups: Array) -> Array:
    """The cumulative sums of `values`, starting anew in each of the ascending `groups`."""
    total = np.cumsum(values)
    return total - (total - values)[np.searchsorted(groups, groups)]


def smallest(keys: Array, count: int) -> Array:
    """The positions of the `count` smallest keys, in no order."""
    return np.arange(len(keys)) if count >= len(keys) else np.argpartition(keys, count)[:count]


def largest_per_group(groups: Array, values: Array) -> Array:
    """The position of the largest value in each group, ordered by group."""
    order = np.lexsort((-values, groups))
    return order[np.diff(groups[order], prepend=-1) != 0]
