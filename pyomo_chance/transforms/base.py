"""What all transformations do around their reformulation."""

import warnings
from typing import Any

import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.block import BlockData

from pyomo_chance.declaration.active import (
    Components,
    awaits_discretisation,
    declared_in,
    is_continuous_set,
)
from pyomo_chance.declaration.declaration import scenario_of
from pyomo_chance.declaration.template import Replaced, Survey
from pyomo_chance.internals import InPlaceTransformation, hide
from pyomo_chance.reader.reader import require_model
from pyomo_chance.transforms.exact import write_exact_forms

# For each chance constraint, the indicator of each scenario, or None if there are none.
Indicators = list[dict[Any, Any] | None]


class ChanceTransformation(InPlaceTransformation):
    """Replaces chance constraints by a new block, and deactivates them.

    The block is built apart from the model and attached last, so a failure changes nothing.
    A subclass is registered as `chance.<kind>`, and lists its options in `keywords`.
    """

    kind: str
    keywords: tuple[str, ...] = ()

    def reformulate(
        self, block: Any, survey: Survey, chances: list[Any], **keywords: Any
    ) -> Indicators:
        """Write these chance constraints, which all have scenarios, into the block."""
        raise NotImplementedError

    def transform(self, model: Any, targets: Any = None, **keywords: Any) -> None:
        require_model(model)
        for name in keywords:
            if name not in self.keywords:
                raise ValueError(
                    f"chance.{self.kind} has no option {name!r}. It takes"
                    f" {', '.join(('targets', *self.keywords))}."
                )
        survey = Survey(model)
        chances = _targeted(model, survey.components, targets)
        if not chances:
            return
        replaced = _replaced(survey, chances)
        block = self._build(survey, chances, keywords)
        model.add_component(unique_component_name(model, f"chance_{self.kind}"), block)
        _retire(survey, chances, replaced)
        for continuous in filter(is_continuous_set, declared_in(model)):
            if awaits_discretisation(continuous):
                warnings.warn(
                    f"chance.{self.kind} writes no rows for the points that {continuous.name} will"
                    " get when it is discretised. Discretise the model first.",
                    stacklevel=4,
                )

    def _build(self, survey: Survey, chances: list[Any], keywords: dict[str, Any]) -> Any:
        block, shown = pyo.Block(concrete=True), [len(c.declaration.shown) for c in chances]
        sampled = [chance for chance in chances if not chance.declaration.is_out_of_sample]
        exact = [chance for chance in chances if chance.declaration.is_out_of_sample]
        try:
            with PauseGC():
                write_exact_forms(block, survey, exact, f"chance.{self.kind}")
                indicators = self.reformulate(block, survey, sampled, **keywords) if sampled else []
        except BaseException:
            # Copies of recourse variables are the one thing that is built inside the model.
            for chance, count in zip(chances, shown):
                while len(chance.declaration.shown) > count:
                    del chance.scenario[chance.declaration.shown.pop()[0].index()]
            raise
        for chance, own in zip(sampled, indicators):
            chance.declaration.indicators = own
        return block


def _replaced(survey: Survey, chances: list[Any]) -> Replaced:
    """The constraints and bounds to deactivate. Raises if another chance constraint needs one."""
    replaced, targeted = survey.replaced(chances), set(map(id, chances))
    own = {*map(id, replaced.constraints), *(id(variable) for variable, _ in replaced.bounds)}
    for other in survey.components.chances if own else ():
        if id(other) not in targeted and other.declaration.uncertain:
            needed = survey.replaced([other])
            for item in (*needed.constraints, *(variable for variable, _ in needed.bounds)):
                if id(item) in own:
                    raise ValueError(
                        f"{other.name} is no target, but shares {item.name} with one. Transform"
                        " them together."
                    )
    return replaced


def _retire(survey: Survey, chances: list[Any], replaced: Replaced) -> None:
    """Deactivate the chance constraints, and all that held only in their scenarios."""
    for chance in chances:
        if chance.declaration.uncertain:
            chance.declaration.template = survey.templates[id(chance)]
        chance.declaration.is_transformed = True
        chance.deactivate()
        if not any(data.active for data in chance.parent_component().values()):
            chance.parent_component().deactivate()
    for constraint in replaced.constraints:
        constraint.deactivate()
    for variable, side in replaced.bounds:
        setattr(variable, side, None)
    for reference in survey.components.references:
        homes = [scenario_of(data) for data in reference.values()]
        if any(home is not None and not home.parent_block().active for home in homes):
            hide(reference)


def _targeted(model: Any, components: Components, targets: Any) -> list[Any]:
    """The active chance constraints among or inside the targets, in the model's order."""
    for outer in components.unsupported:
        for chance in Components.of(outer).chances if isinstance(outer, BlockData) else ():
            raise ValueError(
                f"{chance.name} is inside a {outer.ctype.__name__}, which is not supported."
            )
    active = components.chances
    if targets is None:
        return active
    wanted: set[int] = set()
    for target in targets if isinstance(targets, list | tuple | set) else [targets]:
        indexed = isinstance(target, pyo.Block) and target.is_indexed()
        if not indexed and not isinstance(target, BlockData):
            raise ValueError(f"The target {target} is neither a ChanceConstraint nor a block.")
        if target.model() is not model.model():
            raise ValueError(f"The target {target.name} is not part of the model.")
        for block in target.values() if indexed else [target]:
            wanted.update(map(id, Components.of(block).chances))
    return [chance for chance in active if id(chance) in wanted]
