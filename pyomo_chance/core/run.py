"""The state of one solve that all methods share: the clock, the best point, the log."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.core.budget import Budget
from pyomo_chance.core.incumbent import Incumbent
from pyomo_chance.core.options import Options
from pyomo_chance.core.outcome import Ending, Iteration, Outcome
from pyomo_chance.engines.clock import Clock, Stopped
from pyomo_chance.engines.engine import Engine, Tally
from pyomo_chance.engines.threads import release_threads
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.recount import reliabilities
from pyomo_chance.problem.scaling import scale

Listener = Callable[[Iteration | str], None]
Method = Callable[["Run", Any], Ending | None]

# Iterates of models with more variables go into the history without their values.
_RECORDED_VARIABLES = 20
# The relative gap that counts as optimal, on all but nonlinear models.
GAP = 1e-6
# The last solve on a selection may lose this share of the objective against an engine's point.
CLEANING_LOSS = 1e-6
# Near an objective of zero, a gap counts as closed within this much of the finest cost.
_ABSOLUTE_GAP = 1e-8
# A bound that passes a verified point by more than this share can only come from numerical trouble.
_BOUND_NOISE = 1e-5
_LOST_DIGITS = (
    "No optimum is claimed, because squares in the objective have offsets that dwarf its value."
    " Measure those variables from a nearer origin."
)


class Proven(Exception):
    """Ends a run whose problem has been proven infeasible or unbounded."""

    def __init__(self, ending: Ending, reason: str) -> None:
        self.ending, self.reason = ending, reason


class Run:
    """One solve. Methods work on `problem`, and `offer` their points to the run.

    Attributes:
        original: The problem as it was read, on which points are recounted.
        problem: Its scaled copy. All points and values here are in these units.
        bound: The best proven lower bound.
        latest: The method's last iterate, from which the local search starts after a limit.
        diverged: Whether the objective fell without end on a selection that the risk allows.
        notes: Sentences for the final message.
    """

    def __init__(
        self,
        problem: Problem,
        options: Options,
        clock: Clock,
        listener: Listener | None,
        units: Array | None = None,
    ) -> None:
        self.original, self._options, self._listener = problem, options, listener
        self.scaled = scale(problem, units)
        self.problem, self.clock, self.tee = self.scaled.problem, clock, listener is not None
        self.random = np.random.default_rng(options.seed)
        self.bound, self.tally = -math.inf, Tally()
        self.latest: Array | None = None
        self.diverged = False
        self.notes: list[str] = []
        self.findings: dict[str, float | bool | None] = {}
        self._incumbent = Incumbent(problem, self.scaled.objective)
        self._notes_if_no_point: list[str] = []
        self._history: list[Iteration] = []
        self._times: dict[str, float] = {}
        self._phase, self._since = "presolve", clock.elapsed

    def engine(self) -> Engine:
        return Engine(self.clock, self.tally, self._options.ipopt_options)

    @property
    def executor(self) -> Any:
        """Where the user wants the scenarios' recourse problems solved; None for this process."""
        return self._options.executor

    def budget(self, work: float) -> Budget:
        return Budget(self.tally, work)

    def nested(self, problem: Problem, units: Array | None = None, relay: bool = False) -> "Run":
        """A run on another problem that shares this run's clock, tally and random numbers.

        It is silent unless it is to `relay` its iterates and remarks to this run's log.
        """
        inner = Run(problem, self._options, self.clock, self._relay if relay else None, units)
        inner.tally, inner.random, inner.tee = self.tally, self.random, self.tee and relay
        return inner

    def _relay(self, event: Iteration | str) -> None:
        if isinstance(event, str):
            self.say(event)
        else:
            self.log(replace(event, x=None))

    @property
    def x(self) -> Array | None:
        """The best feasible point so far."""
        best = self._incumbent.best
        return None if best is None else best.x / self.scaled.variables

    @property
    def value(self) -> float:
        """Its objective; infinite without one."""
        best = self._incumbent.best
        return math.inf if best is None else best.objective / self.scaled.objective

    @property
    def is_locally_optimal(self) -> bool:
        return self._incumbent.locally_optimal

    def gap_is_closed(self, gap: float) -> bool:
        allowed = gap * abs(self.value) + _ABSOLUTE_GAP * self.scaled.resolution
        return self.x is not None and self.value - self.bound <= allowed

    def offer(self, x: Array, clean: bool = False, locally_optimal: bool = False) -> None:
        """Keep `x` if it is the best feasible point so far. Further entries of it are ignored.

        A `clean` point is an engine's solution on a fixed selection, and wins over one that is
        better only through tolerances. A `locally_optimal` point is clean too.
        """
        x = x[: len(self.scaled.variables)] * self.scaled.variables
        self._incumbent.offer(x, bool(clean or locally_optimal), locally_optimal)

    def better_points(self, convert: Callable[[Array], Array]) -> Callable[[], Array | None]:
        """A function that gives an engine the best point, converted, once for each improvement."""
        known = math.inf

        def better() -> Array | None:
            nonlocal known
            x = self.x
            if x is None or self.value >= known:
                return None
            known = self.value
            return convert(x)

        return better

    def note_attempt(self, x: Array) -> None:
        """Remember `x` for the message that says how near the run came. It is no answer."""
        self._incumbent.note(x * self.scaled.variables)

    def note(self, text: str, if_no_point: bool = False) -> None:
        """Add a sentence to the final message, once."""
        notes = self._notes_if_no_point if if_no_point else self.notes
        if text not in notes:
            notes.append(text)

    def forget_start(self) -> None:
        """Discard the best point, for a method whose answer must be its own."""
        self._incumbent = Incumbent(self.original, self.scaled.objective)

    def record(self, x: Array, **details: float) -> None:
        """Add an iterate to the history, and offer it."""
        scenarios, x = self.problem.scenarios, x[: len(self.scaled.variables)]
        failed, self.latest = scenarios.failing(scenarios.excess(x)), x
        if self.x is None or scenarios.affordable(failed):
            self.offer(x)
        iteration = Iteration(
            phase=self._phase,
            time=self.clock.elapsed,
            objective=self.problem.program.objective.value(x) * self.scaled.objective,
            reliability=float(reliabilities(scenarios, failed).min(initial=1.0)),
            best=None,
            details={name: float(value) for name, value in details.items()},
            x=None if len(x) > _RECORDED_VARIABLES else tuple((x * self.scaled.variables).tolist()),
        )
        self.log(iteration)

    def log(self, iteration: Iteration) -> None:
        """Add an iterate to the history, with this run's best verified objective."""
        best = self._incumbent.best
        iteration = replace(iteration, best=None if best is None else best.objective)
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

    def execute(self, method: Method, options: Any) -> Outcome:
        """Run a method to its end, its time limit or Ctrl-C."""
        ending: Ending | None
        try:
            self.clock.check()
            if not np.isnan(self.problem.variables.start).any():
                self.offer(self.problem.variables.start)
            ending = method(self, options)
            if ending not in (Ending.OPTIMAL, Ending.INFEASIBLE, Ending.UNBOUNDED):
                self.clock.check()
        except Proven as proof:
            ending = proof.ending
            self.notes.append(proof.reason)
        except Stopped:
            ending = Ending.INTERRUPTED if self.clock.interrupted else Ending.TIME_LIMIT
        except KeyboardInterrupt:
            self.clock.interrupted, ending = True, Ending.INTERRUPTED
        return self.conclude(ending)

    def conclude(self, ending: Ending | None) -> Outcome:
        """Build the outcome, and downgrade an ending that the best point or the bound contradicts.

        Without an ending, it is LOCAL or FEASIBLE, by what is known of the best point.
        """
        self._switch(self._phase)
        best, notes = self._incumbent.best, self.notes
        if ending is Ending.INFEASIBLE and best is not None:
            ending, notes = None, ["The problem is feasible only within the tolerance."]
        if ending is Ending.UNBOUNDED:
            best = None
        if ending in (None, Ending.OPTIMAL, Ending.FEASIBLE) and best is None:
            ending, notes = Ending.NOT_FOUND, [*notes, *self._notes_if_no_point]
        elif ending is None:
            local = self._incumbent.locally_optimal and not self.diverged
            ending = Ending.LOCAL if local else Ending.FEASIBLE
        if self.diverged and ending is not Ending.OPTIMAL:
            notes = [*notes, "The objective seems unbounded: the iterates diverged."]
        trusted = self.bound <= self.value + _BOUND_NOISE * max(abs(self.value), 1.0)
        if self.original.loses_digits_at(best.objective if best else 0.0):
            trusted, notes = False, [*notes, _LOST_DIGITS] if best else notes
            ending = Ending.FEASIBLE if ending is Ending.LOCAL else ending
        if ending is Ending.OPTIMAL and not trusted:
            ending = Ending.FEASIBLE
        trusted &= ending not in (Ending.INFEASIBLE, Ending.UNBOUNDED)
        bound = min(self.bound, self.value) * self.scaled.objective if trusted else -math.inf
        failure = [f"An engine failed: {fault}" for fault in self.tally.faults[:1]]
        notes = list(dict.fromkeys([*notes, *failure]))  # A nested run may have said it already.
        nearest = self._incumbent.nearest
        return Outcome(
            ending, best, nearest, bound, notes, self.findings, self._times, self._history
        )


def execute(
    method: Method,
    problem: Problem,
    options: Options,
    clock: Clock,
    listener: Listener | None = None,
    units: Array | None = None,
) -> Outcome:
    """One whole solve. `units` are the variables', if known."""
    try:
        return Run(problem, options, clock, listener, units).execute(method, options)
    finally:
        release_threads()
