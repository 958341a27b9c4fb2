"""What all transformations do around their reformulation."""

from typing import Any

import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.block import BlockData

from pyomo_chance.modeling.components import Components
from pyomo_chance.modeling.reading.reader import require_model

# For each chance constraint, the indicator of each scenario, or None if there are none.
Indicators = list[dict[Any, Any] | None]


class ChanceTransformation(pyo.Transformation):
    """Builds a block apart from the model and attaches it last, so a failure changes nothing."""

    kind: str
    keywords: tuple[str, ...] = ()

    def reformulate(
        self, block: Any, model: Any, chances: list[Any], **keywords: Any
    ) -> Indicators:
        raise NotImplementedError

    def _apply_to(self, model: Any, targets: Any = None, **keywords: Any) -> None:
        require_model(model)
        for name in keywords:
            if name not in self.keywords:
                raise ValueError(
                    f"chance.{self.kind} has no option {name!r}. It takes"
                    f" {', '.join(('targets', *self.keywords))}."
                )
        chances = _targeted(model, targets)
        if not chances:
            return
        block = pyo.Block(concrete=True)
        with PauseGC():
            indicators = self.reformulate(block, model, chances, **keywords)
        model.add_component(unique_component_name(model, f"chance_{self.kind}"), block)
        for chance, own in zip(chances, indicators):
            chance.declaration.indicators = own
            chance.deactivate()
            if not any(data.active for data in chance.parent_component().values()):
                chance.parent_component().deactivate()


def _targeted(model: Any, targets: Any) -> list[Any]:
    """The active chance constraints among or inside the targets, in the model's order."""
    components = Components.of(model)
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
