"""Pictures of a frontier, of a solution's slack, and of a solve. Each returns its axes."""

from typing import Any

import numpy as np

from pyomo_chance.analysis.frontier import Frontier
from pyomo_chance.analysis.validation import require_single
from pyomo_chance.data import inputs
from pyomo_chance.problem.recount import failed_scenarios
from pyomo_chance.problem.scenarios import Chance
from pyomo_chance.reader.reader import read_alone


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError(
            "Plots need matplotlib: install pyomo_chance with the extra 'plot'."
        ) from None
    return pyplot.subplots(layout="constrained")[1]


def plot_frontier(table: Frontier, ax: Any = None) -> Any:
    """The objective against the risk, and against the held-out risk where the table has one."""
    ax, rows = _axes(ax), [row for row in table if row.objective is not None]
    ax.plot([row.risk for row in rows], [row.objective for row in rows], "o-", label="allowed")
    if judged := [row for row in rows if row.holdout_reliability is not None]:
        seen, low, high = np.array(
            [(r.holdout_reliability, r.holdout_low, r.holdout_high) for r in judged]
        ).T
        objectives = [row.objective for row in judged]
        ax.errorbar(
            1 - seen,
            objectives,
            xerr=[high - seen, seen - low],
            fmt="s",
            capsize=3,
            label="seen on held-out data",
        )
        ax.legend()
    ax.set(xlabel="risk", ylabel="objective")
    return ax


def plot_slack(cc: Any, ax: Any = None) -> Any:
    """A histogram of each scenario's least slack, at the variables' current values."""
    require_single(cc)
    cc.require_scenarios()
    reading = read_alone(cc)
    scenarios, x = reading.problem.scenarios, reading.current_values()
    slack, failed = -scenarios.worst(scenarios.excess(x)), failed_scenarios(scenarios, x)
    slack = np.where(failed, slack, np.maximum(slack, 0))
    finite, ax, risk = np.isfinite(slack), _axes(ax), inputs.shown(cc.declaration.risk)
    if inputs.is_variable(risk):
        risk = risk.value or 0.0
    order = np.argsort(slack, kind="stable")
    tail = np.empty(len(slack), dtype=bool)
    tail[order] = scenarios.weights[order].cumsum() <= Chance.of(0, scenarios.weights, risk).budget
    # The square-root rule gives the number of bars. Zero is an edge, so that no bar mixes
    # scenarios that hold with ones that fail.
    low, high = slack[finite].min(initial=0.0), slack[finite].max(initial=0.0)
    width = (high - low) / np.sqrt(len(slack)) if high > low else 1.0
    edges = width * np.arange(np.floor(low / width), np.floor(high / width) + 2)
    parts = (finite & ~tail, finite & tail)
    ax.hist(
        [slack[part] for part in parts],
        edges,
        weights=[scenarios.weights[part] / len(slack) for part in parts],
        stacked=True,
        color=["C0", "C3"],
        label=["must hold", f"allowed tail ({100 * risk:g}%)"],
    )
    ax.axvline(0, color="black", linewidth=1)
    ax.set(xlabel=f"slack of {cc.name} (negative: violated)", ylabel="probability")
    ax.legend()
    return ax


def plot_convergence(results: Any, ax: Any = None) -> Any:
    """The objective of each iterate and of the best verified point, against time."""
    ax, chance = _axes(ax), results.chance
    ax.plot(
        [i.time for i in chance.history],
        [i.objective for i in chance.history],
        ".",
        color="gray",
        label="iterate, feasible or not",
    )
    found = [iteration for iteration in chance.history if iteration.best is not None]
    times, values = [i.time for i in found], [i.best for i in found]
    if chance.objective is not None:
        times, values = [*times, results.solver.wallclock_time], [*values, chance.objective]
    ax.step(times, values, where="post", label="best verified")
    if chance.bound is not None:
        ax.axhline(chance.bound, linestyle="--", color="C2", label="proven bound")
    ax.set(xlabel="seconds", ylabel="objective")
    ax.legend()
    return ax
