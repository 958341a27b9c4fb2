"""The shape of a nonlinear term: a short program that any arithmetic can run.

NumPy runs a shape for values, CasADi for derivatives, intervals for bounds, and SCIP and Pyomo
to rebuild it as an expression of their own.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyomo_chance.algebra.arrays import Array


@dataclass(frozen=True)
class External:
    """A user's function. `evaluate(arguments, order)` gives its value and, at order 1, gradient."""

    name: str
    evaluate: Callable[[list[float], int], tuple[float, Any]]
    has_gradient: bool

    def __str__(self) -> str:
        return self.name

    def __call__(self, *arguments: Array) -> Array:
        points = np.column_stack(np.broadcast_arrays(*arguments)).tolist()
        return np.array([self.evaluate(point, 0)[0] for point in points], dtype=float)

    def gradients(self, *arguments: Array) -> Array:
        points = np.column_stack(np.broadcast_arrays(*arguments)).tolist()
        return np.array([self.evaluate(point, 1)[1] for point in points], dtype=float)


class Step(NamedTuple):
    operation: str | External
    operands: tuple[int, ...]


Arithmetic = Mapping[str, Callable[..., Any]]

SMOOTH_FUNCTIONS = (
    *("exp", "log", "log10", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh"),
    *("asin", "acos", "atan", "asinh", "acosh", "atanh"),
)
SMOOTH = frozenset({"add", "mul", "div", "pow", "square", *SMOOTH_FUNCTIONS})

# What every number-like type does through Python's own operators.
OPERATORS: Arithmetic = {
    "add": lambda a, b: a + b,
    "mul": lambda a, b: a * b,
    "div": lambda a, b: a / b,
    "pow": lambda a, b: a**b,
    "square": lambda a: a**2,
}

NUMPY: Arithmetic = {
    **OPERATORS,
    **{name: getattr(np, name) for name in (*SMOOTH_FUNCTIONS, "abs", "ceil", "floor")},
    "div": np.divide,
    "pow": np.float_power,
    "max": np.maximum,
    "min": np.minimum,
    "le": lambda a, b: np.less_equal(a, b) * 1.0,
    "lt": lambda a, b: np.less(a, b) * 1.0,
    "eq": lambda a, b: np.equal(a, b) * 1.0,
    "if": np.where,
}


@dataclass(frozen=True)
class Shape:
    """A straight-line program.

    An operand is a position in the list of the arguments, the constants and the steps' results.
    """

    arguments: int
    constants: int
    steps: tuple[Step, ...]

    def run(
        self,
        arithmetic: Arithmetic,
        inputs: Sequence[Any],
        call: Callable[..., Any] = External.__call__,
    ) -> Any:
        """The last step's result. `call(external, *operands)` evaluates an external function."""
        registers = list(inputs)
        for operation, operands in self.steps:
            values = [registers[i] for i in operands]
            if isinstance(operation, External):
                registers.append(call(operation, *values))
            else:
                registers.append(arithmetic[operation](*values))
        return registers[-1]

    @cached_property
    def operations(self) -> frozenset[str | External]:
        return frozenset(step.operation for step in self.steps)

    @cached_property
    def is_external(self) -> bool:
        return any(isinstance(operation, External) for operation in self.operations)

    @cached_property
    def smooth(self) -> bool:
        return self.operations <= SMOOTH


def unary(operation: str) -> Shape:
    return Shape(1, 0, (Step(operation, (0,)),))


def norm(count: int) -> Shape:
    """The Euclidean norm of `count` arguments."""
    steps = [Step("square", (argument,)) for argument in range(count)]
    total = count
    for square in range(count + 1, 2 * count):
        steps.append(Step("add", (total, square)))
        total = count + len(steps) - 1
    return Shape(count, 0, (*steps, Step("sqrt", (total,))))


SQUARE = unary("square")
PRODUCT = Shape(2, 0, (Step("mul", (0, 1)),))
