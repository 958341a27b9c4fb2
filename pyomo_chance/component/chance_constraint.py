"""The ChanceConstraint component."""

from collections.abc import Callable, Iterable, Iterator, KeysView, ValuesView
from dataclasses import replace
from typing import Any, TextIO

from pyomo.core import Block, ModelComponentFactory
from pyomo.core.base.block import IndexedBlock, ScalarBlock
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.pyomoobject import PyomoObject

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.component import assignments, changes, construction
from pyomo_chance.component.data_warnings import warn_of_declaration
from pyomo_chance.component.side_effects import SideEffects
from pyomo_chance.component.watching import Watched, watching
from pyomo_chance.data import inputs
from pyomo_chance.data.distribution import Distribution
from pyomo_chance.data.samples import Samples
from pyomo_chance.declaration.declaration import Declared, Declaring, Keywords
from pyomo_chance.declaration.template import Survey
from pyomo_chance.declaration.user_rule import Rule
from pyomo_chance.problem.recount import failed_scenarios, reliabilities
from pyomo_chance.problem.scenarios import Scenarios
from pyomo_chance.reader.known_laws import exact_reliability
from pyomo_chance.reader.reader import read_alone


class _Assignable:
    """The keywords that can be read and assigned. All indices of a component share them."""

    parent_component: Callable[[], Any]
    name: str

    @property
    def samples(self) -> Any:
        """A copy of the table, or None if the scenarios come from elsewhere. Can be assigned."""
        keywords = self.parent_component().keywords
        given = keywords.samples if keywords.distribution is None else None
        return given.as_data() if isinstance(given, Samples) else given

    @property
    def distribution(self) -> Any:
        """What the scenarios are drawn from, or None. Can be assigned."""
        given = self.parent_component().keywords.distribution
        return None if given is None else given.given

    @property
    def probabilities(self) -> Any:
        """The scenarios' probabilities as they were given, or None if equal. Can be assigned."""
        return self.parent_component().keywords.probabilities

    @property
    def confidence(self) -> Any:
        """The confidence as it was given, or None. Can be assigned."""
        return self.parent_component().keywords.confidence

    def _assign_risk(self, given: Any) -> None:
        component = self.parent_component()
        is_whole = component is self
        if component.is_constructed():
            chances: list[Any] = list(component.values()) if is_whole else [self]
            risks = [_checked_risk(chance, given) for chance in chances]
            for chance, risk in zip(chances, risks):
                chance.declaration.risk = risk
            if any(chance.declaration.is_transformed for chance in chances):
                component.warn_once(
                    "transformed",
                    "a transformation has written its rows, which keep the old risk. Keep the model"
                    " as declared, and transform a copy each time with create_using().",
                )
        if is_whole:  # Indices that are built later get it too.
            component.keywords = replace(component.keywords, risk=given, reliability=None)

    def __setattr__(self, name: str, value: Any) -> None:
        # A block would adopt an assigned Param as a component, and keep any other value unused.
        if name == "risk":
            self._assign_risk(value)
        elif name in assignments.REMEDIES:
            remedy = assignments.REMEDIES[name]
            raise AttributeError(f"{self.name}: {name} cannot be assigned. {remedy}")
        elif name not in assignments.ASSIGNABLE:
            super().__setattr__(name, value)
        elif (component := self.parent_component()) is self:
            is_law = name == "distribution" and value is not None
            assignments.assign(component, name, Distribution(value) if is_law else _lasting(value))
        else:
            raise AttributeError(
                f"{self.name}: all indices share their {name}. Assign {component.name}.{name}."
            )


class ChanceConstraintData(_Assignable, Declared):
    """One chance constraint. `scenario[s]` is the block that holds the rows of scenario `s`."""

    @property
    def risk(self) -> Any:
        """The allowed probability of violation, or the Var that stands for it. Can be assigned."""
        risk = self.declaration.risk
        with inputs.naming(lambda: self.name):
            return risk if inputs.is_variable(risk) else inputs.risk_value(risk)

    def reliability(self) -> float:
        """The probability of the scenarios that hold at the variables' current values.

        For a distribution it is the closed form, or without one an estimate from a fixed draw.
        """
        exact = exact_reliability(self)
        return float(reliabilities(*self._failures())[0]) if exact is None else exact

    def violated(self) -> list[Any]:
        """The labels of the scenarios that fail at the variables' current values."""
        _, failed = self._failures()
        return [self.declaration.labels[position] for position in failed.nonzero()[0].tolist()]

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
        """Print the number of scenarios, the risk, and the reliability at the current values."""
        _display([self], filename, ostream, prefix)

    def _failures(self) -> tuple[Scenarios, Array]:
        self.require_scenarios()
        reading = read_alone(self)
        scenarios = reading.problem.scenarios
        return scenarios, failed_scenarios(scenarios, reading.current_values())


@ModelComponentFactory.register("Constraints that hold with probability at least 1 - risk.")
class ChanceConstraint(Declaring, data_class=ChanceConstraintData):
    """Constraints that must hold together with probability at least `1 - risk`.

    Give one of `uncertain`, `rule`, `block_rule` and `model_rule`, one of `samples`, `scenarios`
    and `distribution`, and one of `risk` and `reliability`.

    Args:
        *indexes: Sets that index the component, for one chance constraint per index.
        uncertain: Mutable Params or fixed Vars that take each sample's values. The model's own
            constraints then hold in the scenarios, instead of at those components' own values.
        constraints: With `uncertain`, the Constraints or Blocks that must hold, or a rule that
            returns them. By default, all that contain something uncertain or a recourse variable.
        recourse: With `uncertain`, the Vars or Blocks of which each scenario has its own copy.
        first_stage: Instead of `recourse`, the Vars or Blocks that are decided before the scenario
            is known. All other unfixed variables are recourse.
        rule: `rule(model, *index, s)` returns a relation, or a list, generator or dict of them.
        block_rule: `block_rule(block, *index, s)` fills the block of one of `scenarios` with
            constraints and, for recourse, with variables of its own.
        model_rule: `model_rule(*index, s)` returns a whole model for one of `scenarios`, whose
            constraints are that scenario's rows. Its variables with the names of `first_stage` are
            this model's, and its others are recourse. Its objective is ignored.
        samples: An array, DataFrame or dict of columns with a scenario in each row. A rule is
            then called once, with a symbolic row in place of the label.
        scenarios: A Pyomo set or a finite iterable of labels.
        distribution: A SciPy distribution, `Moments(mean, covariance)`, a dict of them by name, or
            `draw(rng, count)`.
        risk: The allowed probability of violation, in [0, 1): a number, a Param, a Var, or for an
            indexed component a mapping or a rule.
        reliability: 1 minus the risk.
        confidence: The probability, such as 0.99, with which the solution must meet the risk on the
            true distribution, and not only on the samples.
        probabilities: A sequence, mapping or Param that sums to 1. Equal by default.
        name: As for any Pyomo component.
        doc: As for any Pyomo component.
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
        uncertain: Any = None,
        constraints: Any = None,
        recourse: Any = None,
        reliability: Any = None,
        confidence: float | None = None,
        distribution: Any = None,
        first_stage: Any = None,
        model_rule: Any = None,
        name: str | None = None,
        doc: str | None = None,
    ) -> None:
        named = {} if name is None else {"name": name}
        super().__init__(*indexes, rule=construction.build, doc=doc, **named)
        # As an attribute of its own, a Set or Param would become a component of this block.
        self.keywords = Keywords(
            rule=None if rule is None else Rule(rule),
            block_rule=None if block_rule is None else Rule(block_rule),
            model_rule=None if model_rule is None else Rule(model_rule),
            uncertain=_lasting(uncertain),
            constraints=Rule(constraints) if _is_rule(constraints) else _lasting(constraints),
            recourse=_lasting(recourse),
            first_stage=_lasting(first_stage),
            scenarios=_lasting(scenarios),
            samples=_lasting(samples),
            distribution=None if distribution is None else Distribution(distribution),
            probabilities=_lasting(probabilities),
            risk=risk,
            reliability=reliability,
            confidence=confidence,
        )
        self.warned = set()
        self.watched: list[Watched] = []
        self.built: dict[Any, None] = {}
        self._side_effects: SideEffects | None = None

    def construct(self, data: Any = None) -> None:
        if self.is_constructed():
            return
        self._side_effects = SideEffects()
        try:
            with inputs.naming(lambda: self.name):
                construction.prepare(self.keywords)
            with watching(self):
                super().construct(data)
            with inputs.naming(lambda: self.name):
                self._side_effects.check()
            warn_of_declaration(self)
        except BaseException:
            # Pyomo would leave the half-built component on the model.
            parent = self.parent_block()
            if parent is not None:
                parent.del_component(self)
            raise
        finally:
            self._side_effects = None
        self.built = dict.fromkeys(self)

    def after_rule(self, relations: Callable[[], Iterable[Any]]) -> None:
        """Look for side effects of the rule call that has just built these rows."""
        if self._side_effects is not None:
            self._side_effects.after_rule(relations)

    def follow_changes(self) -> None:
        changes.follow(self)

    def update_after_discretization(self) -> None:
        """Build the new indices. pyomo.dae calls this if a ContinuousSet indexes the component."""
        changes.add_indices(self)

    def display(
        self, filename: str | None = None, ostream: TextIO | None = None, prefix: str = ""
    ) -> None:
        """Print the number of scenarios, the risk and the reliability of each index."""
        _display(self.values(), filename, ostream, prefix)

    def _summary(self) -> list[tuple[str, Any]]:
        if not self.is_constructed() or not len(self):
            return []
        declarations = [data.declaration for data in self.values()]
        facts = {
            "Risk": [str(inputs.shown(d.risk)) for d in declarations],
            "Scenarios": [_count(d) for d in declarations],
        }
        if declarations[0].uncertain:
            facts |= _template_facts(list(self.values()))
        elif self.keywords.samples is not None:
            facts["Rows"] = [str(relation) for d in declarations for _, relation in d.traced]
        return [
            (name, " | ".join(values if len(set(values)) > 1 else values[:1]))
            for name, values in facts.items()
        ]


class ScalarChanceConstraint(ChanceConstraintData, ChanceConstraint, ScalarBlock):
    pass


class IndexedChanceConstraint(_Assignable, ChanceConstraint, IndexedBlock):
    @property
    def risk(self) -> dict[Any, Any]:
        """The risk of each index. Assign a number, a Param or a mapping to change them all."""
        return {index: data.risk for index, data in self.items()}


def _checked_risk(chance: Any, given: Any) -> Any:
    with inputs.naming(lambda: chance.name):
        return construction.risk_of(chance, given)


def _count(declaration: Any) -> str:
    """The number of scenarios, as it is printed. `Moments` has none."""
    distribution = declaration.distribution
    return str(len(declaration.labels) if distribution is None or distribution.can_draw else None)


def _is_rule(given: Any) -> bool:
    return callable(given) and not isinstance(given, PyomoObject | IndexedComponent_slice)


def _template_facts(chances: list[Any]) -> dict[str, list[str]]:
    """What `pprint()` says of `uncertain=`: the constraints, and where they hold."""
    survey = Survey.around(chances[0])
    try:
        templates = [survey.templates.get(id(c)) or survey.template(c) for c in chances]
    except ValueError as error:  # The model is not complete yet.
        return {"Constraints": [f"unknown ({error})"]}
    facts: dict[str, list[str]] = {"Uncertain": [], "Recourse": [], "Constraints": [], "Hold": []}
    for template in templates:
        bounds = [f"{side} bound of {variable.name}" for variable, side in template.bounds]
        rows = [*_names(template.model_rows), *bounds]
        for name, names in zip(facts, (_names(template.symbols), _names(template.recourse), rows)):
            facts[name].append(f"[{', '.join(names)}]")
        how = "as well as" if template.nominal else "instead of"
        facts["Hold"].append(f"in the scenarios, {how} at the nominal values")
    return facts


def _names(entries: list[Any]) -> list[str]:
    """The entries' names. A component whose entries are all there is named once."""
    groups: dict[int, list[Any]] = {}
    for entry in entries:
        groups.setdefault(id(entry.parent_component()), []).append(entry)
    names = []
    for group in groups.values():
        component = group[0].parent_component()
        names += [component.name] if len(group) == len(component) else [e.name for e in group]
    return names


def _lasting(given: Any) -> Any:
    """Turn an iterator or a view of a dict into a list, which can be read again and cloned."""
    if isinstance(given, IndexedComponent_slice):
        return given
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
            f"Scenarios={_count(declaration)}, Risk={inputs.shown(declaration.risk)},"
            f" Reliability={reliability}"
        )
        print(f"{prefix}{data.name} : {line}", file=ostream)
