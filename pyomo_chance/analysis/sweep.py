"""Solve one model at several risks, one after the other or on an executor."""

import math
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from pyomo.opt import SolverFactory

from pyomo_chance.analysis.validation import require_single
from pyomo_chance.core.options import Options
from pyomo_chance.core.outcome import Ending, Outcome
from pyomo_chance.core.progress import progress
from pyomo_chance.core.run import Method, execute
from pyomo_chance.data import inputs
from pyomo_chance.engines.clock import Clock, Stopped
from pyomo_chance.guarantee import certify, warm_starts
from pyomo_chance.problem.errors import NoBigM
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.recount import Recount
from pyomo_chance.reader.reader import read
from pyomo_chance.solvers import results, settings
from pyomo_chance.solvers.solver import ChanceSolver

# If the solution of a lower risk is better by at most this relative amount, the two are the same
# but for the engines' accuracy. It then takes over the status of the higher risk's solve.
_TIED = 1e-5


@dataclass(frozen=True, eq=False)
class Solved:
    """The result at one risk. `status` is the name of a termination condition, or "error"."""

    risk: float
    best: Recount | None
    status: str
    message: str


class Sweep:
    """Solves a model at different risks of `cc`, and reads it only once.

    Its tasks hold only numbers, so they can go to other processes. With `blind`, no earlier answer
    is used as a start, since it may depend on the held-out data.
    """

    def __init__(
        self, model: Any, cc: Any, solver: str, options: dict[str, Any] | None, blind: bool = False
    ) -> None:
        require_single(cc)
        plugin = SolverFactory(solver) if solver in SolverFactory else None
        if not isinstance(plugin, ChanceSolver):
            raise ValueError(
                "solver= must name one of the ccp solvers, such as 'ccp_penaltydc', not"
                f" {solver!r}."
            )
        given = settings.as_dict(options)
        timelimit = settings.checked_timelimit(given.pop("timelimit", None))
        checked = plugin.check_options(given)
        self.reading = read(model, split=plugin.recipe.splits_kinks)
        positions = [number for number, chance in enumerate(self.reading.chances) if chance is cc]
        if not positions:
            raise ValueError(f"{cc.name} is not an active chance constraint of this model.")
        self.number, self._name = positions[0], cc.name
        if self.reading.problem.scenarios.chances[self.number].risk_variable is not None:
            raise ValueError(
                f"{cc.name}: its risk is a variable, so it cannot be varied from outside. Fix it"
                " first."
            )
        if not self.reading.is_out_of_sample:
            plugin.refuse(self.reading, checked)
        if blind:
            problem = warm_starts.with_blind_start(self.reading)
            self.reading = replace(self.reading, problem=problem)
        self._timelimit = timelimit
        self._solver = plugin.for_certification(checked)
        self._task = partial(_solve, plugin.recipe.method, checked, timelimit)

    def checked_risks(self, risks: Iterable[Any]) -> list[float]:
        with inputs.naming(lambda: self._name):
            if not isinstance(risks, Iterable):
                raise ValueError(f"risks must be a list of risks, not {risks!r}.")
            checked = sorted({inputs.risk_value(risk) for risk in risks})
            if not checked:
                raise ValueError("risks is empty.")
        return checked

    def problem(self, risk: float) -> Problem:
        return self.reading.problem.at_risk(self.number, risk)

    def solve(self, risks: list[float], executor: Executor | None) -> list[Solved]:
        """Solve at each of the ascending risks. A solution also serves all higher risks."""
        if self.reading.is_out_of_sample:
            outcomes = self._each_certified(risks)
        elif executor is None:
            outcomes = _never_worse(self._in_turn(risks))
        else:
            outcomes = _never_worse(self._at_once(risks, executor))
        shown = progress(outcomes, len(risks), "risks", "solve")
        return [self._solved(risk, outcome) for risk, outcome in zip(risks, shown)]

    def best_point(self, problem: Problem) -> Recount | None:
        """Solve a variant of the problem in which every scenario must hold, in this process."""
        outcome = _solve(self._solver.enforcing, self._solver.options, self._timelimit, problem)
        outcome = _unless_interrupted(outcome)
        if isinstance(outcome, Exception):
            raise outcome
        return outcome.best

    def _solved(self, risk: float, outcome: Outcome | Exception) -> Solved:
        if isinstance(outcome, NoBigM):
            return Solved(risk, None, "error", self.reading.explain(outcome))
        if isinstance(outcome, Exception):
            return Solved(risk, None, "error", f"{type(outcome).__name__}: {outcome}")
        status = str(results.condition(outcome.ending))
        return Solved(risk, outcome.best, status, results.message(outcome))

    def _each_certified(self, risks: list[float]) -> Iterator[Outcome | Exception]:
        """A certified solve at each risk. These read the model again, so they use no executor.

        No point is carried to a higher risk: the better of two certified points is not certified.
        """
        for risk in risks:
            clock = Clock(self._timelimit)
            with clock.catching_interrupts():
                outcome = self._certified(risk, clock)
            yield _unless_interrupted(outcome)

    def _certified(self, risk: float, clock: Clock) -> Outcome | Exception:
        try:
            return certify.solve(self.reading, self._solver, clock, risks={self.number: risk})[0]
        except Stopped:
            return Outcome(Ending.INTERRUPTED if clock.interrupted else Ending.TIME_LIMIT)
        except Exception as error:
            return error

    def values(self, best: Recount) -> dict[int, float]:
        """The value of each of the model's variables at a solution, by its `id`."""
        return dict(zip(map(id, self.reading.variables), best.x.tolist()))

    def _in_turn(self, risks: list[float]) -> Iterator[Outcome | Exception]:
        start = self.reading.problem.variables.start
        for risk in risks:
            problem = self.problem(risk)
            outcome = self._task(replace(problem, program=problem.program.started_at(start)))
            if isinstance(outcome, Outcome) and outcome.best is not None:
                start = outcome.best.x
            yield _unless_interrupted(outcome)

    def _at_once(self, risks: list[float], executor: Executor) -> Iterator[Outcome | Exception]:
        futures: list[Any] = []
        try:
            for risk in risks:
                try:
                    futures.append(executor.submit(self._task, self.problem(risk)))
                except Exception as error:
                    futures.append(error)
            for future in futures:
                try:
                    yield future if isinstance(future, Exception) else future.result()
                except Exception as error:
                    yield error
        finally:
            for future in futures:
                if not isinstance(future, Exception) and not future.done():
                    future.cancel()


def _never_worse(outcomes: Iterable[Outcome | Exception]) -> Iterator[Outcome | Exception]:
    """The outcomes, each with the best solution so far if its own is worse."""
    best = None
    for outcome in outcomes:
        if isinstance(outcome, Outcome):
            outcome = outcome if best is None else _no_worse_than(best, outcome)
            best = outcome.best or best
        yield outcome


def _no_worse_than(best: Recount, outcome: Outcome) -> Outcome:
    loss = math.inf if outcome.best is None else outcome.best.objective - best.objective
    if loss <= 0 or outcome.ending is Ending.UNBOUNDED:
        return outcome
    if loss <= _TIED * abs(best.objective):
        return replace(outcome, best=best)
    return Outcome(Ending.FEASIBLE, best, notes=["It was found at a lower risk."])


def _unless_interrupted(outcome: Outcome | Exception) -> Outcome | Exception:
    if isinstance(outcome, Outcome) and outcome.ending is Ending.INTERRUPTED:
        raise KeyboardInterrupt
    return outcome


def _solve(
    method: Method, options: Options, timelimit: float | None, problem: Problem
) -> Outcome | Exception:
    """Solve one problem, and return its error instead of raising it.

    An error from a signal handler is still raised, and ends the sweep.
    """
    clock = Clock(timelimit)
    with clock.catching_interrupts():
        try:
            return replace(execute(method, problem, options, clock), history=[])
        except Exception as error:
            return error
