"""Nonlinear terms, grouped by shape so that each group is evaluated at once.

A term is a shape applied to affine arguments: `exp(2x + y)` is the shape `exp(a)` with
`a = 2x + y`. Rows share terms, so 40,000 rows over the same 20 squares have 20 terms.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_chance.algebra import derivatives
from pyomo_chance.algebra.arrays import (
    Array,
    Sparse,
    pattern,
    per_segment,
    ranges,
    scaled_columns,
    scaled_rows,
    widened,
    zeros,
)
from pyomo_chance.algebra.shape import NUMPY, PRODUCT, SQUARE, Arithmetic, Shape


class Group(NamedTuple):
    """Terms of one shape, with a row of `constants` for each."""

    shape: Shape
    constants: Array


@dataclass(frozen=True, eq=False)
class Terms:
    """All arguments are `matrix @ x + offset`, term after term and group after group."""

    groups: tuple[Group, ...]
    matrix: Sparse
    offset: Array

    @staticmethod
    def none(width: int) -> "Terms":
        return Terms((), zeros(0, width), np.empty(0))

    @staticmethod
    def of(shape: Shape, matrix: Sparse) -> "Terms":
        """Terms of a shape without constants, whose arguments are the rows of `matrix`."""
        count = matrix.shape[0] // shape.arguments
        groups = (Group(shape, np.empty((count, 0))),) if count else ()
        return Terms(groups, matrix, np.zeros(matrix.shape[0]))

    @staticmethod
    def stack(parts: Sequence["Terms"], width: int) -> "Terms":
        parts = [part for part in parts if len(part)]
        if not parts:
            return Terms.none(width)
        return Terms(
            tuple(group for part in parts for group in part.groups),
            sp.vstack([widened(part.matrix, width) for part in parts], format="csr"),
            np.concatenate([part.offset for part in parts]),
        )

    def __len__(self) -> int:
        return sum(len(group.constants) for group in self.groups)

    @cached_property
    def starts(self) -> Array:
        """Where each term's arguments begin."""
        sizes = self.per_term([group.shape.arguments for group in self.groups])
        return np.concatenate([[0], np.cumsum(sizes, dtype=int)])

    @cached_property
    def transposed(self) -> Sparse:
        return self.matrix.T

    def per_term(self, per_group: Sequence[Any]) -> Array:
        return np.repeat(per_group, [len(group.constants) for group in self.groups] or 0)

    def of_shape(self, shape: Shape) -> Array:
        """Which terms have this shape, as a mask."""
        return self.per_term([group.shape == shape for group in self.groups]).astype(bool)

    def split(self, arguments: Array) -> Iterator[tuple[Shape, Array, Array]]:
        """Each group's shape, arguments and constants, the last two with a row per term."""
        first = 0
        for shape, constants in self.groups:
            last = first + len(constants) * shape.arguments
            yield shape, arguments[first:last].reshape(len(constants), -1), constants
            first = last

    def take(self, chosen: Array) -> "Terms":
        """The terms at the ascending positions `chosen`."""
        groups, first = [], 0
        for shape, constants in self.groups:
            low, high = np.searchsorted(chosen, [first, first + len(constants)])
            if high > low:
                groups.append(Group(shape, constants[chosen[low:high] - first]))
            first += len(constants)
        rows = ranges(self.starts, chosen)
        return Terms(tuple(groups), self.matrix[rows], self.offset[rows])

    def widened(self, width: int) -> "Terms":
        return replace(self, matrix=widened(self.matrix, width))

    def in_units(self, units: Array) -> tuple["Terms", Array]:
        """The terms of `x / units`, and a factor for each that goes into its weights.

        The factor is taken out of a square or a product, to keep its arguments near 1.
        """
        matrix = scaled_columns(self.matrix, units)
        squares, products = self.of_shape(SQUARE), self.of_shape(PRODUCT)
        largest = per_segment(np.maximum, abs(matrix.data), matrix.indptr, 1.0)
        counts = np.diff(self.starts)
        # A factor such as 1 + 0.01 * x is as large as its constant.
        sizes = np.where(np.repeat(products, counts), np.maximum(largest, abs(self.offset)), 1.0)
        sizes = np.where(np.repeat(squares, counts), largest, sizes)
        terms = Terms(self.groups, scaled_rows(matrix, 1 / sizes), self.offset / sizes)
        return terms, sizes[self.starts[:-1]] * sizes[self.starts[1:] - 1]

    def values(self, x: Array) -> Array:
        """The value of each term, which is NaN outside its domain."""
        with np.errstate(all="ignore"):
            parts = [shape.run(NUMPY, [*a.T, *c.T]) for shape, a, c in self._at(x)]
        return np.concatenate(parts) if parts else np.empty(0)

    def slopes(self, x: Array) -> Array:
        """The derivative of each term by each of its arguments."""
        parts = [derivatives.gradients(*group).ravel() for group in self._at(x)]
        return np.concatenate(parts) if parts else np.empty(0)

    def jacobian(self, x: Array) -> Sparse:
        return self.by_argument(self.slopes(x)) @ self.matrix

    def weighted_curvatures(self, x: Array, weights: Array) -> Array:
        """The second derivatives by each of `pairs`, times the weight of their term."""
        parts = [np.empty(0), *(derivatives.hessians(*group).ravel() for group in self._at(x))]
        weight = weights[self.pairs[0]]
        with np.errstate(invalid="ignore"):
            return np.where(weight == 0, 0.0, weight * np.concatenate(parts))

    @cached_property
    def pairs(self) -> tuple[Array, Array, Array]:
        """The term, first argument and second argument of each second derivative."""
        parts, first = [np.empty((3, 0), dtype=int)], 0
        for shape, constants in self.groups:
            left, right = derivatives.hessian_entries(shape)
            term = first + np.arange(len(constants))[:, None]
            base = self.starts[term]
            parts.append(np.reshape(np.broadcast_arrays(term, base + left, base + right), (3, -1)))
            first += len(constants)
        term, left, right = np.hstack(parts)
        return term, left, right

    def hessian(self, x: Array, weights: Array) -> Sparse:
        """The Hessian of the weighted sum of the terms."""
        by_pair = self.by_pair(self.weighted_curvatures(x, weights))
        return (self.transposed @ (by_pair @ self.matrix)).tocsr()

    def by_argument(self, entries: Array) -> Sparse:
        """A matrix of terms by arguments, from an entry for each argument."""
        size = len(self.offset)
        return sp.csr_array((entries, np.arange(size), self.starts), shape=(len(self), size))

    def by_pair(self, entries: Array) -> Sparse:
        """A matrix of arguments by arguments, from an entry for each of `pairs`."""
        return sp.csr_array((entries, self.pairs[1:]), shape=(len(self.offset),) * 2)

    @cached_property
    def support(self) -> Sparse:
        """Positive where a term depends on a variable."""
        return self.by_argument(np.ones(len(self.offset))) @ pattern(self.matrix)

    def expressions(self, arithmetic: Arithmetic, arguments: Sequence[Any]) -> list[Any]:
        """Each term as an expression of another library, from its arguments in that library."""
        built, first = [], 0
        for shape, constants in self.groups:
            for row in constants.tolist():
                inputs = [*arguments[first : first + shape.arguments], *row]
                built.append(shape.run(arithmetic, inputs))
                first += shape.arguments
        return built

    def _at(self, x: Array) -> Iterator[tuple[Shape, Array, Array]]:
        return self.split(self.matrix @ x + self.offset)
