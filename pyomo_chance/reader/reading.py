"""A problem that was read from a model, and the way back from it to that model."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.algebra.shape import External
from pyomo_chance.data.samples import Samples
from pyomo_chance.declaration.declaration import scenario_of
from pyomo_chance.engines.clock import Clock
from pyomo_chance.engines.engine import Engine
from pyomo_chance.problem.errors import NoBigM
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.recount import failed_scenarios
from pyomo_chance.reader.columns import Columns
from pyomo_chance.reader.rows import Source, is_component
from pyomo_chance.recourse.best_recourse import Recourse


@dataclass(frozen=True, eq=False)
class Reading:
    """A numeric problem, and the components behind its columns and rows.

    Attributes:
        sizes: For each column 1, or its size if that is unusually small. Tolerances rest on them.
        sense: -1 for a maximisation, whose objective the problem has negated, and otherwise 1.
        samples: By the `id` of each chance constraint, the samples that were read, or None.
        sources: Likewise, where its rows are from. With samples, these are the rows of one sample.
        deterministic_sources: Where each deterministic row is from.
        first_use: The first component in which each nonlinear operation occurs.
        model: The model or block, if the whole of one was read.
        split: Whether convex uses of abs, max and min were rewritten as smooth rows.
    """

    problem: Problem
    sizes: Array
    columns: Columns
    objective: Any
    sense: int
    chances: list[Any]
    samples: dict[int, Samples | None]
    sources: dict[int, list[Source]]
    deterministic_sources: list[Source]
    first_use: dict[str | External, Any]
    model: Any = None
    split: bool = True

    @property
    def variables(self) -> list[Any]:
        """The Pyomo variables, which have the first columns. The other columns have no object."""
        return self.columns.own

    @property
    def is_out_of_sample(self) -> bool:
        return any(chance.declaration.is_out_of_sample for chance in self.chances)

    def name(self, column: int) -> str:
        """What the user calls a column of the problem."""
        for extra, span in self.columns.spans() if column >= len(self.variables) else ():
            own = range(self.columns.width)[span]
            if column in own:
                name = extra.role.format(extra.origin.name)
                if not extra.count:
                    return name
                labels = self._labels(extra.chance)
                return f"{name} of scenario {labels[own.index(column)]}"
        return str(self.variables[column].name)

    def copies(self, chance: Any) -> tuple[list[Any], Array]:
        """The recourse variables that occur in rows, and their columns, one row per sample."""
        spans = [
            (extra.origin, span)
            for extra, span in self.columns.spans()
            if extra.chance is chance and extra.role == "{}"
        ]
        columns = [np.arange(span.start, span.stop, span.step) for _, span in spans]
        count = len(self._labels(chance))
        return [v for v, _ in spans], np.column_stack([np.empty((count, 0), int), *columns])

    @cached_property
    def _declared_recourse(self) -> Array:
        recourse = np.zeros(self.columns.width, dtype=bool)
        recourse[: len(self.variables)] = [scenario_of(v) is not None for v in self.variables]
        for extra, span in self.columns.spans():
            recourse[span] = extra.is_recourse
        return recourse

    def with_only_declared_recourse(self) -> Problem:
        """The problem in which a variable is recourse only if it is declared as such."""
        return replace(self.problem, public=~self._declared_recourse)

    def point(self, values: Mapping[int, float]) -> Array:
        """All columns, with NaN for no value. `values` overrides the variables' own, by `id`."""
        x = self.problem.variables.start.copy()
        x[: len(self.variables)] = [values.get(id(v), v.value) for v in self.variables]
        return self.problem.with_derived(x)

    def current_values(self) -> Array:
        """The variables' values. Where a sample fails, its recourse is solved for first."""
        problem, x = self.with_only_declared_recourse(), self.problem.variables.start
        # Recourse has no value if no solver saw it, as when its scenario's rows were removed.
        unset = np.isnan(x) & self._declared_recourse
        if unset.any():
            x = np.where(unset, problem.starting_point(), x)
        x = problem.with_derived(self.require_values(x, self.chances[0].name))
        if not any(
            chance.parent_component().keywords.model_rule or len(self.copies(chance)[0])
            for chance in self.chances
        ):
            return x
        failed = failed_scenarios(problem.scenarios, x)
        held = problem.variables.fixed(problem.owner < 0, x)
        recourse = Recourse(problem.with_program(variables=held), Engine(Clock()))
        return problem.with_derived(held.snapped(recourse.complete(x, failed)))

    def require_values(self, x: Array, name: str) -> Array:
        """`x` with zero for NaN. It is an error if a scenario row depends on such a variable."""
        missing = np.isnan(x)
        if not missing.any():
            return x
        needed = np.zeros(len(x), dtype=bool)
        needed[self.problem.scenarios.bodies.support.indices] = True
        # An auxiliary variable needs the ones that define it, and the later ones use the earlier.
        for derived in reversed(self.problem.derived):
            needed[derived.functions.support.indices] = True
            needed[derived.columns] = False
        if (missing & needed).any():
            variable = self.name(int((missing & needed).argmax()))
            raise ValueError(f"{name}: {variable} has no value. Solve the model, or set one.")
        return np.nan_to_num(self.problem.with_derived(np.nan_to_num(x)))

    def source(self, row: int) -> Source:
        """Where a scenario row is from."""
        scenarios = self.problem.scenarios
        scenario = scenarios.scenario[row]
        number = scenarios.chance[scenario]
        key = id(self.chances[number])
        first = scenario if self.samples[key] is not None else scenarios.chances[number].first
        return self.sources[key][row - scenarios.starts[first]]

    def row_key(self, row: int) -> Any:
        """What the user calls a scenario row: its key in the rule's result, or its component."""
        scenarios, (source, _) = self.problem.scenarios, self.source(row)
        if not is_component(source):
            return source
        block = scenario_of(source)
        chance = self.chances[scenarios.chance[scenarios.scenario[row]]]
        keywords = chance.parent_component().keywords
        is_listed = keywords.rule or keywords.model_rule
        if is_listed and source.parent_component().local_name == "rows":
            return source.index()
        name = source.getname(fully_qualified=True, relative_to=block)
        return f"bounds of {name}" if source.is_variable_type() else name

    def label(self, scenario: int) -> Any:
        scenarios = self.problem.scenarios
        number = scenarios.chance[scenario]
        return self._labels(self.chances[number])[int(scenario - scenarios.chances[number].first)]

    def explain(self, missing: NoBigM) -> str:
        scenarios = self.problem.scenarios
        scenario = scenarios.scenario[missing.row]
        name = self.chances[scenarios.chance[scenario]].name
        cause, remedy = "the row has no finite maximum within the bounds", "Tighten them"
        if missing.variable is not None:
            cause, remedy = f"{self.name(missing.variable)} has no {missing.side} bound", "Bound it"
        return (
            f"{name}, scenario {self.label(scenario)}, row {self.row_key(missing.row)}: no finite"
            f" M, because {cause}. {remedy}, pass big_m=, or use ccp_penaltydc."
        )

    def _labels(self, chance: Any) -> Any:
        samples = self.samples[id(chance)]
        return chance.declaration.labels if samples is None else samples.labels
