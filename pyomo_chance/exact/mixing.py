"""Quantile and mixing inequalities, from one row's maximum in each scenario.

Let `a @ x` be at most `m[s]` wherever scenario s holds, with `m[1] <= m[2] <= ...`. The first
scenarios cannot all be dropped, so `a @ x` is at most the quantile q of m. With z[s] = 1 for a
dropped scenario, any rising choice of scenarios i, j, ..., k below the quantile gives

    a @ x <= m[i] + (m[j] - m[i]) * z[i] + ... + (q - m[k]) * z[k].

Guenluek and Pochet, "Mixing mixed-integer inequalities"; Luedtke, "A branch-and-cut decomposition
algorithm for solving chance-constrained mathematical programs with finite support".
"""

import numpy as np
import scipy.sparse as sp

from pyomo_chance.algebra.arrays import Array, Sparse, zeros
from pyomo_chance.engines.solution import Cut
from pyomo_chance.problem.program import Variables

# A cut must be violated by this share of its size, or SCIP would take it to hold and not move.
_VIOLATED = 1e-6


class Mixing:
    """A pool of rows `a @ x` and their inequalities. The first `width` of `variables` are x."""

    def __init__(self, variables: Variables, width: int) -> None:
        self._variables = variables
        self._bodies: list[Sparse] = []
        self._chains: list[tuple[Array, Array]] = []
        self._matrix = zeros(0, width)
        self._binaries, self._levels = np.empty((0, 0), dtype=int), np.empty((0, 1))

    def add(self, body: Sparse, binaries: Array, levels: Array) -> int:
        """Add a row, and return its number.

        `levels` has its rising maxima in the scenarios with these `binaries`, and then q.
        """
        # The largest coefficient may be a big M, and the levels may all be zero.
        sizes = (abs(body.data).max(initial=0.0), abs(levels).max())
        size = min(sizes) or max(sizes) or 1.0
        self._bodies.append(body / size)
        self._chains.append((binaries, levels / size))
        return len(self._bodies) - 1

    def cut(self, number: int, point: Array) -> Cut | None:
        """The inequality of one row that `point` violates most, if it violates any."""
        body, (binaries, levels) = self._bodies[number], self._chains[number]
        least = np.minimum.accumulate(point[binaries])
        chosen = np.flatnonzero(np.diff(least, prepend=np.inf) < 0)
        steps = levels[np.append(chosen, len(binaries))]
        columns = np.concatenate([body.indices, binaries[chosen]])
        coefficients = np.concatenate([body.data, -np.diff(steps)])
        cut = _tightened(Cut(columns, coefficients, float(steps[0])), self._variables)
        violation = cut.coefficients @ point[columns] - cut.upper
        return cut if violation > _VIOLATED * max(abs(cut.upper), 1.0) else None

    def separate(self, point: Array, count: int) -> list[Cut]:
        """The `count` most violated inequalities of the pool, at most one for each row."""
        if not self._bodies:
            return []
        self._stack()
        dropped = np.minimum.accumulate(point[self._binaries], axis=1)
        allowed = self._levels[:, 0] + (np.diff(self._levels) * dropped).sum(axis=1)
        violation = self._matrix @ point[: self._matrix.shape[1]] - allowed
        worst = np.argsort(-violation)[:count]
        cuts = (self.cut(number, point) for number in worst[violation[worst] > 0])
        return [cut for cut in cuts if cut is not None]

    def _stack(self) -> None:
        """Bring the pool's arrays up to date. Short chains are padded with steps of zero."""
        known = self._matrix.shape[0]
        if known == len(self._bodies):
            return
        length = max(self._binaries.shape[1], *(len(chain[0]) for chain in self._chains[known:]))
        binaries, levels = [], []
        for own, steps in [(self._binaries, self._levels), *self._chains[known:]]:
            padding = ((0, 0), (0, length - own.shape[-1]))
            binaries.append(np.pad(np.atleast_2d(own), padding))
            levels.append(np.pad(np.atleast_2d(steps), padding, mode="edge"))
        self._binaries, self._levels = np.vstack(binaries), np.vstack(levels)
        self._matrix = sp.vstack([self._matrix, *self._bodies[known:]], format="csr")


def _tightened(cut: Cut, variables: Variables) -> Cut:
    """The same cut with no integer coefficient larger than it needs, and scaled to a size near 1.

    A big M in the model would otherwise hide a violation behind the integrality tolerance.
    """
    columns, coefficients, upper = cut
    worst = np.where(coefficients > 0, variables.upper[columns], variables.lower[columns])
    worst[coefficients == 0] = 0.0
    most = coefficients @ worst - upper
    integer = variables.integer[columns]
    if 0 < most < np.inf:
        smaller = np.where(integer, np.clip(coefficients, -most, most), coefficients)
        coefficients, upper = smaller, upper - float((coefficients - smaller) @ worst)
    sizes = abs(coefficients)
    size = sizes[~integer].max(initial=0.0) or sizes.max(initial=0.0) or abs(upper) or 1.0
    return Cut(columns, coefficients / size, float(upper / size))
