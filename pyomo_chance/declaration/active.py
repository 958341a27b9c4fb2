"""Sort the active components of a block by what they mean for the problem."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import pyomo.core as pyo
from pyomo.core.base.component import ActiveComponent

from pyomo_chance.declaration.declaration import Declared, Declaring, Scenario, scenario_of
from pyomo_chance.declaration.guard import Guard
from pyomo_chance.internals import members, recompute_integral

# The types of component that state nothing about the solution. By name, so that Pyomo's extensions
# need not be imported.
_HARMLESS = {
    *("Var", "BooleanVar", "Param", "Expression", "ExternalFunction", "Suffix", "Port"),
    *("Set", "RangeSet", "SetOf", "ContinuousSet", "BuildAction", "BuildCheck"),
}
_REMEDIES = {
    "Disjunct": "Apply gdp.bigm or gdp.hull first.",
    "Disjunction": "Apply gdp.bigm or gdp.hull first.",
    "LogicalConstraint": "Apply core.logical_to_linear first.",
    "Complementarity": "Apply one of the mpec transformations first.",
    "Arc": "Apply network.expand_arcs first.",
    "DerivativeVar": "Discretise the model first.",
    "Integral": "Discretise the model first.",
}


@dataclass
class Components:
    """The active components of a block and of the blocks inside it, but not of scenarios.

    `sos` has the special ordered sets, `chances` the chance constraints, and `variables` the Var
    components that the blocks declare.
    """

    constraints: list[Any] = field(default_factory=list)
    sos: list[Any] = field(default_factory=list)
    objectives: list[Any] = field(default_factory=list)
    chances: list[Any] = field(default_factory=list)
    variables: list[Any] = field(default_factory=list)
    unsupported: list[Any] = field(default_factory=list)
    references: list[Any] = field(default_factory=list)
    follows: bool = True

    @staticmethod
    def of(block: Any, follow: bool = True) -> "Components":
        """Collect them. With `follow`, chance constraints first catch up with the model's Sets."""
        found = Components(follows=follow)
        if isinstance(block, Declared):
            block.parent_component().follow_changes()
        found._visit(block)
        if found.references:
            found._add_referenced(scenario_of(block))
        return found

    @property
    def model_rows(self) -> list[Any]:
        """The constraints and the special ordered sets."""
        return [*self.constraints, *self.sos]

    def _visit(self, block: Any) -> None:
        is_chance = isinstance(block, Declared)
        if is_chance:
            self.chances.append(block)
        for component in block.component_objects(descend_into=False):
            if not (is_chance and isinstance(component, Scenario | Guard)):
                self._sort(component)

    def _sort(self, component: Any) -> None:
        kind = component.ctype
        if kind is pyo.Var and not component.is_reference():
            self.variables.append(component)
        if kind.__name__ in _HARMLESS or not component.active:
            return
        if not isinstance(component, ActiveComponent):
            self.unsupported.append(component)
        elif component.is_reference():
            self.references.append(component)
        else:
            if self.follows and isinstance(component, Declaring):
                component.follow_changes()
            self._add(kind, [data for data in members(component) if data.active])

    def _add(self, kind: type, entries: list[Any]) -> None:
        if kind is pyo.Constraint:
            self.constraints += entries
        elif kind is pyo.Block or kind is Scenario:
            for block in entries:
                self._visit(block)
        elif kind is pyo.Objective:
            self.objectives += entries
        elif kind is pyo.SOSConstraint:
            self.sos += entries
        else:
            self.unsupported += entries

    def _add_referenced(self, scenario: Any) -> None:
        """Add what the References show, without duplicates or components of other scenarios."""
        followed = set()
        for reference in self.references:  # A referenced block can add to this list.
            if id(reference) not in followed:
                followed.add(id(reference))
                for data in reference.values():
                    home = scenario_of(data)
                    if data.active and not isinstance(data, Guard) and home in (None, scenario):
                        self._add(data.ctype, [data])
        for found in (self.constraints, self.sos, self.objectives, self.chances):
            found[:] = {id(data): data for data in found}.values()

    def refuse_unsupported(self) -> None:
        for component in self.unsupported:
            kind = component.ctype.__name__
            remedy = _REMEDIES.get(kind) or (
                "Apply chance.bigm, and give the result to a Pyomo solver that takes it, such as"
                " gurobi or cplex."
            )
            raise ValueError(
                f"{component.name} is an active {kind}, which the ccp solvers do not take. {remedy}"
            )


def scenario_components(scenario: Any) -> Components:
    """The active components of one scenario's block. Raises for any that it may not hold."""
    if not scenario.active:
        return Components()
    found = Components.of(scenario)
    for integral in [c for c in found.unsupported if c.ctype.__name__ == "Integral"]:
        if not awaits_discretisation(integral.get_continuousset()):
            recompute_integral(integral)
            found.unsupported = [c for c in found.unsupported if c is not integral]
    for component in (*found.objectives, *found.chances, *found.unsupported):
        kind = "ChanceConstraint" if isinstance(component, Declared) else component.ctype.__name__
        raise ValueError(
            f"{component.name} is an active {kind} inside a scenario, which may hold only"
            f" constraints and variables. {_REMEDIES.get(kind, '')}".rstrip()
        )
    return found


def declared_in(block: Any) -> Iterator[Any]:
    """The components of a block and of all blocks inside it, active or not, but no References."""
    for component in block.component_objects(descend_into=False):
        if not component.is_reference() and not isinstance(component, Scenario):
            yield component
            for inner in members(component) if isinstance(component, pyo.Block) else ():
                yield from declared_in(inner)


def is_continuous_set(component: Any) -> bool:
    return hasattr(component, "get_discretization_info")


def awaits_discretisation(index: Any) -> bool:
    """Whether a set is, or is a product with, a ContinuousSet that will still get points."""
    return any(
        is_continuous_set(axis) and "scheme" not in axis.get_discretization_info()
        for axis in index.subsets(expand_all_set_operators=False)
    )
