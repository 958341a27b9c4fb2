"""Solve one model at several risks, one after the other or on an executor."""

import sys
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from pyomo.opt import SolverFactory

from pyomo_chance.analysis.validation import require_single
from pyomo_chance.core.options import Options
from pyomo_chance.core.outcome import Ending, Outcome
from pyomo_chance.core.run import Method, execute
from pyomo_chance.engines.clock import Clock
from pyomo_chance.modeling import inputs
from pyomo_chance.modeling.reading.reader import read
from pyomo_chance.problem.errors import NoBigM
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.recount import Recount
from pyomo_chance.solvers import results, settings
from pyomo_chance.solvers.base import ChanceSolver

# Seconds before a progress bar appears.
_DELAY = 1


@dataclass(frozen=True, eq=False)
class Solved:
    """`status` is a termination condition's name, or "error"."""

    risk: float
    best: Recount | None
    status: str
    message: str


class Sweep:
    """Reads the model once. Its tasks hold only numbers, so they can go to other processes."""

    def __init__(self, model: Any, cc: Any, solver: str, options: dict[str, Any] | None) -> None:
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
        self.reading = read(model)
        positions = [number for number, chance in enumerate(self.reading.chances) if chance is cc]
        if not positions:
            raise ValueError(f"{cc.name} is not an active chance constraint of this model.")
        self.number, self._name = positions[0], cc.name
        if self.reading.problem.scenarios.chances[self.number].risk_variable is not None:
            raise ValueError(
                f"{cc.name}: its risk is a variable, so it cannot be varied from outside. Fix it"
                " first."
            )
        plugin.refuse(self.reading, checked)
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
        """`risks` ascend. A point of a lower risk serves a higher one too, so none gets worse."""
        solved: list[Solved] = []
        best: Recount | None = None
        outcomes = self._in_turn(risks) if executor is None else self._at_once(risks, executor)
        for risk, outcome in zip(risks, _progress(outcomes, len(risks))):
            if isinstance(outcome, BaseException):
                text = (
                    self.reading.explain(outcome)
                    if isinstance(outcome, NoBigM)
                    else f"{type(outcome).__name__}: {outcome}"
                )
                solved.append(Solved(risk, None, "error", text))
                continue
            own = outcome.best
            if (
                best is not None
                and outcome.ending is not Ending.UNBOUNDED
                and (own is None or best.objective < own.objective)
            ):
                tied = own is not None and own.objective - best.objective <= 1e-5 * abs(
                    best.objective
                )
                outcome = (
                    replace(outcome, best=best)
                    if tied
                    else Outcome(Ending.FEASIBLE, best, notes=["It was found at a lower risk."])
                )
            best = outcome.best or best
            solved.append(
                Solved(
                    risk,
                    outcome.best,
                    str(results.condition(outcome.ending)),
                    results.message(outcome),
                )
            )
        return solved

    def values(self, best: Recount) -> dict[int, float]:
        return dict(zip(map(id, self.reading.variables), best.x.tolist()))

    def _in_turn(self, risks: list[float]) -> Iterator[Outcome | BaseException]:
        start = self.reading.problem.variables.start
        for risk in risks:
            problem = self.problem(risk)
            try:
                outcome = self._task(replace(problem, program=problem.program.started_at(start)))
            except Exception as error:
                yield error
                continue
            if outcome.ending is Ending.INTERRUPTED:
                raise KeyboardInterrupt
            start = start if outcome.best is None else outcome.best.x
            yield outcome

    def _at_once(self, risks: list[float], executor: Executor) -> Iterator[Outcome | BaseException]:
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


def _solve(method: Method, options: Options, timelimit: float | None, problem: Problem) -> Outcome:
    clock = Clock(timelimit)
    with clock.catching_interrupts():
        return replace(execute(method, problem, options, clock), history=[])


def _progress(items: Iterable[Any], total: int) -> Iterator[Any]:
    """Shows a bar if a person is watching."""
    if not (getattr(sys.stderr, "isatty", bool)() or "ipykernel" in sys.modules):
        yield from items
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, desc="risks", unit="solve", delay=_DELAY, leave=False) as bar:
        for item in items:
            bar.update()
            yield item
