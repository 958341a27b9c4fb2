"""What an expression is read into: a sum of variables and nonlinear terms.

A number here is a float, or an array with an entry for each sample.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_chance.algebra.shape import External
from pyomo_chance.data.samples import Samples


@dataclass(slots=True, eq=False)
class Form:
    """A constant plus a weighted sum of variables and nonlinear terms.

    In `coefficients`, variable j has the key j, and term k the negative key ~k.
    `count` is the number of samples over which the coefficients vary, or 0.
    """

    coefficients: dict[int, Any]
    constant: Any
    count: int = 0


@dataclass(frozen=True, slots=True)
class Term:
    """A nonlinear operation on forms.

    `count` is the number of samples over which it varies, or 0, and `source` is the component in
    which it was first met.
    """

    operation: str | External
    operands: tuple[Form, ...]
    count: int
    source: Any


# The types of plain numbers, for the fast paths that compare a node's class.
NUMBER_TYPES = frozenset({float, int, np.float64})


def add(total: Form, part: Form) -> None:
    coefficients = total.coefficients
    for key, number in part.coefficients.items():
        coefficients[key] = coefficients[key] + number if key in coefficients else number
    total.constant = total.constant + part.constant
    total.count = total.count or part.count


def scaled(form: Form, factor: Any) -> Form:
    count = len(factor) if factor.__class__ is np.ndarray and form.coefficients else form.count
    if count:
        coefficients = {key: _times(factor, number) for key, number in form.coefficients.items()}
    else:
        coefficients = {key: factor * number for key, number in form.coefficients.items()}
    zero = form.coefficients and form.constant.__class__ is float and form.constant == 0
    return Form(coefficients, 0.0 if zero else _times(factor, form.constant), count)


def difference(left: Form, right: Form) -> Form:
    """The variable part of `left - right`."""
    if not right.coefficients:
        return Form(left.coefficients, 0.0, left.count)
    coefficients = {key: -number for key, number in right.coefficients.items()}
    for key, number in left.coefficients.items():
        coefficients[key] = coefficients[key] + number if key in coefficients else number
    return Form(coefficients, 0.0, left.count or right.count)


def mixed(condition: Any, first: Form, second: Form) -> Form:
    """`first` in the samples where the condition is true, and `second` in the others."""
    a, b = first.coefficients, second.coefficients
    coefficients = {key: np.where(condition, a.get(key, 0.0), b.get(key, 0.0)) for key in a | b}
    constant = np.where(condition, first.constant, second.constant)
    return Form(coefficients, constant, len(condition) if coefficients else 0)


def _times(factor: Any, number: Any) -> Any:
    """`factor * number`, without copying a column of samples only to multiply it by 1."""
    return factor if number.__class__ is float and number == 1 else factor * number


def require_finite(form: Form, samples: Samples | None) -> None:
    numbers = form.coefficients.values()
    varies = form.count and np.ndarray in map(type, numbers)
    is_plain = not varies and form.constant.__class__ is float
    if is_plain and math.isfinite(sum(numbers, form.constant)):
        return
    for number in (form.constant, *numbers):
        # A column of the samples is read-only, and has been checked.
        if math.isfinite(number) if isinstance(number, float) else _is_column(number):
            continue
        finite = np.isfinite(number)
        if not finite.all():
            first = int(finite.argmin())
            where = f" in sample {samples.labels[first]}" if samples and finite.ndim else ""
            raise ValueError(f"a coefficient or constant is {np.ravel(number)[first]}{where}.")


def _is_column(number: Any) -> bool:
    return number.__class__ is np.ndarray and not number.flags.writeable


def identity(form: Form) -> tuple[Any, ...] | None:
    """A hashable key that equal forms share, or None if the form varies by sample."""
    if form.count or form.constant.__class__ is np.ndarray:
        return None
    return (form.constant, *form.coefficients.items())
