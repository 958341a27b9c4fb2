"""One run of one solver on one problem. Each gets a process of its own, for its peak memory."""

import math
import multiprocessing
import resource
import sys
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

from benchmarks import peers
from benchmarks.problems import PROBLEMS, RISK
from pyomo_chance import ChanceConstraint

PEERS = {"big-M by hand": peers.add_big_m, "CVaR by hand": peers.add_cvar}


class Task(NamedTuple):
    problem: str
    data: Path | None
    scale: float
    solver: str
    polish: bool | None
    limit: float | None


@dataclass(frozen=True)
class Measurement:
    """Times are seconds. `trace` has each better point, timed from the start of reading."""

    solver: str
    polish: bool | None
    status: str
    objective: float | None = None
    reliability: float | None = None
    build: float = math.nan
    read: float = math.nan
    solve: float = math.nan
    mebibytes: float = math.nan
    trace: peers.Trace = field(default_factory=list)

    def time_to(self, objective: float) -> float | None:
        reached = objective + 1e-5 * abs(objective)
        return next((seconds for seconds, value in self.trace if value <= reached), None)


def peak_mebibytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def measure_apart(task: Task) -> Measurement | None:
    """An engine that crashes or hangs costs one row of the table, and not the whole run."""
    with multiprocessing.get_context("spawn").Pool(1) as process:
        reply = process.apply_async(measure, (task,))
        try:
            found = reply.get(600 if task.limit is None else 60 + 2 * task.limit)
        except multiprocessing.TimeoutError:
            return Measurement(task.solver, task.polish, "no reply")
        process.close()
        process.join()
    return found


def measure(task: Task) -> Measurement | None:
    """None if the solver refuses the model."""
    name, data, scale, solver, polish, limit = task
    began = time.perf_counter()
    problem = PROBLEMS[name](data, scale)
    m = problem.model
    if solver in PEERS:
        PEERS[solver](problem)
    else:
        m.cc = ChanceConstraint(
            scenarios=range(len(problem.big_m)),
            rule=lambda m, s: [left <= right for left, right in problem.rows(s)],
            risk=RISK,
        )
    built = time.perf_counter()
    if solver in PEERS:
        read, trace, status = peers.solve(problem, limit or 1e9)
    else:
        plugin, *variant = solver.split()
        options = {"polish": polish, "variant": next(iter(variant), None)}
        try:
            results = pyo.SolverFactory(plugin).solve(
                m, timelimit=limit, options={k: v for k, v in options.items() if v is not None}
            )
        except ValueError:
            return None
        chance, status = results.chance, str(results.solver.termination_condition)
        read, trace = (
            chance.times["read"],
            [(i.time, i.best) for i in chance.history if i.best is not None],
        )
        trace += (
            [] if chance.objective is None else [(results.solver.wallclock_time, chance.objective)]
        )
    solve = time.perf_counter() - built - read
    objective = reliability = None
    if trace:
        x = np.array([v.value or 0.0 for v in m.x.values()])
        objective, reliability = (
            pyo.value(m.goal),
            float((problem.excess(x) <= 2e-6).all(axis=1).mean()),
        )
    costs = (built - began, read, solve, peak_mebibytes())
    return Measurement(solver, polish, status, objective, reliability, *costs, trace)
