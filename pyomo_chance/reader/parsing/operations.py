"""Multiply, divide and apply functions to forms, making a term only where the result needs one."""

from typing import Any

import numpy as np

from pyomo_chance.algebra.shape import NUMPY, External
from pyomo_chance.data.samples import Samples
from pyomo_chance.reader.parsing.forms import Form, identity, require_finite, scaled
from pyomo_chance.reader.parsing.pace import Pace
from pyomo_chance.reader.parsing.pool import Pool


class Operations:
    """The walker's arithmetic.

    `source` is the component that is being read, and `count` is the number of `samples`.
    """

    def __init__(self, pool: Pool, pace: Pace) -> None:
        self.pool, self.pace = pool, pace
        self.samples: Samples | None = None
        self.count = 0
        self.source: Any = None

    def _multiply(self, left: Form, right: Form) -> Form:
        if not left.coefficients:
            return scaled(right, left.constant)
        if not right.coefficients:
            return scaled(left, right.constant)
        # With the numbers taken out, every row's (a * x) * (b * y) is the same term.
        is_square = left is right
        (left_factor, left), (right_factor, right) = self._factored(left), self._factored(right)
        if is_square or (identity(left) is not None and identity(left) == identity(right)):
            return scaled(self._apply("square", left), left_factor * right_factor)
        return scaled(self._apply("mul", left, right), left_factor * right_factor)

    def _factored(self, form: Form) -> tuple[Any, Form]:
        if len(form.coefficients) != 1 or np.any(form.constant):
            return 1.0, form
        ((key, factor),) = form.coefficients.items()
        return factor, Form({key: 1.0}, 0.0, self.pool.count(key))

    def _raised(self, base: Form, exponent: Form) -> Form:
        if base.coefficients and not exponent.coefficients and np.ndim(exponent.constant) == 0:
            if exponent.constant in (0, 1):
                return base if exponent.constant else Form({}, 1.0)
            if exponent.constant == 2:
                return self._multiply(base, base)
        return self._apply("pow", base, exponent)

    def _divide(self, top: Form, bottom: Form) -> Form:
        if not bottom.coefficients:
            if bottom.constant.__class__ is float and bottom.constant:
                return scaled(top, 1 / bottom.constant)
            return scaled(top, self._apply("div", Form({}, 1.0), bottom).constant)
        factor, top = self._factored(top) if top.coefficients else (top.constant, Form({}, 1.0))
        return scaled(self._apply("div", top, bottom), factor)

    def _apply(self, operation: str | External, *operands: Form) -> Form:
        if not any(operand.coefficients for operand in operands):
            numbers = [operand.constant for operand in operands]
            function = operation if isinstance(operation, External) else NUMPY[operation]
            with np.errstate(all="ignore"):
                result = function(*numbers)
            return Form({}, result if any(map(np.ndim, numbers)) else float(np.ravel(result)[0]))
        self.pace.check()
        for operand in operands:
            require_finite(operand, self.samples)
        return self.pool.term(operation, operands, self.count, self.source)
