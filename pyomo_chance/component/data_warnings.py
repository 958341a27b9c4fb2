"""Warn of data and rules that are valid but probably a mistake, before any solve."""

from typing import Any

import pyomo.core as pyo

from pyomo_chance.data.doubts import doubts
from pyomo_chance.declaration.active import declared_in
from pyomo_chance.declaration.template import traced_template


def warn_of_declaration(component: Any) -> None:
    keywords, chances = component.keywords, list(component.values())
    if not chances:
        return
    used = {s.position for c in chances for s in traced_template(c.declaration.traced).symbols}
    if keywords.uncertain is None and (text := _mistake_in_rule(keywords, chances, used)):
        component.warn_once("rows", text)
    for topic, text in doubts(keywords.samples, keywords.distribution, used):
        component.warn_once(topic, text)


def _mistake_in_rule(keywords: Any, chances: list[Any], used: set[int]) -> str | None:
    """The warning for a rule that ignores its data, or None. `used` has the columns it reads."""
    if not any(map(_has_rows, chances)):
        return "no scenario has any rows, so it constrains nothing."
    if keywords.model_rule is not None and all(map(_has_equal_models, chances)):
        return "model_rule gave the same model for every label. Let it use the label's data."
    if keywords.samples is not None and not used:
        return (
            "the rule uses nothing of its row, so all scenarios are the same. To give a Param each"
            " sample's value, use uncertain=."
        )
    return None


def _has_equal_models(chance: Any) -> bool:
    template = chance.declaration.template
    return template is not None and not template.symbols and len(chance.declaration.labels) > 1


def _has_rows(chance: Any) -> bool:
    if chance.declaration.template is not None:
        return bool(chance.declaration.template.rows)
    if chance.declaration.samples is not None:
        return bool(chance.declaration.traced)
    inside = (c for scenario in chance.scenario.values() for c in declared_in(scenario))
    return any(c.ctype is not pyo.Constraint or len(c) for c in inside if hasattr(c, "deactivate"))
