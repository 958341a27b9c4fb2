"""One model that `model_rule` returns: what it states, and how it is copied into a scenario."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import pyomo.core as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.block import BlockData
from pyomo.core.expr.visitor import ExpressionReplacementVisitor

from pyomo_chance.declaration import chosen
from pyomo_chance.declaration.active import Components, declared_in
from pyomo_chance.declaration.expressions import Scanner
from pyomo_chance.declaration.places import Place, Places, entry_at
from pyomo_chance.declaration.relations import relations
from pyomo_chance.internals import members


@dataclass(frozen=True, eq=False)
class ScenarioModel:
    """The active parts of a scenario's model, which is only read and never changed.

    Attributes:
        model: What the rule returned. Pyomo's components do not keep their model alive.
        constraints: The active constraints by their places, and `sos` the special ordered sets.
        variables: All variables by their places.
        hosts: The host model's variable for each place of the first stage.
    """

    model: Any
    constraints: dict[Place, Any]
    sos: dict[Place, Any]
    variables: dict[Place, Any]
    hosts: dict[Place, Any]

    @staticmethod
    def of(chance: Any, model: Any) -> "ScenarioModel":
        components, places = _components(chance, model), Places(model)
        declared = (c for c in declared_in(model) if isinstance(c, pyo.Var))
        variables = _by_place([entry for var in declared for entry in members(var)], places)
        first_stage = chosen.first_stage_variables(chance.declaration.first_stage, chance)
        hosts = _by_place(first_stage, Places(chance.parent_block()))
        _check_first_stage(chance, hosts, variables)
        constraints, sos = (_by_place(c, places) for c in (components.constraints, components.sos))
        return ScenarioModel(model, constraints, sos, variables, hosts)

    def write(self, scenario: Any) -> None:
        """Fill a scenario's block with copies of the recourse variables, and with the rows."""
        copies = {id(self.variables[place]): host for place, host in self.hosts.items()}
        for place, variable in self.variables.items():
            if place not in self.hosts:
                copy = copies[id(variable)] = entry_at(scenario, place)
                copy.domain, copy.bounds = variable.domain, variable.bounds
                copy.set_value(variable.value, skip_validation=True)
                copy.fixed = variable.fixed
        rows = pyo.Constraint(pyo.Any)
        scenario.add_component(unique_component_name(scenario, "rows"), rows)
        visitor = ExpressionReplacementVisitor(copies | self._parameters(copies))
        copied = {str(p): visitor.walk_expression(c.expr) for p, c in self.constraints.items()}
        # A row of Params alone has become True or False.
        for key, relation in relations(copied):
            rows[key] = relation
        for place, host in self.hosts.items():
            lower, upper = held_bounds(self.variables[place])
            if lower is not None or upper is not None:
                rows[f"bounds of {place}"] = (lower, host, upper)
        for place, sos in self.sos.items():
            variables, weights = zip(*sos.get_items())
            for variable in variables:
                require_own(variable, copies)
            items = [copies[id(variable)] for variable in variables], list(weights)
            scenario.add_component(
                unique_component_name(scenario, place.component),
                pyo.SOSConstraint(rule=partial(_given, items), sos=sos.level),
            )

    def _parameters(self, copies: dict[int, Any]) -> dict[int, Any]:
        """The value of each Param in the constraints, by its `id`."""
        scanner, numbers = Scanner(), {}
        for key in scanner.leaves(constraint.expr for constraint in self.constraints.values()):
            leaf = scanner.seen[key]
            if leaf.is_variable_type():
                require_own(leaf, copies)
            elif leaf.is_parameter_type():
                numbers[key] = pyo.value(leaf)
        return numbers


def _given(items: Any, block: Any) -> Any:
    """A rule that returns `items`. Unlike a lambda, it can be pickled."""
    return items


def held_bounds(variable: Any) -> tuple[Any, Any]:
    """The bounds of a variable, which for a fixed one are both its value."""
    if not variable.fixed:
        return variable.bounds
    if variable.value is None:
        raise ValueError(f"{variable.name} is fixed, but has no value.")
    return variable.value, variable.value


def require_own(variable: Any, own: dict[int, Any]) -> None:
    if id(variable) not in own:
        raise ValueError(
            f"its model uses {variable.name}, which belongs to another model. Let model_rule build"
            " every variable anew: those of first_stage= are matched by their names."
        )


def _components(chance: Any, model: Any) -> Components:
    """The active components of what a `model_rule` returned. Raises unless it suits a scenario."""
    if not isinstance(model, BlockData):
        raise ValueError(f"model_rule must return a Pyomo model, not {type(model).__name__}.")
    if not model.parent_component().is_constructed():
        raise ValueError("model_rule returned an abstract model. Return its create_instance().")
    if model.model() is chance.model():
        raise ValueError(
            "model_rule returned the host model, or a part of it. Build a new model, or change a"
            " clone(). To vary the host's own Params, use uncertain=."
        )
    components = Components.of(model, follow=False)
    components.refuse_unsupported()
    for inner in components.chances:
        # A clone of the host carries a copy of the chance constraint that asked for it.
        component = inner.parent_component()
        if (
            component.keywords.model_rule is None
            or chance.model().find_component(component) is None
        ):
            raise ValueError(
                f"its model has the active ChanceConstraint {inner.name}, but a scenario may hold"
                " only constraints and variables. Declare it on the host model alone."
            )
    return components


def _by_place(entries: list[Any], places: Places) -> dict[Place, Any]:
    found: dict[Place, Any] = {}
    for entry in entries:
        if found.setdefault(places.of(entry), entry) is not entry:
            raise ValueError(
                f"two entries are both called {entry.name}, and models are matched by their names."
                " Give the members of its index different texts."
            )
    return found


def _check_first_stage(chance: Any, hosts: dict[Place, Any], variables: dict[Place, Any]) -> None:
    """Raise unless a model has the host's whole first stage, and warn if it has more of it."""
    for place, host in hosts.items():
        if place not in variables:
            raise ValueError(
                f"its model has no variable {place}, which first_stage= names. Every scenario's"
                " model needs all of them, under the same names."
            )
        if variables[place].is_integer() and not host.is_integer():
            raise ValueError(
                f"{place} is integer in its model, but not in the host. Give the first stage one"
                " domain."
            )
    named = {id(host) for host in hosts.values()}
    components = {(p.block, p.component): host.parent_component() for p, host in hosts.items()}
    whole = {key for key, var in components.items() if named.issuperset(map(id, members(var)))}
    for place, variable in variables.items():
        if (place.block, place.component) in whole and place not in hosts and not variable.fixed:
            chance.parent_component().warn_once(
                "first stage",
                f"a scenario's model has {place}, which the host lacks. So it is recourse, and each"
                f" scenario chooses its own. If it is decided now, add it to the host.",
            )
