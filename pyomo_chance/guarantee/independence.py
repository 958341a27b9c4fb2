"""Warn where the rows of a table do not look like independent draws."""

from itertools import groupby, islice
from typing import Any

import numpy as np
from scipy.special import ndtri

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.declaration.template import Survey
from pyomo_chance.guarantee.binomial import SURE
from pyomo_chance.guarantee.sources import Target
from pyomo_chance.guarantee.splitting import scenario_table
from pyomo_chance.problem.problem import Problem

# A weaker correlation between neighbouring rows hardly changes the variance of a count.
_NOTICED_CORRELATION = 0.2
# A long table is judged by its first rows, which show any correlation that matters.
_MOST_ROWS = 10_000


def warn_of_correlation(tables: list[Target], problem: Problem, survey: Survey) -> None:
    """Warn once for each component whose rows repeat, or are clearly correlated with the next."""
    for _, indices in groupby(tables, lambda target: id(target.chance.parent_component())):
        targets = list(indices)
        series, component = _series(targets, problem, survey), targets[0].chance.parent_component()
        columns = sum(rows.shape[1] for rows in series)
        if (distinct := _resampled_from(targets[0], series[0])) is not None:
            component.warn_once(
                "independence",
                f"confidence= needs independent samples, but these repeat {distinct:,} rows with"
                " their labels, as resampling does. The certificate would claim too much, so pass"
                " each observation once.",
            )
        found = max((_neighbour_correlation(rows, columns) for rows in series), key=abs)
        if found:
            component.warn_once(
                "independence",
                "confidence= needs independent samples, but neighbouring ones have a correlation"
                f" of {found:.2f}, so the certificate may claim too much. Thin them, as in"
                " samples[::7], until neighbours are unrelated, or group them so that one sample"
                " holds a whole day or week. If they are independent and merely sorted or grouped,"
                " shuffle them.",
            )


def _resampled_from(target: Target, rows: Array) -> int | None:
    """The number of distinct labels, if rows with the same label are copies of each other."""
    first: dict[Any, int] = {}
    labels = islice(target.chance.declaration.labels, len(rows))
    originals = [first.setdefault(label, position) for position, label in enumerate(labels)]
    are_copies = len(first) < len(rows) and rows.size and np.array_equal(rows, rows[originals])
    return len(first) if are_copies else None


def _neighbour_correlation(rows: Array, columns: int) -> float:
    """The strongest rank correlation between neighbours in a column; 0 if none is clear.

    `columns` is the number of columns that are tested in all, which share the chance of a false
    alarm. A table that is sorted by a column or by its totals says nothing about how it was drawn.
    """
    rows = rows[:, (rows != rows[:1]).any(axis=0)]
    steps = np.diff(np.column_stack([rows, rows.sum(axis=1)]), axis=0)
    is_sorted = ((steps >= 0).all(axis=0) | (steps <= 0).all(axis=0)) & steps.any(axis=0)
    if not rows.size or is_sorted.any():
        return 0.0
    ranks = np.column_stack([_centred_ranks(column) for column in rows.T])
    products = ranks[1:] * ranks[:-1]
    correlation = products.sum(axis=0) / (ranks**2).sum(axis=0)
    # The standard error comes from the products, so two rare events in a row raise no alarm.
    error = np.sqrt((products**2).sum(axis=0))
    is_clear = abs(products.sum(axis=0)) > -ndtri((1 - SURE) / (2 * columns)) * error
    found = correlation[is_clear & (abs(correlation) >= _NOTICED_CORRELATION)]
    return float(max(found, key=abs, default=0.0))


def _centred_ranks(column: Array) -> Array:
    ordered = np.sort(column)
    ranks = (np.searchsorted(ordered, column) + np.searchsorted(ordered, column, "right")) / 2
    return ranks - len(column) / 2


def _series(targets: list[Target], problem: Problem, survey: Survey) -> list[Array]:
    """The numbers that the indices of one component use, with a row for each scenario."""
    samples = targets[0].chance.declaration.samples
    if samples is None:
        return [scenario_table(problem, target.number) for target in targets]
    used: set[int] = set()
    for target in targets:
        used.update(survey.template(target.chance).columns(target.chance, samples, survey).values())
    first = samples.take(np.arange(min(len(samples), _MOST_ROWS)))
    return [first.numbers()[:, sorted(used)]]
