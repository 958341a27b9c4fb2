"""What a chance constraint holds beside its Pyomo components, for the reader to use."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from pyomo.core.base.block import BlockData

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.modeling.data.samples import Samples
from pyomo_chance.modeling.inputs import Rule


@dataclass
class Keywords:
    """The arguments of a ChanceConstraint, common to all of its indices."""

    scenarios: Any
    samples: Any
    rule: Rule | None
    block_rule: Rule | None
    risk: Any
    probabilities: Any


@dataclass
class Declaration:
    """One index of a chance constraint. `traced` holds the keyed relations of a symbolic row."""

    labels: Sequence[Any]
    risk: Any
    probabilities: list[Any] | Array | None
    samples: Samples | None = None
    traced: list[tuple[Any, Any]] = field(default_factory=list)
    # The rows of the samples that were asked for as blocks, to notice if they are changed.
    shown: list[tuple[Any, list[Any]]] = field(default_factory=list)
    # Set by a transformation: the variable that stands for each scenario.
    indicators: dict[Any, Any] | None = None


class Declared(BlockData):
    """The block of one chance constraint, as the reader recognises it."""

    declaration: Declaration
