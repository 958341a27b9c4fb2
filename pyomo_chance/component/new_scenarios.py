"""Build the scenarios of other labels, to judge a solution on them."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from pyomo.common.modeling import unique_component_name

from pyomo_chance.component.chance_constraint import ChanceConstraint
from pyomo_chance.component.rules import index_arguments


@contextmanager
def with_labels(chance: Any, labels: Iterable[Any]) -> Iterator[Any]:
    """A temporary chance constraint with the rule of `chance`, and these labels as `scenarios=`.

    It is attached to the model while it is in use, because the rule may ask its block for that.
    """
    parent, component = chance.parent_block(), chance.parent_component()
    keywords, index = component.keywords, index_arguments(chance)
    if keywords.model_rule is not None:
        given = {
            "model_rule": lambda label: keywords.model_rule(*index, label),
            "first_stage": chance.declaration.first_stage,
        }
    else:
        kind = "rule" if keywords.rule else "block_rule"
        rule = getattr(keywords, kind)
        given = {kind: lambda block, *label: rule(block, *index, *label)}
    new = ChanceConstraint(scenarios=labels, risk=0.0, **given)
    try:
        parent.add_component(unique_component_name(parent, f"{component.local_name}_holdout"), new)
        yield new
    finally:
        if new.parent_block() is not None:
            parent.del_component(new)
