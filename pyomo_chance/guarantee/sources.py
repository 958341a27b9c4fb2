"""Where a tested chance constraint gets its training scenarios, and those that are held out.

One rule sizes every sample. The relative error of a risk depends on the expected number of
*failures*, so a step wants `failures / risk` scenarios. It gets fewer if those would take too many
*numbers*, a repeatable measure of memory and time, but never so few that hardly any fail.
"""

import enum
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.data.samples import Samples
from pyomo_chance.declaration.template import Survey, stand_in
from pyomo_chance.engines.engine import SIZE_OF_A_CALL
from pyomo_chance.guarantee import binomial, smoothing
from pyomo_chance.guarantee.subsets import has_convex_scenarios
from pyomo_chance.problem.problem import Problem
from pyomo_chance.reader.parsing.memory import NUMBERS_PER_ROW
from pyomo_chance.reader.reader import Reading, read_alone

# The confidence of a `distribution=` that is declared without one.
_DEFAULT_CONFIDENCE = 0.99

# A test draws enough for this many failures, and then gives away about 1% of the risk.
_TESTED_FAILURES = 50_000
# A test with fewer failures than this gives away more than half of the risk.
_LEAST_TESTED_FAILURES = 20
# Training and the pilot draw enough for this many failures, which measures a risk to about 2%.
_DRAWN_FAILURES = 2000
# A bootstrap knows no more than the rows that it comes from, so it gets fewer.
_BOOTSTRAPPED_FAILURES = 500
# With fewer failures than this, a training solve cannot see where the quantile is.
_LEAST_FAILURES = 10
# A solver takes this many constraints with all the scenarios that it is quick on. More share them.
_FULL_TABLES = 3
# Only the test's draws decide the certified risk, so it gets at least this many for each other one.
_TESTED_PER_TRAINED = 4

# The numbers that one training solve or one batch of draws holds in memory.
_NUMBERS_AT_ONCE = 4_000_000
# The numbers that the smoothed quantile trains on in a second of a time limit, on a slow machine.
_NUMBERS_PER_SECOND = 1_000_000
# The numbers that a test draws and judges, which takes a few seconds.
_NUMBERS_TESTED = 50_000_000
# A risk is refused if even its smallest test needs more numbers, about a minute's worth.
_MOST_NUMBERS = 500_000_000
# It is also refused if that test needs more draws, since a sampler has a cost of its own.
_MOST_DRAWS = 10_000_000
# Judging a scenario with recourse takes this many times as long as evaluating its rows.
_RECOURSE_FACTOR = 20
# A test of nonconvex rows takes this many times as long, since it cannot bisect the path.
_NONCONVEX_FACTOR = 10

# Two calls of a sampler that agree in this many rows are no accident.
_REPEATED_ROWS = 100

Made = TypeVar("Made")


class Purpose(enum.IntEnum):
    """What random numbers are for. Each purpose has an independent stream."""

    LOTS = 0
    TRAINING = 1
    TEST = 2
    REHEARSAL = 3
    REPETITION = 4
    PILOT = 5


class CannotSample(ValueError):
    """No test on draws can certify a constraint."""


def stream(seed: int, *purpose: int) -> np.random.Generator:
    """Random numbers that are independent of any that the user made from the same seed."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(2**30, *purpose)))


@dataclass(frozen=True, eq=False)
class Target:
    """What is to be certified, for the chance constraint at the position `number`.

    `share` is the part of the chance of error, `1 - confidence`, that its own count may use.
    """

    chance: Any
    number: int
    risk: float
    share: float = 1.0

    def sharing(self, share: float) -> "Target":
        return replace(self, share=self.share * share)

    @property
    def has_table(self) -> bool:
        return self.chance.declaration.distribution is None

    @property
    def confidence(self) -> float:
        return float(self.chance.declaration.confidence or _DEFAULT_CONFIDENCE)

    @property
    def _own_confidence(self) -> float:
        return 1 - self.share * (1 - self.confidence)

    def allowed_failures(self, trials: int) -> int:
        return binomial.allowed_failures(trials, self.risk, self._own_confidence)

    def aim(self, trials: int) -> float:
        """The risk to train for: that of the plan at which a test of this size should stop."""
        return (self.allowed_failures(trials) + 1) / (trials + 1)

    def fewest_trials(self, failures: int = 0) -> int:
        if self.risk == 0:
            raise CannotSample(
                f"{self.chance.name}: no number of samples can certify a risk of 0. Give a"
                " positive risk."
            )
        return binomial.fewest_trials(failures, self.risk, self._own_confidence)

    def too_few_samples(self, needed: str) -> ValueError:
        return ValueError(
            f"{self.chance.name}: {len(self.chance.declaration.labels)} samples cannot certify a"
            f" risk of {self.risk:g} with confidence {self.confidence:g}. It takes at least"
            f" {needed}. Several times as many give a far better answer."
        )

    def least_draws(self) -> int:
        return max(self.fewest_trials(), math.ceil(_LEAST_TESTED_FAILURES / self.risk))

    def refuse_too_many_draws(self, cost: float) -> None:
        least, most = self.least_draws(), int(min(_MOST_NUMBERS / cost, _MOST_DRAWS))
        if least > most:
            raise CannotSample(
                f"{self.chance.name}: a risk of {self.risk:g} is too small to sample. It takes"
                f" {least:,} draws, and the limit for these rows is {most:,}. Any risk can be met"
                " where each row has a closed form, as when it is affine in normal numbers, or its"
                " constant alone is one random number of a SciPy distribution."
            )


class Load(NamedTuple):
    """The numbers that one scenario takes in memory, and the cost of judging it in that unit."""

    size: float
    cost: float

    @staticmethod
    def of(problem: Problem) -> "Load":
        scenarios, bodies = problem.scenarios, problem.scenarios.bodies
        numbers = bodies.entries + bodies.terms.matrix.nnz + NUMBERS_PER_ROW * len(scenarios.body)
        size = max(numbers / len(scenarios), 1.0)
        cost = _RECOURSE_FACTOR * size + SIZE_OF_A_CALL if problem.has_recourse else size
        return Load(size, cost if has_convex_scenarios(problem) else _NONCONVEX_FACTOR * cost)


class Supply:
    """Sizes and draws the samples of one component.

    Its indices share them, since their tests need not be independent. `loads` covers all tested
    constraints of the model, since they share the memory and the time.
    """

    def __init__(
        self, targets: list[Target], loads: dict[Target, Load], survey: Survey, seed: int
    ) -> None:
        self._targets, self._seed = targets, seed
        self._chance, self._number = targets[0].chance, targets[0].number
        samples = self._chance.declaration.samples
        self._width = 1 if samples is None else len(samples.table.columns)
        self._risk = min(target.risk for target in targets)
        self._cost = max(sum(load.cost for load in loads.values()), self._width)
        self._size = max(sum(load.size for load in loads.values()), self._width)
        self._largest = max(*(loads[target].size for target in targets), self._width)
        self._share = min(_FULL_TABLES / len(loads), 1.0)
        self._last: dict[int, tuple[int, Any]] = {}
        self.survey = survey

    def training_count(self, failures: int, most: int) -> int:
        """How many scenarios train a solver that is quick on up to `most`."""
        least = _LEAST_FAILURES / self._risk
        wanted = max(min(failures / self._risk, self._share * most), least)
        room = max(_NUMBERS_AT_ONCE / self._size, min(least, _NUMBERS_AT_ONCE / self._largest))
        return math.ceil(min(wanted, room))

    def trainable(self, seconds: float) -> int:
        """How many scenarios the smoothed quantile can train on in this time."""
        return int(seconds * _NUMBERS_PER_SECOND / self._size)

    def planned_trials(self) -> int:
        """How many draws a test should have."""
        wanted = min(_TESTED_FAILURES / self._risk, _NUMBERS_TESTED / self._cost, _MOST_DRAWS)
        return max(int(wanted), self.least_trials())

    def pilot_count(self, trials: int) -> int:
        """How many draws a pilot gets before a test on `trials` of them."""
        return min(math.ceil(_DRAWN_FAILURES / self._risk), trials // _TESTED_PER_TRAINED)

    def least_trials(self) -> int:
        return max(target.least_draws() for target in self._targets)

    def once(self, purpose: int, count: int, make: Callable[[np.random.Generator], Made]) -> Made:
        """The result of `make` on this purpose's stream, cached while the count stays the same."""
        if purpose not in self._last or self._last[purpose][0] != count:
            self._last[purpose] = count, make(stream(self._seed, purpose, self._number))
        return self._last[purpose][1]

    def draw(self, rng: np.random.Generator, count: int) -> Samples:
        return stand_in(self._chance, self._chance.declaration.distribution.draw(rng, count))

    def batches(self, purpose: int, count: int) -> Iterable[Samples]:
        """`count` draws, a few at a time. They are kept only if another index needs them."""
        # Equal batches, since the tolerances of a tiny last one would not see the noise.
        each = math.ceil(count / math.ceil(count / math.ceil(_NUMBERS_AT_ONCE / self._largest)))

        def drawn(rng: np.random.Generator) -> Iterator[Samples]:
            return (self.draw(rng, min(each, count - first)) for first in range(0, count, each))

        if len(self._targets) > 1 and count * self._width <= _NUMBERS_TESTED:
            return self.once(purpose, count, lambda rng: list(drawn(rng)))
        return drawn(stream(self._seed, purpose, self._number))

    def refuse_repetition(self) -> None:
        """Raise if the sampler ignores its generator, so that the test would see old draws."""
        rng = stream(self._seed, Purpose.REPETITION)
        first, second = (self.draw(rng, 2 * _REPEATED_ROWS).numbers() for _ in range(2))
        changes = (np.diff(np.nan_to_num(first), axis=0) != 0).sum(axis=0)
        if ((first == second).all(axis=0) & (changes >= _REPEATED_ROWS)).any():
            raise ValueError(
                f"{self._chance.name}: two calls of draw(rng, count) gave the same numbers,"
                " so none would be fresh. Draw them from rng, or pass a table as samples=."
            )


@dataclass(frozen=True, eq=False)
class Split:
    """Samples or scenarios of the user's, of which the mask `held` is held out.

    `kept` has the positions of the others.
    """

    target: Target
    held: Array
    kept: Array
    supply: Supply

    @property
    def trials(self) -> int:
        return int(self.held.sum())

    def training(self, most: int, smooth: bool) -> Samples | None:
        """The kept rows, or with `smooth` their bootstrap.

        None for `scenarios=`, whose rule has already been called.
        """
        samples = self.target.chance.declaration.samples
        if samples is None:
            return None
        wanted = self.supply.training_count(_BOOTSTRAPPED_FAILURES, most) if smooth else 0
        count = max(wanted, len(self.kept))

        def make(rng: np.random.Generator) -> Samples:
            real = samples.take(self.kept)
            rows = smoothing.bootstrap(real.numbers(), count, rng) if count > len(real) else None
            return real if rows is None else real.with_numbers(rows)

        return self.supply.once(Purpose.TRAINING, count, make)


@dataclass(frozen=True, eq=False)
class Draws:
    """Fresh draws from a distribution, of which `trials` are to be held out."""

    target: Target
    trials: int
    supply: Supply

    def training(self, most: int, smooth: bool) -> Samples:
        most = min(most, self.trials // _TESTED_PER_TRAINED)
        count = self.supply.training_count(_DRAWN_FAILURES, most)
        return self.supply.once(Purpose.TRAINING, count, lambda rng: self.supply.draw(rng, count))

    def batches(self, count: int, purpose: Purpose, like: Reading) -> Iterator[Reading]:
        """`count` draws that no other purpose sees, in batches. `like` sets the tolerances."""
        for samples in self.supply.batches(purpose, count):
            yield read_alone(self.target.chance, samples, self.supply.survey, like)


Source = Split | Draws
