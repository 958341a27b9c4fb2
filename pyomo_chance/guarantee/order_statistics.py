"""Certify a row by enforcing one sample: an order statistic that bounds its true quantile.

This needs scenarios that are ranked by one number, their severity, so that at any plan a scenario
holds if a more severe one does. The row's form must show that, whatever the samples are.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from pyomo_chance.algebra.arrays import Array, zeros
from pyomo_chance.core.outcome import Ending, Outcome
from pyomo_chance.data.samples import Samples
from pyomo_chance.declaration.template import Survey
from pyomo_chance.guarantee.certificate import ORDER_STATISTIC, Certificate
from pyomo_chance.guarantee.sources import Target
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.recount import Recount
from pyomo_chance.reader.affine_rows import affine_rows
from pyomo_chance.reader.reader import Reading


@dataclass(frozen=True, eq=False)
class OrderStatistic:
    """The samples at the positions `rows` were ranked, and the one at `rows[chosen]` must hold."""

    target: Target
    rows: Array
    chosen: int

    @staticmethod
    def of(target: Target, severity: Array, rows: Array) -> "OrderStatistic":
        """Choose the sample with as many more severe ones as a binomial test lets fail."""
        ranked = np.argsort(-severity[rows], kind="stable")
        return OrderStatistic(target, rows, int(ranked[target.allowed_failures(len(rows))]))

    def samples(self) -> Samples:
        return self.target.chance.declaration.samples.take(self.rows)

    def certificate(self, declared: Problem, best: Recount) -> Certificate:
        failed = best.failed[declared.scenarios.chances[self.target.number].span][self.rows]
        target, count = self.target, int(failed.sum())
        return Certificate(1 - target.risk, target.confidence, len(failed), count, ORDER_STATISTIC)


class Ranking:
    """Finds the chance constraints of a reading whose samples are ranked by their severity."""

    def __init__(self, reading: Reading, survey: Survey) -> None:
        self._problem, self._survey = reading.problem, survey
        self._columns = {id(variable): k for k, variable in enumerate(reading.variables)}

    def severity(self, target: Target) -> Array | None:
        """Each sample's severity; None if the constraint has no such form.

        With `scenarios=` there is no form to see, only the numbers that the rule put in. The
        table of a `model_rule` has a form, but its numbers decided that.
        """
        scenarios = self._problem.scenarios
        chance = scenarios.chances[target.number]
        rows = slice(scenarios.starts[chance.first], scenarios.starts[chance.last])
        body = scenarios.body[rows]
        has_form = target.chance.parent_component().keywords.scenarios is None
        if not has_form or not 1 < len(chance) == len(body):
            return None
        # Samples share a body only if none of their entries stands in a coefficient.
        return -scenarios.limit[rows] if body[0] == body[1] else self._of_one_factor(target)

    def _of_one_factor(self, target: Target) -> Array | None:
        """The severity of a row that is affine in one entry, if the bounds fix its slope's sign."""
        chance, template = target.chance, self._survey.template(target.chance)
        if len(template.symbols) != 1 or template.recourse:
            return None
        row = affine_rows(chance, self._survey)
        if row is None or len(row.limit) != 1 or len(row.positions) != 1:
            return None
        slopes = row.slopes.get(0, zeros(1, len(row.variables)))
        columns = [self._columns.get(id(row.variables[k])) for k in slopes.indices]
        if None in columns:
            return None
        variables = self._problem.variables.take(np.array(columns, dtype=int))
        ends = slopes.data * np.array([variables.lower, variables.upper])
        least, most = (row.constants[0, 0] + end.sum() for end in np.sort(ends, axis=0))
        if least < 0 < most:
            return None
        entry = chance.declaration.samples.column(int(row.positions[0]), chance.name)
        return entry if least >= 0 else -entry


def kept(ordered: list[OrderStatistic], problem: Problem) -> Array:
    """The mask of the scenarios that stay in a problem which has just the ranked samples.

    A constraint keeps one scenario, and no risk below 1 lets that fail.
    """
    mask = np.ones(len(problem.scenarios), dtype=bool)
    for statistic in ordered:
        chance = problem.scenarios.chances[statistic.target.number]
        mask[chance.span] = np.arange(len(chance)) == statistic.chosen
    return mask


def without_proofs(outcome: Outcome) -> Outcome:
    """The outcome without its bound or proof, which hold only for the enforced samples."""
    outcome = replace(outcome, bound=-math.inf)
    if outcome.ending in (Ending.OPTIMAL, Ending.LOCAL):
        return replace(outcome, ending=Ending.FEASIBLE)
    if outcome.ending not in (Ending.INFEASIBLE, Ending.UNBOUNDED):
        return outcome
    note = f"With the order statistics enforced, the problem is {outcome.ending.name.lower()}."
    if outcome.ending is Ending.INFEASIBLE:
        note += " Allow more risk, or add samples."
    return replace(outcome, ending=Ending.NOT_FOUND, notes=[note])
