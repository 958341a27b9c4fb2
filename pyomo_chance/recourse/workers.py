"""Where the scenario LPs run: on this process's cores, or on the user's executor.

The tasks are cut without regard to the workers, and each is a pure function of what it is sent. So
the answer does not depend on who solves it, and a task that is lost can simply be solved again.
"""

import os
import platform
import threading
import uuid
import weakref
from collections import OrderedDict
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.engines.clock import Clock, Stopped
from pyomo_chance.recourse.scenario_lp import Answer, Request, ScenarioLPs

# Seconds between two looks at the clock while waiting, so that Ctrl-C is noticed.
_POLL = 0.05
# A worker keeps the scenarios of this many solves, since it never learns that one has ended.
_KEPT_SOLVES = 3

_received: OrderedDict[str, ScenarioLPs] = OrderedDict()
_lock = threading.Lock()


class Workers:
    """Solves tasks, which are lists of requests. `fault` says why the executor was given up."""

    def __init__(self, programs: ScenarioLPs, clock: Clock, executor: Any) -> None:
        self._programs, self._clock, self._token = programs, clock, uuid.uuid4().hex
        self._client = executor if hasattr(executor, "get_executor") else None
        self._executor = executor if self._client is None else executor.get_executor(pure=False)
        self.fault: str | None = None
        # An executor of threads leaves the programs in this very process.
        weakref.finalize(self, _received.pop, self._token, None)

    def solve(
        self, tasks: list[list[Request]], x: Array, values: Array, on_threads: bool
    ) -> list[Answer]:
        """Answer all requests in order, at the point `x`, where the technology has `values`."""
        count = sum(map(len, tasks))
        # A single LP is solved sooner than it is sent.
        done = self._on_executor(tasks, x) if count > 1 else {}
        left = [position for position in range(len(tasks)) if position not in done]
        done.update(zip(left, self._here([tasks[p] for p in left], values, on_threads)))
        answers = [answer for position in range(len(tasks)) for answer in done[position]]
        if len(answers) < count:
            raise Stopped
        return answers

    def _here(
        self, tasks: list[list[Request]], values: Array, on_threads: bool
    ) -> list[list[Answer]]:
        """Solve in this process. HiGHS releases the interpreter lock, so threads use all cores."""

        def solve(task: list[Request]) -> list[Answer]:
            self._clock.check()
            return self._programs.solve(task, values, self._clock.remaining)

        threads = min(len(tasks), _cores()) if on_threads else 1
        if threads <= 1:
            return [solve(task) for task in tasks]
        from pyomo_chance.engines.highs import keep_to_one_thread

        with ThreadPoolExecutor(threads, initializer=keep_to_one_thread) as pool:
            futures = [pool.submit(solve, task) for task in tasks]
            self._wait(futures)
        return [future.result() for future in futures]

    def _on_executor(self, tasks: list[list[Request]], x: Array) -> dict[int, list[Answer]]:
        """The answers that the executor gave, by the position of their task.

        A worker that lacks the programs says so, and the next wave of tasks brings them along.
        """
        answers: dict[int, list[Answer]] = {}
        waiting, lacking = list(range(len(tasks))), set[str]()
        while waiting and self._executor is not None:
            futures = self._submit([tasks[position] for position in waiting], x, len(lacking))
            self._wait(futures)
            lacking = set()
            for position, future in zip(waiting, futures):
                try:
                    result = future.result()
                except Exception as error:
                    self._give_up(error)
                    continue
                if isinstance(result, str):
                    lacking.add(result)
                else:
                    answers[position] = result
            waiting = [position for position in waiting if position not in answers]
        return answers

    def _submit(self, tasks: list[list[Request]], x: Array, loaded: int) -> list[Future[Any]]:
        """Send the tasks to the executor. The first `loaded` of them carry the programs."""
        futures = []
        try:
            programs: Any = self._programs
            if loaded and self._client is not None:
                # Large arguments would pass through Dask's scheduler as part of each task.
                (programs,) = self._client.scatter([programs], hash=False)
            for position, task in enumerate(tasks):
                arguments = (self._token, programs if position < loaded else None, task, x)
                futures.append(self._executor.submit(_serve, *arguments, self._clock.remaining))
        except Exception as error:
            self._give_up(error)
        return futures

    def _give_up(self, error: Exception) -> None:
        self._executor, self.fault = None, self.fault or f"{type(error).__name__}: {error}"

    def _wait(self, futures: list[Future[Any]]) -> None:
        try:
            while wait(futures, _POLL).not_done:
                if self._clock.expired:
                    raise Stopped
        finally:
            for future in futures:
                future.cancel()


def _serve(
    token: str, programs: ScenarioLPs | None, task: list[Request], x: Array, seconds: float
) -> list[Answer] | str:
    """Solve a task on a worker. Returns the worker's name if it still lacks the programs."""
    with _lock:
        programs = _received.get(token, programs)
        if programs is None:
            return f"{platform.node()} {os.getpid()}"
        _received[token] = programs
        _received.move_to_end(token)
        while len(_received) > _KEPT_SOLVES:
            _received.popitem(last=False)
    return programs.solve(task, programs.technology.values(x), seconds)


def _cores() -> int:
    usable = getattr(os, "sched_getaffinity", None)
    return len(usable(0)) if usable else os.cpu_count() or 1
