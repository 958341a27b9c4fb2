"""A model's chance constraints, sorted by how the risk of each is met."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.data.samples import Samples
from pyomo_chance.declaration.template import Survey
from pyomo_chance.guarantee.closed_forms import Form
from pyomo_chance.guarantee.sources import Target
from pyomo_chance.guarantee.subsets import rows_alone, scenarios_of, with_scenarios
from pyomo_chance.problem.problem import Problem
from pyomo_chance.reader.known_laws import given_risk, known_rows
from pyomo_chance.reader.reader import Reading, read

# Below this risk, a test on draws gives away more than even shares of the risk do.
_LEAST_SAMPLED_RISK = 1e-3


@dataclass(frozen=True, eq=False)
class Task:
    """A model to certify. Constraints that are neither `exact` nor `tested` are plain sampled ones.

    Attributes:
        reading: The model as it was declared, with all of its samples.
        risks: Risks that stand in for the declared ones, by the constraint's position.
        exact: The closed forms, by the constraint's position.
        tested: The constraints that need an order statistic or a held-out test.
    """

    reading: Reading
    risks: Mapping[int, float]
    exact: dict[int, Form]
    tested: list[Target]

    @staticmethod
    def of(reading: Reading, risks: Mapping[int, float], check: Callable[[], None]) -> "Task":
        forms, targets, survey = {}, [], Survey(reading.model)
        place = {id(variable): column for column, variable in enumerate(reading.variables)}
        for number, chance in enumerate(reading.chances):
            if not chance.declaration.is_out_of_sample:
                continue
            check()
            risk = risks[number] if number in risks else given_risk(chance)
            targets.append(Target(chance, number, risk))
            rows = known_rows(chance, survey)
            if rows is not None and rows.has_form_at(risk):
                forms[number] = Form(rows.over(reading.variables, place), risk, chance.name)
            elif not _can_sample(chance):
                raise ValueError(
                    f"{chance.name}: no plan has a risk of 0 for every distribution with given"
                    " moments. Give a positive risk."
                )
        has_tests, has_samples = len(forms) < len(targets), len(targets) < len(reading.chances)
        has_integers = reading.problem.program.has_integers
        forms = {
            number: form
            for number, form in forms.items()
            if not _can_sample(reading.chances[number])
            or not _is_better_sampled(form, has_tests, has_samples, has_integers)
        }
        tested = [target for target in targets if target.number not in forms]
        return Task(_at_risks(reading, risks), risks, forms, tested)

    def sampled(self) -> "Task | None":
        """The task with its conservative forms tested on draws instead, which may be cheaper.

        None if it has none, or if it has tests already: the better of two tested plans would be
        wrong up to twice as often.
        """
        chances = self.reading.chances
        tested = [
            Target(chances[number], number, form.risk)
            for number, form in self.exact.items()
            if form.is_conservative and _can_sample(chances[number])
        ]
        if self.tested or not tested:
            return None
        moved = {target.number for target in tested}
        exact = {number: form for number, form in self.exact.items() if number not in moved}
        return replace(self, exact=exact, tested=tested)

    @property
    def forms(self) -> list[Form]:
        return list(self.exact.values())

    @property
    def plain(self) -> list[int]:
        """The positions of the constraints whose risk is meant for their own scenarios."""
        chances = self.reading.chances
        return [
            number
            for number, chance in enumerate(chances)
            if not chance.declaration.is_out_of_sample
        ]

    def read(self, samples: Mapping[int, Samples | None], check: Callable[[], None]) -> Reading:
        """The model with other samples for the constraints at some positions."""
        chances = self.reading.chances
        given = {id(chances[n]): table for n, table in samples.items() if table is not None}
        if not given:
            return self.reading
        for number in self.exact:  # Their rows are not used, but their variables need columns.
            given[id(chances[number])] = chances[number].declaration.samples.take(np.arange(2))
        return _at_risks(read(self.reading.model, check, given, self.reading.split), self.risks)

    def without_exact(self, reading: Reading, problem: Problem, kept: Array | bool) -> Reading:
        """A reading of `problem` with the scenarios of the mask, and none of the exact forms'."""
        chances = [cc for number, cc in enumerate(reading.chances) if number not in self.exact]
        part = with_scenarios(problem, kept & ~scenarios_of(problem, list(self.exact)))
        return replace(reading, problem=part, chances=chances)

    def recourse(self, reading: Reading) -> Array:
        """The mask of the columns that each scenario of a tested constraint chooses for itself."""
        problem = reading.problem
        is_declared = ~np.asarray(reading.with_only_declared_recourse().public)
        found = is_declared & (np.arange(len(is_declared)) >= len(reading.variables))
        found &= ~self.plain_recourse(problem)
        for target in self.tested:
            if target.chance.declaration.samples is None:
                found |= _recourse_of_labels(reading, target, is_declared)
        return found

    def plain_recourse(self, problem: Problem) -> Array:
        return (problem.owner >= 0) & scenarios_of(problem, self.plain)[problem.owner]


def _can_sample(chance: Any) -> bool:
    distribution = chance.declaration.distribution
    return distribution is None or distribution.can_draw


def _is_better_sampled(form: Form, has_tests: bool, has_samples: bool, has_integers: bool) -> bool:
    """Whether to test a joint form on draws, given what else the model has."""
    if not form.shares_risk or form.risk < _LEAST_SAMPLED_RISK:
        return False
    # The shares of cones take many solves, each of which would be a long search here.
    if form.rows.cones and (has_tests or has_integers):
        return True
    # Beside other scenarios, no binaries are added for the steps of a discrete law.
    if (has_tests or has_samples) and any(law.step for law in form.rows.laws):
        return True
    return has_tests and form.is_conservative


def _recourse_of_labels(reading: Reading, target: Target, is_declared: Array) -> Array:
    """The mask of the recourse of a constraint with `scenarios=`: the variables of one scenario.

    If most scenarios have such variables, they count even where no scenario's block declares them.
    """
    problem = reading.problem
    owner = replace(rows_alone(problem), public=None).owner
    own = (owner >= 0) & scenarios_of(problem, [target.number])[owner]
    if 2 * len(np.unique(owner[own])) <= len(problem.scenarios.chances[target.number]):
        own &= is_declared
    shared = own & (problem.owner < 0)
    if shared.any():
        raise ValueError(
            f"{target.chance.name}: {reading.name(int(shared.argmax()))} belongs to one scenario,"
            " but the objective or a deterministic constraint uses it, so no scenario can be held"
            " out. Leave out confidence=, or use that variable in its scenario only."
        )
    return own


def _at_risks(reading: Reading, risks: Mapping[int, float]) -> Reading:
    problem = reading.problem
    for number, risk in risks.items():
        problem = problem.at_risk(number, risk)
    return replace(reading, problem=problem)
