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
    """`count` is the number of samples over which the term varies, or 0."""

    operation: str | External
    operands: tuple[Form, ...]
    count: int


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


def _times(factor: Any, number: Any) -> Any:
    """Spares a copy of a column of samples."""
    return factor if number.__class__ is float and number == 1 else factor * number


def require_finite(form: Form, samples: Samples | None) -> None:
    plain = not form.count and form.constant.__class__ is float
    if plain and math.isfinite(sum(form.coefficients.values(), form.constant)):
        return
    for number in (form.constant, *form.coefficients.values()):
        if not (finite := np.isfinite(number)).all():
            where = (
                f" in sample {samples.labels[int(finite.argmin())]}"
                if samples and finite.ndim
                else ""
            )
            raise ValueError(
                f"a coefficient or constant is {np.ravel(number)[finite.argmin()]}{where}."
            )


def factored(form: Form) -> tuple[Any, Form]:
    if len(form.coefficients) != 1 or np.any(form.constant):
        return 1.0, form
    ((key, factor),) = form.coefficients.items()
    return factor, Form({key: 1.0}, 0.0, form.count if key < 0 else 0)


def identity(form: Form) -> tuple[Any, ...] | None:
    """What equal forms have in common; None if the form varies by sample."""
    if form.count or form.constant.__class__ is np.ndarray:
        return None
    return (form.constant, *form.coefficients.items())
