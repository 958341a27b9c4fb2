"""Check the keywords of a chance constraint. Errors lack its name, which `naming` adds."""

import math
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from fractions import Fraction
from typing import Any

import numpy as np
from pyomo.common.errors import PyomoException
from pyomo.common.sorting import sorted_robust
from pyomo.core import value
from pyomo.core.base.component import Component
from pyomo.core.base.set import SetData
from pyomo.core.expr.numvalue import NumericValue

from pyomo_chance.algebra.arrays import Array

# Probabilities in single precision miss a sum of 1 by less than this.
_SUM_TOLERANCE = 1e-6


class TruthTestError(ValueError, PyomoException):
    """A rule asked whether a relation is true. Pyomo's own error for that is a PyomoException."""


@contextmanager
def naming(subject: Callable[[], str]) -> Iterator[None]:
    """Prefix a ValueError with the name of the part at fault. Pyomo's names are slow to make."""
    try:
        yield
    except ValueError as error:
        kind = TruthTestError if isinstance(error, TruthTestError) else ValueError
        raise kind(f"{subject()}: {error}") from error.__cause__


def spread(index: Any) -> tuple[Any, ...]:
    """An index or a label as a tuple, such as the arguments of a rule."""
    return index if isinstance(index, tuple) else (index,)


def xarray_as_pandas(given: Any) -> Any:
    """A DataArray with coordinates as a Series or DataFrame. Anything else stays as it is."""
    has_coordinates = hasattr(given, "dims") and getattr(given, "indexes", None)
    return given.to_pandas() if has_coordinates else given


def is_by_label(given: Any) -> bool:
    """Whether it is an indexed Pyomo component, a mapping or a pandas object."""
    indexed = isinstance(given, Component) and given.is_indexed()
    return indexed or isinstance(given, Mapping) or hasattr(given, "iloc")


def is_unordered(given: Any) -> bool:
    """Whether it is a Python or Pyomo set whose order depends on its members' hashes."""
    if isinstance(given, SetData):
        # Pyomo can call a product of ordered sets unordered, so each factor is asked.
        return not all(part.isordered() for part in given.subsets(expand_all_set_operators=False))
    return isinstance(given, set | frozenset)


def checked_labels(scenarios: Any) -> list[Any]:
    """The labels of `scenarios=`, hashable and distinct, in an order that every run repeats."""
    labels = sorted_robust(scenarios) if is_unordered(scenarios) else list(scenarios)
    seen = set()
    for label in labels:
        try:
            repeated = label in seen
        except TypeError:
            raise ValueError(
                f"scenarios= takes labels, but got a {type(label).__name__}. For a table of data,"
                " use samples=."
            ) from None
        if repeated:
            raise ValueError(
                f"the scenario {label} appears twice. Labels must differ; for data, use samples=."
            )
        seen.add(label)
    return labels


def is_variable(risk: Any) -> bool:
    return isinstance(risk, NumericValue) and risk.is_variable_type()


def risk_for(risk: Any, block: Any, index: tuple[Any, ...], keyword: str = "risk") -> Any:
    """The number, Param or Var that `risk=` or `reliability=` gives to one index."""
    if is_by_label(risk):
        try:
            return risk[index[0] if len(index) == 1 else index]
        except KeyError:
            raise ValueError(f"{keyword}= has no entry for this index.") from None
    if callable(risk) and not isinstance(risk, NumericValue):
        return risk(block, *index)
    return risk


def complement(reliability: Any) -> Any:
    """The risk that goes with a reliability. It follows a mutable Param."""
    if isinstance(reliability, NumericValue):
        if reliability.is_potentially_variable() and not reliability.is_fixed():
            raise ValueError(
                f"reliability= cannot be the variable {reliability}. Give a Var as risk=, and use"
                " 1 - risk where you need the reliability."
            )
        return 1 - reliability
    if not _is_real(reliability) or not 0 < reliability <= 1:
        raise ValueError(
            "the reliability is the least probability with which the constraints must hold, a"
            f" number in (0, 1], but it is {reliability!r}."
        )
    # In floating point, 1 - 0.9 is just under 0.1.
    return float(1 - Fraction(str(reliability)))


def checked_confidence(confidence: Any) -> float | None:
    if confidence is None:
        return None
    number = value(confidence) if isinstance(confidence, NumericValue) else confidence
    if not _is_real(number) or not 0 < number < 1:
        raise ValueError(f"confidence= must be a number between 0 and 1, but it is {number!r}.")
    return float(number)


def _is_real(number: Any) -> bool:
    return isinstance(number, numbers.Real) and not isinstance(number, bool)


def risk_value(risk: Any) -> float:
    """The checked value of a risk, as the decimal number that its author wrote."""
    number = risk
    if isinstance(risk, NumericValue):
        if risk.is_potentially_variable() and not risk.is_fixed():
            raise ValueError(
                f"the risk {risk} is an expression of variables. Use one Var, and tie it to them by"
                " a constraint."
            )
        number = value(risk, exception=False)
    if not _is_real(number) or not 0 <= number < 1:
        raise ValueError(
            "the risk is the allowed probability of violation, a number in [0, 1), but it is"
            f" {number!r}."
        )
    if isinstance(risk, NumericValue) and risk.is_expression_type():
        return float(f"{number:.15f}")  # Undoes the rounding in 1 - 0.9999.
    # A float32 of 0.29 is 0.28999999, which would allow one failure too few.
    return float(str(number)) if isinstance(number, np.floating) else float(number)


def shown(risk: Any) -> Any:
    """A risk as it is printed: a Var by its name, anything else by its value."""
    return risk if is_variable(risk) else value(risk, exception=False)


def known_risk(risk: Any) -> float | None:
    """The checked value of a risk, or None if that is known only when the model is read."""
    if is_variable(risk):
        return None
    if isinstance(risk, NumericValue) and risk.is_fixed() and value(risk, exception=False) is None:
        return None
    return risk_value(risk)


def probability_entries(given: Any, labels: Sequence[Any]) -> list[Any] | Array | None:
    """A number or mutable Param for each label, in order, or None for equal probabilities."""
    if given is None:
        return None
    given = xarray_as_pandas(given)
    if np.ma.isMaskedArray(given):
        given = np.ma.filled(given.astype(float), np.nan)
    if not hasattr(given, "__len__") or isinstance(given, str | NumericValue):
        raise ValueError("probabilities= must be a sequence, a mapping or an indexed Param.")
    if len(given) != len(labels):
        raise ValueError(f"there are {len(given)} probabilities for {len(labels)} scenarios.")
    if hasattr(given, "iloc") and _in_order(given, labels):
        return np.array(given)
    if not is_by_label(given):
        return np.array(given) if isinstance(given, np.ndarray) else list(given)
    for label in labels:
        if label not in given:
            raise ValueError(f"probabilities= has no entry for the scenario {label}.")
    return [given[label] for label in labels]


def _in_order(series: Any, labels: Sequence[Any]) -> bool:
    """Whether a Series of probabilities is to be read by position."""
    if list(series.index) == list(labels):
        return True
    if not isinstance(labels, range):  # Only samples without labels have a range.
        return False
    if set(series.index) == set(labels) and list(series.sort_index()) != list(series):
        raise ValueError(
            "the samples have no labels, and the index of probabilities= is not in order, so it"
            " can be read in two ways. Pass probabilities.to_numpy() to go by position, or give the"
            " samples as a Series or DataFrame to go by label."
        )
    return True


def probability_values(entries: list[Any] | Array | None, labels: Sequence[Any]) -> Array:
    """The checked present values of `probability_entries`."""
    if entries is None:
        return np.full(len(labels), 1 / len(labels))
    if isinstance(entries, list):
        entries = [
            value(entry, exception=False) if isinstance(entry, NumericValue) else entry
            for entry in entries
        ]
    try:
        found = np.array(entries, dtype=float).reshape(len(labels))
    except (TypeError, ValueError):
        raise ValueError("probabilities= must hold one number for each scenario.") from None
    bad = ~(found >= 0)
    if bad.any():
        raise ValueError(
            f"the probability of scenario {labels[int(bad.argmax())]} is {found[bad][0]}; it must"
            " be at least 0."
        )
    total = math.fsum(found)
    if abs(total - 1) > _SUM_TOLERANCE:
        raise ValueError(
            f"the probabilities sum to {total:.9g}, not to 1. If they are counts, weights or"
            " rounded, divide them by their sum."
        )
    return found
