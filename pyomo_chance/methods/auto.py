"""`ccp`: a fast local method, then stronger searches, and a proof where one is within reach.

The order of the work never depends on the time limit, which only cuts it short or lets it go on.
That is why more time cannot give a worse answer.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyomo_chance.engines.engine import SCIP_OPERATIONS
from pyomo_chance.engines.solution import Search
from pyomo_chance.methods import bounds, exchange, lifted, moves, sqp, sqpgs
from pyomo_chance.methods.bigm import exact
from pyomo_chance.methods.options import FRACTION, Options, option
from pyomo_chance.methods.outcome import Ending
from pyomo_chance.methods.run import Run
from pyomo_chance.methods.selection import Selection, prepare, settle
from pyomo_chance.methods.subproblem import Subproblem
from pyomo_chance.problem.errors import NoBigM
from pyomo_chance.problem.presolve import apply_quantile_bounds
from pyomo_chance.problem.problem import Problem

# A round of search ends after this many moves, or this much work, without progress.
_PATIENCE, _STALLED_WORK = 30, 15 * exchange.WORK
# Beyond these sizes a branch and bound does not get past its root.
_PROOF_ROWS, _PROOF_ENTRIES = 50_000, 1_000_000
_SMALL_ROWS = 150


@dataclass(frozen=True)
class AutoOptions(Options):
    gap: float | None = option(
        None, FRACTION, "Relative gap that counts as optimal: 1e-6 on linear models, else 1e-4."
    )


def can_prove(problem: Problem) -> bool:
    scenarios = problem.scenarios
    small = len(scenarios.body) <= _PROOF_ROWS and scenarios.bodies.entries <= _PROOF_ENTRIES
    return small and problem.operations <= SCIP_OPERATIONS


def solve(run: Run, options: AutoOptions) -> Ending | None:
    if run.problem.has_variable_risk:
        run.say("The risk is a variable, which only the exact reformulation takes.")
        return exact.solve(run, exact.BigMOptions(gap=options.gap))
    prover = _Prover(run, prepare(run, quantile_bounds=False), options.gap)
    if not run.problem.is_smooth:
        return _solve_nonsmooth(run, prover)
    subproblem = Subproblem(run, prover.reduced)
    run.say("The model is smooth, so the penalty method goes first: it is the fastest.")
    with run.phase("penalty"):
        point = lifted.solve(subproblem, lifted.Schedule()).point
    seconds = prover.promise()
    found = exchange.finish(subproblem, point, polish=False)
    if found is not None and not subproblem.problem.program.has_integers:
        with run.phase("local search"):
            found = exchange.improve(subproblem, found, exchange.WORK / (8 if seconds else 1))
    search = _Search(subproblem, found)
    if seconds and (ending := prover.attempt(seconds)):
        return ending
    if ending := prover.bound():
        return ending
    if (
        not subproblem.problem.is_convex_quadratic
        and not subproblem.problem.program.has_integers
        and len(subproblem.scenarios.body) <= _PROOF_ROWS
    ):
        run.say("The model is nonlinear, so SQP looks for another local optimum.")
        with run.phase("sqp"):
            x = sqp.iterate(subproblem, sqp.SqpOptions(max_iterations=15), None)[0]
            settle(subproblem, subproblem.at(x, subproblem.scenarios.has_rows))
    seconds = max(seconds, 5.0)
    while True:
        run.say(
            "Searching by restarts, kicks and exact choices near the boundary, until progress"
            " stalls."
        )
        with run.phase("search"):
            search.until_stalled(prover.is_closed)
        if ending := prover.attempt(seconds):
            return ending
        if not run.clock.limited or (not search.can_move and not prover.possible):
            run.say("Progress has stalled.")
            search.catch_up()
            return None
        seconds *= 2


def _solve_nonsmooth(run: Run, prover: "_Prover") -> Ending | None:
    problem = prover.reduced
    if not problem.program.has_integers and len(problem.variables) <= sqpgs.MOST_VARIABLES:
        run.say("The model is not smooth, so gradient sampling goes first.")
        with run.phase("sampling"):
            sqpgs.iterate(run, problem, sqpgs.SamplingOptions())
    return prover.attempt(math.inf if run.clock.limited or run.x is None else 30.0)


class _Prover:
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
        if len(scenarios.body) <= _SMALL_ROWS:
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


Move = Callable[[Subproblem, Selection], Selection | None]


class _Search:
    """Gives the work to the moves that have paid off."""

    def __init__(self, subproblem: Subproblem, best: Selection | None) -> None:
        self._subproblem, self._best = subproblem, best
        problem = subproblem.problem
        self.can_move = (
            bool((problem.scenarios.has_rows & problem.scenarios.droppable).any())
            or not problem.is_convex_quadratic
        )
        self._moves: list[Move] = [moves.kick, moves.restart, moves.neighbourhood]
        # An exact choice is cheap and strong where there are few variables or no curvature.
        narrow = len(problem.variables) <= 30 or problem.is_linear
        self._credit, self._spent = np.array([2.0, 1.0, 2.0 if narrow else 0.1]), np.full(3, 1e6)
        if problem.program.has_integers:
            # Each step of a kick is then a MILP, and costs as much as a whole exact choice.
            self._credit = np.array([0.2, 0.1, 2.0])

    def catch_up(self) -> None:
        """Move to the run's best point, if something else found it."""
        subproblem, run = self._subproblem, self._subproblem.run
        if run.x is not None and (
            self._best is None or run.value < self._best.point.objective - 1e-9
        ):
            self._best = settle(subproblem, subproblem.at(run.x))

    def until_stalled(self, done: Callable[[], bool]) -> None:
        subproblem, run = self._subproblem, self._subproblem.run
        self.catch_up()
        failures, since = 0, run.ledger.work
        while (
            self.can_move
            and failures < _PATIENCE
            and run.ledger.work - since < _STALLED_WORK
            and not done()
        ):
            number, before = int((self._spent / self._credit).argmin()), run.ledger.work
            run.clock.check()
            found = (
                self._moves[number](subproblem, self._best)
                if self._best
                else moves.restart(subproblem, None)
            )
            self._spent[number] += run.ledger.work - before + 1e5
            failures += 1
            if found is not None and (self._best is None or found.beats(self._best)):
                gain = (
                    math.inf
                    if self._best is None
                    else self._best.point.objective - found.point.objective
                )
                self._best = found
                self._credit[number] += 0.5
                run.record(found.point.x)
                if gain > 1e-4 * abs(found.point.objective):
                    failures, since = 0, run.ledger.work
