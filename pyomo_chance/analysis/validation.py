"""Estimate the out-of-sample reliability of a solution."""

import warnings
from collections import Counter
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.analysis import statistics
from pyomo_chance.analysis.table import Table
from pyomo_chance.component.chance_constraint import ChanceConstraint, ChanceConstraintData
from pyomo_chance.component.changes import require_own_variables
from pyomo_chance.component.new_scenarios import with_labels
from pyomo_chance.core.progress import progress
from pyomo_chance.data import inputs
from pyomo_chance.data.distribution import Distribution
from pyomo_chance.data.moments import Moments
from pyomo_chance.data.scipy_law import is_scipy
from pyomo_chance.declaration.template import stand_in
from pyomo_chance.engines.clock import Clock
from pyomo_chance.guarantee.judge import Judge
from pyomo_chance.reader.reader import read_alone

# Validation draws this multiple of the constraint's own number of samples. That follows their
# width and the cost of recourse, and gives an interval a third as wide as theirs.
_DRAW_FACTOR = 10
# It draws at least this many, which is enough for an interval of about a percent.
_FEWEST_DRAWS = 5000
# No solver's seed gives this stream, so the draws are independent of every solution.
_STREAM = np.random.SeedSequence(0, spawn_key=(2**31 + 1,))


class ScenarioRow(NamedTuple):
    """How one scenario fares.

    Attributes:
        scenario: Its label.
        holds: Whether all its rows hold.
        worst_row: The name or key of its most violated row, or None if it holds.
        violation: By how much that row is violated, in its own units; 0 if the scenario holds.
    """

    scenario: Any
    holds: bool
    worst_row: Any
    violation: float


class ScenarioTable(Table[ScenarioRow]):
    """A table with a row for each scenario, in the order of the data."""

    columns = ScenarioRow._fields


@dataclass(frozen=True)
class Validation:
    """The result of `validate`.

    Attributes:
        reliability: The share of the new scenarios that hold.
        interval: The exact two-sided interval for the true reliability (Clopper-Pearson).
        confidence: The confidence of that interval.
        count: The number of new scenarios.
        violated: The labels of those that fail.
        mean_violation: The mean, over those, of the largest violation among a scenario's rows.
        max_violation: The largest violation.
        rows: The number of scenarios in which each row fails, the most frequent first.
        table: A row for each scenario: whether it holds, its worst row, and by how much.
    """

    reliability: float
    interval: tuple[float, float]
    confidence: float
    count: int
    violated: list[Any] = field(repr=False)
    mean_violation: float
    max_violation: float
    rows: dict[Any, int]
    table: ScenarioTable = field(default=ScenarioTable(()), repr=False, compare=False)

    def __str__(self) -> str:
        text = (
            f"reliability {self.reliability:.4f} on {self.count:,} scenarios,"
            f" {100 * self.confidence:g}% interval [{self.interval[0]:.4f}, {self.interval[1]:.4f}]"
        )
        if not self.violated:
            return text
        rows = ", ".join(f"{key} ({count})" for key, count in list(self.rows.items())[:5])
        return (
            f"{text}\nviolations: mean {self.mean_violation:.4g}, largest {self.max_violation:.4g};"
            f" rows that fail most: {rows}"
        )


def validate(
    cc: Any, samples: Any = None, confidence: float = 0.95, *, executor: Executor | None = None
) -> Validation:
    """The reliability of the variables' current values on new, independent scenarios.

    Args:
        cc: A chance constraint, or one index of an indexed one.
        samples: New samples, a distribution to draw them from, or new labels for the rule of a
            `scenarios=` constraint. By default, new draws from the constraint's own distribution.
            Each new scenario gets the best recourse that it has.
        confidence: The confidence of the interval.
        executor: A `concurrent.futures` executor or a Dask client, which solves the recourse.
    """
    statistics.require_fraction("confidence", confidence)
    return Holdout(cc, samples).judge({}, confidence, executor)


def require_single(cc: Any) -> None:
    """Raise unless `cc` is a scalar chance constraint, or one index of an indexed one."""
    if not isinstance(cc, ChanceConstraintData):
        if isinstance(cc, ChanceConstraint):
            raise ValueError(
                f"{cc.name} is indexed. Pass one of its members, as in"
                f" {cc.name}[{next(iter(cc), 'j')!r}]."
            )
        raise TypeError(f"Expected a ChanceConstraint, but got a {type(cc).__name__}.")


class Holdout:
    """New scenarios, read once, on which any number of points can be judged."""

    def __init__(self, cc: Any, data: Any) -> None:
        require_single(cc)
        self._name = cc.name
        if cc.parent_component().keywords.scenarios is None:
            with inputs.naming(lambda: cc.name):
                samples = stand_in(cc, _drawn(cc, data))
                if not len(samples):
                    raise ValueError("there are no new samples.")
            self.reading, self.labels = read_alone(cc, samples), samples.labels
        elif data is None:
            raise ValueError(
                f"{cc.name}: pass the labels of new scenarios, as in validate(cc, labels)."
            )
        else:
            self._read_labels(cc, data)

    def _read_labels(self, cc: Any, labels: Iterable[Any]) -> None:
        if hasattr(labels, "columns"):
            warnings.warn(
                f"{cc.name} has scenarios=, so it takes new labels, and this table gives the names"
                " of its columns. If its rows are the new scenarios, pass table.index.",
                stacklevel=4,
            )
        with with_labels(cc, labels) as new:
            self.reading, self.labels = read_alone(new), new.declaration.labels
            require_own_variables(cc, self.reading.variables)

    def judge(
        self, values: Mapping[int, float], confidence: float, executor: Executor | None = None
    ) -> Validation:
        """Validate the variables' current values, of which `values` overrides some by `id`."""
        problem = self._judge.problem
        x = np.where(problem.owner >= 0, 0.0, self.reading.point(values))
        bar = partial(progress, title="recourse", unit="part")
        found = self._judge.verdicts(self.reading.require_values(x, self._name), executor, bar)
        failed, rows = np.flatnonzero(found.failed), np.flatnonzero(found.violated)
        blamed = dict.fromkeys(zip(problem.scenarios.scenario[rows].tolist(), self._keys(rows)))
        violations, count = np.where(found.failed, found.excess, 0.0), len(self.labels)
        worst = iter(self._keys(found.worst_row[failed]))
        lines = (
            ScenarioRow(label, not fails, next(worst) if fails else None, violation)
            for label, fails, violation in zip(
                self.labels, found.failed.tolist(), violations.tolist()
            )
        )
        return Validation(
            reliability=(count - len(failed)) / count,
            interval=statistics.interval(count - len(failed), count, confidence),
            confidence=confidence,
            count=count,
            violated=[self.labels[position] for position in failed.tolist()],
            mean_violation=float(violations[failed].mean()) if len(failed) else 0.0,
            max_violation=float(violations.max()),
            rows=dict(Counter(key for _, key in blamed).most_common()),
            table=ScenarioTable(tuple(lines)),
        )

    def _keys(self, rows: Array) -> list[Any]:
        return [self.reading.row_key(row) for row in rows.tolist()]

    @cached_property
    def _judge(self) -> Judge:
        return Judge.of_reading(self.reading, self.reading.variables, Clock())


def _drawn(cc: Any, data: Any) -> Any:
    """The data itself, or draws from it if it is a distribution; None stands for that of `cc`."""
    declaration = cc.declaration
    sources = list(data.values()) if isinstance(data, Mapping) else [data]
    if data is None:
        distribution = declaration.distribution
    elif any(callable(s) or isinstance(s, Moments) or is_scipy(s) for s in sources):
        distribution = Distribution(data)
    else:
        return data
    if distribution is None:
        raise ValueError(
            "it has no distribution to draw from. Pass new samples, as in validate(cc, samples)."
        )
    count = max(_DRAW_FACTOR * len(declaration.labels), _FEWEST_DRAWS)
    return distribution.draw(np.random.default_rng(_STREAM), count)
