"""Ipopt through cyipopt, which asks Python for values and derivatives."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import cyipopt
import numpy as np
import scipy.sparse as sp

from pyomo_chance.algebra.arrays import Array, Sparse, owners, pattern, ranges
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.engines.clock import Clock
from pyomo_chance.engines.ipopt import refusal
from pyomo_chance.engines.solution import OptionError, Solution, Status
from pyomo_chance.problem.program import Program

# Ipopt's ApplicationReturnStatus: solved, acceptable, diverging, stopped, out of time (twice).
_STATUSES = {
    0: Status.LOCAL,
    1: Status.LOCAL,
    4: Status.DIVERGED,
    5: Status.LIMIT,
    -4: Status.LIMIT,
    -5: Status.LIMIT,
}
_INVALID_OPTION = -12
# The names of Ipopt's integer options. It prints a complaint for each wrong guess at a type.
_COUNTS = re.compile(
    r"(iters?|iter_max|level|steps|trigger|soc|resets|history|order|percent|scaling|method)$"
)
# Most entries in the table from curvatures to the Hessian, for memory's sake. Beyond that, each
# Hessian is a sparse product.
_LONGEST_TABLE = 5e6


def solve(program: Program, clock: Clock, options: Mapping[str, Any]) -> Solution:
    variables, rows = program.variables, program.constraints
    callbacks = _Callbacks(program, clock)
    sizes = (len(variables), len(rows))
    nlp = cyipopt.Problem(
        *sizes, callbacks, variables.lower, variables.upper, rows.lower, rows.upper
    )
    try:
        for name, value in options.items():
            _set_option(nlp, name, value)
        x, info = nlp.solve(variables.start)
    finally:
        nlp.close()
    if info["status"] == _INVALID_OPTION:
        raise refusal(options)
    ended = Solution(_STATUSES.get(info["status"], Status.FAILED), iterations=callbacks.iterations)
    return replace(ended, x=x, multipliers=info["mult_g"]) if ended.solved else ended


def _set_option(nlp: Any, name: str, value: Any) -> None:
    """cyipopt goes by Python's type, so it would refuse 10 where Ipopt wants 10.0."""
    spellings = [value]
    if isinstance(value, int | float) and float(value).is_integer():
        spellings = [int(value), float(value)][:: 1 if _COUNTS.search(name) else -1]
    for spelling in spellings:
        with suppress(TypeError):
            nlp.add_option(name, spelling)
            return
    raise OptionError(f"Ipopt does not accept the option {name}={value!r}.")


class _Entries:
    """The nonzeros of a matrix whose pattern is fixed, as a linear function of some inputs."""

    def __init__(
        self, fixed: Sparse, row: Array, column: Array, source: Array, factor: Array, inputs: int
    ) -> None:
        width = fixed.shape[1]
        keys = np.concatenate([owners(fixed.indptr) * width + fixed.indices, row * width + column])
        unique, place = np.unique(keys, return_inverse=True)
        self.structure = divmod(unique, width)
        self.fixed = np.bincount(place[: fixed.nnz], fixed.data, len(unique))
        self.varying = sp.csr_array(
            (factor, (place[fixed.nnz :], source)), shape=(len(unique), inputs)
        )


def _expand(matrix: Sparse, rows: Array) -> tuple[Array, Array, Array]:
    """For each entry of the given rows: its row's place in `rows`, its column and its value."""
    entries = ranges(matrix.indptr, rows)
    place = np.repeat(np.arange(len(rows)), np.diff(matrix.indptr)[rows])
    return place, matrix.indices[entries].astype(int), matrix.data[entries]


def _jacobian_entries(functions: Functions) -> _Entries:
    terms = functions.terms
    by_argument = functions.weights @ terms.by_argument(np.ones(len(terms.offset)))
    place, column, value = _expand(terms.matrix, by_argument.indices)
    row, argument = owners(by_argument.indptr)[place], by_argument.indices[place]
    factor = by_argument.data[place] * value
    return _Entries(functions.linear, row, column, argument, factor, len(terms.offset))


class _Callbacks:
    def __init__(self, program: Program, clock: Clock) -> None:
        self._objective, self._rows = program.objective, program.constraints.functions
        self._clock = clock
        self._jacobian, self.iterations = _jacobian_entries(self._rows), 0
        width, curved = self._rows.width, self._objective.curved
        # The objective's curved part is the last row of this stack.
        self._curved = Functions.stack([self._rows, curved]) if curved else self._rows
        self._term_weights = self._curved.weights.T.tocsr()
        terms, hessian = self._curved.terms, self._objective.hessian
        fixed = sp.csr_array((width, width)) if hessian is None else sp.csr_array(sp.tril(hessian))
        _, left, right = terms.pairs
        counts = np.diff(terms.matrix.indptr)
        self._tabulated = counts[left] @ counts[right].astype(float) < _LONGEST_TABLE
        if self._tabulated:
            pair, row, left_value = _expand(terms.matrix, left)
            place, column, right_value = _expand(terms.matrix, right[pair])
            low = row[place] >= column
            parts = (row[place], column, pair[place], left_value[place] * right_value)
            row, column, source, factor = (part[low] for part in parts)
        else:
            support = pattern(terms.matrix)
            row, column = sp.tril(support.T @ terms.by_pair(np.ones(len(left))) @ support).nonzero()
            row, source, factor = row.astype(int), np.zeros(len(row), dtype=int), np.zeros(len(row))
        self._hessian = _Entries(fixed, row, column, source, factor, len(left))

    def objective(self, x: Array) -> float:
        return self._objective.value(x)

    def gradient(self, x: Array) -> Array:
        return self._objective.gradient(x)

    def constraints(self, x: Array) -> Array:
        return self._rows.values(x)

    def jacobianstructure(self) -> tuple[Array, Array]:
        return self._jacobian.structure

    def jacobian(self, x: Array) -> Array:
        if not self._rows.nonlinear:
            return self._jacobian.fixed
        return self._jacobian.fixed + self._jacobian.varying @ self._rows.terms.slopes(x)

    def hessianstructure(self) -> tuple[Array, Array]:
        return self._hessian.structure

    def hessian(self, x: Array, multipliers: Array, objective_factor: float) -> Array:
        if self._objective.curved:
            multipliers = np.append(multipliers, objective_factor)
        terms, weights = self._curved.terms, self._term_weights @ multipliers
        fixed = objective_factor * self._hessian.fixed
        if not self._tabulated:
            return fixed + terms.hessian(x, weights)[self._hessian.structure]
        return fixed + self._hessian.varying @ terms.weighted_curvatures(x, weights)

    def intermediate(self, *_: Any) -> bool:
        self.iterations += 1
        return not self._clock.expired
