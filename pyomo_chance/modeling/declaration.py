"""What a chance constraint holds beside its Pyomo components, for the reader to use."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from pyomo.core.base.block import BlockData

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.modeling.data.distribution import Distribution
from pyomo_chance.modeling.data.samples import Samples
from pyomo_chance.modeling.inputs import Rule, is_variable


@dataclass
class Keywords:
    """The arguments of a ChanceConstraint, common to all of its indices."""

    scenarios: Any
    samples: Any
    rule: Rule | None
    block_rule: Rule | None
    risk: Any
    probabilities: Any
    reliability: Any = None
    confidence: Any = None
    distribution: Any = None
    # The copy of `samples`, or the fixed draw from `distribution`.
    table: Samples | None = None


@dataclass
class Declaration:
    """One index of a chance constraint. `traced` holds the keyed relations of a symbolic row."""

    labels: Sequence[Any]
    risk: Any
    probabilities: list[Any] | Array | None
    samples: Samples | None = None
    # With a distribution, `samples` is a fixed draw from it.
    distribution: Distribution | None = None
    confidence: float | None = None
    traced: list[tuple[Any, Any]] = field(default_factory=list)
    # The rows of the samples that were asked for as blocks, to notice if they are changed.
    shown: list[tuple[Any, list[Any]]] = field(default_factory=list)
    # Set by a transformation: the variable that stands for each scenario.
    indicators: dict[Any, Any] | None = None

    def check_certifiable(self, risk: Any, probabilities: Array) -> None:
        """A guarantee for the true distribution needs a given risk and equally likely draws."""
        if self.distribution is None and self.confidence is None:
            return
        keyword = "confidence=" if self.distribution is None else "distribution="
        if is_variable(risk) and not risk.fixed:
            raise ValueError(
                f"{keyword} certifies a given risk, but the risk {risk.name} is a variable. Fix it,"
                " or solve on plain samples= and check the answer with validate()."
            )
        if (probabilities != probabilities[0]).any():
            raise ValueError(
                f"{keyword} needs independent draws that are equally likely. Leave out"
                f" probabilities= or {keyword}."
            )


class Declared(BlockData):
    """The block of one chance constraint, as the reader recognises it."""

    declaration: Declaration
