"""Call the user's rules, and say what went wrong in them."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pyomo.core as pyo
from pyomo.common.errors import PyomoException
from pyomo.core.base.component import ComponentBase

from pyomo_chance.component.scenario_model import ScenarioModel
from pyomo_chance.data import inputs
from pyomo_chance.data.row import is_indexed, symbolic_row
from pyomo_chance.data.symbol import NoSingleValue
from pyomo_chance.declaration import chosen
from pyomo_chance.declaration.relations import relations
from pyomo_chance.declaration.user_rule import Rule

_SPELLINGS = (
    "Python and NumPy test the truth of a relation in `if`, min(), max(), lo <= e <= hi, and"
    " A @ x <= b on arrays. Write pyo.Expr_if(x <= d, x, d) for min(x, d),"
    " pyo.inequality(lo, e, hi) for a range, and [a <= c for a, c in zip(A @ x, b)] for arrays."
)
_SYMBOLIC = (
    "with samples= the rule is called once, on a symbolic row, so it cannot branch on a sample or"
    " turn it into a number. Use Pyomo's functions, such as pyo.exp, or use scenarios=, which calls"
    " the rule for each scenario. To give a Param or a bound each sample's value, use uncertain=."
)
# How Pyomo and NumPy word their refusals to make a number of an expression.
_CONVERSIONS = ("Implicit conversion of Pyomo", "loop of ufunc does not support", "ufunc 'isnan'")


def index_arguments(chance: Any) -> tuple[Any, ...]:
    return inputs.spread(chance.index()) if chance.parent_component().is_indexed() else ()


@contextmanager
def explaining(symbolic: bool) -> Iterator[None]:
    """Add the remedy to the errors that Pyomo's expressions cause. Others pass as they are."""
    try:
        yield
    except PyomoException as error:
        if isinstance(error, ValueError) or "to bool" not in str(error):
            raise
        cause = str(error).split("\n")[0]
        advice = f" Also, {_SYMBOLIC}" if symbolic and "xi" in cause else ""
        raise inputs.TruthTestError(f"{cause} {_SPELLINGS}{advice}") from error
    except TypeError as error:
        converted = isinstance(error, NoSingleValue) or any(c in str(error) for c in _CONVERSIONS)
        if not (symbolic and converted):
            raise
        raise ValueError(f"{_SYMBOLIC} The rule raised: {error}") from error


def traced_rows(chance: Any) -> list[tuple[Any, Any]]:
    """The keyed relations that the rule gives for the symbolic row."""
    return _rows(chance, None, (symbolic_row(chance.declaration.samples.table),), symbolic=True)


def scenario_rows(chance: Any, label: Any) -> list[tuple[Any, Any]]:
    return _rows(chance, label, inputs.spread(label), symbolic=False)


def _rows(chance: Any, label: Any, arguments: tuple[Any, ...], symbolic: bool) -> list[Any]:
    rule = chance.parent_component().keywords.rule
    returned: list[Any] = []
    with explaining(symbolic):
        result = rule(chance.parent_block(), *index_arguments(chance), *arguments)
        keyed = relations(result, returned)
    chance.declaration.returned.pop(label, None)
    if returned:
        chance.declaration.returned[label] = returned
    return keyed


def set_rows(scenario: Any, keyed: list[tuple[Any, Any]]) -> None:
    scenario.rows = rows = pyo.Constraint(pyo.Any)
    for key, relation in keyed:
        rows[key] = relation


def scenario_model(chance: Any, label: Any) -> ScenarioModel:
    model_rule = chance.parent_component().keywords.model_rule
    return ScenarioModel.of(chance, model_rule(*index_arguments(chance), label))


def fill(scenario: Any, label: Any) -> None:
    """Build one scenario's block, by `rule`, `block_rule` or `model_rule`."""
    chance = scenario.parent_block()
    if chance.parent_component().keywords.model_rule is not None:
        scenario_model(chance, label).write(scenario)
        return
    block_rule = chance.parent_component().keywords.block_rule
    if block_rule is None:
        set_rows(scenario, scenario_rows(chance, label))
        return
    with explaining(symbolic=False):
        returned = block_rule(scenario, *index_arguments(chance), *inputs.spread(label))
    if isinstance(returned, pyo.Block) and returned.parent_block() is None:
        scenario.transfer_attributes_from(returned)
    elif returned is not None and returned is not pyo.Block.Skip:
        attached = isinstance(returned, ComponentBase) and returned.parent_block() is not None
        if not attached:
            raise ValueError(
                "a block_rule must add constraints to its block, but it returned something. To"
                " return relations, use rule=."
            )


def named_constraints(chance: Any) -> list[Any] | None:
    """The items that `constraints=` gives to one index, or None for the default."""
    given, index = chance.parent_component().keywords.constraints, index_arguments(chance)
    if isinstance(given, Rule):
        return chosen.items_of(given(chance.parent_block(), *index))
    if not index:
        return None if given is None else chosen.items_of(given)
    is_by_index = is_indexed(given) or isinstance(given, Mapping)
    if is_by_index and chance.index() in given:
        return chosen.items_of(given[chance.index()])
    raise ValueError(
        "an indexed chance constraint must be told which constraints each index has. Pass a rule,"
        " as in constraints=lambda m, j: m.meet[j]."
    )
