"""The search of `ccp`: one move after another, until progress stalls."""

import math
from collections.abc import Callable

import numpy as np

from pyomo_chance.problem.problem import Problem
from pyomo_chance.search import exchange
from pyomo_chance.search.descent import caught_up, local_optimum
from pyomo_chance.search.finish import LocalSearch, local_search_for
from pyomo_chance.strategy import moves
from pyomo_chance.subproblems.selection import Selection
from pyomo_chance.subproblems.subproblem import Subproblem

# A round ends after this many moves, or this much work, without progress.
_PATIENCE, _STALLED_WORK = 30, 15 * exchange.WORK

Move = Callable[[Subproblem, Selection], Selection | None]


def _first_credits(problem: Problem) -> dict[Move, float]:
    kind = local_search_for(problem)
    if kind is LocalSearch.EXCHANGE:
        # An exact choice is cheap and strong where there are few variables or no curvature.
        narrow = len(problem.variables) <= 30 or problem.is_linear
        return {moves.kick: 2.0, moves.restart: 1.0, moves.neighbourhood: 2.0 if narrow else 0.1}
    if kind is LocalSearch.TABU:
        return {moves.wander: 3.0, moves.reopen: 1.0, moves.neighbourhood: 0.5}
    # Each step of a kick is a MILP here, and costs as much as a whole exact choice.
    return {moves.reopen: 2.0, moves.neighbourhood: 1.0, moves.restart: 0.3, moves.kick: 0.2}


class MoveSearch:
    """Gives the work to the moves that have paid off."""

    def __init__(self, subproblem: Subproblem, best: Selection | None) -> None:
        self._subproblem, self._best = subproblem, best
        problem = subproblem.problem
        self.can_move = (
            bool((problem.scenarios.has_rows & problem.scenarios.droppable).any())
            or not problem.is_convex_quadratic
        )
        credits = _first_credits(problem)
        self._moves, self._credit = list(credits), np.array(list(credits.values()))
        # With integers one move can take long, so those with little credit wait for their turn.
        waiting = subproblem.run.tally.work * problem.program.has_integers
        self._spent = np.full(len(credits), max(waiting, 1e6))

    def catch_up(self) -> None:
        """Move to the run's best point, if something else found it."""
        self._best = caught_up(self._subproblem, self._best)

    def settle(self) -> None:
        """Make the best point a local optimum, which searches on integers leave undone."""
        self.catch_up()
        if self._best is not None and self._subproblem.problem.program.has_integers:
            local_optimum(self._subproblem, self._best.point)

    def until_stalled(self, done: Callable[[], bool], patience: int = _PATIENCE) -> None:
        subproblem, run = self._subproblem, self._subproblem.run
        self.catch_up()
        failures, since = 0, run.tally.work
        while (
            self.can_move
            and failures < patience
            and run.tally.work - since < _STALLED_WORK
            and not done()
        ):
            number, before = int((self._spent / self._credit).argmin()), run.tally.work
            run.clock.check()
            found = (
                self._moves[number](subproblem, self._best)
                if self._best
                else moves.restart(subproblem, None)
            )
            self._spent[number] += run.tally.work - before + 1e5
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
                    failures, since = 0, run.tally.work
