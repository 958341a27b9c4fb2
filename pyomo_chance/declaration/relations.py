"""Turn whatever a rule returns into a list of keyed relations, or say what is wrong with it."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from pyomo.core import Constraint
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.expr import EqualityExpression, InequalityExpression, RangedExpression, inequality
from pyomo.core.expr.numvalue import NumericValue

_RELATIONS = (InequalityExpression, EqualityExpression, RangedExpression)
_TRUTHS = (bool, np.bool_)


def relations(result: Any, returned: list[Any] | None = None) -> list[tuple[Any, Any]]:
    """The relations in a rule's result, each with its key in a dict, or else its position.

    The Constraints among the results give their relations, and are appended to `returned`.
    """
    keyed = []
    for key, item in (
        result.items() if isinstance(result, Mapping) else enumerate(_flattened(result))
    ):
        if isinstance(item, ConstraintData):
            if item.parent_block() is None:
                item.parent_component().construct()
            elif returned is not None:
                returned.append(item)
            item = item.expr
        relation = _relation(item)
        if relation is not None:
            keyed.append((key, relation))
    return keyed


def ordered_sides(relation: Any) -> list[tuple[Any, Any]]:
    """The pairs (left, right) for which the relation says `left <= right`."""
    sides = relation.args
    if len(sides) == 3:
        return [
            pair for pair in (sides[:2], sides[1:]) if pair[0] is not None and pair[1] is not None
        ]
    if isinstance(relation, EqualityExpression):
        return [sides, sides[::-1]]
    return [sides] if sides[0] is not None and sides[1] is not None else []


def _flattened(result: Any) -> Iterator[Any]:
    if isinstance(result, np.ndarray):
        result = result.ravel().tolist()
    if isinstance(result, Constraint) and result.is_indexed():
        result = list(result.values())
    if (
        isinstance(result, (*_RELATIONS, str, ComponentBase))
        or _is_range(result)
        or not isinstance(result, Iterable)
    ):
        yield result
        return
    for item in result.values() if isinstance(result, Mapping) else result:
        if isinstance(item, _RELATIONS):
            yield item
        else:
            yield from _flattened(item)


def _is_range(item: Any) -> bool:
    """Pyomo's `(lower, body, upper)`."""
    return (
        type(item) is tuple
        and len(item) == 3
        and not any(
            isinstance(part, (*_RELATIONS, *_TRUTHS, list, tuple, Constraint, ConstraintData))
            or part is Constraint.Skip
            for part in item
        )
    )


def _relation(item: Any) -> Any:
    if isinstance(item, _RELATIONS):
        strict = getattr(item, "strict", False)
        if any(strict) if type(strict) is tuple else strict:
            raise ValueError(f"the rule returned the strict inequality {item}. Use <= or >=.")
        return item
    if isinstance(item, np.ndarray) and item.size == 1:
        return _relation(item.item())
    if _is_range(item):
        return _relation(inequality(*item))
    if item is Constraint.Skip:
        return None
    if isinstance(item, _TRUTHS):
        return Constraint.Feasible if item else Constraint.Infeasible
    if item is None:
        raise ValueError(
            "the rule returned None. Return a relation, or Constraint.Skip for no rows."
        )
    kind = "the bare expression" if isinstance(item, NumericValue) else f"the {type(item).__name__}"
    raise ValueError(f"the rule returned {kind} {item}. Return a relation, with <=, >= or ==.")
