"""Find the in-sample risk whose solution meets a target on new data."""

import math
from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_chance.analysis import statistics
from pyomo_chance.analysis.frontier import Frontier, tabulate
from pyomo_chance.analysis.sweep import Sweep
from pyomo_chance.analysis.validation import Holdout
from pyomo_chance.solvers import loading


@dataclass(frozen=True)
class Calibration:
    """The result of `calibrate`. If no solution passed, all but `message` and `table` are None.

    Attributes:
        risk: The largest in-sample risk that passed.
        objective: The objective of its solution.
        reliability: That solution's reliability on the held-out data.
        lower_bound: The one-sided bound on its true reliability that passed the test.
        message: The outcome in words.
        table: All risks that were tried.
    """

    risk: float | None
    objective: float | None
    reliability: float | None
    lower_bound: float | None
    message: str
    table: Frontier = field(repr=False)

    def __str__(self) -> str:
        return self.message


def calibrate(
    model: Any,
    cc: Any,
    holdout: Any,
    reliability: float = 0.95,
    confidence: float = 0.95,
    *,
    risks: Iterable[float] | None = None,
    solver: str = "ccp_penaltydc",
    options: dict[str, Any] | None = None,
    executor: Executor | None = None,
    load_solutions: bool = True,
) -> Calibration:
    """Find and load the best solution whose true reliability is certified to meet the target.

    The solutions are found without the held-out data. They are then tested in a fixed order, from
    the lowest risk up, until one fails. A wrong certificate needs the first bad solution in that
    order to pass, so its probability is at most `1 - confidence`, however many are tried.

    Args:
        model: The model. Its variables get the certified solution; `cc.risk` stays as it is.
        cc: The chance constraint.
        holdout: Independent new samples or labels, as for `validate`.
        reliability: The target.
        confidence: The confidence of the certificate.
        risks: The in-sample risks to try. By default, eleven from 0 to `1 - reliability`.
        solver: As for `frontier`.
        options: As for `frontier`.
        executor: As for `frontier`.
        load_solutions: If False, the model's values stay as they are.
    """
    statistics.require_fraction("reliability", reliability)
    statistics.require_fraction("confidence", confidence)
    sweep, judge = Sweep(model, cc, solver, options), Holdout(cc, holdout)
    count = len(judge.labels)
    if statistics.lower_bound(count, count, confidence) < reliability:
        needed = math.ceil(math.log1p(-confidence) / math.log(reliability))
        raise ValueError(
            f"{cc.name}: {count} held-out scenarios cannot certify a reliability of {reliability}"
            f" even if all hold. It takes at least {needed}."
        )
    if risks is None:
        grid = np.linspace(0, 1 - reliability, 11).round(12).tolist()
        by_budget = {
            sweep.problem(risk).scenarios.budgets[sweep.number]: risk for risk in reversed(grid)
        }
        risks = by_budget.values()
    solutions = sweep.solve(sweep.checked_risks(risks), executor)
    table = tabulate(sweep, solutions, judge, confidence)
    calibration = Calibration(
        None, None, None, None, f"No risk gave a solution: {table[-1].message}", table
    )
    certified = None
    for row, solved in zip(table, solutions):
        if solved.best is None:
            continue
        assert row.holdout_reliability is not None
        bound = statistics.lower_bound(round(row.holdout_reliability * count), count, confidence)
        text = (
            f"At risk {row.risk:g} the held-out reliability is {row.holdout_reliability:.4f}, and"
            f" at least {bound:.4f} with confidence {confidence:g}."
        )
        if bound < reliability:
            if certified is None:
                calibration = Calibration(
                    None,
                    None,
                    None,
                    None,
                    f"Not even the safest solution is certified. {text} Use more samples.",
                    table,
                )
            break
        certified, calibration = (
            solved.best,
            Calibration(row.risk, row.objective, row.holdout_reliability, bound, text, table),
        )
    if certified is not None and load_solutions:
        loading.set_values(sweep.reading, certified.x)
    return calibration
