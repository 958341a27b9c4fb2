"""Split tables at random into training rows and held-out rows.

A split that a seed alone decides holds out the same positions of every table, and those are no
random sample of a sorted one. So each row draws a random number, its lot, from a generator that is
seeded by the table's contents as well. The rows draw in the order of their values.
"""

import hashlib
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_chance.algebra.arrays import Array, per_segment
from pyomo_chance.guarantee.sources import Purpose, Target, stream
from pyomo_chance.guarantee.subsets import recourse_places
from pyomo_chance.problem.problem import Problem

# The share of a table that is held out. The errors of training and test fall alike with their rows.
_HELD_SHARE = 0.5
# However small a table is, it must train on this share of the rows that its test needs.
_LEAST_TRAINING = 0.25


@dataclass(frozen=True, eq=False)
class Lots:
    """A random number for each row, by the constraint's position. The low ones are held out."""

    drawn: dict[int, Array]
    threshold: float

    def held(self, target: Target) -> Array:
        """The mask of the held-out rows."""
        return self.drawn[target.number] <= self.threshold

    def training(self, target: Target) -> Array:
        """The positions of the other rows, in an order that does not depend on the table's."""
        lots = self.drawn[target.number]
        return np.argsort(lots, kind="stable")[(lots <= self.threshold).sum() :]


def split(tested: list[Target], others: list[Target], problem: Problem, seed: int) -> Lots:
    """Hold out enough rows for each of `tested`. A row that tables share is held out in all."""
    if not tested:
        return Lots({}, 0.0)
    counts = [_held_count(target) for target in tested]
    drawn = _drawn([*tested, *others], problem, seed)
    threshold = max(np.sort(drawn[t.number])[count - 1] for t, count in zip(tested, counts))
    lots = Lots(drawn, threshold)
    for target in tested:
        if lots.held(target).all():
            raise ValueError(
                f"{target.chance.name}: all of its samples would be held out, which leaves none to"
                " train on. Give it more samples, each with a label of its own."
            )
    return lots


def fewest_samples(target: Target) -> int:
    least = target.fewest_trials()
    return least + math.ceil(_LEAST_TRAINING * least)


def has_enough(target: Target) -> bool:
    return len(target.chance.declaration.labels) >= fewest_samples(target)


def scenario_table(problem: Problem, number: int) -> Array:
    """Numbers that stand in for the table of a constraint with `scenarios=`, a row per scenario.

    They are each row's limit and its value at an arbitrary point, or the totals of those where the
    scenarios differ in their rows, and sums of the bounds of the recourse. Wherever a rule puts its
    data they must show here, or a sorted list of scenarios would be split at fixed positions.
    """
    scenarios, variables = problem.scenarios, problem.variables
    chance = scenarios.chances[number]
    starts = scenarios.starts[chance.first : chance.last + 1]
    rows = np.arange(starts[0], starts[-1])
    point = np.random.default_rng(0).uniform(1, 2, len(variables))
    recourse, places = recourse_places(problem)
    point[recourse] = point[places]
    bodies = scenarios.functions(rows)
    terms = bodies.terms
    with np.errstate(all="ignore"):
        values = terms.values(point)
    # A term that is undefined there still shows its data in its arguments.
    arguments = per_segment(np.add, terms.matrix @ point + terms.offset, terms.starts, 0.0)
    values = np.where(np.isfinite(values), values, arguments)
    columns = [scenarios.limit[rows], bodies.linear @ point + bodies.weights @ values]
    if len(set(np.diff(starts))) == 1:
        table = np.column_stack(columns).reshape(len(chance), 2 * len(rows) // len(chance))
    else:
        owner = scenarios.scenario[rows] - chance.first
        table = np.column_stack([np.bincount(owner, column, len(chance)) for column in columns])
    for bound in (variables.lower, variables.upper):
        sizes = (point * np.where(np.isfinite(bound), bound, 0.0))[recourse]
        totals = np.bincount(problem.owner[recourse], sizes, len(scenarios))
        table = np.column_stack([table, totals[chance.span]])
    return np.where(np.isfinite(table), table, 0.0)


def _held_count(target: Target) -> int:
    """The count near the held share that just allows some number of failures, so wastes no row."""
    total, least = len(target.chance.declaration.labels), target.fewest_trials()
    training = fewest_samples(target) - least
    if not has_enough(target):
        parts = f"{least + training}: {least} to hold out and {training} to train on"
        raise target.too_few_samples(parts)
    wanted = int(_HELD_SHARE * total)
    failures = max(target.allowed_failures(wanted), 0)
    choices = [target.fewest_trials(failures), target.fewest_trials(failures + 1)]
    return min((n for n in choices if n <= total - training), key=lambda n: abs(n - wanted))


def _drawn(targets: list[Target], problem: Problem, seed: int) -> dict[int, Array]:
    """A random number for each row, which is the same for rows that may be the same draw.

    Those are rows with the same label, or with the same position in tables of the same length
    that have no label in common.
    """
    users = {_table_of(target): target for target in targets}
    keys = {table: _row_keys(target, problem) for table, target in users.items()}
    contents = hashlib.sha256(b"".join(np.sort(own).tobytes() for own in keys.values()))
    rng = stream(seed, Purpose.LOTS, int.from_bytes(contents.digest()[:8], "little"))
    by_label: dict[Any, float] = {}
    by_length: dict[int, Array] = {}
    by_table = {}
    for table, own in keys.items():
        labels, fresh = users[table].chance.declaration.labels, np.empty(len(own))
        fresh[np.argsort(own, kind="stable")] = rng.random(len(own))
        if not any(label in by_label for label in labels):
            fresh = by_length.get(len(labels), fresh)
        lots = [by_label.setdefault(*pair) for pair in zip(labels, fresh.tolist())]
        by_table[table] = np.array(lots)
        by_length.setdefault(len(labels), by_table[table])
    return {target.number: by_table[_table_of(target)] for target in targets}


def _table_of(target: Target) -> int:
    """The identity of the target's table, which the indices of a component with samples share."""
    declaration = target.chance.declaration
    return id(declaration if declaration.samples is None else declaration.samples)


def _row_keys(target: Target, problem: Problem) -> Array:
    """One number for each row, which differs between rows that differ."""
    samples = target.chance.declaration.samples
    rows = scenario_table(problem, target.number) if samples is None else samples.numbers()
    keys = np.zeros(len(rows))
    # A matrix product would round a row's sum in a way that depends on its position.
    for weight, column in zip(np.random.default_rng(0).uniform(1, 2, rows.shape[1]), rows.T):
        keys += weight * np.where(np.isfinite(column), column, 0.0)
    return keys
