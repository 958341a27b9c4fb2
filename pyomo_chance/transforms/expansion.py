"""A chance constraint as plain lists, for the reformulations that reuse the user's expressions."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pyomo.core as pyo
from pyomo.core.expr import sizeof_expression

from pyomo_chance.component.views import SampleWriter
from pyomo_chance.data import inputs
from pyomo_chance.declaration.active import scenario_components
from pyomo_chance.declaration.relations import ordered_sides
from pyomo_chance.declaration.template import Survey
from pyomo_chance.problem.presolve import constant_failures
from pyomo_chance.problem.scenarios import Chance
from pyomo_chance.reader.limits import refuse_expansion
from pyomo_chance.reader.reader import read_alone
from pyomo_chance.transforms.base import ChanceTransformation, Indicators


@dataclass(frozen=True)
class Expansion:
    """The relations and the weight of each scenario, by its position.

    A scenario is `doomed` if it has a false row without variables, and so fails at every point.
    """

    relations: list[list[Any]]
    weights: list[float]
    doomed: list[bool]
    chance: Chance

    def rows(self) -> Iterator[tuple[int, Any]]:
        """The position and the expression of each row, which must be at most zero."""
        for position, relations in enumerate(self.relations):
            for relation in [] if self.doomed[position] else relations:
                for left, right in ordered_sides(relation):
                    row = left - right
                    if (
                        pyo.is_potentially_variable(row)
                        and not _is_infinite(left)
                        and not _is_infinite(right)
                    ):
                        yield position, row

    def add_indicators(self, block: Any) -> None:
        """Add the indicators `holds` in [0, 1], whose weighted sum must reach the reliability."""
        block.holds = pyo.Var(
            range(len(self.weights)),
            bounds=lambda _, s: (0, 0 if self.doomed[s] else 1),
            initialize=0,
        )
        held = pyo.quicksum(weight * block.holds[s] for s, weight in enumerate(self.weights))
        block.reliability = pyo.Constraint(
            expr=held >= math.fsum(self.weights) - self.chance.budget
        )

    def add_violations(self, block: Any) -> None:
        """Add a variable `violation` for each scenario: at least 0, and at least each row."""
        block.violation = pyo.Var(range(len(self.weights)), bounds=(0, None), initialize=0)
        for position, row in self.rows():
            block.rows.add(row <= block.violation[position])


class Expanding(ChanceTransformation):
    """A transformation that writes each chance constraint into `part[name]` with `fill`."""

    def fill(self, part: Any, expansion: Expansion, **keywords: Any) -> None:
        raise NotImplementedError

    def reformulate(
        self, block: Any, survey: Survey, chances: list[Any], **keywords: Any
    ) -> Indicators:
        _refuse_too_many_rows(chances, survey, f"chance.{self.kind}")
        block.part = pyo.Block([chance.name for chance in chances])
        indicators: Indicators = []
        for chance in chances:
            expansion = _expand(chance, survey, f"chance.{self.kind}")
            part = block.part[chance.name]
            part.rows = pyo.ConstraintList()
            self.fill(part, expansion, **keywords)
            holds = part.component("holds")
            indicators.append(
                None if holds is None else dict(zip(chance.declaration.labels, holds.values()))
            )
        return indicators


def _is_infinite(side: Any) -> bool:
    return not pyo.is_potentially_variable(side) and math.isinf(pyo.value(side))


def _refuse_too_many_rows(chances: list[Any], survey: Survey, user: str) -> None:
    """Raise, before anything is written, if all samples together give too large a model."""
    sampled = [(c, survey.templates[id(c)]) for c in chances if id(c) in survey.templates]
    rows = sum(len(c.declaration.labels) * len(template.rows) for c, template in sampled)
    coefficients = sum(
        len(c.declaration.labels) * sum(_size(relation) for _, relation in template.rows)
        for c, template in sampled
    )
    names = dict.fromkeys(chance.parent_component().name for chance, _ in sampled)
    refuse_expansion(", ".join(names), user, rows, coefficients)


def _expand(chance: Any, survey: Survey, user: str) -> Expansion:
    declaration, template = chance.declaration, survey.templates.get(id(chance))
    count = len(declaration.labels)
    with inputs.naming(lambda: chance.name):
        if inputs.is_variable(declaration.risk) and not declaration.risk.fixed:
            raise ValueError(
                f"its risk is a variable, which {user} does not take. Use chance.bigm."
            )
        risk = inputs.risk_value(declaration.risk)
    scenarios = read_alone(chance, survey=survey).problem.scenarios
    if template is not None:
        _refuse_sos(template.sos, user)
        writer = SampleWriter(chance, template, survey)
        keyed = (writer.rows(position, writer.copies(position)) for position in range(count))
        relations = [[relation for _, relation in rows] for rows in keyed]
    else:
        blocks = [scenario_components(chance.scenario[label]) for label in declaration.labels]
        _refuse_sos([sos for inside in blocks for sos in inside.sos], user)
        relations = [[row.expr for row in inside.constraints] for inside in blocks]
    doomed = constant_failures(scenarios).tolist()
    return Expansion(
        relations, scenarios.weights.tolist(), doomed, Chance.of(0, scenarios.weights, risk)
    )


def _refuse_sos(sets: list[Any], user: str) -> None:
    if sets:
        raise ValueError(
            f"{sets[0].name} is a special ordered set that must hold in scenarios, which {user}"
            " does not take. Use chance.bigm."
        )


def _size(relation: Any) -> int:
    """Estimate the coefficients at three nodes each, without the shared named Expressions."""
    named = [side for side in relation.args if getattr(side, "is_named_expression_type", bool)()]
    return (sizeof_expression(relation) - sum(map(sizeof_expression, named))) // 3 + 1


def forbid(part: Any) -> None:
    """Make the model infeasible in a way that every writer accepts."""
    part.never = pyo.Var(bounds=(0, 0))
    part.rows.add(part.never >= 1)
