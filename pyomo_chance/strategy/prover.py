"""The bounds and the attempts at a proof that `ccp` makes."""

from pyomo_chance.core.outcome import Ending
from pyomo_chance.core.run import Run
from pyomo_chance.engines.engine import SCIP_OPERATIONS
from pyomo_chance.engines.solution import Search
from pyomo_chance.problem.errors import NoBigM
from pyomo_chance.problem.presolve import apply_quantile_bounds
from pyomo_chance.problem.problem import Problem
from pyomo_chance.strategy import bounds, exact

# Beyond these sizes a branch and bound does not get past its root.
MOST_ROWS, _MOST_ENTRIES = 50_000, 1_000_000
_FEW_ROWS = 150


def can_prove(problem: Problem) -> bool:
    scenarios = problem.scenarios
    small = len(scenarios.body) <= MOST_ROWS and scenarios.bodies.entries <= _MOST_ENTRIES
    return small and problem.operations <= SCIP_OPERATIONS


class Prover:
    """`reduced` is the presolved problem. `possible` says whether another attempt could help."""

    def __init__(self, run: Run, problem: Problem, gap: float | None) -> None:
        self._run, self._problem, self._gap = run, problem, exact.gap_for(problem, gap)
        self.reduced = apply_quantile_bounds(problem)
        self.possible = can_prove(self.reduced)
        self._formulation: exact.Formulation | None = None

    def is_closed(self) -> bool:
        return self._run.gap_is_closed(self._gap)

    def promise(self) -> float:
        """The seconds worth giving to a proof before any further search."""
        scenarios = self.reduced.scenarios
        if not self.possible:
            return 0.0
        if self.reduced.is_linear and len(scenarios.body) >= 5 * len(scenarios.bodies):
            self._run.say("The scenarios differ mostly in their constants, so a proof is likely.")
            return 30.0
        if len(scenarios.body) <= _FEW_ROWS:
            self._run.say("Few scenario rows are left, so a proof is likely.")
            return 5.0
        return 0.0

    def bound(self) -> Ending | None:
        run = self._run
        if (x := run.x) is not None and not self.is_closed():
            with run.phase("bounds"):
                run.bound = max(run.bound, bounds.quantile_bound(run, self.reduced, x))
                run.bound = max(run.bound, bounds.relaxation_bound(run, self._problem, x))
        return Ending.OPTIMAL if self.is_closed() else None

    def attempt(self, seconds: float) -> Ending | None:
        run = self._run
        if self.is_closed():
            return Ending.OPTIMAL
        if not self.possible:
            return None
        with run.phase("proof"):
            try:
                self._formulation = self._formulation or exact.derive(run, self._problem)
            except NoBigM:
                run.say("No proof is possible, because a row has no finite M.")
                self.possible = False
                return None
            run.say(f"Trying the exact reformulation for up to {seconds:g} s.")
            # Another attempt only helps if this one was cut short.
            began = run.clock.elapsed
            ending = exact.prove(
                run, self._problem, self._formulation, Search(gap=self._gap, seconds=seconds)
            )
            self.possible = run.clock.elapsed - began >= seconds
            return ending
