"""Give each sampled chance constraint its rule, its scenarios and its share of the confidence."""

from collections.abc import Callable
from dataclasses import replace
from itertools import groupby

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.declaration.template import Survey
from pyomo_chance.guarantee import independence, splitting
from pyomo_chance.guarantee.order_statistics import OrderStatistic, Ranking
from pyomo_chance.guarantee.sources import Draws, Load, Source, Split, Supply, Target
from pyomo_chance.guarantee.subsets import rows_alone, scenarios_of, with_scenarios
from pyomo_chance.guarantee.task import Task


def allocate(
    task: Task, seed: int, check: Callable[[], None]
) -> tuple[list[OrderStatistic], list[Source]]:
    """The order statistics, and the sources of the held-out test. Raises for too few samples."""
    targets = task.tested
    if not targets:
        return [], []
    reading, survey = task.reading, Survey.around(targets[0].chance)
    tables = [target for target in targets if target.has_table]
    independence.warn_of_correlation(tables, reading.problem, survey)
    ranking, severities = Ranking(reading, survey), {}
    for target in tables:
        check()
        if (severity := ranking.severity(target)) is not None:
            severities[target] = severity
    found = _with_order_statistics(task, targets, severities, seed) if severities else None
    if found is None:
        found = [], targets, splitting.split(tables, [], reading.problem, seed)
    ordered, tested, lots = found
    return ordered, _sources(task, tested, lots, survey, seed)


def _with_order_statistics(
    task: Task, targets: list[Target], severities: dict[Target, Array], seed: int
) -> tuple[list[OrderStatistic], list[Target], splitting.Lots] | None:
    """The order statistics, the other targets, and the split; None if the samples are too few.

    The order statistics share their chance of error evenly. Beside a test they get half of it, and
    leave out the rows that it holds out, since the plans that it tests depend on them.
    """
    share = 1.0 if len(severities) == len(targets) else 0.5
    tested = [target.sharing(share) for target in targets if target not in severities]
    tables = [target for target in tested if target.has_table]
    if not all(map(splitting.has_enough, tables)):
        return None
    lots = splitting.split(tables, list(severities), task.reading.problem, seed)
    ordered = []
    for target, severity in severities.items():
        rows = lots.training(target) if tables else np.arange(len(severity))
        own = target.sharing(share / len(severities))
        if (least := own.fewest_trials()) > len(rows):
            if not tested and least <= splitting.fewest_samples(target):
                raise own.too_few_samples(f"{least}")
            return None
        ordered.append(OrderStatistic.of(own, severity, rows))
    return ordered, tested, lots


def _sources(
    task: Task, targets: list[Target], lots: splitting.Lots, survey: Survey, seed: int
) -> list[Source]:
    rows, loads = rows_alone(task.reading.problem), {}
    if targets:
        rows = replace(rows, public=~task.recourse(task.reading))
    for target in targets:
        kept = scenarios_of(rows, [target.number])
        if target.has_table:
            kept[kept] = ~lots.held(target)
        loads[target] = Load.of(with_scenarios(rows, kept))
    sources: list[Source] = []
    for _, indices in groupby(targets, lambda target: id(target.chance.parent_component())):
        own = list(indices)
        supply = Supply(own, loads, survey, seed)
        if own[0].has_table:
            sources += [Split(t, lots.held(t), lots.training(t), supply) for t in own]
            continue
        for target in own:
            target.refuse_too_many_draws(loads[target].cost)
        supply.refuse_repetition()
        trials = supply.planned_trials()
        sources += [Draws(target, trials, supply) for target in own]
    return sources
