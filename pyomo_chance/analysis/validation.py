"""How a solution fares on scenarios that it has not seen."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from pyomo.common.modeling import unique_component_name

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.analysis import statistics
from pyomo_chance.engines.clock import Clock
from pyomo_chance.engines.engine import Engine
from pyomo_chance.modeling import inputs
from pyomo_chance.modeling.component import ChanceConstraint, ChanceConstraintData
from pyomo_chance.modeling.data.samples import Samples
from pyomo_chance.modeling.reading.reader import Reading, read_alone
from pyomo_chance.problem.recount import violated_scenario_rows
from pyomo_chance.subproblems.recourse import Recourse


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
    """

    reliability: float
    interval: tuple[float, float]
    confidence: float
    count: int
    violated: list[Any] = field(repr=False)
    mean_violation: float
    max_violation: float
    rows: dict[Any, int]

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


def validate(cc: Any, samples: Any, confidence: float = 0.95) -> Validation:
    """The reliability of the variables' current values on new, independent scenarios.

    Args:
        cc: A chance constraint, or one index of an indexed one.
        samples: New samples for a `samples=` constraint, or new labels for the rule of a
            `scenarios=` constraint. Each new scenario gets the best recourse that it has.
        confidence: The confidence of the interval.
    """
    statistics.require_fraction("confidence", confidence)
    return Holdout(cc, samples).judge({}, confidence)


def require_single(cc: Any) -> None:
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
        if cc.declaration.samples is not None:
            with inputs.naming(lambda: cc.name):
                samples = Samples(data).like(cc.declaration.samples)
                if not len(samples):
                    raise ValueError("there are no new samples.")
            self._reading, self.labels = read_alone(cc, samples), samples.labels
            self._problem = self._reading.with_only_declared_recourse()
        else:
            self._read_labels(cc, data)

    def _read_labels(self, cc: Any, labels: Iterable[Any]) -> None:
        """The rule may look at its block's model, so the new scenarios join it for a moment."""
        parent, keywords = cc.parent_block(), cc.parent_component().keywords
        index = inputs.spread(cc.index()) if cc.parent_component().is_indexed() else ()
        rule = keywords.rule or keywords.block_rule
        kind = "rule" if keywords.rule else "block_rule"
        given: dict[str, Any] = {kind: lambda block, *label: rule(block, *index, *label)}
        new = ChanceConstraint(scenarios=labels, risk=0.0, **given)
        try:
            parent.add_component(
                unique_component_name(parent, f"{cc.parent_component().local_name}_holdout"), new
            )
            self._reading, self.labels = read_alone(new), new.declaration.labels
            self._problem = self._reading.with_only_declared_recourse()
            for variable in self._reading.variables:
                if variable.model() is not cc.model():
                    raise ValueError(
                        f"{cc.name}: its rule refers to {variable.name} of another model. In a"
                        " clone, a rule must reach variables through its first argument."
                    )
        finally:
            if new.parent_block() is not None:
                parent.del_component(new)

    def judge(self, values: Mapping[int, float], confidence: float) -> Validation:
        """`values` replaces the current value of the variables whose `id` it has."""
        reading, scenarios = self._reading, self._problem.scenarios
        x = self._point(reading, values)
        rows = np.flatnonzero(violated_scenario_rows(scenarios, x))
        owners, count = scenarios.scenario[rows], len(scenarios)
        failed = np.unique(owners)
        sizes = scenarios.worst(scenarios.excess(x))[failed]
        keys = Counter(
            key
            for _, key in dict.fromkeys(zip(owners.tolist(), map(reading.row_key, rows.tolist())))
        )
        return Validation(
            reliability=(count - len(failed)) / count,
            interval=statistics.interval(count - len(failed), count, confidence),
            confidence=confidence,
            count=count,
            violated=[self.labels[position] for position in failed.tolist()],
            mean_violation=float(sizes.mean()) if len(failed) else 0.0,
            max_violation=float(sizes.max(initial=0.0)),
            rows=dict(keys.most_common()),
        )

    def _point(self, reading: Reading, values: Mapping[int, float]) -> Array:
        problem = self._problem
        x = np.array([values.get(id(v), v.value) for v in reading.variables], dtype=float)
        recourse = problem.owner >= 0
        x = reading.require_values(np.where(recourse, problem.starting_point(), x), self._name)
        if not recourse.any():
            return x
        # The first-stage values are given, whatever their bounds say.
        problem = replace(
            problem,
            program=replace(problem.program, variables=problem.variables.fixed(~recourse, x)),
        )
        completed = Recourse(problem, Engine(Clock())).complete(x)
        if completed is None:
            raise RuntimeError(
                f"{self._name}: the engine could not solve the new scenarios' recourse problems."
            )
        return problem.variables.snapped(completed)
