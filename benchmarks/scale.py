"""Time and memory of ccp_penaltydc as the samples grow, on a portfolio and with recourse."""

import argparse
import multiprocessing
import time
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo

from benchmarks import recourse, report
from benchmarks.measure import peak_mebibytes
from benchmarks.problem import RISK, dot
from pyomo_chance import ChanceConstraint

# In a quick run, the counts and the limit are divided by this.
_QUICK = 20


def portfolio(count: int, data: Path | None) -> tuple[Any, dict[str, Any]]:
    random = np.random.default_rng(1)
    spread, loadings = random.uniform(0.005, 0.04, 50), random.normal(0.004, 0.004, (4, 50))
    returns = random.standard_t(5, (count, 50))
    returns *= spread
    returns += 0.002 + 0.15 * spread
    returns += random.standard_t(5, (count, 4)) @ loadings
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(50), bounds=(0, 0.5))
    x = list(m.x.values())
    variance = sum(v * dot(row, x) for v, row in zip(x, np.cov(returns.T)))
    m.goal = pyo.Objective(expr=2 * variance - dot(returns.mean(axis=0), x))
    m.budget = pyo.Constraint(expr=sum(x) == 1)
    return m, {"samples": returns, "rule": lambda m, r: dot(r, x) >= -0.017}


def resources(count: int, data: Path | None) -> tuple[Any, dict[str, Any]]:
    problem = recourse.planning(recourse.Instance.drawn(data, count))
    return problem.model, problem.keywords


COUNTS = {portfolio: (10_000, 100_000, 1_000_000), resources: (1000, 3000, 10_000)}


def measure(build: Any, count: int, data: Path | None, limit: float) -> list[str]:
    m, keywords = build(count, data)
    began = time.perf_counter()
    m.cc = ChanceConstraint(risk=RISK, **keywords)
    declared = time.perf_counter()
    results = pyo.SolverFactory("ccp_penaltydc").solve(m, timelimit=limit)
    returned, chance = time.perf_counter() - declared, results.chance
    answer = ["-", "-"]
    if chance.objective is not None:
        answer = [f"{chance.objective:.6g}", f"{chance.reliability['cc']:.4f}"]
    times = [f"{seconds:.2f}" for seconds in (declared - began, chance.times["read"], returned)]
    status = str(results.solver.termination_condition)
    return [build.__name__, f"{count:,}", status, *answer, *times, f"{peak_mebibytes():.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scale", description=__doc__)
    parser.add_argument("--data", type=Path, help="folder of the public instances")
    parser.add_argument("--limit", type=float, default=30, help="most seconds for one solve")
    parser.add_argument("--quick", action="store_true", help="few samples")
    arguments, rows = parser.parse_args(), []
    for build, counts in COUNTS.items():
        for count in counts:
            task = (build, count // (_QUICK if arguments.quick else 1), arguments.data)
            limit = arguments.limit / (_QUICK if arguments.quick else 1)
            # A process for each, so that each peak of memory is its own.
            with multiprocessing.get_context("spawn").Pool(1) as process:
                rows.append(process.apply(measure, (*task, limit)))
    header = ["Problem", "Samples", "Status", "Objective", "Reliability"]
    print(report.table([*header, "Declare (s)", "Read (s)", "Returned (s)", "MiB"], rows), end="")


if __name__ == "__main__":
    main()
