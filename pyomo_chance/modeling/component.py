"""The ChanceConstraint component."""

import sys
from collections.abc import Iterable, Iterator, KeysView, ValuesView
from typing import Any, TextIO

from pyomo.core import Block, ModelComponentFactory
from pyomo.core.base.block import IndexedBlock, ScalarBlock

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.modeling import inputs
from pyomo_chance.modeling.construction import build
from pyomo_chance.modeling.declaration import Declared, Keywords
from pyomo_chance.modeling.internals import CustomBlock
from pyomo_chance.modeling.reading.reader import read_alone
from pyomo_chance.problem.recount import failed_scenarios, reliabilities
from pyomo_chance.problem.scenarios import Scenarios


class ChanceConstraintData(Declared):
    """One chance constraint. `scenario[s]` is the block that holds the rows of scenario `s`."""

    @property
    def risk(self) -> Any:
        """The allowed probability of violation: its present value, or its Var. Can be assigned."""
        risk = self.declaration.risk
        with inputs.naming(lambda: self.name):
            return risk if inputs.is_variable(risk) else inputs.risk_value(risk)

    def __setattr__(self, name: str, value: Any) -> None:
        # A block would adopt an assigned Param as a component of its own.
        if name == "risk":
            self.declaration.risk = self._checked_risk(value)
        else:
            super().__setattr__(name, value)

    def reliability(self) -> float:
        """The probability of the scenarios that hold at the variables' current values."""
        return float(reliabilities(*self._failures())[0])

    def violated(self) -> list[Any]:
        """The labels of the scenarios that fail at the variables' current values."""
        labels = self.declaration.labels
        return [labels[position] for position in self._failures()[1].nonzero()[0].tolist()]

    def indicator(self, scenario: Any) -> Any:
        """After a transformation, the variable that is 1 where the scenario is enforced."""
        indicators = self.declaration.indicators
        if indicators is None:
            raise ValueError(
                f"{self.name} has no indicators. They come from chance.bigm, chance.mpcc,"
                " chance.relaxed or chance.regularized."
            )
        return indicators[scenario]

    def display(
        self, filename: str | None = None, ostream: TextIO | None = None, prefix: str = ""
    ) -> None:
        _display([self], filename, ostream, prefix)

    def _failures(self) -> tuple[Scenarios, Array]:
        reading = read_alone(self)
        scenarios = reading.problem.scenarios
        return scenarios, failed_scenarios(scenarios, reading.current_values())

    def _checked_risk(self, given: Any) -> Any:
        index = inputs.spread(self.index()) if self.parent_component().is_indexed() else ()
        with inputs.naming(lambda: self.name):
            risk = inputs.risk_for(given, self.parent_block(), index)
            inputs.check_risk(risk, self.name)
        return risk


@ModelComponentFactory.register("Constraints that hold with probability at least 1 - risk.")
class ChanceConstraint(CustomBlock, data_class=ChanceConstraintData):
    """Constraints that must hold together with probability at least `1 - risk`.

    Args:
        *indexes: Sets that index the component, for one chance constraint per index.
        scenarios: A Pyomo set or a finite iterable of labels.
        samples: Instead of `scenarios`, an array or DataFrame with a scenario in each row.
            The rule is then called once, with a symbolic row in place of the label.
        rule: `rule(model, *index, s)` returns a relation, or a list, generator or dict of them.
        block_rule: Instead of `rule`, `block_rule(block, *index, s)` fills the scenario's block
            with constraints and, for recourse, with variables of its own.
        risk: The allowed probability of violation, in [0, 1): a number, a Param, a Var, or for an
            indexed component a mapping or a rule.
        probabilities: A sequence, mapping or Param that sums to 1. Equal by default.
    """

    def __new__(cls, *indexes: Any, **keywords: Any) -> Any:
        if cls is ChanceConstraint:
            cls = IndexedChanceConstraint if indexes else ScalarChanceConstraint
        return Block.__new__(cls)

    def __init__(
        self,
        *indexes: Any,
        scenarios: Any = None,
        samples: Any = None,
        rule: Any = None,
        block_rule: Any = None,
        risk: Any = None,
        probabilities: Any = None,
        reliability: Any = None,
        confidence: float | None = None,
        distribution: Any = None,
        name: str | None = None,
        doc: str | None = None,
    ) -> None:
        named = {} if name is None else {"name": name}
        super().__init__(*indexes, rule=build, doc=doc, **named)
        scenarios, samples, probabilities = map(_lasting, (scenarios, samples, probabilities))
        rules = [None if given is None else inputs.Rule(given) for given in (rule, block_rule)]
        # In a holder, a Set or Param is referred to; as an attribute, it would be adopted.
        self.keywords = Keywords(
            scenarios,
            samples,
            rules[0],
            rules[1],
            risk,
            probabilities,
            reliability,
            confidence,
            distribution,
        )

    def construct(self, data: Any = None) -> None:
        try:
            super().construct(data)
        except BaseException:
            # Pyomo would leave the half-built component on the model.
            if (parent := self.parent_block()) is not None:
                parent.del_component(self)
            raise

    def display(
        self, filename: str | None = None, ostream: TextIO | None = None, prefix: str = ""
    ) -> None:
        _display(self.values(), filename, ostream, prefix)

    def _summary(self) -> list[tuple[str, Any]]:
        if not self.is_constructed() or not len(self):
            return []
        declarations = [data.declaration for data in self.values()]
        facts = {
            "Risk": [str(inputs.shown(d.risk)) for d in declarations],
            "Scenarios": [str(len(d.labels)) for d in declarations],
        }
        if declarations[0].samples is not None:
            facts["Rows"] = [str(relation) for d in declarations for _, relation in d.traced]
        return [
            (name, " | ".join(values if len(set(values)) > 1 else values[:1]))
            for name, values in facts.items()
        ]


class ScalarChanceConstraint(ChanceConstraintData, ChanceConstraint, ScalarBlock):
    pass


class IndexedChanceConstraint(ChanceConstraint, IndexedBlock):
    @property
    def risk(self) -> dict[Any, Any]:
        """The risk of each index. Assign a number, a Param or a mapping to change them all."""
        return {index: data.risk for index, data in self.items()}

    @risk.setter
    def risk(self, given: Any) -> None:
        for data, risk in [(data, data._checked_risk(given)) for data in self.values()]:
            data.declaration.risk = risk


def _lasting(given: Any) -> Any:
    """An iterator can be read only once, and neither it nor a view of a dict can be cloned."""
    return list(given) if isinstance(given, Iterator | KeysView | ValuesView) else given


def _display(
    items: Iterable[Any], filename: str | None, ostream: TextIO | None, prefix: str
) -> None:
    if filename is not None:
        with open(filename, "w") as file:
            return _display(items, None, file, prefix)
    for data in items:
        if not data.active:
            continue
        try:
            reliability = f"{data.reliability():.6g}"
        except ValueError:  # a variable has no value yet
            reliability = "None"
        declaration = data.declaration
        line = (
            f"Scenarios={len(declaration.labels)}, Risk={inputs.shown(declaration.risk)},"
            f" Reliability={reliability}"
        )
        print(f"{prefix}{data.name} : {line}", file=ostream or sys.stdout)
