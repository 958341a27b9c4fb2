"""An objective to minimise, split into the parts by which an engine is chosen."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpstrf
from scipy.sparse.csgraph import connected_components

from pyomo_chance.algebra.arrays import (
    ACCUMULATED_ERROR,
    Array,
    Sparse,
    scaled_columns,
    scaled_rows,
    unit_rows,
    zeros,
)
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.algebra.shape import PRODUCT, SQUARE
from pyomo_chance.algebra.terms import Terms

# The test of convexity would take minutes on a larger block, which so counts as nonconvex.
_LARGEST_TESTED_BLOCK = 6000
# Factoring a Hessian gains nothing on fewer variables than these, and takes too long on more.
_FACTORED_WIDTHS = range(10, 501)
# Its factor is dense, so factoring pays only if this share of the entries is filled already.
_FACTORED_DENSITY = 0.2
# The negative eigenvalue that rounding can give a semidefinite matrix with a unit diagonal.
_NEGLIGIBLE_CURVATURE = 1e-9


class Written(NamedTuple):
    """An objective before (x - a)**2 became x**2 - 2*a*x + a**2. `offsets` sums such a**2."""

    function: Functions
    constant: float
    offsets: float

    @staticmethod
    def of(function: Functions, constant: float) -> "Written | None":
        """The objective as written, or None if multiplying it out loses no digits."""
        terms = function.terms
        quadratic = _quadratic(terms)
        first, last = terms.starts[:-1][quadratic], terms.starts[1:][quadratic] - 1
        weights = function.weights.toarray()[0][quadratic]
        offsets = float(abs(weights) @ abs(terms.offset[first] * terms.offset[last]))
        return Written(function, constant, offsets) if offsets else None


def _quadratic(terms: Terms) -> Array:
    return terms.of_shape(SQUARE) | terms.of_shape(PRODUCT)


@dataclass(frozen=True, eq=False)
class Objective:
    """`constant + cost @ x + x @ hessian @ x / 2 + curved(x)`.

    `convex` speaks of `hessian` alone. `curved` is one row, with no linear part.
    """

    cost: Array
    constant: float = 0.0
    hessian: Sparse | None = None
    convex: bool = True
    curved: Functions | None = None

    @staticmethod
    def of(function: Functions, constant: float) -> "Objective":
        """Expand the squares and products of one row into a Hessian."""
        objective = Objective(function.linear.toarray()[0], constant)
        if not function.nonlinear:
            return objective
        terms, weights = function.terms, function.weights.toarray()[0]
        quadratic = _quadratic(terms)
        rest = Functions.of(zeros(1, function.width), sp.csr_array([weights * ~quadratic]), terms)
        objective = objective.plus_function(rest)
        if not quadratic.any():
            return objective
        first, last, weight = terms.starts[:-1], terms.starts[1:] - 1, weights[quadratic]
        left, right = terms.matrix[first[quadratic]], terms.matrix[last[quadratic]]
        left_offset, right_offset = terms.offset[first[quadratic]], terms.offset[last[quadratic]]
        half = left.T @ scaled_rows(right, weight)
        hessian = sp.csr_array(half + half.T)
        return replace(
            objective,
            cost=objective.cost + (weight * right_offset) @ left + (weight * left_offset) @ right,
            constant=constant + float(weight @ (left_offset * right_offset)),
            hessian=hessian if hessian.nnz else None,
            convex=is_semidefinite(hessian),
        )

    @property
    def is_linear(self) -> bool:
        return self.hessian is None and self.curved is None

    def value(self, x: Array) -> float:
        value = self.constant + self.cost @ x
        if self.hessian is not None:
            value += x @ (self.hessian @ x) / 2
        if self.curved is not None:
            value += self.curved.values(x)[0]
        return float(value)

    def gradient(self, x: Array) -> Array:
        gradient = self.cost if self.hessian is None else self.cost + self.hessian @ x
        return gradient if self.curved is None else gradient + self.curved.row_gradient(x, 0)

    def hessian_at(self, x: Array) -> Sparse:
        hessian = zeros(len(x), len(x)) if self.hessian is None else self.hessian
        return hessian if self.curved is None else hessian + self.curved.hessian(x, np.ones(1))

    def as_function(self) -> Functions:
        """The objective as one row, without its constant."""
        function = Functions(sp.csr_array([self.cost]))
        if self.hessian is not None:
            # x @ hessian @ x is the sum of the products x[i] * (hessian @ x)[i].
            width, used = len(self.cost), np.flatnonzero(np.diff(self.hessian.indptr))
            sides = sp.vstack([unit_rows(used, width), self.hessian[used]], format="csr")
            terms = Terms.of(PRODUCT, sides[np.arange(2 * len(used)).reshape(2, -1).T.ravel()])
            function = Functions.of(function.linear, sp.csr_array([[0.5] * len(used)]), terms)
        return function if self.curved is None else function.plus_functions(self.curved)

    def square_roots(self) -> Sparse | None:
        """Linear functions whose squares add up to a dense, convex quadratic part; else None."""
        if self.hessian is None or not self.convex:
            return None
        used = np.flatnonzero(np.diff(self.hessian.indptr))
        is_sparse = self.hessian.nnz < _FACTORED_DENSITY * len(used) ** 2
        if is_sparse or len(used) not in _FACTORED_WIDTHS:
            return None
        block = self.hessian[used][:, used].toarray() / 2
        size = np.sqrt(np.maximum(block.diagonal(), np.finfo(float).tiny))
        block = block / size / size[:, None]
        # Cholesky with pivots, which takes a singular matrix too.
        factor, pivots, rank, _ = dpstrf(block)
        roots = np.triu(factor)[:rank, np.argsort(pivots)]
        if not rank or abs(roots.T @ roots - block).max() > ACCUMULATED_ERROR:
            return None
        return sp.csr_array(roots * size) @ unit_rows(used, len(self.cost))

    def plus_function(self, function: Functions) -> "Objective":
        curved = self.curved
        if function.nonlinear:
            added = Functions(zeros(1, function.width), function.nonlinear)
            curved = added if curved is None else curved.plus_functions(added)
        return replace(self, cost=self.cost + function.linear.toarray()[0], curved=curved)

    def extended(self, cost: Array) -> "Objective":
        """With further variables, at the given costs."""
        if not len(cost):
            return self
        width, hessian = len(self.cost) + len(cost), self.hessian
        if hessian is not None:
            starts = np.concatenate([hessian.indptr, np.full(len(cost), hessian.nnz, np.int32)])
            hessian = sp.csr_array((hessian.data, hessian.indices, starts), shape=(width, width))
        curved = self.curved and self.curved.widened(width)
        return replace(self, cost=np.concatenate([self.cost, cost]), hessian=hessian, curved=curved)

    def scaled(self, factor: float) -> "Objective":
        return replace(
            self,
            cost=factor * self.cost,
            constant=factor * self.constant,
            hessian=None if self.hessian is None else factor * self.hessian,
            curved=self.curved and self.curved.scaled(np.array([factor])),
        )

    def in_units(self, units: Array) -> "Objective":
        """The same objective of `x / units`."""
        hessian = self.hessian
        if hessian is not None:
            hessian = scaled_rows(scaled_columns(hessian, units), units)
        curved = self.curved and self.curved.in_units(units)
        return replace(self, cost=self.cost * units, hessian=hessian, curved=curved)


def is_semidefinite(matrix: Sparse) -> bool:
    """Whether a symmetric matrix is positive semidefinite, up to rounding in its entries."""
    diagonal = matrix.diagonal()
    if (diagonal < 0).any() or (abs(matrix).sum(axis=1)[diagonal == 0] > 0).any():
        return False
    unit = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    matrix = scaled_rows(scaled_columns(matrix, unit), unit)
    _, block = connected_components(matrix, directed=False)
    # A block whose diagonal dominates each row needs no factorisation.
    for doubtful in np.unique(block[abs(matrix).sum(axis=1) > 2 + ACCUMULATED_ERROR]):
        members = np.flatnonzero(block == doubtful)
        if len(members) > _LARGEST_TESTED_BLOCK:
            return False
        dense = matrix[members][:, members].toarray()
        try:
            np.linalg.cholesky(dense + _NEGLIGIBLE_CURVATURE * np.eye(len(members)))
        except np.linalg.LinAlgError:
            return False
    return True
