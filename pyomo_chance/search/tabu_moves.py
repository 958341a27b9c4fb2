"""The moves of the tabu search. Each changes up to four integer variables by one."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_chance.algebra.arrays import Array, Sparse, pattern
from pyomo_chance.problem.problem import Problem

# The most moves of each kind that one step looks at. Beyond that it draws them at random.
_MOST_OF_A_KIND = 1500
# Transfers are listed for at most this many of the variables that can fall.
_MOST_LOWERED = 100
# The most variables that one move changes: two transfers.
_LONGEST = 4


@dataclass(frozen=True, eq=False)
class Moves:
    """For each move, its variables' columns and the signs of their changes, padded with zeros."""

    column: Array
    sign: Array
    width: int

    def __len__(self) -> int:
        return len(self.column)

    def take(self, chosen: Array) -> "Moves":
        return Moves(self.column[chosen], self.sign[chosen], self.width)

    @cached_property
    def matrix(self) -> Sparse:
        """What each move adds to the variables."""
        used = self.sign != 0
        starts = np.concatenate([[0], np.cumsum(used.sum(axis=1))])
        return sp.csr_array((self.sign[used], self.column[used], starts), (len(self), self.width))

    def curvature(self, hessian: Array) -> Array:
        """The second-order term of a quadratic function's change."""
        entries = hessian[self.column[:, :, None], self.column[:, None, :]]
        return np.einsum("mi,mij,mj->m", self.sign, entries, self.sign) / 2


class Neighbourhood:
    """Single steps, pairs of steps, and the transfers and swaps that keep equalities.

    A *transfer* lowers one variable of an equality and raises another, as in moving a job to
    another machine. A *swap* is two transfers, of which the second makes room for the first.
    `home` has a chance constraint for each variable, such as the capacity of its machine.
    """

    def __init__(self, problem: Problem, home: Array, random: np.random.Generator) -> None:
        rows = problem.program.constraints
        self._equalities = pattern(rows.functions.linear[rows.lower == rows.upper]).T.tocsr()
        self._home, self._random = home, random

    def moves(self, up: Array, down: Array) -> Moves:
        """The moves that raise only the variables `up`, and lower only `down`."""
        steps = np.concatenate([up, down])[:, None]
        signs = np.repeat([1.0, -1.0], [len(up), len(down)])[:, None]
        exchanged = self._pairs(len(up), len(down)) + np.array([0, len(up)])
        alike = np.vstack([self._pairs(len(up)), len(up) + self._pairs(len(down))])
        pairs = np.vstack([exchanged, self._some(alike)])
        kinds = [(steps, signs), (steps[pairs, 0], signs[pairs, 0])]
        if self._equalities.nnz:
            transfers = self._transfers(up, down)
            kinds += [(transfers, [1, -1]), (self._swaps(transfers), [1, -1, 1, -1])]
        column = np.vstack([_padded(columns, -1 - np.arange(_LONGEST)) for columns, _ in kinds])
        sign = np.vstack([_padded(np.broadcast_to(s, c.shape), 0.0) for c, s in kinds])
        distinct = (np.diff(np.sort(column, axis=1), axis=1) != 0).all(axis=1)
        return Moves(column.clip(0), sign, len(self._home)).take(distinct)

    def _transfers(self, up: Array, down: Array) -> Array:
        down = self._random.permutation(down)[:_MOST_LOWERED]
        lowered, raised = (self._equalities[down] @ self._equalities[up].T).nonzero()
        return self._some(np.column_stack([up[raised], down[lowered]]))

    def _swaps(self, transfers: Array) -> Array:
        """Pairs of transfers, of which the second leaves the home that the first enters."""
        target, source = self._home[transfers].T
        order = np.argsort(source, kind="stable")
        begin, end = (np.searchsorted(source[order], target, side) for side in ("left", "right"))
        # The pairs are too many to list, so they are drawn by their numbers.
        last = np.cumsum(end - begin)
        total = int(last.max(initial=0))
        drawn = self._random.choice(total, min(total, _MOST_OF_A_KIND), replace=False)
        first = np.searchsorted(last, drawn, "right")
        second = order[end[first] - (last[first] - drawn)]
        return np.hstack([transfers[first], transfers[second]])

    def _pairs(self, count: int, others: int | None = None) -> Array:
        """Pairs of positions in two lists of these lengths, or in one."""
        shape = (count, count if others is None else others)
        if shape[0] * shape[1] > _MOST_OF_A_KIND:
            return self._random.integers(shape, size=(_MOST_OF_A_KIND, 2))
        pairs = np.indices(shape).reshape(2, -1).T
        return pairs[pairs[:, 0] < pairs[:, 1]] if others is None else pairs

    def _some(self, lines: Array) -> Array:
        """All lines, or a random sample if they are too many."""
        if len(lines) <= _MOST_OF_A_KIND:
            return lines
        return lines[self._random.choice(len(lines), _MOST_OF_A_KIND, replace=False)]


def _padded(lines: Array, filling: Array | float) -> Array:
    padded = np.full((len(lines), _LONGEST), filling)
    padded[:, : lines.shape[1]] = lines
    return padded
