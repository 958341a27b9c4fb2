"""Time and memory of ccp_penaltydc on a portfolio of 50 assets, as the samples grow."""

import time

import numpy as np
import pyomo.environ as pyo

from benchmarks.measure import peak_mebibytes
from benchmarks.problems import RISK, dot
from pyomo_chance import ChanceConstraint


def measure(count: int) -> str:
    random = np.random.default_rng(1)
    spread, loadings = random.uniform(0.005, 0.04, 50), random.normal(0.004, 0.004, (4, 50))
    returns = random.standard_t(5, (count, 50))
    returns *= spread
    returns += 0.002 + 0.15 * spread
    returns += random.standard_t(5, (count, 4)) @ loadings
    mean, covariance = returns.mean(axis=0), np.cov(returns.T)
    began, m = time.perf_counter(), pyo.ConcreteModel()
    m.x = pyo.Var(range(50), bounds=(0, 0.5))
    x = list(m.x.values())
    variance = sum(v * dot(row, x) for v, row in zip(x, covariance))
    m.goal = pyo.Objective(expr=2 * variance - dot(mean, x))
    m.budget = pyo.Constraint(expr=sum(x) == 1)
    m.cc = ChanceConstraint(samples=returns, rule=lambda m, r: dot(r, x) >= -0.017, risk=RISK)
    build = time.perf_counter() - began
    results = pyo.SolverFactory("ccp_penaltydc").solve(m)
    reliability = (returns @ [v.value for v in x] >= -0.017 - 1e-7).mean()
    times = (
        f"{build:.2f} | {results.chance.times['read']:.2f} | {results.solver.wallclock_time:.1f}"
    )
    return f"| {count:,} | {reliability:.4f} | {times} | {peak_mebibytes():.0f} |"


if __name__ == "__main__":
    print("| Samples | Reliability | Build | Read | Whole solve | MiB |\n" + "| --- " * 6 + "|")
    # In rising order, so that each peak of memory is its own.
    for samples in (10_000, 100_000, 1_000_000):
        print(measure(samples), flush=True)
