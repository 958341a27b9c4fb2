"""Read the rows of a chance constraint as affine functions of its random entries.

Recourse variables that linear equations fix, such as the states of a control model, are eliminated.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.core as pyo
import scipy.sparse as sp
from pyomo.core.expr import EqualityExpression, ExpressionReplacementVisitor, InequalityExpression

from pyomo_chance.algebra.arrays import Array, Sparse, scaled_columns, scaled_rows, unit_rows
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.algebra.shape import PRODUCT
from pyomo_chance.declaration.relations import ordered_sides
from pyomo_chance.declaration.template import Survey, Template, template_of
from pyomo_chance.problem.program import Constraints
from pyomo_chance.reader.reader import read

# With its rows and columns scaled, a matrix that has a smaller pivot is singular but for rounding.
_LEAST_PIVOT = 1e-10
# Eliminating states makes a dense matrix of rows by states, and this many numbers take 200 MB.
_MOST_MULTIPLIERS = 25_000_000


@dataclass(frozen=True, eq=False)
class AffineRows:
    """The rows `body(x)[i] + entries @ (slopes[i] @ x + constants[i]) <= limit[i]`.

    Attributes:
        variables: The variables whose values `x` holds.
        positions: The ascending columns of a sample that are the `entries`.
        slopes: A matrix of entries by variables, for each row with a random coefficient.
    """

    variables: list[Any]
    body: Functions
    limit: Array
    positions: Array
    constants: Sparse
    slopes: dict[int, Sparse]


def affine_rows(chance: Any, survey: Survey) -> AffineRows | None:
    """The rows as affine functions of the random entries, or None if they are not.

    They are read in a scratch model, in which the random entries are variables.
    """
    template = template_of(chance, survey)
    relations = _relations(template)
    if relations is None:
        return None
    positions = template.columns(chance, chance.declaration.samples, survey)
    scratch = pyo.ConcreteModel()
    scratch.entry = pyo.Var(sorted(set(positions.values())))
    scratch.state = pyo.Var(range(len(template.recourse)))
    stand_ins = {leaf: scratch.entry[position] for leaf, position in positions.items()}
    stand_ins |= {id(variable): scratch.state[k] for k, variable in enumerate(template.recourse)}
    if not _write(scratch, relations, _Replacing(stand_ins)):
        return None
    reading = read(scratch, split=False)
    rows, columns = reading.problem.program.constraints, reading.variables
    is_plain = len(rows) == len(scratch.rows) and rows.functions.width == len(columns)
    if not is_plain or not reading.problem.is_smooth:
        return None
    position, state = (
        np.array([v.index() if v.parent_component() is own else -1 for v in columns], dtype=int)
        for own in (scratch.entry, scratch.state)
    )
    left = _without_states(rows, state >= 0) if template.recourse else rows
    if left is None:
        return None
    return _separated(left.functions, left.upper, columns, position, state >= 0)


def _relations(template: Template) -> list[Any] | None:
    """The rows and the recourse's bounds, or None unless equations could fix all recourse."""
    relations = [relation for _, relation in template.rows]
    equations = sum(isinstance(relation, EqualityExpression) for relation in relations)
    if template.sos or bool(equations) != bool(template.recourse):
        return None
    for variable in template.recourse:
        if not variable.is_continuous():
            return None
        for sides in ((variable.lower, variable), (variable, variable.upper)):
            if not any(side is None for side in sides):
                relations.append(InequalityExpression(sides, False))
    return relations


class _Replacing(ExpressionReplacementVisitor):
    """Visits a shared named Expression once. Nested ones would take exponential time."""

    def __init__(self, stand_ins: dict[int, Any]) -> None:
        super().__init__(substitute=stand_ins, remove_named_expressions=False)

    def exitNode(self, node: Any, data: Any) -> Any:
        result = super().exitNode(node, data)
        if node.is_named_expression_type():
            self.substitute[id(node)] = result
        return result


def _write(scratch: Any, relations: list[Any], replacing: _Replacing) -> bool:
    """Give `scratch` its `rows`. False if there are none, or if one can never hold."""
    scratch.rows = pyo.ConstraintList()
    for relation in relations:
        is_equation = isinstance(relation, EqualityExpression)
        for sides in [relation.args] if is_equation else ordered_sides(relation):
            left, right = map(replacing.walk_expression, sides)
            if _is_infinite(left, -1) or _is_infinite(right, 1):
                continue
            difference = left - right
            if pyo.is_potentially_variable(difference):
                scratch.rows.add(difference == 0 if is_equation else difference <= 0)
            elif is_equation or pyo.value(difference) > 0:
                return False
    return len(scratch.rows) > 0


def _is_infinite(side: Any, sign: int) -> bool:
    return not pyo.is_potentially_variable(side) and pyo.value(side) == sign * np.inf


def _without_states(rows: Constraints, is_state: Array) -> Constraints | None:
    """The inequalities, less the multiples of the equations that cancel the states in them."""
    is_equation = rows.lower == rows.upper
    equations, others = np.flatnonzero(is_equation), np.flatnonzero(~is_equation)
    by_state = rows.functions.linear[:, np.flatnonzero(is_state)]
    # A state that no equation has must be free of the inequalities too, but for its own bounds.
    is_fixed = abs(by_state[equations]).sum(axis=0) > 0
    unused = _only_bounded(rows, others, np.flatnonzero(is_state)[~is_fixed])
    if unused is None or (rows.functions.terms.support @ is_state).any():
        return None
    others, by_state = others[~unused], by_state[:, np.flatnonzero(is_fixed)]
    multipliers = _multipliers(by_state[equations], by_state[others])
    if multipliers is None:
        return None
    combination = unit_rows(others, len(rows)) - multipliers @ unit_rows(equations, len(rows))
    combination = sp.csr_array(combination)
    return Constraints.at_most(rows.functions.combined(combination), combination @ rows.upper)


def _only_bounded(rows: Constraints, others: Array, loose: Array) -> Array | None:
    """Which of the rows `others` bound the columns `loose`; None if those take part in more."""
    linear = rows.functions.linear[others]
    uses = np.diff(linear[:, loose].indptr) > 0
    bounds = rows.functions.take(others[uses])
    if bounds.nonlinear or (np.diff(bounds.linear.indptr) != 1).any():
        return None
    column, factor = bounds.linear.indices, bounds.linear.data
    lowest, highest = np.full(bounds.width, -np.inf), np.full(bounds.width, np.inf)
    ends = rows.upper[others[uses]] / factor
    np.maximum.at(lowest, column[factor < 0], ends[factor < 0])
    np.minimum.at(highest, column[factor > 0], ends[factor > 0])
    return uses if (lowest <= highest).all() else None


def _multipliers(equations: Sparse, rows: Sparse) -> Sparse | None:
    """The matrix `rows @ inverse(equations)`, or None if there is no inverse."""
    from scipy.sparse.linalg import splu

    count = equations.shape[0]
    if equations.shape != (count, count) or not 0 < count * rows.shape[0] <= _MOST_MULTIPLIERS:
        return None
    row_sizes = abs(equations).max(axis=1).toarray().ravel()
    if not row_sizes.all():
        return None
    scaled = scaled_rows(equations, 1 / row_sizes)
    column_sizes = abs(scaled).max(axis=0).toarray().ravel()
    try:
        factors = splu(sp.csc_array(scaled_columns(scaled, 1 / column_sizes).T))
    except RuntimeError:  # It is exactly singular.
        return None
    if abs(factors.U.diagonal()).min() < _LEAST_PIVOT:
        return None
    return sp.csr_array(factors.solve((rows.toarray() / column_sizes).T).T / row_sizes)


def _separated(
    rows: Functions, limit: Array, columns: list[Any], position: Array, is_state: Array
) -> AffineRows | None:
    """Take the random entries out of the rows, and drop the columns of the states.

    `position` is each column's place in a sample, and -1 if it is no random entry.
    """
    is_entry, terms, weights = position >= 0, rows.terms, rows.weights
    is_variable = ~is_entry & ~is_state
    to_entries = unit_rows(position, position.max(initial=0) + 1)
    to_variables = unit_rows(np.where(is_variable, is_variable.cumsum() - 1, -1), is_variable.sum())
    constants, linear, slopes = rows.linear @ to_entries, rows.linear, {}
    is_random = terms.support @ is_entry > 0 if rows.nonlinear else np.zeros(0, dtype=bool)
    if is_random.any():
        if not terms.of_shape(PRODUCT)[is_random].all():
            return None
        # Each random term must be a function of entries times a function of variables.
        has_entries, has_others = (abs(terms.matrix) @ mask > 0 for mask in (is_entry, ~is_entry))
        first = terms.starts[:-1][is_random]
        random, other = first + ~has_entries[first], first + has_entries[first]
        if has_others[random].any() or has_entries[other].any():
            return None
        own, factors = weights[:, np.flatnonzero(is_random)], terms.matrix[random] @ to_entries
        shifts, partners = scaled_columns(own, terms.offset[random]), terms.matrix[other]
        constants = constants + scaled_columns(own, terms.offset[other]) @ factors
        linear, limit = linear + shifts @ partners, limit - shifts @ terms.offset[other]
        slopes = _slopes(own, sp.csr_array(factors), sp.csr_array(partners @ to_variables))
        weights = sp.csr_array(scaled_columns(weights, 1.0 * ~is_random), copy=True)
        weights.eliminate_zeros()
    constants = sp.csr_array(constants)
    constants.eliminate_zeros()
    in_slopes = (np.flatnonzero(np.diff(matrix.indptr)) for matrix in slopes.values())
    used = np.unique(np.concatenate([constants.indices, *in_slopes]))
    return AffineRows(
        [variable for variable, kept in zip(columns, is_variable) if kept],
        moved(Functions.of(sp.csr_array(linear), weights, terms), to_variables),
        limit,
        used,
        constants[:, used],
        {row: matrix[used] for row, matrix in slopes.items()},
    )


def _slopes(weights: Sparse, factors: Sparse, partners: Sparse) -> dict[int, Sparse]:
    """For each row, the sum over its terms of weight * outer(factors, partners), if not zero."""
    found = {}
    for row in np.flatnonzero(np.diff(weights.indptr)).tolist():
        span = slice(*weights.indptr[row : row + 2])
        terms = weights.indices[span]
        matrix = sp.csr_array(scaled_rows(factors[terms], weights.data[span]).T @ partners[terms])
        matrix.eliminate_zeros()
        if matrix.nnz:
            found[row] = matrix
    return found


def moved(functions: Functions, moves: Sparse) -> Functions:
    """The functions of `y`, where the present columns are `moves @ y`."""
    linear = sp.csr_array(functions.linear @ moves)
    linear.sort_indices()
    if not functions.nonlinear:
        return Functions(linear)
    terms = replace(functions.terms, matrix=sp.csr_array(functions.terms.matrix @ moves))
    return Functions.of(linear, functions.weights, terms)
