"""The objective as a function of the risk."""

from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import dataclass, field, fields, replace
from typing import Any

from pyomo_chance.analysis import statistics
from pyomo_chance.analysis.sweep import Solved, Sweep
from pyomo_chance.analysis.table import Table
from pyomo_chance.analysis.validation import Holdout


@dataclass(frozen=True)
class FrontierRow:
    """One risk. A figure that is not known is None.

    Attributes:
        risk: The in-sample risk.
        objective: The objective of the best verified point at that risk.
        reliability: That point's reliability in sample.
        holdout_reliability: Its reliability on the held-out data.
        holdout_low: The lower end of the exact interval for that.
        holdout_high: The upper end.
        status: The termination condition, or "error" if the task failed.
        message: The solver's message, or the error.
        values: The point, by the variables' names.
    """

    risk: float
    objective: float | None
    reliability: float | None
    holdout_reliability: float | None
    holdout_low: float | None
    holdout_high: float | None
    status: str
    message: str
    values: dict[str, float] = field(repr=False)


class Frontier(Table[FrontierRow]):
    """A table with a row for each risk, ascending. `table["objective"]` gives a column."""

    columns = tuple(column.name for column in fields(FrontierRow) if column.repr)
    _unprinted = ("message",)


def frontier(
    model: Any,
    cc: Any,
    risks: Iterable[float],
    *,
    holdout: Any = None,
    confidence: float = 0.95,
    solver: str = "ccp_penaltydc",
    options: dict[str, Any] | None = None,
    executor: Executor | None = None,
) -> Frontier:
    """Solve at each risk, leaving the model as it is. No objective is worse than the one before.

    A model with `confidence=` or `distribution=` is the exception: each of its rows is a certified
    solve of its own, which runs in this process.

    Args:
        model: The model.
        cc: The chance constraint whose risk is varied.
        risks: The risks, in any order.
        holdout: New samples or labels, as for `validate`, to judge each solution on.
        confidence: The confidence of each row's interval on the held-out data.
        solver: The name of a ccp solver.
        options: Its options. A `timelimit` among them applies to each risk.
        executor: Runs the solves side by side. Without one, each starts from the one before.
    """
    statistics.require_fraction("confidence", confidence)
    sweep = Sweep(model, cc, solver, options)
    checked = sweep.checked_risks(risks)
    judge = None if holdout is None else Holdout(cc, holdout)
    return tabulate(sweep, sweep.solve(checked, executor), judge, confidence)


def tabulate(
    sweep: Sweep, solutions: list[Solved], holdout: Holdout | None, confidence: float
) -> Frontier:
    """A row for each solution, with its held-out reliability if there is a `holdout`."""
    names, rows = [variable.name for variable in sweep.reading.variables], []
    for solved in solutions:
        best = solved.best
        row = FrontierRow(
            solved.risk, None, None, None, None, None, solved.status, solved.message, {}
        )
        if best is not None:
            row = replace(
                row,
                objective=sweep.reading.sense * best.objective,
                reliability=float(best.reliability[sweep.number]),
                values=dict(zip(names, best.x.tolist())),
            )
        if best is not None and holdout is not None:
            validation = holdout.judge(sweep.values(best), confidence)
            low, high = validation.interval
            row = replace(
                row, holdout_reliability=validation.reliability, holdout_low=low, holdout_high=high
            )
        rows.append(row)
    return Frontier(tuple(rows))
