"""A vector of functions: linear in the variables and in shared nonlinear terms."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_chance.algebra.arrays import (
    Array,
    Sparse,
    dense_row,
    pattern,
    per_segment,
    scaled_columns,
    scaled_rows,
    widened,
    zeros,
)
from pyomo_chance.algebra.shape import External
from pyomo_chance.algebra.terms import Terms


@dataclass(frozen=True, eq=False)
class Nonlinear:
    """`weights @ terms(x)`."""

    weights: Sparse
    terms: Terms


@dataclass(frozen=True, eq=False)
class Functions:
    """`linear @ x`, plus a nonlinear part where there is one. Constants are kept by the owner."""

    linear: Sparse
    nonlinear: Nonlinear | None = None

    @staticmethod
    def of(linear: Sparse, weights: Sparse, terms: Terms) -> "Functions":
        """The functions `linear @ x + weights @ terms(x)`, without the terms that no row uses."""
        if not weights.nnz:
            return Functions(linear)
        used = np.flatnonzero(np.bincount(weights.indices, minlength=len(terms)))
        if len(used) < len(terms):
            weights, terms = weights[:, used], terms.take(used)
        return Functions(linear, Nonlinear(weights, terms))

    @staticmethod
    def stack(parts: Sequence["Functions"]) -> "Functions":
        width = max(part.width for part in parts)
        parts = [part for part in parts if len(part)] or parts[:1]
        if len(parts) == 1:
            return parts[0].widened(width)
        linear = sp.vstack([widened(part.linear, width) for part in parts], format="csr")
        if all(part.nonlinear is None for part in parts):
            return Functions(linear)
        weights = sp.csr_array(sp.block_diag([part.weights for part in parts], format="csr"))
        return Functions(linear, Nonlinear(weights, Terms.stack([p.terms for p in parts], width)))

    def __len__(self) -> int:
        return self.linear.shape[0]

    @property
    def width(self) -> int:
        return self.linear.shape[1]

    @property
    def weights(self) -> Sparse:
        return self.nonlinear.weights if self.nonlinear else zeros(len(self), 0)

    @property
    def terms(self) -> Terms:
        return self.nonlinear.terms if self.nonlinear else Terms.none(self.width)

    @property
    def operations(self) -> set[str | External]:
        return {operation for group in self.terms.groups for operation in group.shape.operations}

    @property
    def entries(self) -> int:
        return self.linear.nnz + (self.nonlinear.weights.nnz if self.nonlinear else 0)

    def values(self, x: Array) -> Array:
        values = self.linear @ x
        if self.nonlinear:
            with np.errstate(invalid="ignore"):
                values += self.weights @ self.terms.values(x)
        return values

    def jacobian(self, x: Array) -> Sparse:
        if not self.nonlinear:
            return self.linear
        return self.linear + self.weights @ self.terms.jacobian(x)

    def row_gradient(self, x: Array, row: int) -> Array:
        gradient = dense_row(self.linear, row)
        if self.nonlinear:
            weight = np.repeat(dense_row(self.weights, row), np.diff(self.terms.starts))
            with np.errstate(invalid="ignore"):
                slopes = np.where(weight == 0, 0.0, weight * self.terms.slopes(x))
            gradient += self.terms.transposed @ slopes
        return gradient

    def hessian(self, x: Array, multipliers: Array) -> Sparse:
        """The Hessian of `multipliers @ values(x)`."""
        if not self.nonlinear:
            return zeros(self.width, self.width)
        return self.terms.hessian(x, multipliers @ self.weights)

    @cached_property
    def support(self) -> Sparse:
        """Positive where a row depends on a variable."""
        if not self.nonlinear:
            return pattern(self.linear)
        return pattern(self.linear) + pattern(self.weights) @ self.terms.support

    @property
    def in_many_samples(self) -> Array:
        """A mask of variables that certainly occur in several samples. It may miss some."""
        return np.zeros(self.width, dtype=bool)

    @cached_property
    def lifted(self) -> Sparse:
        """The rows as linear functions of the variables followed by the terms."""
        if not self.nonlinear:
            return self.linear
        return sp.hstack([self.linear, self.weights], format="csr")

    @cached_property
    def largest_coefficients(self) -> Array:
        return per_segment(np.maximum, abs(self.lifted.data), self.lifted.indptr, 0.0)

    @cached_property
    def smallest_coefficients(self) -> Array:
        """Each row's smallest nonzero magnitude, or zero for an empty row."""
        sizes, starts = abs(self.lifted.data), self.lifted.indptr
        sizes[sizes == 0] = np.inf
        return np.nan_to_num(per_segment(np.minimum, sizes, starts, 0.0), posinf=0.0)

    def largest_among(self, variables: Array) -> Array:
        """Each row's largest coefficient among its terms and the variables of a mask."""
        linear = scaled_columns(self.linear, 1.0 * variables)
        return Functions(linear, self.nonlinear).largest_coefficients

    def linear_sizes(self, x: Array) -> Array:
        """The linear part at `x`, with every coefficient made positive."""
        return abs(self.linear) @ x

    def rows_using(self, terms: Array) -> Array:
        """Which rows use a term of the mask."""
        return pattern(self.weights) @ terms.astype(float) > 0

    @property
    def nonlinear_rows(self) -> Array:
        """The mask of the rows that have a nonlinear term."""
        return np.diff(self.weights.indptr) > 0

    @cached_property
    def smooth(self) -> Array:
        """Which rows are built from smooth operations alone."""
        return ~self.rows_using(
            self.terms.per_term([not g.shape.smooth for g in self.terms.groups])
        )

    def take(self, rows: Array) -> "Functions":
        if not self.nonlinear:
            return Functions(self.linear[rows])
        return Functions.of(self.linear[rows], self.weights[rows], self.terms)

    def combined(self, matrix: Sparse) -> "Functions":
        """The functions `matrix @ values(x)`."""
        return Functions.of(matrix @ self.linear, matrix @ self.weights, self.terms)

    def scaled(self, factors: Array) -> "Functions":
        nonlinear = self.nonlinear and Nonlinear(scaled_rows(self.weights, factors), self.terms)
        return Functions(scaled_rows(self.linear, factors), nonlinear)

    def in_units(self, units: Array) -> "Functions":
        """The same functions of `x / units`."""
        if (units == 1).all():
            return self
        terms, sizes = self.terms.in_units(units)
        nonlinear = self.nonlinear and Nonlinear(scaled_columns(self.weights, sizes), terms)
        return Functions(scaled_columns(self.linear, units), nonlinear)

    def widened(self, width: int) -> "Functions":
        """The same functions of more variables."""
        if width == self.width:
            return self
        nonlinear = self.nonlinear and Nonlinear(self.weights, self.terms.widened(width))
        return Functions(widened(self.linear, width), nonlinear)

    def plus(self, linear: Sparse) -> "Functions":
        """Add a linear part, which may be over more variables."""
        wide = self.widened(linear.shape[1])
        return Functions(wide.linear + linear, wide.nonlinear)

    def plus_functions(self, other: "Functions") -> "Functions":
        identity = sp.eye_array(len(self), format="csr")
        return Functions.stack([self, other]).combined(sp.hstack([identity] * 2, format="csr"))
