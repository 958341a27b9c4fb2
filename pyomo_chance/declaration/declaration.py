"""What a chance constraint holds beside its Pyomo components, for the reader to use."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from pyomo.core import Block
from pyomo.core.base.block import BlockData, IndexedBlock

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.data.distribution import Distribution
from pyomo_chance.data.inputs import is_variable, naming
from pyomo_chance.data.samples import Samples
from pyomo_chance.declaration.guard import Explained
from pyomo_chance.declaration.user_rule import Rule
from pyomo_chance.internals import CustomBlock, is_transforming


@dataclass
class Keywords:
    """The arguments of a ChanceConstraint, common to all of its indices.

    Once it is built, `samples` is a `Samples` and `distribution` a `Distribution`. With a
    distribution, `samples` is a fixed draw from it.
    """

    rule: Rule | None
    block_rule: Rule | None
    model_rule: Rule | None
    uncertain: Any
    constraints: Any
    recourse: Any
    first_stage: Any
    scenarios: Any
    samples: Any
    distribution: Any
    probabilities: Any
    risk: Any
    reliability: Any
    confidence: Any


@dataclass
class Declaration:
    """One index of a chance constraint.

    Attributes:
        labels: What the scenarios are called.
        risk: A number, a Param, an expression of Params, or a Var.
        probabilities: A number or Param for each scenario, or None if they are equal.
        samples: The table, or a fixed draw from `distribution`. With `scenarios=` it is None,
            unless the models of a `model_rule` are stored as a table.
        traced: The keyed relations that a rule gave for the symbolic row.
        returned: The model's own Constraints that a rule returned, by the scenario's label.
        uncertain: The items of `uncertain=`, and likewise `recourse` and `first_stage`.
        constraints: The items of `constraints=`, or None for the default.
        solution: The recourse variables of the last solve, and a row of values for each sample.
        shown: Each sample's block that was asked for, and its relations, to notice a change.
        fresh: By a shown sample's label, the variables and Params that its recourse depends on,
            and the values that they had.
        template: That of a `model_rule`'s table. For `uncertain=` it is set by a transformation,
            which deactivates the constraints that it came from.
        indicators: Set by a transformation: the variable that stands for each scenario.
    """

    labels: Sequence[Any]
    risk: Any
    probabilities: list[Any] | Array | None
    samples: Samples | None = None
    distribution: Distribution | None = None
    confidence: float | None = None
    traced: list[tuple[Any, Any]] = field(default_factory=list)
    returned: dict[Any, list[Any]] = field(default_factory=dict)
    uncertain: list[Any] = field(default_factory=list)
    constraints: list[Any] | None = None
    recourse: list[Any] = field(default_factory=list)
    first_stage: list[Any] = field(default_factory=list)
    solution: tuple[list[Any], Array] | None = None
    shown: list[tuple[Any, list[Any]]] = field(default_factory=list)
    fresh: dict[Any, tuple[list[Any], list[Any]]] = field(default_factory=dict)
    template: Any = None
    indicators: dict[Any, Any] | None = None
    is_transformed: bool = False

    @property
    def has_copies(self) -> bool:
        """Whether each sample has its own copies of recourse variables."""
        return self.samples is not None and bool(self.recourse or self.first_stage)

    @property
    def is_out_of_sample(self) -> bool:
        """Whether the risk is meant for the true distribution, and not for given scenarios."""
        return self.distribution is not None or self.confidence is not None

    def check_certifiable(self, risk: Any, probabilities: Array) -> None:
        """Raise if an out-of-sample guarantee lacks a fixed risk or equally likely samples."""
        if not self.is_out_of_sample:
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

    def require_scenarios(self) -> None:
        """Raise if the samples are only placeholders, as they are for `Moments`."""
        if self.declaration.distribution is not None:
            with naming(lambda: self.name):
                self.declaration.distribution.require_draws()


class Declaring(CustomBlock):
    """The ChanceConstraint component, as the reader recognises it. Its entries are `Declared`."""

    keywords: Keywords
    warned: set[str]

    def follow_changes(self) -> None:
        """Bring the scenarios up to date with the model's sets, or raise."""
        raise NotImplementedError

    def warn_once(self, topic: str, text: str) -> None:
        """Warn, unless this component has warned on the topic before."""
        if topic not in self.warned:
            self.warned.add(topic)
            warnings.warn(f"{self.name}: {text}", stacklevel=2)


class Scenario(IndexedBlock, metaclass=Explained):
    """The blocks of a chance constraint's scenarios.

    A type of their own keeps writers and presolves from taking their rows for deterministic ones.
    To the transformations that work block by block, they are plain blocks.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, ctype=type(self), **kwargs)

    @property
    def ctype(self) -> type:
        return Block if is_transforming() and type(self) is Scenario else type(self)


def scenario_of(component: Any) -> Any:
    """The scenario's block that is or holds a component, or None."""
    while component is not None:
        if isinstance(component.parent_component(), Scenario):
            return component
        component = component.parent_block()
    return None
