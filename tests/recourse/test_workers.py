"""Scenario LPs on threads and on executors: the same answer, and nothing lost or sent twice."""

import os
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_chance.recourse import checker, workers
from tests.models import ended, solve
from tests.recourse.islands import island, least_cost, weather

HOURS = 24


@pytest.fixture(autouse=True)
def large_programs(monkeypatch):
    """Treat a day's LP as a year's is treated: as a task of its own, and worth a thread."""
    monkeypatch.setattr(checker, "_TASK_SIZE", 1)
    monkeypatch.setattr(checker, "_OVERHEAD", 1)


def answer(**options):
    """Everything that a solve decides, and its message."""
    results = solve(m := island(*weather(HOURS, 8)), "ccp_bigm", **options)
    assert ended(results) == "optimal"
    recourse = [pyo.value(m.cc.scenario[s].level[5]) for s in range(8)]
    trail = [(step.objective, step.details) for step in results.chance.history]
    return ([v.value for v in m.size.values()], recourse, trail), results.solver.message


class Serial(Executor):
    """Runs each task at once, counts those that carry data, and breaks after `lifetime` tasks."""

    def __init__(self, lifetime=np.inf):
        self.tasks, self.parcels, self._lifetime = 0, 0, lifetime

    def submit(self, function, *arguments):
        self.tasks += 1
        self.parcels += any(isinstance(argument, workers.ScenarioLPs) for argument in arguments)
        future = Future()
        if self.tasks > self._lifetime:
            future.set_exception(BrokenExecutor("a worker died"))
        else:
            future.set_result(function(*arguments))
        return future


def test_the_answer_does_not_depend_on_the_cores_or_the_workers(monkeypatch):
    monkeypatch.setattr(workers, "_cores", lambda: 1)
    alone = answer()
    assert alone[0][2][-1][0] == pytest.approx(least_cost(*weather(HOURS, 8)))
    monkeypatch.setattr(workers, "_cores", lambda: 3)
    assert answer() == alone
    with ThreadPoolExecutor(2) as pool:
        assert answer(executor=pool) == alone


def test_a_worker_gets_the_scenarios_once():
    answer(executor=(executor := Serial()))
    assert (executor.tasks > 16, executor.parcels) == (True, 1)


def test_an_executor_that_breaks_loses_no_result():
    found, message = answer(executor=Serial(lifetime=9))
    assert found == answer()[0]
    assert "BrokenExecutor: a worker died" in message


def test_bases_beyond_their_memory_are_not_kept(monkeypatch):
    monkeypatch.setattr(checker, "_BASIS_MEMORY", 0)
    assert answer()[0][2][-1][0] == pytest.approx(least_cost(*weather(HOURS, 8)))


def test_a_dask_cluster_gives_the_same_answer_though_a_worker_is_lost():
    distributed = pytest.importorskip("distributed")

    class Losing(distributed.Client):
        """Retires a worker, with all that it was sent, in the middle of the solve."""

        tasks = 0

        def submit(self, *arguments, **keywords):
            self.tasks += 1
            if self.tasks == 25:
                self.retire_workers(list(self.nthreads())[:1], close_workers=True)
            return super().submit(*arguments, **keywords)

    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Losing(cluster) as client:
        assert os.getpid() not in client.run(os.getpid).values()
        assert answer(executor=client) == answer()
        assert (client.tasks > 25, len(client.nthreads())) == (True, 1)
