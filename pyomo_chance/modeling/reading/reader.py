"""Read a Pyomo model, once and without changing it, into a numeric problem."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import BlockData

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.algebra.shape import External
from pyomo_chance.modeling import inputs
from pyomo_chance.modeling.components import (
    Components,
    refuse_changed_samples,
    scenario_constraints,
)
from pyomo_chance.modeling.data.samples import Samples
from pyomo_chance.modeling.guard import Scenario
from pyomo_chance.modeling.reading.assembly import Table, lay_out
from pyomo_chance.modeling.reading.forms import Form, require_finite, scaled
from pyomo_chance.modeling.reading.rows import OrdinaryRows, ScenarioRows
from pyomo_chance.modeling.reading.walker import Walker
from pyomo_chance.problem.errors import NoBigM
from pyomo_chance.problem.objective import Objective, Written
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Program, Variables
from pyomo_chance.problem.scenarios import Chance, Scenarios, weights_of
from pyomo_chance.problem.tolerances import row_tolerances


@dataclass(frozen=True, eq=False)
class Reading:
    """A problem, and the way back from it to the model. `sense` is -1 for a maximisation."""

    problem: Problem
    variables: list[Any]
    objective: Any
    sense: int
    chances: list[Any]
    sources: list[list[Any]]
    first_use: dict[str | External, Any]

    def name(self, column: int) -> str:
        """What the user calls a column of the problem."""
        return str(self.variables[column].name)

    def current_values(self) -> Array:
        """Recourse that a solver never saw, because its scenario's rows were removed, rests."""
        variables, x = self.problem.variables, self.problem.variables.start.copy()
        for column in np.flatnonzero(np.isnan(x)):
            if _is_inside_scenario(self.variables[column]):
                x[column] = np.clip(0, variables.lower[column], variables.upper[column])
        return self.require_values(x, self.chances[0].name)

    def require_values(self, x: Array, name: str) -> Array:
        """Every variable in a scenario row needs a value. The others get zero."""
        if np.isnan(x).any():
            for column in np.unique(self.problem.scenarios.bodies.support.indices):
                if np.isnan(x[column]):
                    raise ValueError(
                        f"{name}: {self.variables[column].name} has no value. Solve the model, or"
                        " set one."
                    )
        return np.nan_to_num(x)

    def row_key(self, row: int) -> Any:
        """What the user calls a scenario row: its key in the rule's result, or its constraint."""
        scenarios = self.problem.scenarios
        scenario = scenarios.scenario[row]
        number = scenarios.chance[scenario]
        chance = self.chances[number]
        if chance.declaration.samples is not None:
            return self.sources[number][row - scenarios.starts[scenario]]
        constraint = self.sources[number][row - scenarios.starts[scenarios.chances[number].first]]
        block = chance.scenario[self.label(scenario)]
        if chance.parent_component().keywords.rule and constraint.parent_component() is block.rows:
            return constraint.index()
        return constraint.getname(fully_qualified=True, relative_to=block)

    def label(self, scenario: int) -> Any:
        scenarios = self.problem.scenarios
        number = scenarios.chance[scenario]
        return self.chances[number].declaration.labels[
            int(scenario - scenarios.chances[number].first)
        ]

    def explain(self, missing: NoBigM) -> str:
        scenarios = self.problem.scenarios
        scenario = scenarios.scenario[missing.row]
        name = self.chances[scenarios.chance[scenario]].name
        cause, remedy = "the row has no finite maximum within the bounds", "Tighten them"
        if missing.variable is not None:
            cause, remedy = (
                f"{self.variables[missing.variable].name} has no {missing.side} bound",
                "Bound it",
            )
        return (
            f"{name}, scenario {self.label(scenario)}, row {self.row_key(missing.row)}: no finite"
            f" M, because {cause}. {remedy}, pass big_m=, or use ccp_penaltydc."
        )

    def with_only_declared_recourse(self) -> Problem:
        """The problem in which a variable is recourse only if its scenario's block declares it."""
        public = [not _is_inside_scenario(variable) for variable in self.variables]
        return replace(self.problem, public=np.array(public, dtype=bool))


def _is_inside_scenario(component: Any) -> bool:
    while (component := component.parent_block()) is not None:
        if component.ctype is Scenario:
            return True
    return False


def read(
    model: Any,
    check: Callable[[], None] = lambda: None,
    samples: Mapping[int, Samples] | None = None,
) -> Reading:
    """Read all that is active. `check` is called often, and may raise to stop the reading.

    `samples` gives other, equally likely samples to the chance constraints whose `id` it has.
    """
    require_model(model)
    components = Components.of(model)
    components.refuse_unsupported()
    if len(components.objectives) > 1:
        names = ", ".join(objective.name for objective in components.objectives[:5])
        raise ValueError(
            f"The model has several active objectives ({names}). Deactivate all but one."
        )
    return read_components(components, check, samples)


def require_model(model: Any) -> None:
    if not isinstance(model, BlockData):
        raise TypeError(f"Expected a Pyomo model, but got a {type(model).__name__}.")
    if not model.parent_component().is_constructed():
        raise ValueError("The model is abstract. Call create_instance(), and use what it returns.")


def read_alone(chance: Any, samples: Samples | None = None) -> Reading:
    """Read the rows of one chance constraint, or its traced rule on other samples."""
    with PauseGC():
        reader = _Reader(lambda: None)
        reader.add_chance(chance, samples, risk=0.0)
        return reader.finish()


def read_components(
    components: Components,
    check: Callable[[], None] = lambda: None,
    samples: Mapping[int, Samples] | None = None,
) -> Reading:
    with PauseGC():
        reader = _Reader(check)
        reader.add_objectives(components.objectives)
        reader.add_constraints(components.constraints)
        for chance in components.chances:
            reader.add_chance(chance, (samples or {}).get(id(chance)), chance.declaration.risk)
        return reader.finish()


class _Reader:
    def __init__(self, check: Callable[[], None]) -> None:
        self._check, self._walker = check, Walker(check)
        self._ordinary, self._rows = OrdinaryRows(self._walker), ScenarioRows(self._walker)
        self._objective, self._sense, self._cost = None, 1, Form({}, 0.0)
        self._blocks: list[Any] = []
        self._sources: list[list[Any]] = []
        self._chances: list[Chance] = []
        self._weights = [np.empty(0)]

    def add_objectives(self, objectives: Iterable[Any]) -> None:
        for objective in objectives:
            self._objective = self._walker.source = objective
            self._sense = int(objective.sense)
            with inputs.naming(lambda: self._walker.source.name):
                self._cost = scaled(self._walker.read(objective), float(self._sense))
                require_finite(self._cost, None)

    def add_constraints(self, constraints: list[Any]) -> None:
        with inputs.naming(lambda: self._walker.source.name):
            for self._walker.source in constraints:
                self._check()
                self._ordinary.add(self._walker.source.expr)

    def add_chance(self, block: Any, samples: Samples | None, risk: Any) -> None:
        declaration, walker = block.declaration, self._walker
        walker.in_scenarios = True
        sources: list[Any] = []
        labels = declaration.labels if samples is None else samples.labels
        with inputs.naming(lambda: block.name):
            entries = declaration.probabilities if samples is None else None
            weights = weights_of(inputs.probability_values(entries, labels))
            declaration.check_certifiable(risk, weights)
            self._add_budget(weights, risk)
            if declaration.samples is not None:
                refuse_changed_samples(block)
                walker.source, walker.samples = block, samples or declaration.samples
                with np.errstate(all="ignore"):
                    self._rows.add_samples(declaration.traced, len(labels), sources)
                walker.samples = None
        if declaration.samples is None:
            label = None
            with inputs.naming(lambda: f"{block.name}, scenario {label}"):
                for label in labels:
                    self._check()
                    self._rows.add_scenario(scenario_constraints(block.scenario[label]), sources)
        self._blocks.append(block)
        self._sources.append(sources)

    def _add_budget(self, weights: Array, risk: Any) -> None:
        column = None
        if inputs.is_variable(risk) and not risk.fixed:
            column = self._walker.column(risk)
            most = min(max(1.0 if risk.ub is None else risk.ub, 0.0), 1.0)
        else:
            most = inputs.risk_value(risk)
        first = self._chances[-1].last if self._chances else 0
        self._chances.append(Chance.of(first, weights, most, column))
        self._weights.append(weights)

    def finish(self) -> Reading:
        walker, cost = self._walker, Table()
        cost.add(self._cost)
        tables = [cost, self._ordinary.table, self._rows.table]
        layout = lay_out(walker.terms, tables, len(walker.variables), self._check)
        written = (cost.functions(layout), self._cost.constant)
        objective = Objective.of(*written)
        program = Program(self._variables(), objective, self._ordinary.constraints(layout))
        self._check()
        bodies, (body, limit, starts) = self._rows.table.functions(layout), self._rows.arrays()
        self._check()
        weights, chances = np.concatenate(self._weights), tuple(self._chances)
        origin, unset = np.arange(len(body)), np.zeros(len(body))
        scenarios = Scenarios(bodies, body, limit, unset, origin, starts, weights, chances)
        scenarios = replace(scenarios, tolerance=row_tolerances(scenarios, program.variables))
        self._check()
        return Reading(
            *(
                Problem(program, scenarios, written=Written.of(*written)),
                walker.variables,
                self._objective,
                self._sense,
            ),
            *(self._blocks, self._sources, walker.first_use),
        )

    def _variables(self) -> Variables:
        table = np.array([_describe(variable) for variable in self._walker.variables], dtype=float)
        lower, upper, integer, start = table.reshape(-1, 4).T.copy()
        for chance in self._chances:
            if chance.risk_variable is not None:
                lower[chance.risk_variable] = max(lower[chance.risk_variable], 0.0)
        whole = integer > 0
        lower[whole], upper[whole] = np.ceil(lower[whole] - 1e-9), np.floor(upper[whole] + 1e-9)
        return Variables(lower, upper, whole, np.where(np.isfinite(start), start, np.nan))


def _describe(variable: Any) -> tuple[float, float, bool, float | None]:
    integer = not variable.is_continuous()
    if integer and not variable.is_integer():
        raise ValueError(
            f"{variable.name} has a domain with gaps, which no solver takes. Model the choice with"
            " binary variables."
        )
    with inputs.naming(lambda: variable.name):
        lower, upper = variable.bounds
    lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper
    if math.isnan(lower) or math.isnan(upper):
        raise ValueError(f"{variable.name} has a bound that is NaN.")
    return lower, upper, integer, variable.value
