"""The state of one solve that all methods share: the clock, the best point, the log."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.core.options import Options
from pyomo_chance.core.outcome import Ending, Iteration, Outcome
from pyomo_chance.engines.clock import Clock, Stopped
from pyomo_chance.engines.engine import Engine, Tally
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.recount import Recount, recount, reliabilities
from pyomo_chance.problem.scaling import scale

Listener = Callable[[Iteration | str], None]
Method = Callable[["Run", Any], Ending | None]

# Two objective values this close, relative to their size, differ by tolerances alone.
_SAME = 2e-6
_RECORDED_VARIABLES = 20
_BLURRED = (
    "No optimum is claimed, because squares in the objective have offsets that dwarf its value."
    " Measure those variables from a nearer origin."
)


class Proven(Exception):
    """Ends a run whose problem has been proven infeasible or unbounded."""

    def __init__(self, ending: Ending, reason: str) -> None:
        self.ending, self.reason = ending, reason


class Run:
    """Methods see only `problem`, which has no units. Every point is judged on the original."""

    def __init__(
        self, problem: Problem, options: Options, clock: Clock, listener: Listener | None
    ) -> None:
        self._original, self._options, self._listener = problem, options, listener
        self.scaled = scale(problem)
        self.problem, self.clock, self.tee = self.scaled.problem, clock, listener is not None
        self.random = np.random.default_rng(options.seed)
        self.bound, self.tally = -math.inf, Tally()
        self.latest: Array | None = None
        # Set once the objective has fallen without end on a selection that the risk allows.
        self.diverged = False
        self.notes: list[str] = []
        self.findings: dict[str, float | bool | None] = {}
        self._best: Recount | None = None
        self._nearest: Recount | None = None
        self._clean = self._settled = False
        self._history: list[Iteration] = []
        self._times: dict[str, float] = {}
        self._phase, self._since = "presolve", clock.elapsed

    def engine(self) -> Engine:
        return Engine(self.clock, self.tally, self._options.ipopt_options)

    @property
    def x(self) -> Array | None:
        """The best feasible point so far."""
        return None if self._best is None else self._best.x / self.scaled.variables

    @property
    def value(self) -> float:
        return math.inf if self._best is None else self._best.objective / self.scaled.objective

    def gap_is_closed(self, gap: float) -> bool:
        allowed = gap * abs(self.value) + 1e-8 * self.scaled.resolution
        return self._best is not None and self.value - self.bound <= allowed

    def offer(self, x: Array, clean: bool = False, settled: bool = False) -> None:
        """Keep `x` if it is the best feasible point so far.

        A `clean` point is an engine's solution on a fixed selection, and wins over one that is
        better only through tolerances. A `settled` point is clean, and a local optimum too.
        """
        original, best, clean = self._original, self._best, bool(clean or settled)
        x = original.variables.snapped(x[: len(self.scaled.variables)] * self.scaled.variables)
        gain, margin = math.inf, 0.0
        if best is not None:
            gain = best.objective - original.program.objective.value(x)
            size = min(
                abs(best.objective), abs(best.objective - original.program.objective.constant)
            )
            margin = _SAME * (size + 5 * self.scaled.objective)
        better, same = gain > margin * (self._clean - clean), abs(gain) <= margin
        if not better and not (same and settled and not self._settled):
            return
        count = recount(original, x)
        self._remember(count)
        if count.feasible:
            self._settled = settled or (same and self._settled)
            if better:
                self._best, self._clean = count, clean

    def note_attempt(self, x: Array) -> None:
        """Let `x` say how near the run came, without making it an answer."""
        self._remember(recount(self._original, x * self.scaled.variables))

    def _remember(self, count: Recount) -> None:
        nearer = self._nearest is None or _distance(count) < _distance(self._nearest)
        if nearer and not count.feasible:
            self._nearest = count

    def forget_start(self) -> None:
        """For a method whose answer must be its own, even if the model's values are better."""
        self._best = self._nearest = None

    def record(self, x: Array, **details: float) -> None:
        """Add an iterate to the history, and offer it."""
        scenarios, x = self.problem.scenarios, x[: len(self.scaled.variables)]
        failed, self.latest = scenarios.failing(scenarios.excess(x)), x
        if self._best is None or scenarios.affordable(failed):
            self.offer(x)
        iteration = Iteration(
            phase=self._phase,
            time=self.clock.elapsed,
            objective=self.problem.program.objective.value(x) * self.scaled.objective,
            reliability=float(reliabilities(scenarios, failed).min(initial=1.0)),
            best=None if self._best is None else self._best.objective,
            details={name: float(value) for name, value in details.items()},
            x=(
                tuple((x * self.scaled.variables).tolist())
                if len(x) <= _RECORDED_VARIABLES
                else None
            ),
        )
        self._history.append(iteration)
        self.say(iteration)

    def say(self, event: Iteration | str) -> None:
        if self._listener is not None:
            self._listener(event)

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        outer = self._switch(name)
        try:
            yield
        finally:
            self._switch(outer)

    def _switch(self, name: str) -> str:
        left, now = self._phase, self.clock.elapsed
        self._times[left] = self._times.get(left, 0.0) + now - self._since
        self._phase, self._since = name, now
        return left

    def conclude(self, ending: Ending | None) -> Outcome:
        """Say no more than the best point supports. None leaves the ending to that point."""
        self._switch(self._phase)
        best, notes = self._best, self.notes
        if ending is Ending.INFEASIBLE and best is not None:
            ending, notes = None, ["The problem is feasible only within the tolerance."]
        if ending is Ending.UNBOUNDED:
            best = None
        if ending in (None, Ending.OPTIMAL, Ending.FEASIBLE) and best is None:
            ending = Ending.NOT_FOUND
        elif ending is None:
            ending = Ending.LOCAL if self._settled and not self.diverged else Ending.FEASIBLE
        if self.diverged and ending is not Ending.OPTIMAL:
            notes = [*notes, "The objective seems unbounded: the iterates diverged."]
        # A bound beyond a verified point can only come from numerical trouble.
        trusted = self.bound <= self.value + 1e-5 * max(abs(self.value), 1.0)
        if self._original.program.objective.is_blurred_at(best.objective if best else 0.0):
            trusted, notes = False, [*notes, _BLURRED] if best else notes
            ending = Ending.FEASIBLE if ending is Ending.LOCAL else ending
        if ending is Ending.OPTIMAL and not trusted:
            ending = Ending.FEASIBLE
        bound = min(self.bound, self.value) * self.scaled.objective if trusted else -math.inf
        notes = [*notes, *(f"An engine failed: {fault}" for fault in self.tally.faults[:1])]
        return Outcome(
            ending, best, self._nearest, bound, notes, self.findings, self._times, self._history
        )


def _distance(count: Recount) -> tuple[float, float]:
    return count.violation, count.shortfall


def execute(
    method: Method,
    problem: Problem,
    options: Options,
    clock: Clock,
    listener: Listener | None = None,
) -> Outcome:
    """Run a method to its end, its time limit or Ctrl-C."""
    run = Run(problem, options, clock, listener)
    ending: Ending | None
    try:
        clock.check()
        if not np.isnan(run.problem.variables.start).any():
            run.offer(run.problem.variables.start)
        ending = method(run, options)
        if ending not in (Ending.OPTIMAL, Ending.INFEASIBLE, Ending.UNBOUNDED):
            clock.check()
    except Proven as proof:
        ending = proof.ending
        run.notes.append(proof.reason)
    except Stopped:
        ending = Ending.INTERRUPTED if clock.interrupted else Ending.TIME_LIMIT
    except KeyboardInterrupt:
        ending = Ending.INTERRUPTED
    return run.conclude(ending)
