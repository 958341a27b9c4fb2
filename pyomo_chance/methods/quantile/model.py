"""A convex model of the smoothed quantiles, for a step from a point.

As in the paper's model (5.6), each scenario of a window keeps the maximum over its linearised rows,
and the quantile's slopes average those maxima. The curvature has two parts: the covariance of the
window's gradients over the tail's decay length, and the convex part of the rows' own Hessians.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_chance.algebra.arrays import (
    ACCUMULATED_ERROR,
    Array,
    Sparse,
    owners,
    ranges,
    scaled_rows,
    unit_rows,
    zeros,
)
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.methods.quantile.smoothing import Window
from pyomo_chance.problem.scenarios import Scenarios
from pyomo_chance.subproblems.linearised import finite, tangents

# From this share of nonzeros on, dense products are faster than sparse ones.
_DENSE = 0.1


class QuantileModel:
    """Each quantile's rise from `x`, as a sum of convex pieces.

    Scenarios share a piece if their worst rows at `x` are of one family, and `owner` is the window
    of each piece. `excess` is already multiplied by the rows' `factors`. No window may be empty.
    """

    def __init__(
        self,
        scenarios: Scenarios,
        factors: Array,
        x: Array,
        excess: Array,
        windows: list[Window],
    ) -> None:
        self.x, self.quantiles = x, np.array([window.quantile for window in windows])
        # The members are the windows' scenarios.
        members = np.concatenate([window.scenarios for window in windows])
        self._slopes = np.concatenate([window.slopes for window in windows])
        self._window = np.repeat(np.arange(len(windows)), [len(w.slopes) for w in windows])
        self._decay = np.array([window.decay for window in windows])[self._window]
        self._bandwidth = np.array([window.bandwidth for window in windows])[self._window]
        rows = ranges(scenarios.starts, members)
        self._starts = np.append(0, np.cumsum(np.diff(scenarios.starts)[members]))
        self._member = owners(self._starts)
        self._excess, self._factors = finite(excess[rows]), factors[rows]
        bodies, self._body = np.unique(scenarios.body[rows], return_inverse=True)
        functions = scenarios.bodies.take(bodies)
        self._jacobian = _compact(tangents(functions, x).linear)
        self._worst = self._worst_rows(self._excess)
        _, first, self._piece = np.unique(
            scenarios.family[rows[self._worst]], return_index=True, return_inverse=True
        )
        self.owner = self._window[first]
        averages = self._summing(self._window, self._worst, self._slopes)
        self.gradients = sp.csr_array(averages @ self._jacobian)
        self._roots, window = _convex_roots(functions, x, averages)
        self._root_piece = np.searchsorted(self.owner, window)

    @property
    def sensitivities(self) -> Array:
        """The root mean square of each variable's coefficients in the windows' rows."""
        weights = np.bincount(self._body, self._factors**2) / len(self._body)
        return np.sqrt(weights @ (self._jacobian * self._jacobian))

    def at(self, step: Array) -> tuple[Array, Sparse]:
        """The rise of each piece after a step, and a subgradient of it."""
        count, slopes, piece = len(self.owner), self._slopes, self._piece
        changes = self._factors * (self._jacobian @ step)[self._body]
        worst = self._worst_rows(self._excess + changes)
        rise = self._excess[worst] + changes[worst] - self._excess[self._worst]
        rises = np.bincount(piece, slopes * rise, count)
        weights = self._summing(piece, worst, slopes)
        if not step.any():
            return rises, sp.csr_array(weights @ self._jacobian)
        # The covariance is no sum over pieces, so each window's first piece takes all of it.
        deviations = changes[self._worst] - (self.gradients @ step)[self._window]
        pulls, first = slopes * deviations / self._decay, np.searchsorted(self.owner, self._window)
        rises += np.bincount(first, pulls * deviations / 2, count)
        weights += self._summing(first, self._worst, pulls, count)
        gradients = sp.csr_array(weights @ self._jacobian)
        if len(self._root_piece):
            along = self._roots @ step
            rises += np.bincount(self._root_piece, along**2 / 2, count)
            gradients += unit_rows(self._root_piece, count, along).T @ self._roots
        return rises, sp.csr_array(gradients)

    def after(self, rises: Array) -> Array:
        """The quantiles after their pieces have risen."""
        return self.quantiles + np.bincount(self.owner, rises)

    def metric(self, multipliers: Array) -> Sparse:
        """The curvature of `multipliers @ quantiles`, with the kinks of the maxima smoothed out.

        It is over the step and then one free variable for each window, which settles at the
        window's mean change. A covariance written that way stays as sparse as the rows are.
        """
        count, width = len(multipliers), len(self.x) + len(multipliers)
        shares, gradients = multipliers[self._window] * self._slopes, self._gradients(self._worst)
        # A runner-up within a bandwidth of the worst row stands for the density of such ties.
        others = self._excess.copy()
        others[self._worst] = -np.inf
        second = self._worst_rows(others)
        tied = np.flatnonzero(self._excess[self._worst] - others[second] < self._bandwidth)
        parts = [
            (_beside(gradients, unit_rows(self._window, count, -1.0)), shares / self._decay),
            (self._gradients(second[tied]) - gradients[tied], (shares / self._bandwidth)[tied] / 2),
            (_compact(self._roots), multipliers[self.owner[self._root_piece]]),
        ]
        first, *rest = (_gram(rows, weights, width) for rows, weights in parts if len(weights))
        return sum(rest, first)

    def _worst_rows(self, excess: Array) -> Array:
        """The row of each member at which `excess` is largest."""
        if len(excess) == len(self._slopes):
            return np.arange(len(excess))
        worst = np.maximum.reduceat(excess, self._starts[:-1])
        rows = np.flatnonzero(excess == worst[self._member])
        return rows[np.diff(self._member[rows], prepend=-1) != 0]

    def _gradients(self, rows: Array) -> Any:
        return _times(self._factors[rows], self._jacobian[self._body[rows]])

    def _summing(self, groups: Array, rows: Array, weights: Array, count: int = 0) -> Sparse:
        """The matrix that takes the bodies to each group's weighted sum of one row per member."""
        entries = weights * self._factors[rows], (groups, self._body[rows])
        return sp.csr_array(entries, shape=(count or groups.max() + 1, self._jacobian.shape[0]))


def _convex_roots(functions: Functions, x: Array, averages: Sparse) -> tuple[Sparse, Array]:
    """Rows whose squares add up to the convex part of each window's Hessian, and their window."""
    if not functions.nonlinear:
        return zeros(0, len(x)), np.empty(0, dtype=int)
    parts = []
    for number in range(averages.shape[0]):
        hessian = functions.hessian(x, averages[[number]].toarray()[0])
        used = np.flatnonzero(np.diff(hessian.indptr))
        sizes, directions = finite(hessian.diagonal()[used]), unit_rows(used, len(x))
        if hessian.nnz > np.count_nonzero(sizes):
            sizes, vectors = np.linalg.eigh(finite(hessian[used][:, used].toarray()))
            directions = sp.csr_array(vectors.T) @ directions
        convex = np.flatnonzero(sizes > ACCUMULATED_ERROR * abs(sizes).max(initial=0.0))
        parts.append(_times(np.sqrt(sizes[convex]), directions[convex]))
    window = np.repeat(np.arange(len(parts)), [part.shape[0] for part in parts])
    return sp.csr_array(sp.vstack(parts, format="csr")), window


# The functions below take a matrix that is dense or sparse, whichever `_compact` has chosen.


def _compact(matrix: Sparse) -> Any:
    return matrix.toarray() if matrix.nnz > _DENSE * matrix.shape[0] * matrix.shape[1] else matrix


def _times(factors: Array, rows: Any) -> Any:
    return scaled_rows(rows, factors) if sp.issparse(rows) else factors[:, None] * rows


def _beside(left: Any, right: Sparse) -> Any:
    if sp.issparse(left):
        return sp.hstack([left, right], format="csr")
    return np.hstack([left, right.toarray()])


def _gram(rows: Any, weights: Array, width: int) -> Sparse:
    """The weighted sum of each row's outer product with itself, padded to `width`."""
    scaled = _times(np.sqrt(weights), rows)
    gram = sp.csr_array(scaled.T @ scaled)
    gram.resize((width, width))
    return gram
