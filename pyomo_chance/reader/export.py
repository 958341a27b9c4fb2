"""Write numeric rows back as Pyomo expressions."""

from itertools import pairwise
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr import LinearExpression, MonomialTermExpression
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from pyomo_chance.algebra.arrays import Sparse
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.algebra.shape import OPERATORS, SMOOTH_FUNCTIONS, Arithmetic
from pyomo_chance.problem.program import Constraints, Program, Variables

_PYOMO: Arithmetic = {
    **OPERATORS,
    **{name: getattr(pyo, name) for name in (*SMOOTH_FUNCTIONS, "ceil", "floor")},
    "abs": abs,
    "max": lambda a, b: MaxExpression((a, b)),
    "min": lambda a, b: MinExpression((a, b)),
    "le": lambda a, b: pyo.Expr_if(a <= b, 1, 0),
    "lt": lambda a, b: pyo.Expr_if(a < b, 1, 0),
    "eq": lambda a, b: pyo.Expr_if(a == b, 1, 0),
    "if": lambda condition, a, b: pyo.Expr_if(condition == 0, b, a),
}
OPERATIONS = frozenset(_PYOMO)


def expressions(functions: Functions, variables: list[Any]) -> list[Any]:
    linear = _linear(functions.linear, variables)
    if not functions.nonlinear:
        return linear
    terms, weights = functions.terms, functions.weights
    arguments = [a + b for a, b in zip(_linear(terms.matrix, variables), terms.offset.tolist())]
    values = terms.expressions(_PYOMO, arguments)
    return [
        start + pyo.quicksum(w * values[k] for w, k in row)
        for start, row in zip(linear, _entries(weights))
    ]


def constraint_list(constraints: Constraints, variables: list[Any], zero: Any) -> Any:
    """The constraints as a ConstraintList.

    A false row without variables gets `zero`, a variable held at 0, since writers differ on it.
    """
    rows = pyo.ConstraintList()
    rows.construct()
    bodies = expressions(constraints.functions, variables)
    for body, lower, upper in zip(bodies, constraints.lower.tolist(), constraints.upper.tolist()):
        if isinstance(body, float):
            if lower <= body <= upper:
                continue
            body = zero + body
        rows.add(body == upper if lower == upper else (_finite(lower), body, _finite(upper)))
    return rows


def model_of(program: Program) -> Any:
    """The program as a model with the variables `x`."""
    model, numeric = pyo.ConcreteModel(), program.variables
    model.x = pyo.Var(range(len(numeric)))
    variables = list(model.x.values())
    for column, variable in enumerate(variables):
        describe(variable, numeric, column)
    (cost,) = expressions(program.objective.as_function(), variables)
    model.zero = pyo.Var(bounds=(0, 0))
    model.objective = pyo.Objective(expr=cost + program.objective.constant + model.zero)
    model.rows = constraint_list(program.constraints, variables, model.zero)
    return model


def describe(variable: Any, numeric: Variables, column: int) -> None:
    """Give a Pyomo variable the domain, bounds and value of a column."""
    lower, upper = float(numeric.lower[column]), float(numeric.upper[column])
    if numeric.integer[column]:
        variable.domain = pyo.Binary if lower >= 0 and upper <= 1 else pyo.Integers
    variable.bounds = (_finite(lower), _finite(upper))
    variable.set_value(_finite(float(numeric.start[column])), skip_validation=True)


def _finite(number: float) -> float | None:
    return number if np.isfinite(number) else None


def _entries(matrix: Sparse) -> list[list[tuple[float, int]]]:
    pairs, starts = list(zip(matrix.data.tolist(), matrix.indices.tolist())), matrix.indptr.tolist()
    return [pairs[first:last] for first, last in pairwise(starts)]


def _linear(matrix: Sparse, variables: list[Any]) -> list[Any]:
    rows = ([MonomialTermExpression((c, variables[j])) for c, j in row] for row in _entries(matrix))
    return [LinearExpression(row) if row else 0.0 for row in rows]
