"""The rows that all samples of a chance constraint share, and what they replace in the model."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

from pyomo.core.base.sos import SOSConstraintData
from pyomo.core.expr import InequalityExpression

from pyomo_chance.data import inputs
from pyomo_chance.data.samples import Samples
from pyomo_chance.data.symbol import SampleValue
from pyomo_chance.declaration import chosen, param_warnings
from pyomo_chance.declaration.active import Components, scenario_components
from pyomo_chance.declaration.expressions import Scanner
from pyomo_chance.internals import PLAIN_BOUNDS, own_bounds


@dataclass(frozen=True, eq=False)
class Template:
    """One scenario, with symbols or the model's own Params where the sample's numbers go.

    Attributes:
        rows: The relations, each with its key in the rule's result, its Constraint or its Var.
        symbols: The leaves that take a sample's numbers.
        recourse: The variables of which each scenario has a copy.
        constraints: The model's constraints that hold in the scenarios, and `sos` its sets that do.
        bounds: The bounds that became rows, as a variable and "lower" or "upper".
        nominal: Whether all of these hold at the Params' own values as well. They do if something
            outside the scenarios, such as the objective, uses a recourse variable.
        holder: For a `model_rule`, the model that holds the recourse variables.
    """

    rows: list[tuple[Any, Any]]
    symbols: list[Any]
    recourse: list[Any] = field(default_factory=list)
    constraints: list[Any] = field(default_factory=list)
    sos: list[Any] = field(default_factory=list)
    bounds: list[tuple[Any, str]] = field(default_factory=list)
    nominal: bool = False
    holder: Any = None

    @property
    def model_rows(self) -> list[Any]:
        """The constraints and the special ordered sets."""
        return [*self.constraints, *self.sos]

    def columns(
        self, chance: Any, samples: Samples, survey: "Survey | None" = None
    ) -> dict[int, int]:
        """The column of the samples for each symbol, by its `id`. A `survey` remembers them."""
        if not chance.declaration.uncertain:
            return {id(symbol): samples.position(symbol) for symbol in self.symbols}
        found = (survey or Survey.around(chance)).uncertain(chance).columns(samples.table)
        return {id(symbol): found[id(symbol)] for symbol in self.symbols}

    def numbers(
        self, chance: Any, samples: Samples, survey: "Survey | None" = None
    ) -> dict[int, Any]:
        """The checked numbers for each symbol, by its `id`."""
        columns = self.columns(chance, samples, survey)
        return {id(s): samples.column(columns[id(s)], s) for s in self.symbols}


class Replaced(NamedTuple):
    """The constraints, sets and bounds of the model that hold only in scenarios."""

    constraints: list[Any]
    bounds: list[tuple[Any, str]]


def traced_template(traced: list[tuple[Any, Any]]) -> Template:
    """The template of the relations that a rule gave for the symbolic row."""
    scanner = Scanner()
    scanner.leaves(relation for _, relation in traced)
    return Template(traced, [s for s in scanner.seen.values() if isinstance(s, SampleValue)])


def template_of(chance: Any, survey: "Survey | None" = None) -> Template:
    """The template of one chance constraint that has samples. `nominal` is left False."""
    survey = survey or Survey.around(chance)
    template = survey.template(chance)
    if not chance.parent_component().is_indexed():
        survey.check_use(chance, template.symbols)
    return template


def stand_in(chance: Any, data: Any) -> Samples:
    """New samples for a chance constraint. Without names, they are laid out as its own are."""
    new, own = Samples(data), chance.declaration.samples
    if not chance.declaration.uncertain:
        return new.like(own)
    if new.names is None and own.names is not None and new.shape == own.shape:
        template = template_of(chance)
        if template.columns(chance, new) != template.columns(chance, own):
            raise ValueError(
                "the new samples have no labels, and the columns of the old ones were not in the"
                " order of the index, so either order could be meant. Label the columns."
            )
    return new


class Survey:
    """Finds the template of each chance constraint in a model, scanning each constraint once.

    It caches what it finds, so it is valid only while the model stays as it is. `check` is called
    before each scan, and may raise to stop a long survey.
    """

    def __init__(self, block: Any, check: Callable[[], None] = lambda: None) -> None:
        self._block, self._check = block, check
        self._scanner = Scanner()
        self._leaves: dict[int, set[int]] = {}
        self._templates: dict[int, Template] = {}
        self._uncertain: dict[int, chosen.Uncertain] = {}

    @staticmethod
    def around(chance: Any) -> "Survey":
        """The survey of the largest block that could be solved with this chance constraint."""
        block = chance.parent_block()
        while block.active and block.parent_block() is not None:
            block = block.parent_block()
        return Survey(block)

    @cached_property
    def components(self) -> Components:
        return Components.of(self._block)

    @cached_property
    def _stated(self) -> dict[int, Any]:
        """The active constraints and special ordered sets, by `id`."""
        self.components.refuse_unsupported()
        return {id(c): c for c in self.components.model_rows}

    def uncertain(self, chance: Any) -> chosen.Uncertain:
        key = id(chance.parent_component())
        if key not in self._uncertain:
            self._uncertain[key] = chosen.Uncertain(chance)
        return self._uncertain[key]

    @cached_property
    def _disjuncts(self) -> list[Any]:
        return param_warnings.transformed_disjuncts(self._block)

    def template(self, chance: Any) -> Template:
        declaration = chance.declaration
        if declaration.template is not None:
            return declaration.template
        if id(chance) not in self._templates:
            with inputs.naming(lambda: chance.name):
                self._templates[id(chance)] = (
                    self._from_model(chance)
                    if declaration.uncertain
                    else traced_template(declaration.traced)
                )
        return self._templates[id(chance)]

    @cached_property
    def templates(self) -> dict[int, Template]:
        """The template of each active chance constraint that has samples, by its `id`."""
        sampled = [c for c in self.components.chances if c.declaration.samples is not None]
        templates = {id(chance): self.template(chance) for chance in sampled}
        by_component: dict[int, tuple[Any, list[Any]]] = {}
        for chance in sampled:
            _, symbols = by_component.setdefault(id(chance.parent_component()), (chance, []))
            symbols += templates[id(chance)].symbols
        for chance, symbols in by_component.values():
            self.check_use(chance, symbols)
        declared = [(c, templates[id(c)]) for c in sampled if c.declaration.uncertain]
        if len(by_component) > 1:
            param_warnings.warn_of_split_uncertainty(declared, self._scan)
        if any(chance.declaration.constraints is not None for chance, _ in declared):
            param_warnings.warn_of_unlimited_recourse(declared, self._stated.values(), self._scan)
        own = {id(chance): template for chance, template in declared}
        return templates | {key: replace(own[key], nominal=True) for key in self._nominal(own)}

    def _nominal(self, own: dict[int, Template]) -> Iterator[int]:
        """The keys of the templates that must hold at the Params' own values as well."""
        waiting = {key: set(map(id, t.recourse)) for key, t in own.items() if t.recourse}
        used = self._used_elsewhere(own) if waiting else set()
        # One nominal case can use the recourse of another.
        while reached := [key for key, ids in waiting.items() if not ids.isdisjoint(used)]:
            for key in reached:
                del waiting[key]
                used |= self._leaves_of(own[key].model_rows)
                yield key

    def check_use(self, chance: Any, symbols: list[Any]) -> None:
        """Refuse an uncertain component that reaches no row, and warn of such entries."""
        if not chance.declaration.uncertain or chance.declaration.is_transformed:
            return
        used = set(map(id, symbols))
        for name, entries in self.uncertain(chance).by_component.items():
            if used.isdisjoint(entries):
                param_warnings.refuse_unused(chance, name, entries, self._in_objective)
            if not used.issuperset(entries):
                # What stands in a constraint that was not chosen was left out on purpose.
                idle = entries.keys() - used - self._leaves_of(self._stated.values())
                unused = [entry for key, entry in entries.items() if key in idle]
                param_warnings.warn_of_unused(chance, unused, self._in_objective)

    @cached_property
    def _in_objective(self) -> set[int]:
        return self._leaves_of(self.components.objectives)

    def replaced(self, chances: list[Any]) -> Replaced:
        """What these chance constraints take over, unless a nominal case needs it."""
        own = [self.templates[id(c)] for c in chances if id(c) in self.templates]
        nominal = [template for template in self.templates.values() if template.nominal]
        kept = {id(c) for template in nominal for c in template.model_rows}
        kept_bounds = {(id(v), side) for template in nominal for v, side in template.bounds}
        constraints = [c for template in own for c in template.model_rows]
        returned = (each for chance in chances for each in chance.declaration.returned.values())
        constraints += chain.from_iterable(returned)
        return Replaced(
            [c for c in constraints if id(c) not in kept],
            [(v, side) for t in own for v, side in t.bounds if (id(v), side) not in kept_bounds],
        )

    def _from_model(self, chance: Any) -> Template:
        """The template of `uncertain=`, made of the model's own constraints and bounds."""
        declaration, uncertain = chance.declaration, self.uncertain(chance).entries
        if declaration.constraints is None:
            candidates = list(self._stated.values())
        else:
            named, declared = chosen.chosen_constraints(declaration.constraints, chance)
            candidates = list({id(c): c for c in named if id(c) in self._stated}.values())
        leaves = self._leaves_of(candidates)
        variables = self._variables(leaves.difference(uncertain))
        recourse = self._recourse(chance, variables, candidates)
        own = candidates
        if declaration.constraints is None:
            varying = uncertain.keys() | recourse.keys()
            own = [c for c in candidates if not varying.isdisjoint(self._scan(c))]
            declared = self._variables(self._used_beside_constraints)
        self._check_rows(chance, own, has_recourse=bool(recourse))
        constraints = [c for c in own if not isinstance(c, SOSConstraintData)]
        rows, bounds = [(c, c.expr) for c in constraints], []
        for variable, side, inside in self._uncertain_bounds([*variables, *declared], uncertain):
            leaves |= inside
            if id(variable) not in recourse:
                bound = getattr(variable, side)
                sides = (bound, variable) if side == "lower" else (variable, bound)
                rows.append((variable, InequalityExpression(sides, False)))
                bounds.append((variable, side))
        sos = [c for c in own if isinstance(c, SOSConstraintData)]
        symbols = self.uncertain(chance).among(leaves)
        return Template(rows, symbols, list(recourse.values()), constraints, sos, bounds)

    def _check_rows(self, chance: Any, own: list[Any], has_recourse: bool) -> None:
        uncertain = self.uncertain(chance).entries.keys()
        param_warnings.check_disjuncts(
            chance,
            self._disjuncts,
            lambda part: not uncertain.isdisjoint(self._scanner.leaves([part])),
            None if chance.declaration.constraints is None else own,
        )
        if self._disjuncts or not has_recourse:
            touched = [c for c in own if not uncertain.isdisjoint(self._scan(c))]
            param_warnings.warn_of_rows(chance, touched, has_recourse)

    def _uncertain_bounds(
        self, variables: list[Any], uncertain: dict[int, Any]
    ) -> Iterable[tuple[Any, str, set[int]]]:
        """Each variable and side whose bound is uncertain, with the leaves of that bound."""
        symbolic = (v for v in variables if not PLAIN_BOUNDS.issuperset(map(type, own_bounds(v))))
        for variable in {id(v): v for v in symbolic if id(v) not in uncertain}.values():
            for side, bound in zip(("lower", "upper"), own_bounds(variable)):
                leaves = self._scanner.leaves([bound])
                if not uncertain.keys().isdisjoint(leaves):
                    yield variable, side, leaves

    def _recourse(
        self, chance: Any, variables: list[Any], constraints: list[Any]
    ) -> dict[int, Any]:
        """The recourse variables by `id`. `variables` are those that the constraints use."""
        declaration = chance.declaration
        if declaration.first_stage:
            first = chosen.first_stage_variables(declaration.first_stage, chance)
            # A variable risk is decided now, whether or not it is named.
            risks = (other.declaration.risk for other in (chance, *self.components.chances))
            shared = {*map(id, first), *map(id, risks)}
            return {id(v): v for v in variables if not v.fixed and id(v) not in shared}
        named = chosen.variables_in(declaration.recourse, chance)
        recourse = chosen.with_derivatives(named, self.components.variables)
        others = [v for v in variables if id(v) not in recourse] if recourse else []
        if helpers := {id(v): v for v in others if chosen.is_helper(v)}:
            self._add_helpers(recourse, helpers, constraints)
        return recourse

    def _add_helpers(
        self, recourse: dict[int, Any], helpers: dict[int, Any], constraints: list[Any]
    ) -> None:
        """Add to `recourse` the auxiliary variables that constraints link to it, in any chain."""
        links = [own for own in map(self._scan, constraints) if not helpers.keys().isdisjoint(own)]
        count = 0
        while count < len(recourse):
            count = len(recourse)
            for own in links:
                if not recourse.keys().isdisjoint(own):
                    recourse.update((key, helpers[key]) for key in helpers.keys() & own)

    def _scan(self, component: Any) -> set[int]:
        """The `id` of each variable and Param in a constraint, objective or special ordered set."""
        leaves = self._leaves.get(id(component))
        if leaves is None:
            self._check()
            is_set = isinstance(component, SOSConstraintData)
            roots = component.get_variables() if is_set else (component.expr,)
            leaves = self._leaves[id(component)] = self._scanner.leaves(roots)
        return leaves

    def _leaves_of(self, components: Iterable[Any]) -> set[int]:
        return set().union(*map(self._scan, components))

    def _variables(self, leaves: set[int]) -> list[Any]:
        """The variables among the leaves, in an order that is the same in every run."""
        return [leaf for leaf in self._scanner.in_order(leaves) if leaf.is_variable_type()]

    @cached_property
    def _used_beside_constraints(self) -> set[int]:
        """The leaves of the objective, the risks and the rows that rules gave."""
        used = set(self._in_objective)
        for chance in self.components.chances:
            declaration = chance.declaration
            used |= self._scanner.leaves([declaration.risk, *(r for _, r in declaration.traced)])
            if chance.parent_component().keywords.model_rule is not None:
                first = chosen.first_stage_variables(declaration.first_stage, chance)
                used |= self._scanner.leaves(first)
                continue
            for label in declaration.labels if declaration.samples is None else ():
                used |= self._leaves_of(scenario_components(chance.scenario[label]).model_rows)
        return used

    def _used_elsewhere(self, templates: dict[int, Template]) -> set[int]:
        """The leaves that are used outside the scenarios whose recourse they could be."""
        used = set(self._used_beside_constraints)
        claimed: set[int] = set()
        for template in templates.values():
            own = template.model_rows
            claimed.update(map(id, own))
            if len(templates) > 1:  # What is first stage in one can be recourse in another.
                used |= self._leaves_of(own) - set(map(id, template.recourse))
        return used | self._leaves_of(c for key, c in self._stated.items() if key not in claimed)
