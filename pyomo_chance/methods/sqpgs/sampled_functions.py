"""The objective and the constraints as `ccp_sqpgs` sees them: values, and sampled gradients.

The paper samples a nonsmooth function in the variables that it depends on. Here that goes for each
*piece* of a function: a set of nonsmooth terms that shares no variable with the others. A 1-norm
of n variables then needs four gradients and n short rows in place of 2n gradients and dense rows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pyomo_chance.algebra.arrays import Array, Sparse, no_indices, scaled_columns, unit_rows, zeros
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.problem.problem import Problem
from pyomo_chance.subproblems.linearised import finite


@dataclass(frozen=True, eq=False)
class _NonsmoothPart:
    """The nonsmooth part of the function `number`.

    Attributes:
        support: The variables that it depends on.
        piece: The piece of each of them.
        gradient: Its gradient at a point.
        pieces: A row for each piece; None for a quantile.
    """

    number: int
    support: Array
    piece: Array
    gradient: Callable[[Array], Array]
    pieces: Functions | None = None


@dataclass(frozen=True, eq=False)
class Gradients:
    """Each function's gradient at a point, and how the samples around that point differ from it.

    Attributes:
        slopes: A row for each function.
        changes: A row for each sample that differs, over the variables of one piece.
        errors: How far below its piece each such sample's tangent passes at the point. The paper
            takes zero, which stops a step a radius short of each kink instead of on it.
        piece: The piece of each change, counted from zero among those that have one.
        owner: The function of each such piece.
    """

    slopes: Array
    changes: Sparse
    errors: Array
    piece: Array
    owner: Array

    def rises(self, step: Array) -> Array:
        """The largest change of each function along a step, among its sampled gradients."""
        highest = np.zeros(len(self.owner))
        np.maximum.at(highest, self.piece, self.changes @ step - self.errors)
        return self.slopes @ step + np.bincount(self.owner, highest, len(self.slopes))


class SampledFunctions:
    """Function 0 is the objective. The deterministic rows follow, and then the quantiles."""

    def __init__(self, problem: Problem) -> None:
        self._problem, curved = problem, problem.program.objective.curved
        self._rows = problem.program.constraints.one_sided()
        scenarios, functions = problem.scenarios, self._rows.functions
        can_fail = scenarios.spent(scenarios.has_rows) > scenarios.budgets
        self._chances = np.flatnonzero(can_fail).tolist()
        objective = curved or Functions(zeros(1, functions.width))
        self._smooth = _terms_of(Functions.stack([objective, functions]), smooth=True)
        self._parts = [_nonsmooth_part(0, curved)] if curved and not curved.smooth[0] else []
        for row in np.flatnonzero(~functions.smooth).tolist():
            self._parts.append(_nonsmooth_part(1 + row, functions.take(np.array([row]))))
        for place, number in enumerate(self._chances, 1 + len(functions)):
            rows = np.flatnonzero(scenarios.chance[scenarios.scenario] == number)
            support = np.unique(scenarios.functions(rows).support.indices)
            gradient = partial(self._quantile_gradient, number)
            self._parts.append(_NonsmoothPart(place, support, 0 * support, gradient))

    def values(self, x: Array) -> Array:
        scenarios = self._problem.scenarios
        worst = scenarios.worst(scenarios.excess(x))
        rows = self._rows.functions.values(x) - self._rows.upper
        quantiles = worst[scenarios.critical(worst)[self._chances]]
        return np.concatenate([[self._problem.program.objective.value(x)], rows, quantiles])

    def gradients(self, x: Array, radius: float, random: np.random.Generator) -> Gradients:
        """Every gradient at `x`, and for each nonsmooth piece its own samples around `x`."""
        slopes = [
            self._problem.program.objective.gradient(x),
            *self._rows.functions.jacobian(x).toarray(),
            *(self._quantile_gradient(number, x) for number in self._chances),
        ]
        none = no_indices()
        changes, errors, pieces, owner = [zeros(0, len(x))], [none], [none], none
        for part in self._parts if radius else ():
            change, error, piece = _sample(part, x, radius, random)
            used, piece = np.unique(piece, return_inverse=True)
            changes.append(change)
            errors.append(error)
            pieces.append(len(owner) + piece)
            owner = np.append(owner, np.full(len(used), part.number))
        return Gradients(
            finite(np.array(slopes)),
            sp.csr_array(sp.vstack(changes, format="csr")),
            np.concatenate(errors),
            np.concatenate(pieces),
            owner,
        )

    def curvature(self, x: Array, multipliers: Array) -> Array:
        """The convex part of the Lagrangian's Hessian, as far as smooth terms make it known."""
        objective, hessian = self._problem.program.objective, np.zeros((len(x), len(x)))
        if objective.hessian is not None:
            hessian += multipliers[0] * objective.hessian.toarray()
        if self._smooth.nonlinear:
            hessian += finite(self._smooth.hessian(x, multipliers[: len(self._smooth)]).toarray())
        used = np.flatnonzero(hessian.any(axis=0))
        sizes, vectors = np.linalg.eigh(hessian[np.ix_(used, used)])
        hessian[np.ix_(used, used)] = vectors * np.maximum(sizes, 0) @ vectors.T
        return hessian

    def _quantile_gradient(self, number: int, x: Array) -> Array:
        scenarios = self._problem.scenarios
        excess = scenarios.excess(x)
        first, last = scenarios.starts[scenarios.critical(scenarios.worst(excess))[number] :][:2]
        row = first + excess[first:last].argmax()
        return scenarios.bodies.row_gradient(x, scenarios.body[row])


def _terms_of(functions: Functions, smooth: bool) -> Functions:
    """The functions with their smooth or their nonsmooth terms alone."""
    terms = functions.terms
    chosen = terms.per_term([group.shape.smooth == smooth for group in terms.groups])
    weights = scaled_columns(functions.weights, 1.0 * chosen).copy()
    weights.eliminate_zeros()
    return Functions.of(zeros(len(functions), functions.width), weights, terms)


def _nonsmooth_part(number: int, function: Functions) -> _NonsmoothPart:
    """The nonsmooth terms of a function with one row."""
    part = _terms_of(function, smooth=False)
    support = np.unique(part.terms.support.indices)
    uses = part.terms.support[:, support]
    _, piece = connected_components(uses.T @ uses, directed=False)
    of_term = piece[uses.indices[uses.indptr[:-1]]]
    weights = sp.csr_array(unit_rows(of_term, piece.max() + 1, part.weights.toarray()[0]).T)
    pieces = Functions.of(zeros(weights.shape[0], part.width), weights, part.terms)
    return _NonsmoothPart(number, support, piece, partial(part.row_gradient, row=0), pieces)


def _sample(
    part: _NonsmoothPart, x: Array, radius: float, random: np.random.Generator
) -> tuple[Sparse, Array, Array]:
    """The distinct changes of the gradient in each piece's ball, their errors and their pieces."""
    support, sizes = part.support, np.bincount(part.piece)
    members = unit_rows(part.piece, len(sizes))
    directions = random.standard_normal((sizes.max() + 1, len(support)))
    lengths = radius * random.random((len(directions), len(sizes))) ** (1 / sizes)
    offsets = directions * (lengths / np.sqrt(directions**2 @ members))[:, part.piece]
    # Without opposite pairs, some of many pieces would have all points on one side of their kink.
    offsets = np.vstack([offsets, -offsets])
    points = np.tile(x, (len(offsets), 1))
    points[:, support] += offsets
    gradients = np.array([part.gradient(point)[support] for point in points])
    with np.errstate(invalid="ignore"):
        changes = gradients - finite(part.gradient(x))[support]
        # A random combination tells equal changes from different ones.
        keys = (changes * directions[0]) @ members
        errors = np.zeros(keys.shape)
        if part.pieces is not None:
            rises = np.array([part.pieces.values(p) for p in points]) - part.pieces.values(x)
            errors = np.maximum((gradients * offsets) @ members - rises, 0.0)
        usable = np.isfinite(keys + errors) & (keys != 0)
    wanted = np.tile(np.arange(len(directions)), 2)[:, None] <= sizes
    sample, piece = np.nonzero(wanted & usable)
    _, first = np.unique(piece + 1j * keys[sample, piece], return_index=True)
    sample, piece = sample[first], piece[first]
    row, column = sp.csr_array(members.T)[piece].nonzero()
    entries = changes[sample[row], column], (row, support[column])
    return sp.csr_array(entries, shape=(len(piece), len(x))), errors[sample, piece], piece
