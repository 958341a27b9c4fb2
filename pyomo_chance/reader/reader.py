"""Read a Pyomo model, once and without changing it, into a numeric problem."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import BlockData
from pyomo.core.kernel.base import ICategorizedObject

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.data import inputs
from pyomo_chance.data.samples import Samples
from pyomo_chance.declaration.active import Components
from pyomo_chance.declaration.declaration import scenario_of
from pyomo_chance.declaration.template import Replaced, Survey, Template, template_of
from pyomo_chance.problem.objective import Objective, Written
from pyomo_chance.problem.problem import Derived, Problem
from pyomo_chance.problem.program import Program, Variables
from pyomo_chance.problem.scenarios import Chance, weights_of
from pyomo_chance.problem.sizes import size_of_values, small_sizes, with_tolerances
from pyomo_chance.reader.assembly import Layout, Table, first_uses, lay_out
from pyomo_chance.reader.columns import Columns
from pyomo_chance.reader.parsing.forms import Form
from pyomo_chance.reader.parsing.memory import NUMBERS_PER_ROW, require_room
from pyomo_chance.reader.parsing.pace import Pace
from pyomo_chance.reader.parsing.pool import Extra, Pool
from pyomo_chance.reader.parsing.sampled import SampleWalker
from pyomo_chance.reader.parsing.sharing import Sharing
from pyomo_chance.reader.parsing.walker import Walker
from pyomo_chance.reader.reading import Reading
from pyomo_chance.reader.rows import DeterministicRows, ScenarioRows, Source

__all__ = ["Reading", "read", "read_alone", "read_constraints", "require_model"]

# Enough draws to show the size and the structure of a scenario.
_FEW_DRAWS = 10


def read(
    model: Any,
    check: Callable[[], None] = lambda: None,
    samples: Mapping[int, Samples] | None = None,
    split: bool = True,
    progress: Callable[[int, int], None] | None = None,
) -> Reading:
    """Read all that is active.

    Args:
        model: A Pyomo model or block.
        check: Is called often, and may raise to stop the reading.
        samples: Other, equally likely samples for the chance constraints whose `id` it has.
        split: Whether convex uses of abs, max and min are rewritten as smooth rows.
        progress: Is told now and then how many of how many constraints, rows of a sample and
            scenario blocks have been read.
    """
    require_model(model)
    with PauseGC():
        survey = Survey(model, check)
        components = survey.components
        components.refuse_unsupported()
        if len(components.objectives) > 1:
            names = ", ".join(objective.name for objective in components.objectives[:5])
            raise ValueError(
                f"The model has several active objectives ({names}). Deactivate all but one."
            )
        replaced = survey.replaced(components.chances)
        samples = {**_few_draws(components.chances), **(samples or {})}
        kept = set(map(id, components.constraints)) - set(map(id, replaced.constraints))
        pace = Pace(check, progress, len(kept) + _steps(survey, samples))
        reader = _Reader(survey, pace, replaced, split)
        reader.add_objectives(components.objectives)
        reader.add_constraints(components.constraints, components.sos)
        for chance in components.chances:
            template, other = survey.templates.get(id(chance)), samples.get(id(chance))
            reader.add_chance(chance, template, other, chance.declaration.risk)
        return replace(reader.finish(), model=model, split=split)


def _few_draws(chances: list[Any]) -> dict[int, Samples]:
    """A few samples for each constraint with a distribution and recourse.

    A solve makes its own draws, so copies of the recourse for all reference draws would be wasted.
    """
    found = {}
    for chance in chances:
        declaration = chance.declaration
        if declaration.distribution is not None and declaration.has_copies:
            count = min(len(declaration.samples), _FEW_DRAWS)
            found[id(chance)] = declaration.samples.take(np.arange(count))
    return found


def _steps(survey: Survey, samples: Mapping[int, Samples]) -> int:
    """Count the steps of progress: each row of a template, and each scenario block.

    Raises:
        ValueError: If the samples would give too many rows.
    """
    steps = rows = 0
    for chance in survey.components.chances:
        template, count = survey.templates.get(id(chance)), len(chance.declaration.labels)
        if template is None:
            steps += count
            continue
        steps += len(template.rows)
        rows += len(template.rows) * (len(samples[id(chance)]) if id(chance) in samples else count)
        with inputs.naming(lambda: chance.name):  # noqa: B023
            require_room(NUMBERS_PER_ROW * rows)
    return steps


def require_model(model: Any) -> None:
    if isinstance(model, ICategorizedObject):
        raise TypeError(
            "Expected a Pyomo model, but got one of pyomo.kernel, which is not supported. Build it"
            " with pyomo.environ.ConcreteModel."
        )
    if not isinstance(model, BlockData):
        raise TypeError(f"Expected a Pyomo model, but got a {type(model).__name__}.")
    if not model.parent_component().is_constructed():
        raise ValueError("The model is abstract. Call create_instance(), and use what it returns.")


def read_alone(
    chance: Any,
    samples: Samples | None = None,
    survey: Survey | None = None,
    like: Reading | None = None,
) -> Reading:
    """Read the rows of one chance constraint, on its own samples or on others.

    A caller that reads many indices of an unchanged model saves time with one `survey` for all.
    Tolerances follow the variables' sizes in the whole reading `like`, or else their values.
    """
    with PauseGC():
        chance.parent_component().follow_changes()
        survey = survey or Survey.around(chance)
        template = None if chance.declaration.samples is None else template_of(chance, survey)
        reader = _Reader(survey, Pace(), Replaced([], template.bounds if template else []))
        reader.add_chance(chance, template, samples, risk=0.0)
        return reader.finish(partial(_sizes_alone, like))


def _sizes_alone(like: Reading | None, problem: Problem, columns: Columns) -> Array:
    own, sizes = len(columns.own), np.ones(columns.width)
    if like is None:
        return sizes * size_of_values(problem.variables.start[:own])
    if (like.sizes < 1).any():
        known = dict(zip(map(id, like.variables), like.sizes.tolist()))
        sizes[:own] = [known.get(id(variable), 1.0) for variable in columns.own]
        sizes[own:] = sizes[:own].max(initial=0.0) or 1.0
    return sizes


def read_constraints(survey: Survey, chances: list[Any]) -> Reading:
    """Read some of the chance constraints, with the deterministic constraints but no objective."""
    with PauseGC():
        reader = _Reader(survey, Pace(), survey.replaced(survey.components.chances))
        reader.add_constraints(survey.components.constraints, [])
        for chance in chances:
            template = survey.templates.get(id(chance))
            reader.add_chance(chance, template, None, chance.declaration.risk)
        return reader.finish()


class _Reader:
    def __init__(self, survey: Survey, pace: Pace, replaced: Replaced, split: bool = True) -> None:
        self._survey, self._pace = survey, pace
        self._replaced = set(map(id, replaced.constraints))
        self._pool = Pool({(id(variable), side) for variable, side in replaced.bounds})
        self._sharing = Sharing(self._pool)
        self._walker = Walker(self._pool, pace, split)
        self._scenario_walker = Walker(self._pool, pace, split, self._sharing)
        self._deterministic, self._rows = DeterministicRows(self._walker), ScenarioRows()
        self._objective, self._sense, self._cost = None, 1, Form({}, 0.0)
        self._in_objective: dict[int, Any] = {}
        self._blocks: list[Any] = []
        self._samples: dict[int, Samples | None] = {}
        self._sources: dict[int, list[Source]] = {}
        self._chances: list[Chance] = []
        self._weights = [np.empty(0)]

    def add_objectives(self, objectives: Iterable[Any]) -> None:
        for objective in objectives:
            self._objective, self._sense = objective, int(objective.sense)
            with inputs.naming(lambda: self._walker.source.name):
                self._cost = self._deterministic.add_objective(objective, self._sense)
        for variable in reversed(self._pool.variables):
            scenario = None if variable.__class__ is Extra else scenario_of(variable)
            if scenario is not None:
                self._in_objective[id(scenario.parent_block())] = variable

    def add_constraints(self, constraints: list[Any], sets: list[Any]) -> None:
        constraints = [c for c in constraints if id(c) not in self._replaced]
        with inputs.naming(lambda: self._walker.source.name):
            for constraint in constraints:
                self._pace.step()
                self._deterministic.add(constraint)
            self._deterministic.add_sets(
                [s for s in sets if id(s) not in self._replaced], constraints
            )

    def add_chance(
        self, block: Any, template: Template | None, samples: Samples | None, risk: Any
    ) -> None:
        declaration = block.declaration
        labels = declaration.labels if samples is None else samples.labels
        with inputs.naming(lambda: block.name):
            entries = declaration.probabilities if samples is None else None
            weights = weights_of(inputs.probability_values(entries, labels))
            declaration.check_certifiable(risk, weights)
            self._add_budget(weights, risk)
        self._blocks.append(block)
        self._samples[id(block)] = declaration.samples if samples is None else samples
        first_form, first_term = len(self._rows.table.forms), len(self._pool.terms)
        if template is None:
            self._sources[id(block)] = self._rows.add_scenarios(self._scenario_walker, block)
        else:
            self._sources[id(block)] = self._add_samples(block, template)
        # The declared number of samples decides, so that other samples give the same columns.
        operands = (form for term in self._pool.terms[first_term:] for form in term.operands)
        for forms in (self._rows.table.forms[first_form:], operands):
            self._sharing.tally(forms, len(declaration.labels))
        if id(block) in self._in_objective and self._chances[-1].budget > 0:
            block.parent_component().warn_once(
                "objective",
                f"the objective uses {self._in_objective[id(block)].name}. In a scenario that is"
                " dropped, such a variable is free within its bounds, and takes whatever value"
                " suits the objective. Declare the constraints that must hold in every scenario"
                " outside of the chance constraint.",
            )

    def _add_samples(self, block: Any, template: Template) -> list[Source]:
        samples = self._samples[id(block)]
        assert samples is not None
        with inputs.naming(lambda: block.name), np.errstate(all="ignore"):
            _refuse_changed_views(block)
            require_room(NUMBERS_PER_ROW * len(template.rows) * len(samples))
            walker = SampleWalker(self._scenario_walker, block, template, samples, self._survey)
            return self._rows.add_samples(walker, template)

    def _add_budget(self, weights: Array, risk: Any) -> None:
        key = None
        if inputs.is_variable(risk) and not risk.fixed:
            key = self._pool.key(risk)
            most = min(max(1.0 if risk.ub is None else risk.ub, 0.0), 1.0)
        else:
            most = inputs.risk_value(risk)
        first = self._chances[-1].last if self._chances else 0
        self._chances.append(Chance.of(first, weights, most, key))
        self._weights.append(weights)

    def finish(self, sizes_of: Callable[[Problem, Columns], Array] | None = None) -> Reading:
        """Assemble the problem. `sizes_of` replaces `small_sizes` for a part of a model."""
        pool, check, cost = self._pool, self._pace.check, Table()
        cost.add(self._cost)
        shared, unused = self._sharing.settle()
        for extra in (pool.variables[key] for key in shared):
            source = (extra.origin, None)
            self._deterministic.add_equality(source, pool.form(extra), extra.definition)
        columns = Columns.of(pool, unused)
        tables = [cost, self._deterministic.table, self._rows.table]
        definitions = _Definitions(columns, set(shared))
        layout = lay_out(pool.terms, [*tables, *definitions.tables], columns, check)
        written = (cost.functions(layout), self._cost.constant)
        chances = tuple(_placed(chance, columns) for chance in self._chances)
        variables = self._variables(columns, chances)
        constraints = self._deterministic.constraints(layout)
        program = Program(variables, Objective.of(*written), constraints)
        check()
        scenarios = self._rows.scenarios(layout, np.concatenate(self._weights), chances, variables)
        check()
        problem = Problem(
            program, scenarios, written=Written.of(*written), derived=definitions.derived(layout)
        )
        variables.start[:] = problem.with_derived(variables.start)
        sizes = small_sizes(problem) if sizes_of is None else sizes_of(problem, columns)
        return Reading(
            problem=with_tolerances(problem, sizes),
            sizes=sizes,
            columns=columns,
            objective=self._objective,
            sense=self._sense,
            chances=self._blocks,
            samples=self._samples,
            sources=self._sources,
            deterministic_sources=self._deterministic.sources,
            first_use=first_uses(pool.terms, tables),
        )

    def _variables(self, columns: Columns, chances: tuple[Chance, ...]) -> Variables:
        variables = columns.variables(self._pool)
        for column in (c.risk_variable for c in chances if c.risk_variable is not None):
            variables.lower[column] = max(variables.lower[column], 0.0)
        # Crossed bounds have become a false row of their scenario, and must not fail the others.
        crossed = [k for k, v in enumerate(columns.own) if id(v) in self._rows.crossed]
        variables.lower[crossed] = variables.upper[crossed]
        return variables


class _Definitions:
    """The definitions of the auxiliary variables: shared Expressions, then kinks that use them."""

    def __init__(self, columns: Columns, shared: set[int]) -> None:
        self.tables = [Table(), Table()]
        self._columns: list[list[Array]] = [[], []]
        for key, extra in columns.extras:
            if extra.definition is not None:
                stage, span = int(key not in shared), columns.span(key, extra)
                self.tables[stage].add(extra.definition)
                self._columns[stage].append(np.arange(span.start, span.stop, span.step))

    def derived(self, layout: Layout) -> tuple[Derived, ...]:
        return tuple(
            Derived(np.concatenate(columns), table.functions(layout))
            for table, columns in zip(self.tables, self._columns)
            if columns
        )


def _placed(chance: Chance, columns: Columns) -> Chance:
    """The chance constraint, with the column of its variable risk in place of the key."""
    if chance.risk_variable is None:
        return chance
    return replace(chance, risk_variable=int(columns.first[chance.risk_variable]))


def _refuse_changed_views(chance: Any) -> None:
    for view, shown in chance.declaration.shown:
        present = [row.expr for row in Components.of(view).constraints] if view.active else []
        if len(present) != len(shown) or any(a is not b for a, b in zip(present, shown)):
            raise ValueError(
                f"{view.name} was changed, but with samples= it is only a view. Change the"
                " samples, or use scenarios=."
            )
