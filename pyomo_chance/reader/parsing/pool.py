"""The variables and nonlinear terms that all forms of one reading refer to by their keys."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_chance.algebra.shape import External
from pyomo_chance.internals import PLAIN_BOUNDS, own_bounds
from pyomo_chance.reader.parsing.forms import Form, Term, identity

# The piecewise linear operations, at which a row can be split.
KINKS = frozenset({"abs", "max", "min"})
# An integer variable's bound of 2.9999999999 means 3, but 2.999999 may be meant to exclude it.
_BOUND_ROUNDING = 1e-9


@dataclass(slots=True, eq=False)
class Extra:
    """A variable that has no Pyomo object. Its numbers are floats, or arrays over the samples.

    Attributes:
        origin: The Pyomo component that it is a copy of, or was made for.
        role: How to name it, with {} for the name of the origin.
        chance: The chance constraint each of whose `count` samples has its own, or None.
        is_recourse: Whether it may be chosen once the scenario is known.
        definition: What it equals, if it follows from the other variables.
    """

    origin: Any
    role: str = "{}"
    lower: Any = -math.inf
    upper: Any = math.inf
    integer: bool = False
    start: Any = math.nan
    chance: Any = None
    count: int = 0
    is_recourse: bool = False
    definition: Form | None = None


class Pool:
    """Gives each variable and term its key.

    `loosened` has the variable's `id` and the side of each bound that holds uncertain data. Such a
    bound is a scenario row, and is ignored here.
    """

    def __init__(self, loosened: set[tuple[int, str]]) -> None:
        self.variables: list[Any] = []
        self.terms: list[Term] = []
        self.has_kinks = False
        self._loosened = loosened
        self._keys: dict[int, int] = {}
        self._domains: dict[int, tuple[float, float, bool]] = {}
        self._term_keys: dict[Any, int] = {}
        self._externals: dict[int, External] = {}

    def key(self, variable: Any) -> int:
        """The key of a Pyomo variable or an Extra, which is added if it is new."""
        key = self._keys.setdefault(id(variable), len(self.variables))
        if key == len(self.variables):
            self.variables.append(variable)
        return key

    def form(self, variable: Extra) -> Form:
        return Form({self.key(variable): 1.0}, 0.0, variable.count)

    def external(self, function: Any, external: External) -> External:
        return self._externals.setdefault(id(function), external)

    def term(
        self, operation: str | External, operands: tuple[Form, ...], samples: int, source: Any
    ) -> Form:
        """The form of a term. Equal terms are one, unless they vary over the `samples`."""
        keys = [identity(operand) for operand in operands]
        count, number = samples if None in keys else 0, len(self.terms)
        if not count:
            number = self._term_keys.setdefault((operation, *keys), number)
        if number == len(self.terms):
            self.terms.append(Term(operation, operands, count, source))
            self.has_kinks = self.has_kinks or operation in KINKS
        return Form({~number: 1.0}, 0.0, count)

    def count(self, key: int) -> int:
        """The number of samples over which a variable or term varies, or 0."""
        if key < 0:
            return self.terms[~key].count
        variable = self.variables[key]
        return variable.count if variable.__class__ is Extra else 0

    def has_data(self, *forms: Form) -> bool:
        """Whether uncertain data occurs in one of the forms, or inside any of their terms."""
        pending, seen = list(forms), set[int]()
        for form in pending:
            if form.constant.__class__ is np.ndarray:
                return True
            if form.count and np.ndarray in map(type, form.coefficients.values()):
                return True
            if form.count and self.terms:
                inner = {key for key in form.coefficients if key < 0} - seen
                seen |= inner
                pending += [operand for key in inner for operand in self.terms[~key].operands]
        return False

    def recounted(self, coefficients: dict[int, Any], constant: Any) -> Form:
        """A form of these numbers, with the `count` that they imply."""
        counts = (max(np.size(n) * np.ndim(n), self.count(key)) for key, n in coefficients.items())
        return Form(coefficients, constant, int(max(counts, default=0)))

    def bounds(self, variable: Any) -> tuple[Any, Any]:
        if variable.__class__ is Extra:
            return variable.lower, variable.upper
        return self.describe(variable)[:2]

    def describe(self, variable: Any) -> tuple[float, float, bool]:
        """The bounds of a Pyomo variable, and whether it is integer."""
        least, most, integer = self.domain(variable)
        lower, upper = own_bounds(variable)
        if lower.__class__ not in PLAIN_BOUNDS or upper.__class__ not in PLAIN_BOUNDS:
            lower, upper = self._evaluated(variable, "lower"), self._evaluated(variable, "upper")
        lower = least if lower is None or lower < least else lower
        upper = most if upper is None or upper > most else upper
        if math.isnan(lower) or math.isnan(upper):
            raise ValueError(f"{variable.name} has a bound that is NaN.")
        return lower, upper, integer

    def _evaluated(self, variable: Any, side: str) -> Any:
        if (id(variable), side) in self._loosened:
            return None
        try:
            return variable.lb if side == "lower" else variable.ub
        except ValueError as error:
            raise ValueError(f"{variable.name}: {error}") from None

    def domain(self, variable: Any) -> tuple[float, float, bool]:
        """The bounds of a variable's domain, and whether it is integer."""
        key = id(variable.domain)
        if key not in self._domains:
            least, most, step = variable.domain.get_interval()
            integer = step != 0
            if integer and not variable.is_integer():
                raise ValueError(
                    f"{variable.name} has a domain with gaps, which no solver takes. Model the"
                    " choice with binary variables."
                )
            least, most = -math.inf if least is None else least, math.inf if most is None else most
            self._domains[key] = (least, most, integer)
        return self._domains[key]


def integer_bounds(lower: Any, upper: Any) -> tuple[Any, Any]:
    return np.ceil(lower - _BOUND_ROUNDING), np.floor(upper + _BOUND_ROUNDING)
