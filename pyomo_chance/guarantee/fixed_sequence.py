"""The fixed-sequence test: judge a path's plans in order, on held-out scenarios, until one fails.

A plan is bad if its true risk is too high. For a bad plan to be accepted, the first bad plan of the
path must pass. That one plan is fixed before any held-out scenario is seen, so its test alone
decides the confidence. Counting too many failures, or stopping early, never hurts the guarantee.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.guarantee.binomial import SURE_ERRORS
from pyomo_chance.guarantee.judge import Judge
from pyomo_chance.guarantee.path import Path


@dataclass(frozen=True, eq=False)
class Passage:
    """How far along a path the plans passed the test.

    Attributes:
        passed: The number of positions, from the start, that passed.
        failures: At each of those and the next, the held-out scenarios that count as failed.
        seen: The number of scenarios that were judged.
    """

    passed: int
    failures: Array
    seen: int


def test(path: Path, length: int, batches: Iterable[Judge], trials: int, allowed: int) -> Passage:
    """Test the first `length` positions. Of `trials` scenarios in all, `allowed` may fail."""
    failures, seen = np.zeros(len(path), dtype=int), 0
    for judge in batches:
        seen += len(judge)
        failures += _count(path, length, judge, _borderline(len(judge), trials, allowed))
        too_many = np.flatnonzero(failures[:length] > _borderline(seen, trials, allowed)[1])
        length = int(too_many[0]) if len(too_many) else length
        if not length:
            break
    return Passage(length, failures, seen)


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


def _borderline(seen: int, trials: int, allowed: int) -> tuple[float, float]:
    """The range of failures among `seen` of the trials for which the test could go either way.

    Outside of it no exact count is needed.
    """
    share = seen / trials
    spread = SURE_ERRORS * math.sqrt((allowed * share + 1) * (1 - share))
    return allowed * share - spread, min(allowed * share + spread, allowed)


def _count(path: Path, length: int, judge: Judge, borderline: tuple[float, float]) -> Array:
    """An upper bound on one batch's failures at each position, which is exact where it matters."""
    if path.cumulative and not judge.is_convex:  # The count would not cover the convex hull.
        return np.full(len(path), len(judge))
    plans = path.breakpoints[: math.ceil((length - 1) / path.steps) + 1]
    # The least conservative goes first, because its recourse often serves the safer ones too.
    failed = [judge.failed(x) for x in reversed(plans)][::-1]
    if path.cumulative:
        failed = list(accumulate(failed, np.logical_or))
    failures = np.full(len(path), len(judge))
    failures[0] = failed[0].sum()
    for line, (before, after) in enumerate(pairwise(failed)):
        start, end = line * path.steps, (line + 1) * path.steps
        if failures[start] > borderline[1]:
            break
        failures[start + 1 : end], failures[end] = 0, after.sum()
        if path.joined[line] and judge.is_convex:
            _Bisection(path, failures, *borderline).count(start, end, judge, before, after)
        elif path.joined[line]:
            for position in filter(path.has, range(start + 1, end)):
                failures[position] = judge.failed(path.at(position)).sum()
                if failures[position] > borderline[1]:
                    failures[position:] = len(judge)
                    return failures
    return failures


@dataclass(frozen=True, eq=False)
class _Bisection:
    """Counts failures along a line, for convex scenarios: holding at both ends, they hold between.

    Where the count is sure to be under `low`, or over `high`, it is only bounded from above.
    """

    path: Path
    failures: Array
    low: float
    high: float

    def count(self, start: int, end: int, judge: Judge, before: Array, after: Array) -> None:
        """`before` and `after` mark what fails at the ends. What fails at both counts as failed."""
        if end - start < 2:
            return
        between, changes = self.failures[start + 1 : end], before != after
        between += (before & after).sum()
        if not changes.any() or between[0] + changes.sum() <= self.low or between[0] > self.high:
            between += changes.sum()
            return
        judge, middle = judge.among(changes), (start + end) // 2
        failed = judge.failed(self.path.at(middle))
        self.failures[middle] += failed.sum()
        self.count(start, middle, judge, before[changes], failed)
        self.count(middle, end, judge, failed, after[changes])
