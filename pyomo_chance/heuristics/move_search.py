"""The search of `ccp`: one move after another, with more work for the kinds that have gained.

Each kind of move has a *credit*, and gets work in proportion to it.
"""

import math
from collections.abc import Callable

import numpy as np

from pyomo_chance.core.budget import LEAST_STEP, WORK
from pyomo_chance.heuristics import moves, variable_risk
from pyomo_chance.problem.problem import Problem
from pyomo_chance.search import tabu
from pyomo_chance.search.descent import caught_up, local_optimum
from pyomo_chance.subproblems.selection import Selection
from pyomo_chance.subproblems.subproblem import SEARCH, Subproblem

Move = Callable[[Subproblem, Selection], Selection | None]

# The search has stalled after this many moves without progress.
_PATIENCE = 30
# Or after this many, if they have taken as much work as the search had up to its last progress.
FEW_MOVES = 4
# That earlier end needs at least this much work without progress.
_STALLED_WORK = 3 * WORK
# The credit that a move earns with each gain.
_REWARD = 0.5
# SQP linearises every row at each step, and cannot be interrupted by a budget of work. Beyond this
# many rows its one run would outlast the rest of the search.
_MOST_SQP_ROWS = 50_000


def _first_credits(problem: Problem) -> dict[Move, float]:
    """The moves that suit a problem, and the credit that each starts with."""
    # Recourse hides the slopes that a step in the risks needs.
    if not problem.is_smooth or (problem.has_variable_risk and problem.has_recourse):
        return {}
    if problem.has_variable_risk:
        return {moves.tabu_search if tabu.suits(problem) else variable_risk.shake: 1.0}
    if not problem.program.has_integers:
        # On a quadratic program the kicks are cheap, while the exact choice is a slow MIQP.
        exact = 0.1 if problem.is_convex_quadratic and not problem.is_linear else 2.0
        return {moves.kick: 2.0, moves.restart: 1.0, moves.neighbourhood: exact}
    if tabu.suits(problem):
        return {moves.tabu_search: 2.0, moves.large_neighbourhood: 1.0}
    return {moves.large_neighbourhood: 2.0, moves.neighbourhood: 1.0}


class MoveSearch:
    """Improves the run's incumbent. `can_move` says whether there is anything to try."""

    def __init__(self, subproblem: Subproblem) -> None:
        self._subproblem, problem, run = subproblem, subproblem.problem, subproblem.run
        self._best: Selection | None = None
        integers, nonlinear = problem.program.has_integers, not problem.is_convex_quadratic
        scenarios, credits = problem.scenarios, _first_credits(problem)
        has_choice = (scenarios.has_rows & scenarios.droppable).any()
        self.can_move = bool(credits and (has_choice or nonlinear))
        self._sqp_is_due = nonlinear and not integers and len(scenarios.body) <= _MOST_SQP_ROWS
        self._moves, self._credit = list(credits), np.array(list(credits.values()))
        # All start with some work spent, so that a move with little credit waits for its first
        # turn. With integers, a move may take as long as the first plan did.
        self._spent = np.full(len(credits), max(run.tally.work * integers, WORK / 10))
        self._failures, self._work, self._work_at_progress = 0, 0.0, 0.0

    @property
    def stalled(self) -> bool:
        """Whether it has gone without progress for so long that it might as well end."""
        idle = self._work - self._work_at_progress
        is_long = idle >= max(_STALLED_WORK, self._work_at_progress)
        return self._failures >= (FEW_MOVES if is_long else _PATIENCE)

    @property
    def is_gaining(self) -> bool:
        """Whether one of the last few moves made progress."""
        return self._work_at_progress > 0 and self._failures < FEW_MOVES

    def step(self) -> float:
        """Make one move from the incumbent. Returns the work that it took."""
        subproblem, run = self._subproblem, self._subproblem.run
        run.clock.check()
        began, number = run.tally.work, int((self._spent / self._credit).argmin())
        self._catch_up()
        best, found, counted = self._best, None, not self._sqp_is_due
        if self._sqp_is_due:
            found, self._sqp_is_due = moves.second_opinion(subproblem), False
        elif best is not None:
            found = self._moves[number](subproblem, best)
        elif not subproblem.problem.has_variable_risk:
            found = moves.restart(subproblem, None)
        work = run.tally.work - began + LEAST_STEP
        self._spent[number] += work * counted
        self._work, self._failures = self._work + work, self._failures + 1
        if found is not None and (best is None or found.beats(best)):
            self._best = found
            self._credit[number] += _REWARD * counted
            run.record(found.point.x)
            gain = math.inf if best is None else best.point.objective - found.point.objective
            # A gain within the gap of the search's own mixed-integer solves is no progress.
            if gain > SEARCH.gap * abs(found.point.objective):
                self._failures, self._work_at_progress = 0, self._work
        return work

    def until_stalled(self) -> None:
        while self.can_move and not self.stalled:
            self.step()

    def settle(self) -> None:
        """Make the incumbent a local optimum, which a proof or a tabu search leaves undone."""
        subproblem, run = self._subproblem, self._subproblem.run
        can_descend = subproblem.problem.is_smooth and not subproblem.problem.has_variable_risk
        if can_descend and run.x is not None and not run.is_locally_optimal:
            local_optimum(subproblem, subproblem.at(run.x))

    def _catch_up(self) -> None:
        """Move to the run's incumbent, if something else found it."""
        subproblem, x = self._subproblem, self._subproblem.run.x
        problem = subproblem.problem
        if x is not None and (problem.program.has_integers or problem.has_variable_risk):
            self._best = Selection.at(subproblem, x)
        else:
            self._best = caught_up(subproblem, self._best)
