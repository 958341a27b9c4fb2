"""Sort the active components of a block by what they mean for the problem."""

from dataclasses import dataclass, field
from typing import Any

import pyomo.core as pyo
from pyomo.core.base.component import ActiveComponent

from pyomo_chance.modeling.declaration import Declared
from pyomo_chance.modeling.guard import Guard, Scenario
from pyomo_chance.modeling.internals import members

# These state nothing about the solution.
_HARMLESS = {
    *(pyo.Var, pyo.Param, pyo.Set, pyo.RangeSet, pyo.SetOf, pyo.Expression, pyo.Suffix),
    *(pyo.BooleanVar, pyo.BuildAction, pyo.BuildCheck, pyo.ExternalFunction),
}
# By name, so that Pyomo's extensions need not be imported.
_HARMLESS_NAMES = {"Port", "ContinuousSet"}
_REMEDIES = {
    "Disjunct": "Apply gdp.bigm or gdp.hull first.",
    "Disjunction": "Apply gdp.bigm or gdp.hull first.",
    "LogicalConstraint": "Apply core.logical_to_linear first.",
    "Complementarity": "Apply one of the mpec transformations first.",
    "Arc": "Apply network.expand_arcs first.",
    "DerivativeVar": "Discretise the model first.",
    "Integral": "Discretise the model first.",
}
_GENERAL_REMEDY = (
    "Apply chance.bigm, and give the result to a Pyomo solver that takes it, such as gurobi or"
    " cplex."
)


@dataclass
class Components:
    constraints: list[Any] = field(default_factory=list)
    objectives: list[Any] = field(default_factory=list)
    chances: list[Any] = field(default_factory=list)
    unsupported: list[Any] = field(default_factory=list)

    @staticmethod
    def of(block: Any) -> "Components":
        found = Components()
        found._visit(block)
        return found

    def _visit(self, block: Any) -> None:
        if isinstance(block, Declared):
            self.chances.append(block)
            for component in block.component_objects(descend_into=False):
                if not isinstance(component, Scenario | Guard):
                    self._sort(component)
            return
        for component in block.component_objects(descend_into=False):
            self._sort(component)

    def _sort(self, component: Any) -> None:
        kind = component.ctype
        if kind in _HARMLESS or kind.__name__ in _HARMLESS_NAMES or not component.active:
            return
        if not isinstance(component, ActiveComponent):
            self.unsupported.append(component)
            return
        active = [data for data in members(component) if data.active]
        if kind is pyo.Block:
            for block in active:
                self._visit(block)
        elif kind is pyo.Constraint:
            self.constraints += active
        else:
            (self.objectives if kind is pyo.Objective else self.unsupported).extend(active)

    def refuse_unsupported(self) -> None:
        for component in self.unsupported:
            kind = component.ctype.__name__
            raise ValueError(
                f"{component.name} is an active {kind}, which the ccp solvers do not take."
                f" {_REMEDIES.get(kind, _GENERAL_REMEDY)}"
            )


def scenario_constraints(scenario: Any) -> list[Any]:
    """The active constraints of one scenario's block."""
    if not scenario.active:
        return []
    found = Components.of(scenario)
    for component in (*found.objectives, *found.chances, *found.unsupported):
        kind = "ChanceConstraint" if isinstance(component, Declared) else component.ctype.__name__
        raise ValueError(
            f"{component.name} is an active {kind} inside a scenario, which may hold only"
            " constraints and variables."
        )
    return found.constraints


def refuse_changed_samples(chance: Any) -> None:
    """The blocks of samples are views: the traced rule is what gets solved."""
    for scenario, shown in chance.declaration.shown:
        present = [row.expr for row in scenario_constraints(scenario)]
        if len(present) != len(shown) or any(a is not b for a, b in zip(present, shown)):
            raise ValueError(
                f"{scenario.name} was changed, but with samples= it is only a view. Change the"
                " samples, or use scenarios=."
            )
