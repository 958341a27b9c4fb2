"""Warn, as soon as a chance constraint has its data, where that is valid but hardly meant."""

from typing import Any

import pyomo.core as pyo

from pyomo_chance.data.doubts import doubts
from pyomo_chance.data.samples import Samples
from pyomo_chance.declaration.active import declared_in
from pyomo_chance.declaration.template import traced_template

# A table with this many times more columns than rows is probably transposed, if few are used.
_WIDE = 10


def warn_of_declaration(component: Any) -> None:
    keywords, chances = component.keywords, list(component.values())
    if not chances:
        return
    used = {s.position for c in chances for s in traced_template(c.declaration.traced).symbols}
    if keywords.uncertain is None and (text := _doubt_of_rule(keywords, chances, used)):
        component.warn_once("rows", text)
    for topic, text in doubts(keywords.samples, keywords.distribution, used):
        component.warn_once(topic, text)


def _doubt_of_rule(keywords: Any, chances: list[Any], used: set[int]) -> str | None:
    if not any(map(_has_rows, chances)):
        return "no scenario has any rows, so it constrains nothing."
    if keywords.model_rule is not None and all(map(_has_equal_models, chances)):
        return "model_rule gave the same model for every label. Let it use the label's data."
    samples = keywords.samples
    if samples is not None and not used:
        return (
            "the rule uses nothing of its row, so all scenarios are the same. To give a Param each"
            " sample's value, use uncertain=."
        )
    if samples is not None and _seems_transposed(samples, max(used) + 1):
        return (
            f"the table has {len(samples)} samples of {samples.shape[0]} numbers, and the rule uses"
            f" only the first {max(used) + 1} of those. If each column is a sample, pass samples.T."
        )
    return None


def _seems_transposed(samples: Samples, reach: int) -> bool:
    """For a table without labels, of which a rule uses no column beyond the first `reach`."""
    has_labels = samples.names is not None and not samples.table.lookup.are_positions
    if has_labels or len(samples.shape) != 1:
        return False
    count, (width,) = len(samples), samples.shape
    return count < width and (reach == count or (reach < count and width >= _WIDE * count))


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
