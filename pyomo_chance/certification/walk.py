"""Test the points of a path in their order, on held-out scenarios, until one fails.

To accept a bad point, the first bad point of the path must pass. That is one point, fixed before
any held-out scenario is seen, so its test alone decides the confidence.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.certification.path import Path
from pyomo_chance.certification.subsets import Judge

# A corner is given up when its failures so far are this many standard deviations too many.
# Stopping early never hurts the guarantee.
_HOPELESS = 6.0


@dataclass(frozen=True, eq=False)
class Walk:
    """How far a path passed.

    Attributes:
        passed: The number of positions, from the start, that passed.
        failures: At each of those and the next, the held-out scenarios that count as failed.
        seen: The number of scenarios that were judged.
    """

    passed: int
    failures: Array
    seen: int


def walk(path: Path, length: int, batches: Iterable[Judge], trials: int, allowed: int) -> Walk:
    """Walk the first `length` positions. Of `trials` scenarios in all, `allowed` may fail."""
    failures, seen = np.zeros(len(path), dtype=int), 0
    for judge in batches:
        seen += len(judge)
        expected = allowed * seen / trials
        most = min(expected + _HOPELESS * math.sqrt((expected + 1) * (1 - seen / trials)), allowed)
        _count(path, length, judge, failures, most)
        too_many = np.flatnonzero(failures[:length] > most)
        length = int(too_many[0]) if len(too_many) else length
        if not length:
            break
    return Walk(length, failures, seen)


def best_position(
    path: Path,
    passed: int,
    objective: Callable[[Array], float],
    is_feasible: Callable[[Array], bool],
) -> int | None:
    """The best feasible point among those that passed, and of equal ones the safest."""
    positions = [position for position in range(passed) if path.has(position)]
    values = np.nan_to_num([objective(path.at(position)) for position in positions], nan=np.inf)
    ranked = (positions[k] for k in np.argsort(values, kind="stable"))
    return next((position for position in ranked if is_feasible(path.at(position))), None)


def _count(path: Path, length: int, judge: Judge, failures: Array, most: float) -> None:
    """Add one batch's failures, up to the first corner that is past `length` or has too many."""
    corners = path.corners[: math.ceil((length - 1) / path.steps) + 1]
    # The boldest goes first, because its recourse often serves the safer ones too.
    failed = [judge.failed(x) for x in reversed(corners)][::-1]
    failures[0] += failed[0].sum()
    for line, (before, after) in enumerate(pairwise(failed)):
        start, end = line * path.steps, (line + 1) * path.steps
        if failures[start] > most:
            return
        failures[end] += after.sum()
        if not path.joined[line]:
            continue
        if judge.is_convex:
            _count_by_bisection(path, (start, end), judge, (before, after), failures)
        else:
            for position in range(start + 1, end):
                failures[position] += judge.failed(path.at(position)).sum()


def _count_by_bisection(
    path: Path, ends: tuple[int, int], judge: Judge, failed: tuple[Array, Array], failures: Array
) -> None:
    """Add the failures between two positions of a line, for scenarios that are convex.

    One that holds at both ends holds between them. One that fails at both counts as failed.
    """
    (start, end), (before, after) = ends, failed
    failures[start + 1 : end] += (before & after).sum()
    changes = before != after
    if end - start < 2 or not changes.any():
        return
    judge, middle = judge.among(changes), (start + end) // 2
    between = judge.failed(path.at(middle))
    failures[middle] += between.sum()
    _count_by_bisection(path, (start, middle), judge, (before[changes], between), failures)
    _count_by_bisection(path, (middle, end), judge, (between, after[changes]), failures)
