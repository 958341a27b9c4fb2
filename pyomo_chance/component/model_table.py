"""Store linear scenario models as one template and a table of the numbers in which they differ.

Each model is read into numbers and can then be freed. A term or row that a model lacks has zeros
there. Everything downstream then treats the scenarios as samples.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core import expr
from pyomo.repn import generate_standard_repn

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.component.scenario_model import ScenarioModel, held_bounds, require_own
from pyomo_chance.data.matrix import Table
from pyomo_chance.data.samples import Samples
from pyomo_chance.data.symbol import SampleValue
from pyomo_chance.declaration.places import Place, entry_at
from pyomo_chance.declaration.template import Template

# The most that the template may exceed the largest model, as a factor. Models whose names differ,
# as with dates in an index, each widen it, until separate blocks take less memory.
_MOST_GROWTH = 2


class Irregular(Exception):
    """The models do not fit one linear template."""


class _Number(SampleValue):
    """A column of the table. Clones of the host share it, as they share the template's Vars."""

    __slots__ = ()

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Number":
        return self


class _Holder(pyo.ConcreteModel):
    """The model that owns the template's recourse variables, and keeps their blocks alive."""

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        # clone() shares these variables with the original, and would yet copy their model.
        is_shared = any(memo.get(id(v)) is v for v in self.component_data_objects(pyo.Var))
        return self if is_shared else super().__deepcopy__(memo)


@dataclass(eq=False, slots=True)
class _Variable:
    """A variable of the template. A recourse variable has the slots of its two `bounds`."""

    place: Place
    host: Any
    integer: bool
    start: float | None
    bounds: tuple[int, ...] = ()


@dataclass(slots=True)
class _Row:
    """The slots of a row's numbers. A missing side has none, and an equality has one for both."""

    lower: int | None
    upper: int | None
    constant: int
    terms: dict[_Variable, int] = field(default_factory=dict)


class ModelTable:
    """Collects linear models, one for each scenario, and raises `Irregular` if one does not fit.

    Each coefficient, limit and bound of the template has a numbered *slot*. A model is stored as
    its value for every slot.
    """

    def __init__(self) -> None:
        self._variables: dict[Place, _Variable] = {}
        self._rows: dict[tuple[Any, ...], _Row] = {}
        self._defaults: list[float] = []
        self._models: list[Array] = []
        self._largest = 0

    def add(self, model: ScenarioModel) -> None:
        if model.sos:
            raise Irregular
        numbers: dict[int, float] = {}
        known = {
            id(variable): self._add_variable(place, variable, model.hosts.get(place), numbers)
            for place, variable in model.variables.items()
        }
        for place, constraint in model.constraints.items():
            lower, upper, linear = _linear(constraint)
            row = self._add_row(place, lower, upper, numbers)
            numbers[row.constant] = linear.constant
            for variable, coefficient in zip(linear.linear_vars, linear.linear_coefs):
                require_own(variable, known)
                self._add_term(row, known[id(variable)], coefficient, numbers)
            if not math.isfinite(sum(linear.linear_coefs, linear.constant)):
                raise ValueError(f"{constraint.name} has a number that is not finite.")
        self._largest = max(self._largest, len(numbers))
        if len(self._defaults) > _MOST_GROWTH * self._largest:
            raise Irregular
        values = np.array(self._defaults, dtype=float)
        values[list(numbers)] = list(numbers.values())
        self._models.append(values)

    def _slot(self, default: float = 0.0) -> int:
        """Add a slot, and return its number. Models that lack it have the value `default`."""
        self._defaults.append(default)
        return len(self._defaults) - 1

    def _add_variable(
        self, place: Place, variable: Any, host: Any, numbers: dict[int, float]
    ) -> _Variable:
        lower, upper = held_bounds(variable)
        bounds = (-math.inf if lower is None else lower, math.inf if upper is None else upper)
        integer = variable.is_integer()
        if not integer and not variable.is_continuous():
            raise Irregular
        own = self._variables.get(place)
        if own is None:
            # Models that lack the variable get these bounds, so they must admit a value.
            least = np.ceil(bounds[0]) if integer else bounds[0]
            if host is None and least > bounds[1]:
                raise Irregular
            own = self._variables[place] = _Variable(place, host, integer, variable.value)
            own.bounds = tuple(map(self._slot, bounds if host is None else ()))
        if host is None:
            if own.integer != integer:
                raise Irregular
            numbers.update(zip(own.bounds, bounds))
        elif lower is not None or upper is not None:
            row = self._add_row(f"bounds of {place}", lower, upper, numbers)
            self._add_term(row, own, 1.0, numbers)
        return own

    def _add_row(self, name: Any, lower: Any, upper: Any, numbers: dict[int, float]) -> _Row:
        key = (name, lower is None, upper is None, lower == upper)
        row = self._rows.get(key)
        if row is None:
            first = None if lower is None else self._slot()
            second = first if lower == upper else None if upper is None else self._slot()
            row = self._rows[key] = _Row(first, second, self._slot())
        for slot, limit in ((row.lower, lower), (row.upper, upper)):
            if slot is not None:
                numbers[slot] = limit
        return row

    def _add_term(
        self, row: _Row, variable: _Variable, coefficient: float, numbers: dict[int, float]
    ) -> None:
        if variable not in row.terms:
            row.terms[variable] = self._slot()
        numbers[row.terms[variable]] = coefficient

    def finish(self, labels: Sequence[Any]) -> tuple[Template, Samples]:
        """The template, and a sample for each model that was added."""
        numbers, symbols, columns = self._numbers()
        holder, variables = _Holder(), {}
        for own in self._variables.values():
            variables[own] = _recourse(holder, own, numbers) if own.host is None else own.host
        rows = [
            (str(name), _relation(row, numbers, variables))
            for (name, *_), row in self._rows.items()
            if row.lower is not None or row.upper is not None
        ]
        recourse = [variable for own, variable in variables.items() if own.host is None]
        template = Template(rows, symbols, recourse, holder=holder)
        return template, Samples(Table(columns, list(labels), (len(columns),)))

    def _numbers(self) -> tuple[list[Any], list[Any], list[Array]]:
        """A float or a symbol for each slot, the symbols, and their columns.

        Slots with equal columns share a symbol, so that they stay equal in resampled tables.
        """
        table = np.tile(np.array(self._defaults, dtype=float), (len(self._models), 1))
        for line, values in zip(table, self._models):
            line[: len(values)] = values
        numbers: list[Any] = table[0].tolist()
        symbols: dict[bytes, _Number] = {}
        columns: list[Array] = []
        varying = np.flatnonzero((table != table[0]).any(axis=0))
        if not np.isfinite(table[:, varying]).all():  # A bound is infinite in some models only.
            raise Irregular
        for slot in varying.tolist():
            column = table[:, slot].copy()
            if (key := column.tobytes()) not in symbols:
                symbols[key] = _Number(len(columns), len(columns))
                columns.append(column)
            numbers[slot] = symbols[key]
        return numbers, list(symbols.values()), columns


def _linear(constraint: Any) -> tuple[Any, Any, Any]:
    """The limits of a constraint, and its body with Params and fixed variables as numbers."""
    try:
        lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
        linear = generate_standard_repn(body, quadratic=False)
    except (ValueError, ArithmeticError):  # The reader either takes it, or says what is wrong.
        raise Irregular from None
    if not linear.is_linear():
        raise Irregular
    return lower, upper, linear


def _recourse(holder: Any, own: _Variable, numbers: list[Any]) -> Any:
    try:
        variable = entry_at(holder, own.place)
    except LookupError:  # One name is a different kind of component in another model.
        raise Irregular from None
    if own.integer:
        variable.domain = pyo.Integers
    bounds = (numbers[slot] for slot in own.bounds)
    variable.bounds = [None if type(b) is float and math.isinf(b) else b for b in bounds]
    variable.set_value(own.start, skip_validation=True)
    return variable


def _relation(row: _Row, numbers: list[Any], variables: dict[_Variable, Any]) -> Any:
    parts = [
        expr.MonomialTermExpression((numbers[slot], variables[own]))
        for own, slot in row.terms.items()
    ]
    constant = numbers[row.constant]
    is_zero = type(constant) is float and constant == 0
    body = expr.LinearExpression(parts if parts and is_zero else [*parts, constant])
    lower, upper = (None if slot is None else numbers[slot] for slot in (row.lower, row.upper))
    if row.lower == row.upper:
        return expr.EqualityExpression((body, upper))
    if lower is None or upper is None:
        return expr.InequalityExpression((body, upper) if lower is None else (lower, body), False)
    return expr.RangedExpression((lower, body, upper), (False, False))
