"""Fill the block of a chance constraint from its keywords."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.errors import PyomoException
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.component import Component, ComponentBase
from pyomo.core.expr import replace_expressions

from pyomo_chance.modeling import inputs
from pyomo_chance.modeling.data.distribution import Distribution
from pyomo_chance.modeling.data.samples import Samples, SampleValue
from pyomo_chance.modeling.declaration import Declaration, Keywords
from pyomo_chance.modeling.guard import Guard, Scenario, Untransformed
from pyomo_chance.modeling.relations import relations

# A distribution's fixed draw lets `reliability()` tell about half a percent, in at most 16 MB.
_REFERENCE_DRAWS, _REFERENCE_NUMBERS = 10_000, 2_000_000
# No solver's seed gives this stream, so no answer is fitted to the fixed draw.
_REFERENCE_SEED = np.random.SeedSequence(0, spawn_key=(2**31,))


def build(block: Any, *index: Any) -> None:
    keywords: Keywords = block.parent_component().keywords
    index = index if block.parent_component().is_indexed() else ()
    with inputs.naming(lambda: block.name):
        block.declaration = declaration = _declare(keywords, block, index)
    if declaration.samples is not None:
        _trace(block, keywords, index)
        block.scenario = Scenario(pyo.Any, rule=_show_sample)
    else:
        block.scenario = Scenario(pyo.Set(initialize=declaration.labels, dimen=None))
        with PauseGC():
            for label in declaration.labels:
                _fill(block, label, keywords, index)
    block.guard = Guard(expr=Untransformed(block) <= 0)


def _declare(keywords: Keywords, block: Any, index: tuple[Any, ...]) -> Declaration:
    _check_combination(keywords)
    samples = _samples(keywords)
    labels = _labels(keywords.scenarios, index) if samples is None else samples.labels
    if not len(labels):
        raise ValueError("there are no scenarios.")
    if keywords.reliability is None:
        risk = inputs.risk_for(keywords.risk, block.parent_block(), index)
    else:
        risk = inputs.complement(
            inputs.risk_for(keywords.reliability, block.parent_block(), index, "reliability")
        )
    inputs.check_risk(risk, block.name)
    probabilities = inputs.probability_entries(keywords.probabilities, labels)
    values = inputs.probability_values(probabilities, labels)
    confidence = inputs.checked_confidence(keywords.confidence)
    declaration = Declaration(
        labels, risk, probabilities, samples, keywords.distribution, confidence
    )
    declaration.check_certifiable(risk, values)
    return declaration


def _check_combination(keywords: Keywords) -> None:
    def given(*names: str) -> int:
        return sum(getattr(keywords, name) is not None for name in names)

    if given("scenarios", "samples", "distribution") != 1:
        raise ValueError("give either scenarios= or samples= or distribution=.")
    if given("rule", "block_rule") != 1:
        raise ValueError("give either rule= or block_rule=.")
    if not given("risk", "reliability"):
        raise ValueError("give risk=, the allowed probability of violation, or reliability=.")
    if given("risk", "reliability") == 2:
        raise ValueError("give risk= or reliability=, not both. One is 1 minus the other.")
    if given("block_rule") and not given("scenarios"):
        kind = "samples" if given("samples") else "distribution"
        raise ValueError(f"{kind}= takes a rule. For a block_rule, use scenarios=.")
    if given("distribution", "probabilities") == 2:
        raise ValueError("draws from distribution= are equally likely. Leave out probabilities=.")


def _samples(keywords: Keywords) -> Samples | None:
    """The table, or a fixed draw from the distribution. All indices share it."""
    if keywords.distribution is not None:
        if not isinstance(keywords.distribution, Distribution):
            keywords.distribution = Distribution(keywords.distribution)
        if keywords.table is None:
            keywords.table = _reference_draw(keywords.distribution)
    elif keywords.samples is not None and keywords.table is None:
        keywords.samples = keywords.table = Samples(keywords.samples)
    return keywords.table


def _reference_draw(distribution: Distribution) -> Samples:
    rng = np.random.default_rng(_REFERENCE_SEED)
    width = max(len(Samples(distribution.draw(rng, 2)).table.columns), 1)
    count = min(_REFERENCE_DRAWS, max(_REFERENCE_NUMBERS // width, 2))
    return Samples(distribution.draw(rng, count))


def _labels(scenarios: Any, index: tuple[Any, ...]) -> list[Any]:
    if isinstance(scenarios, Component) and scenarios.is_indexed():
        scenarios = scenarios[index]
    finite = scenarios.isfinite() if hasattr(scenarios, "isfinite") else True
    if not isinstance(scenarios, Iterable) or isinstance(scenarios, str) or not finite:
        raise ValueError(f"scenarios= must be a finite set or list of labels, not {scenarios!s}.")
    return inputs.checked_labels(scenarios)


def _fill(block: Any, label: Any, keywords: Keywords, index: tuple[Any, ...]) -> None:
    scenario, arguments = block.scenario[label], (*index, *inputs.spread(label))
    with inputs.naming(lambda: f"{block.name}, scenario {label}"):
        if keywords.rule is not None:
            _add_rows(scenario, relations(keywords.rule(block.parent_block(), *arguments)))
            return
        assert keywords.block_rule is not None
        returned = keywords.block_rule(scenario, *arguments)
        if isinstance(returned, pyo.Block) and returned.parent_block() is None:
            scenario.transfer_attributes_from(returned)
        elif returned is not None and returned is not pyo.Block.Skip:
            attached = isinstance(returned, ComponentBase) and returned.parent_block() is not None
            if not attached:
                raise ValueError(
                    "a block_rule must add constraints to its block, but it returned something. To"
                    " return relations, use rule=."
                )


def _add_rows(scenario: Any, keyed: list[tuple[Any, Any]]) -> None:
    scenario.rows = rows = pyo.Constraint(pyo.Any)
    for key, relation in keyed:
        rows[key] = relation


def _trace(block: Any, keywords: Keywords, index: tuple[Any, ...]) -> None:
    samples = block.declaration.samples
    assert keywords.rule is not None
    with inputs.naming(lambda: block.name):
        try:
            traced = relations(keywords.rule(block.parent_block(), *index, samples.symbolic_row()))
        except (PyomoException, TypeError) as error:
            raise ValueError(
                "with samples= the rule is called once, on a symbolic row, so it cannot branch on "
                "a sample or turn it into a number. Use Pyomo's functions, such as pyo.exp, or "
                f"use scenarios=, which calls the rule for each scenario. The rule raised: {error}"
            ) from error
        for symbol in _symbols(traced):
            samples.column(symbol)
    block.declaration.traced = traced


def _symbols(traced: list[tuple[Any, Any]]) -> Iterator[SampleValue]:
    pending, seen = [relation for _, relation in traced], set()
    while pending:
        node = pending.pop()
        if id(node) not in seen:
            seen.add(id(node))
            if isinstance(node, SampleValue):
                yield node
            elif hasattr(node, "is_expression_type") and node.is_expression_type():
                pending.extend(node.args)


def sample_rows(
    declaration: Declaration, positions: Iterable[int]
) -> Iterator[list[tuple[Any, Any]]]:
    """The traced relations with the numbers of each of the given samples filled in."""
    assert declaration.samples is not None
    columns = {
        id(symbol): declaration.samples.column(symbol) for symbol in _symbols(declaration.traced)
    }
    for position in positions:
        numbers = {key: float(column[position]) for key, column in columns.items()}
        yield relations(
            {
                key: replace_expressions(relation, numbers, remove_named_expressions=False)
                for key, relation in declaration.traced
            }
        )


def _show_sample(scenario: Any, *label: Any) -> None:
    """Build `cc.scenario[s]` for a sample, when it is first asked for."""
    declaration, wanted = scenario.parent_block().declaration, scenario.index()
    labels = declaration.labels
    try:
        position = labels.get_loc(wanted) if hasattr(labels, "get_loc") else labels.index(wanted)
        position = position.__index__()
    except (KeyError, ValueError, AttributeError):
        del scenario.parent_component()[wanted]
        raise KeyError(f"exactly one sample must have the label {wanted!r}") from None
    _add_rows(scenario, next(sample_rows(declaration, [position])))
    declaration.shown.append((scenario, [row.expr for row in scenario.rows.values()]))
