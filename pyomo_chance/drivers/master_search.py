"""The search of `ccp` with recourse: it searches on the master, and checks each better point."""

from typing import Any

from pyomo_chance.core.budget import LEAST_STEP, WORK
from pyomo_chance.core.outcome import Ending, Outcome
from pyomo_chance.core.run import Run
from pyomo_chance.drivers.benders import Benders, execute_on_master
from pyomo_chance.heuristics.first_plan import FIRST_GAP, integer_plan
from pyomo_chance.heuristics.first_point import quick_answer
from pyomo_chance.heuristics.move_search import MoveSearch
from pyomo_chance.subproblems.selection import better_than
from pyomo_chance.subproblems.starts import presolved
from pyomo_chance.subproblems.subproblem import Subproblem

# The search counts as gaining for this many steps after a better plan.
_GAINING_STEPS = 4
# Each solve of a mixed-integer master has this share of the last one's gap.
_GAP_SHARE = 0.3
# Below this gap, the choice of scenarios matters more than the integer variables.
_LAST_GAP = 5e-4


class MasterSearch:
    """A `Search` for the scheduler.

    A mixed-integer master is first solved again with smaller gaps. Then the penalty method runs
    once, and then the moves of a `MoveSearch`, which starts anew whenever the master gains cuts.
    """

    def __init__(self, benders: Benders) -> None:
        self._benders, self._run = benders, benders.run
        self._gap = FIRST_GAP if benders.stages.master.program.has_integers else 0.0
        self._master = benders.master.problem
        self._inner: Run | None = None
        self._moves: MoveSearch | None = None
        self._has_begun, self._is_bounded = False, True
        self._idle_steps, self._idle_repairs = _GAINING_STEPS, 0

    @property
    def can_move(self) -> bool:
        has_moves = self._moves is None or self._moves.can_move
        return self._benders.can_descend and self._is_bounded and has_moves

    @property
    def stalled(self) -> bool:
        if self._idle_repairs >= self._benders.most_repairs:
            return True
        return self._moves is not None and self._moves.stalled

    @property
    def is_gaining(self) -> bool:
        return self._idle_steps < _GAINING_STEPS

    def step(self) -> float:
        run, benders, x = self._run, self._benders, self._benders.x
        began, value = run.tally.work, run.value
        self._gap *= _GAP_SHARE
        if self._gap >= _LAST_GAP and x is not None:
            integer_plan(benders, benders.selected, x, self._gap)
        elif not self._has_begun:
            self._has_begun = True
            benders.attempt(find_quick_answer, benders.options)
        else:
            self._move(settle=False)
        self._idle_steps += 1
        if run.value < (better_than(value) if x is not None else value):
            self._idle_steps = self._idle_repairs = 0
        factor = 1.0 if benders.stages.master.program.has_integers else benders.work_factor
        return factor * (run.tally.work - began) + LEAST_STEP

    def settle(self) -> None:
        run = self._run
        if self._benders.can_descend and run.x is not None and not run.is_locally_optimal:
            self._move(settle=True)

    def _move(self, settle: bool) -> None:
        """Make one move on the master, or with `settle` descend to a local optimum there."""
        benders, x, clock = self._benders, self._benders.x, self._run.clock
        if self._inner is None or self._master is not benders.master.problem:
            self._master, self._moves = benders.master.problem, None
            self._inner = benders.nested(self._master, x)

        def move(inner: Run, _: Any) -> None:
            if x is not None:
                inner.offer(x / benders.units)
            self._moves = self._moves or MoveSearch(Subproblem(inner, presolved(inner)))
            if settle:
                self._moves.settle()
            elif self._moves.can_move:
                self._moves.step()

        outcome = Outcome(Ending.TIME_LIMIT)
        with clock.allowing(benders.seconds_for_master):
            outcome = execute_on_master(self._inner, move, benders.options)
        self._is_bounded = outcome.ending not in (Ending.UNBOUNDED, Ending.INFEASIBLE)
        best = outcome.best
        if best is not None and (settle or benders.is_better(best.x)):
            self._idle_repairs += not benders.check(outcome)


def find_quick_answer(run: Run, options: Any) -> None:
    """The penalty method with a short local search, as a method for the master."""
    quick_answer(Subproblem(run, presolved(run)), WORK / 2)
