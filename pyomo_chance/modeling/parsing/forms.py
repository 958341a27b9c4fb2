"""What an expression is read into: a sum of variables and nonlinear terms.

A number here is a float, or an array with an entry for each sample.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_chance.algebra.shape import External
from pyomo_chance.modeling.data.samples import Samples


@dataclass(slots=True, eq=False)
class Form:
    """Variable j has the key j in `coefficients`, and term k has the key ~k.

    `count` is the number of samples over which the coefficients vary, or 0.
    """

    coefficients: dict[int, Any]
    constant: Any
    count: int = 0


@dataclass(frozen=True, slots=True)
class Term:
    """`count` is the number of samples over which the term varies, or 0.

    `source` is the component in which it was first met.
    """

    operation: str | External
    operands: tuple[Form, ...]
    count: int
    source: Any


ZERO = Form({}, 0.0)
# Two forms are multiples of each other if they differ by this share, as rounding makes them.
_SAME = 1e-14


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
    body = scaled(Form(right.coefficients, 0.0, right.count), -1.0)
    add(body, Form(left.coefficients, 0.0, left.count))
    return body


def sign_of_ratio(pair: tuple[Form, Form], other: tuple[Form, Form]) -> int:
    """The sign of c, if the first pair's difference is c times the other's; otherwise 0.

    It is also 0 if that sign is not the same in all samples.
    """
    top, bottom = difference(*pair).coefficients, difference(*other).coefficients
    pivot = next((key for key, number in bottom.items() if np.all(number)), None)
    if pivot is None:
        return 0
    ratio = top.get(pivot, 0.0) / bottom[pivot]
    for key in (None, *(top.keys() | bottom.keys())):
        a, b, c, d = (
            form.constant if key is None else form.coefficients.get(key, 0.0)
            for form in (*pair, *other)
        )
        size = abs(a) + abs(b) + abs(ratio) * (abs(c) + abs(d))
        if not np.all(abs(a - b - ratio * (c - d)) <= _SAME * size):
            return 0
    return int(np.all(ratio >= 0)) - int(np.all(ratio <= 0))


def _times(factor: Any, number: Any) -> Any:
    """Spares a copy of a column of samples."""
    return factor if number.__class__ is float and number == 1 else factor * number


def require_finite(form: Form, samples: Samples | None) -> None:
    plain = not form.count and form.constant.__class__ is float
    if plain and math.isfinite(sum(form.coefficients.values(), form.constant)):
        return
    for number in (form.constant, *form.coefficients.values()):
        finite = np.isfinite(number)
        if not finite.all():
            where = (
                f" in sample {samples.labels[int(finite.argmin())]}"
                if samples and finite.ndim
                else ""
            )
            raise ValueError(
                f"a coefficient or constant is {np.ravel(number)[finite.argmin()]}{where}."
            )


def identity(form: Form) -> tuple[Any, ...] | None:
    """What equal forms have in common; None if the form varies by sample."""
    if form.count or form.constant.__class__ is np.ndarray:
        return None
    return (form.constant, *form.coefficients.items())
