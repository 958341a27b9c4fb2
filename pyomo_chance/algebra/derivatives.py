"""Exact derivatives of a shape, from CasADi, for many terms at once."""

from functools import lru_cache
from typing import Any

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.algebra.shape import (
    NUMPY,
    OPERATORS,
    SMOOTH_FUNCTIONS,
    Arithmetic,
    External,
    Shape,
)


def gradients(shape: Shape, arguments: Array, constants: Array) -> Array:
    """One row of first derivatives for each row of `arguments`."""
    if shape.is_external:
        constants = np.hstack([constants, *_tangents(shape, arguments, constants)])
    return _evaluate(_mapped(shape, 1, len(arguments)), arguments, constants)


def hessians(shape: Shape, arguments: Array, constants: Array) -> Array:
    """One row of second derivatives for each row of `arguments`, placed by `hessian_entries`."""
    return _evaluate(_mapped(shape, 2, len(arguments)), arguments, constants)


@lru_cache(maxsize=4096)
def hessian_entries(shape: Shape) -> tuple[Array, Array]:
    rows, columns = _derivative(shape, 2).sparsity_out(0).get_triplet()
    return np.array(rows, dtype=int), np.array(columns, dtype=int)


@lru_cache(maxsize=4096)
def symbolic(shape: Shape) -> Any:
    """The shape as a CasADi function of (arguments, constants).

    An external function is replaced by its tangent plane, whose numbers are further constants.
    """
    import casadi

    arguments = casadi.SX.sym("argument", shape.arguments)
    constants = casadi.vertsplit(casadi.SX.sym("constant", shape.constants))[: shape.constants]
    inputs = [*casadi.vertsplit(arguments), *constants]

    def tangent(_: External, *operands: Any) -> Any:
        intercept, slopes = casadi.SX.sym("intercept"), casadi.SX.sym("slope", len(operands))
        constants.extend([intercept, slopes])
        return intercept + casadi.dot(slopes, casadi.vertcat(*operands))

    value = shape.run(_arithmetic(), inputs, tangent)
    # The derivative of x**c by c is NaN at zero, and would spread to the other derivatives.
    fixed = {"is_diff_in": [True, False]}
    every = casadi.vertcat(casadi.SX(0, 1), *constants)
    return casadi.Function("term", [arguments, every], [value], fixed)


def _tangents(shape: Shape, arguments: Array, constants: Array) -> list[Array]:
    planes = []

    def record(external: External, *operands: Array) -> Array:
        value, slopes = external(*operands), external.gradients(*operands)
        intercept = value - (slopes * np.column_stack(operands)).sum(axis=1)
        planes.append(np.column_stack([intercept, slopes]))
        return value

    with np.errstate(all="ignore"):
        shape.run(NUMPY, [*arguments.T, *constants.T], record)
    return planes


def _arithmetic() -> Arithmetic:
    import casadi

    return {
        **OPERATORS,
        **{name: getattr(casadi, name) for name in (*SMOOTH_FUNCTIONS, "ceil", "floor")},
        "abs": casadi.fabs,
        "max": casadi.fmax,
        "min": casadi.fmin,
        "le": casadi.le,
        "lt": casadi.lt,
        "eq": casadi.eq,
        "if": casadi.if_else,
    }


@lru_cache(maxsize=4096)
def _derivative(shape: Shape, order: int) -> Any:
    import casadi

    inputs = symbolic(shape).sx_in()
    value = symbolic(shape)(*inputs)
    if order == 1:
        result = casadi.densify(casadi.gradient(value, inputs[0]))
    else:
        result = casadi.hessian(value, inputs[0])[0]
    return casadi.Function("derivative", inputs, [result])


@lru_cache(maxsize=1024)
def _mapped(shape: Shape, order: int, count: int) -> Any:
    return _derivative(shape, order).map(count)


def _evaluate(function: Any, arguments: Array, constants: Array) -> Array:
    # A buffer reads and writes NumPy's memory in place; a plain call converts number by number.
    inputs = [np.ascontiguousarray(array, dtype=float).ravel() for array in (arguments, constants)]
    result = np.zeros(function.nnz_out(0))
    buffer, evaluate = function.buffer()
    for position, array in enumerate(inputs):
        if array.size:
            buffer.set_arg(position, array.data)
    if result.size:
        buffer.set_res(0, result.data)
        evaluate()
    return result.reshape(len(arguments), -1)
