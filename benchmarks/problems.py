"""The benchmark problems, each stated once for our solvers and for the peers."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo

RISK = 0.05


@dataclass(frozen=True)
class Problem:
    """`model` has the variables `x` and the objective `goal`, but no chance constraint yet.

    `rows(s)` gives pairs `left <= right`. `big_m[s]` has the M that a careful modeller would
    write for each. `excess(x)` is the recount in NumPy, relative to each row's size.
    """

    model: Any
    rows: Callable[[int], list[tuple[Any, Any]]]
    big_m: np.ndarray
    excess: Callable[[np.ndarray], np.ndarray]
    linear: bool


def dot(numbers: Any, variables: Any) -> Any:
    return pyo.quicksum(c * v for c, v in zip(numbers.tolist(), variables))


def portfolio(data: Path | None, scale: float) -> Problem:
    if data:
        arrays = np.load(data / "portfolio-100-1.npz")
        returns, covariance, floor = arrays["returns"], arrays["covariance"], 2e-4
    else:
        random, count = np.random.default_rng(1), int(300 * scale)
        spread = random.uniform(0.005, 0.04, 100)
        returns = 0.2 * spread + spread * random.standard_t(5, (count, 100))
        returns += random.standard_t(5, (count, 4)) @ random.normal(0.001, 0.002, (4, 100))
        covariance, floor = np.cov(returns.T), -0.005
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(covariance)), bounds=(0, 0.5))
    x = list(m.x.values())
    variance = pyo.quicksum(v * dot(row, x) for v, row in zip(x, covariance))
    # In percent, because SCIP's tolerances are absolute.
    m.goal = pyo.Objective(expr=100 * (2 * variance - dot(returns.mean(axis=0), x)))
    m.budget = pyo.Constraint(expr=sum(x) == 1)
    big_m = floor - returns.min(axis=1, keepdims=True)
    return Problem(
        m,
        lambda s: [(floor, dot(returns[s], x))],
        big_m,
        lambda v: (floor - returns @ v)[:, None],
        False,
    )


def transport(data: Path | None, scale: float) -> Problem:
    if data:
        arrays = np.load(data / "transport-1.npz")
        cost, capacity, demand = (arrays[name] * 1.0 for name in ("cost", "capacity", "demand"))
    else:
        random = np.random.default_rng(1)
        typical = random.uniform(2000, 4000, 100)
        demand = random.normal(typical, 0.25 * typical, (int(2000 * scale), 100)).round()
        cost, capacity = random.uniform(50, 220, (40, 100)), random.uniform(10_000, 20_000, 40)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(cost.shape[0]), range(cost.shape[1]), within=pyo.NonNegativeReals)
    m.goal = pyo.Objective(expr=dot(cost.ravel(), m.x.values()))
    m.supply = pyo.Constraint(range(len(cost)), rule=lambda m, i: sum(m.x[i, :]) <= capacity[i])
    # A variable, and not an Expression, keeps the peers' 200,000 rows short.
    m.delivered = pyo.Var(range(cost.shape[1]), within=pyo.NonNegativeReals)
    m.total = pyo.Constraint(
        m.delivered.index_set(), rule=lambda m, j: m.delivered[j] == sum(m.x[:, j])
    )
    return Problem(
        m,
        lambda s: list(zip(demand[s].tolist(), m.delivered.values())),
        demand,
        lambda v: (demand - v.reshape(cost.shape).sum(axis=0)) / demand.max(),
        True,
    )


def knapsack(data: Path | None, scale: float) -> Problem:
    if data:
        arrays = np.load(data / "knapsack-20.npz")
        profit, capacity, weight = arrays["profit"], arrays["capacity"], arrays["weight"]
    else:
        random = np.random.default_rng(1)
        typical = random.uniform(0, 100, (10, 20))
        weight = abs(random.normal(typical, 0.1 * typical, (int(500 * scale), 10, 20)))
        profit, capacity = random.integers(60, 2500, 20) * 1.0, typical.sum(axis=1) / 2
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(profit)), within=pyo.Binary)
    m.goal = pyo.Objective(expr=-dot(profit, m.x.values()))
    return Problem(
        m,
        lambda s: [(dot(row, m.x.values()), c) for row, c in zip(weight[s], capacity.tolist())],
        weight.sum(axis=2) - capacity,
        lambda v: weight @ v / capacity - 1,
        True,
    )


def norm(data: Path | None, scale: float) -> Problem:
    """Problem (26) of Adam and Branda, with their smaller M."""
    squares = np.random.default_rng(1).standard_normal((int(100 * scale), 10)) ** 2
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(10), within=pyo.NonNegativeReals)
    m.goal = pyo.Objective(expr=-sum(m.x.values()))
    return Problem(
        m,
        lambda s: [(dot(squares[s], (v**2 for v in m.x.values())), 10.0)],
        np.full((len(squares), 1), 50.0),
        lambda v: (squares @ v**2 / 10 - 1)[:, None],
        False,
    )


def cash_flow(data: Path | None, scale: float) -> Problem:
    """After section 5.3 of Curtis, Wächter and Zavala."""
    random = np.random.default_rng(1)
    duration = random.integers(1, 11, 75)
    start, rate = random.integers(1, 21 - duration), random.uniform(0.01, 0.05, 75)
    owed = random.normal(0.5, 0.1, (int(1000 * scale), 20)).cumsum(axis=1)

    def cash(x: Any, log: Any, t: int) -> Any:
        back = np.flatnonzero(start + duration <= t)
        growth = ((1 + rate[j] + 0.004 * log(1 + x[j])) ** (duration[j] / 2) * x[j] for j in back)
        return 10 - sum(x[j] for j in np.flatnonzero(start <= t)) + sum(growth)

    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(75), bounds=(0, 20))
    m.cash = pyo.Var(range(1, 21), within=pyo.NonNegativeReals)
    m.balance = pyo.Constraint(range(1, 21), rule=lambda m, t: m.cash[t] == cash(m.x, pyo.log, t))
    m.goal = pyo.Objective(expr=10 - m.cash[20])
    return Problem(
        m,
        lambda s: list(zip(owed[s].tolist(), m.cash.values())),
        owed,
        lambda v: (owed - [cash(v, np.log, t) for t in range(1, 21)]) / 10,
        False,
    )


PROBLEMS = {f.__name__: f for f in (portfolio, transport, knapsack, norm, cash_flow)}
