"""Fill the block of a chance constraint from its keywords."""

from collections.abc import Iterable, Iterator
from numbers import Integral
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.component import Component
from pyomo.core.base.set import SetData

from pyomo_chance.component import rules
from pyomo_chance.component.model_table import Irregular, ModelTable
from pyomo_chance.component.views import View
from pyomo_chance.data import inputs
from pyomo_chance.data.distribution import Distribution
from pyomo_chance.data.matching import match_columns
from pyomo_chance.data.samples import Samples
from pyomo_chance.declaration import chosen
from pyomo_chance.declaration.active import awaits_discretisation, declared_in
from pyomo_chance.declaration.declaration import Declaration, Keywords, Scenario
from pyomo_chance.declaration.guard import Guard, Untransformed
from pyomo_chance.declaration.template import traced_template
from pyomo_chance.internals import first_entry, members, own_bounds, reveal_to_transformations

# With `distribution=`, a fixed draw stands in for the samples. This many give `reliability()` an
# error of about half a percent.
_REFERENCE_DRAWS = 10_000
# The most numbers in that draw. It stays with the model, so it should not take more than 16 MB.
_REFERENCE_NUMBERS = 2_000_000
# With recourse there are fewer draws, because each costs a solve.
_RECOURSE_DRAWS = 500
# No solver's seed gives this stream, so no answer is fitted to the fixed draw.
_REFERENCE_SEED = np.random.SeedSequence(0, spawn_key=(2**31,))


def prepare(keywords: Keywords) -> None:
    """Check which keywords are given, and copy or draw the samples that all indices share."""
    _check_combination(keywords)
    if keywords.distribution is not None:
        has_recourse = keywords.recourse is not None or keywords.first_stage is not None
        keywords.samples = _reference_draw(keywords.distribution, has_recourse)
    elif keywords.samples is not None and not isinstance(keywords.samples, Samples):
        keywords.samples = Samples(keywords.samples)


def _check_combination(keywords: Keywords) -> None:
    def given(*names: str) -> int:
        return sum(getattr(keywords, name) is not None for name in names)

    if given("scenarios", "samples", "distribution") != 1:
        raise ValueError("give either scenarios= or samples= or distribution=.")
    if given("rule", "block_rule", "uncertain", "model_rule") != 1:
        raise ValueError("give either rule= or block_rule= or uncertain= or model_rule=.")
    if not given("risk", "reliability"):
        raise ValueError("give risk=, the allowed probability of violation, or reliability=.")
    if given("risk", "reliability") == 2:
        raise ValueError("give risk= or reliability=, not both. One is 1 minus the other.")
    if given("block_rule") and not given("scenarios"):
        kind = "samples" if given("samples") else "distribution"
        raise ValueError(
            f"{kind}= takes a rule. For a block_rule, use scenarios=, or else declare recourse with"
            " uncertain= and recourse=."
        )
    if given("model_rule") and given("scenarios", "first_stage") != 2:
        raise ValueError(
            "model_rule= needs scenarios=, the labels to call it with, and first_stage=, the"
            " variables that all scenarios share."
        )
    if given("recourse", "first_stage") == 2:
        raise ValueError("give recourse= or first_stage=, not both. Each implies the other.")
    if given("first_stage") and not given("uncertain", "model_rule"):
        raise ValueError("first_stage= goes with uncertain= or model_rule=, and not with a rule.")
    if given("uncertain", "scenarios") == 2:
        raise ValueError("uncertain= takes its values from samples= or distribution=.")
    if given("constraints", "recourse") and not given("uncertain"):
        raise ValueError("constraints= and recourse= go with uncertain=, and not with a rule.")
    check_probabilities(keywords)


def check_probabilities(keywords: Keywords) -> None:
    if keywords.distribution is not None and keywords.probabilities is not None:
        raise ValueError("draws from distribution= are equally likely. Leave out probabilities=.")


def _reference_draw(distribution: Distribution, has_recourse: bool) -> Samples:
    rng = np.random.default_rng(_REFERENCE_SEED)
    width = max(len(Samples(distribution.fixed_draw(rng, 2)).table.columns), 1)
    count = min(
        _RECOURSE_DRAWS if has_recourse else _REFERENCE_DRAWS, max(_REFERENCE_NUMBERS // width, 2)
    )
    return Samples(distribution.fixed_draw(rng, count))


def build(chance: Any, *index: Any) -> None:
    """The Block rule of a ChanceConstraint."""
    keywords: Keywords = chance.parent_component().keywords
    with inputs.naming(lambda: chance.name):
        chance.declaration = _declare(keywords, chance)
        if keywords.first_stage is not None:
            chance.declaration.first_stage = chosen.items_of(keywords.first_stage)
            chosen.first_stage_variables(chance.declaration.first_stage, chance)
        if keywords.uncertain is not None:
            _choose(chance, keywords)
        elif keywords.samples is not None:
            _trace(chance)
    if keywords.model_rule is not None:
        read_models(chance)
    elif keywords.samples is None:
        _build_scenarios(chance)
    else:
        chance.scenario = View(pyo.Any)
    chance.guard = Guard(expr=Untransformed(chance) <= 0)


def _declare(keywords: Keywords, chance: Any) -> Declaration:
    samples = keywords.samples
    labels = scenario_labels(chance) if samples is None else samples.labels
    if not len(labels):
        raise ValueError("there are no scenarios.")
    risk = risk_of(chance, keywords.risk, keywords.reliability)
    confidence = confidence_of(chance.parent_component())
    declaration = Declaration(labels, risk, None, samples, keywords.distribution, confidence)
    set_probabilities(declaration, chance)
    return declaration


def set_probabilities(declaration: Declaration, chance: Any) -> None:
    """Check and set one index's probabilities. With samples, all indices share the first one's."""
    component = chance.parent_component()
    first = first_entry(component)
    if first is not chance and component.keywords.samples is not None:
        declaration.probabilities = first.declaration.probabilities
        declaration.check_certifiable(declaration.risk, np.ones(1))
        return
    labels = declaration.labels
    declaration.probabilities = inputs.probability_entries(component.keywords.probabilities, labels)
    values = inputs.probability_values(declaration.probabilities, labels)
    if values.min() < values.max() and _is_order_arbitrary(chance, labels):
        raise ValueError(
            "the set in scenarios= has no order, so probabilities= needs labels. Pass a dict or an"
            " indexed Param."
        )
    declaration.check_certifiable(declaration.risk, values)


def _is_order_arbitrary(chance: Any, labels: Iterable[Any]) -> bool:
    """Whether unlabelled probabilities meet an unordered set. Integers count as sorted."""
    given = inputs.xarray_as_pandas(chance.parent_component().keywords.probabilities)
    if inputs.is_by_label(given) or not inputs.is_unordered(scenario_set(chance)):
        return False
    return not all(isinstance(label, Integral) for label in labels)


def risk_of(chance: Any, risk: Any, reliability: Any = None) -> Any:
    """The checked risk of one index, from either keyword."""
    block, index = chance.parent_block(), rules.index_arguments(chance)
    if reliability is None:
        risk = inputs.risk_for(risk, block, index)
    else:
        risk = inputs.complement(inputs.risk_for(reliability, block, index, "reliability"))
    number = inputs.known_risk(risk) or 0.0
    if number > 0.5:
        right = f"risk={1 - number:g}" if reliability is None else f"reliability={number:g}"
        chance.parent_component().warn_once(
            "risk",
            f"a risk of {number:g} lets most scenarios fail. For a reliability of {number:g}, use"
            f" {right}.",
        )
    return risk


def confidence_of(component: Any) -> float | None:
    """The checked value of `confidence=`."""
    confidence = inputs.checked_confidence(component.keywords.confidence)
    if confidence is not None and confidence < 0.5:
        component.warn_once(
            "confidence",
            f"with a confidence of {confidence:g}, a certificate is more likely wrong than right."
            f" For a significance level, use confidence={1 - confidence:g}.",
        )
    return confidence


def scenario_set(chance: Any) -> Any:
    scenarios = chance.parent_component().keywords.scenarios
    if isinstance(scenarios, Component) and scenarios.is_indexed():
        return scenarios[rules.index_arguments(chance)]
    return scenarios


def scenario_labels(chance: Any) -> list[Any]:
    scenarios = scenario_set(chance)
    finite = scenarios.isfinite() if hasattr(scenarios, "isfinite") else True
    if not isinstance(scenarios, Iterable) or isinstance(scenarios, str) or not finite:
        raise ValueError(f"scenarios= must be a finite set or list of labels, not {scenarios!s}.")
    return inputs.checked_labels(scenarios)


def read_models(chance: Any) -> None:
    """Store the models of a `model_rule` as a table if they fit one, and otherwise as blocks."""
    declaration, table, label = chance.declaration, ModelTable(), None
    declaration.template = declaration.samples = declaration.solution = None
    try:
        with inputs.naming(lambda: f"{chance.name}, scenario {label}"):
            for label in declaration.labels:
                table.add(rules.scenario_model(chance, label))
        declaration.template, declaration.samples = table.finish(declaration.labels)
    except Irregular:
        pass
    if declaration.template is None:
        _build_scenarios(chance)
    else:
        chance.scenario = View(pyo.Any)


def _build_scenarios(chance: Any) -> None:
    scenarios, labels = scenario_set(chance), chance.declaration.labels
    reveal_to_transformations(chance, Scenario)
    if isinstance(scenarios, SetData) and awaits_discretisation(scenarios):
        # Indexed by the set itself, so that pyomo.dae builds the blocks of the points that it adds.
        chance.scenario = Scenario(
            *scenarios.subsets(expand_all_set_operators=False), rule=_fill_point
        )
        return
    chance.scenario = Scenario(pyo.Set(initialize=labels, dimen=None))
    with PauseGC():
        for label in labels:
            fill_watched(chance.scenario[label], label)


def _fill_point(scenario: Any, *index: Any) -> None:
    fill_watched(scenario, scenario.index())


def fill_watched(scenario: Any, label: Any) -> None:
    """Build one scenario's block, and look for side effects of its rule."""
    chance = scenario.parent_block()
    with inputs.naming(lambda: f"{chance.name}, scenario {label}"):
        rules.fill(scenario, label)
        chance.parent_component().after_rule(lambda: expressions_in(scenario))


def expressions_in(scenario: Any) -> Iterator[Any]:
    """The relations and bounds that a scenario's block declares, active or not."""
    for component in declared_in(scenario):
        if component.ctype is pyo.Constraint:
            yield from (row.expr for row in members(component))
        elif isinstance(component, pyo.Var):
            yield from (bound for entry in members(component) for bound in own_bounds(entry))


def _trace(chance: Any) -> None:
    """Call the rule once on the symbolic row, and check the columns that it uses."""
    declaration = chance.declaration
    declaration.traced = rules.traced_rows(chance)
    with rules.explaining(symbolic=True):
        chance.parent_component().after_rule(lambda: (row for _, row in declaration.traced))
    traced_template(declaration.traced).numbers(chance, declaration.samples)


def _choose(chance: Any, keywords: Keywords) -> None:
    """Record and check what `uncertain=` and its keywords name. Rows are found at each solve."""
    declaration = chance.declaration
    declaration.uncertain = chosen.items_of(keywords.uncertain)
    declaration.recourse = chosen.items_of(keywords.recourse)
    declaration.constraints = rules.named_constraints(chance)
    chosen.variables_in(declaration.recourse, chance)
    chosen.chosen_constraints(declaration.constraints or [], chance)
    if len(chance.parent_component()) == 1:  # All indices have the same columns.
        matched_columns(chance)


def matched_columns(chance: Any) -> Iterable[int]:
    """The columns that `uncertain=` takes. Empty until an index of time is discretised."""
    items = chosen.uncertain_items(chance.declaration.uncertain, chance)
    if any(item.is_indexed() and awaits_discretisation(item.index_set()) for item in items):
        return ()
    return match_columns(items, chance.declaration.samples.table, chance.parent_block()).values()
