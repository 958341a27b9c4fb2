"""The candidates of a held-out test on an integer model: the best plan at each level of risk.

No line joins two integer plans, so the test can only stop at one that is in its list. A plan's
*level* is the largest share of a tested constraint's risk that it uses on the training scenarios.
"""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.core.budget import WORK
from pyomo_chance.core.options import Options
from pyomo_chance.core.run import Method, Run
from pyomo_chance.guarantee.binomial import SURE_ERRORS
from pyomo_chance.guarantee.path import SAFE_SHARE
from pyomo_chance.guarantee.subsets import started_at, with_allowances
from pyomo_chance.guarantee.tightening import Solve, Tightening
from pyomo_chance.heuristics.first_point import quick_answer
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.recount import Recount, recount
from pyomo_chance.search import integer_start, tabu
from pyomo_chance.search.finish import branch_briefly
from pyomo_chance.subproblems.starts import presolved
from pyomo_chance.subproblems.subproblem import Subproblem

# The most training scenarios. With this many, a move still takes only milliseconds.
MOST_SCENARIOS = 20_000
# Next to the aim, plans are at least this many standard errors apart.
_FINEST_STEP = 0.5
# Lines of plans fill the gaps where a variable is continuous, so longer steps lose little.
_STEP_WITH_LINES = 1.5
# No step near the aim is a larger share of the risk, however large a small table's error is.
_COARSEST_STEP = 0.15
# The work on the search at one level. It starts next to its answer, so it needs little.
_LEVEL_WORK = WORK / 4


def suits(problem: Problem) -> bool:
    """Whether this is an integer model that the searches which count scenarios can solve."""
    if not problem.program.has_integers or problem.has_variable_risk or problem.has_recourse:
        return False
    is_counted = problem.is_linear and not integer_start.has_continuous_rows(problem)
    return is_counted or tabu.suits(problem)


def train(run: Run, _: Options) -> None:
    """A method for the training problem, whose time hardly grows with the scenarios."""
    subproblem = Subproblem(run, presolved(run))
    problem = subproblem.problem
    quick_answer(subproblem, WORK)
    if not branch_briefly(run, problem, WORK) and run.x is not None and tabu.suits(problem):
        tabu.until_stalled(run, problem, run.x, WORK / 2)


def plans(
    tightening: Tightening, answer: Recount, trials: int, solving: Callable[[Method], Solve]
) -> list[Array]:
    """The candidates around `answer`, the safest first, for a test on `trials` scenarios.

    `solving` turns a method into a function that runs it, and returns None once the time is up.
    """
    levels = _Levels(tightening, trials, solving)
    safer = levels.safer_than(answer.x)
    found = levels.frontier([*safer, answer.x, *levels.cheaper_than(answer.x)])
    found = levels.with_lines(found)
    if levels.is_safe(found[0]):
        return found
    # Few samples tell little about rare events, so only tightened rows make a plan safer still.
    beyond = tightening.breakpoints(recount(tightening.problem, found[0]), both_sides=False)
    return [*beyond, *found[1:]] if np.array_equal(beyond[-1], found[0]) else found


class _Levels:
    """Solves the training problem at other levels. `_error` is the standard error of a level."""

    def __init__(
        self, tightening: Tightening, trials: int, solving: Callable[[Method], Solve]
    ) -> None:
        self._tightening, self._problem = tightening, tightening.problem
        self._search, self._adjust = solving(_search_from_start), solving(_adjust_start)
        chances = [self._problem.scenarios.chances[number] for number in tightening.numbers]
        self._allowances = np.array([chance.allowance for chance in chances])
        self._error = max(
            math.sqrt(
                (len(c) / min(len(c), tightening.observations) + len(c) / trials) / c.allowance
            )
            for c in chances
        )
        self._has_lines = integer_start.has_continuous_rows(self._problem)
        steps = _STEP_WITH_LINES if self._has_lines else _FINEST_STEP
        self._step = min(steps * self._error, _COARSEST_STEP)
        # The test rarely stops further than this from the level 1, which training aims at.
        self._reach = SURE_ERRORS * self._error
        self._safe_level = min(1 - self._reach, SAFE_SHARE)

    def is_safe(self, x: Array) -> bool:
        return self._level(x) <= self._safe_level or math.isclose(self._level(x), self._safe_level)

    def safer_than(self, x: Array) -> list[Array]:
        """A plan that is all but sure to pass, in case time runs out, and then those in between."""
        if self.is_safe(x):
            return []
        lowest, level = max(self._safe_level, 0.0), self._level(x)
        safest = self._search(self._at(lowest, x))
        found = [] if safest is None else [safest.x]
        while level > 1 - self._reach:
            level -= max(self._step, (1 - level - self._error) / 2)
            best = self._search(self._at(level, x)) if level > lowest else None
            if best is None:
                break
            x, level = best.x, min(level, self._level(best.x))
            found.append(x)
        return found

    def cheaper_than(self, answer: Array) -> list[Array]:
        """Plans that beat `answer`, from the highest level that may pass downwards."""
        found, level, objective = [], 1 + self._reach, self._problem.objective_at
        while level > 1 + self._step / 2:
            best = self._search(self._at(level, answer))
            if best is None or best.objective >= objective(answer):
                break
            found.append(best.x)
            level = min(level, self._level(best.x))
            level -= max(self._step, (level - 1) / 2)
        return found

    def frontier(self, found: list[Array]) -> list[Array]:
        """The plans by rising level, without those that a safer one matches in cost."""
        objective = self._problem.objective_at
        ordered = sorted(found, key=lambda x: (self._level(x), objective(x)))
        kept = ordered[:1]
        for x in ordered[1:]:
            if objective(x) < objective(kept[-1]):
                kept.append(x)
        return kept

    def with_lines(self, found: list[Array]) -> list[Array]:
        """Precede each plan by one with the same integers and the level of the plan before.

        A line joins those two, so the test can stop anywhere between the levels.
        """
        if not self._has_lines:
            return found
        joined = found[:1]
        for safer, x in pairwise(found):
            if not self._tightening.joins(safer, x):
                start = self._adjust(self._at(self._level(safer), x))
                joined += [] if start is None else [start.x]
            joined.append(x)
        return joined

    def _level(self, x: Array) -> float:
        return float((self._tightening.failing(x) / self._allowances).max())

    def _at(self, level: float, start: Array) -> Problem:
        problem = started_at(self._problem, start)
        return with_allowances(problem, self._tightening.numbers, level * self._allowances)


def _search_from_start(run: Run, _: Options) -> None:
    subproblem = Subproblem(run, presolved(run))
    integer_start.repair(subproblem, run.problem.starting_point(), _LEVEL_WORK)
    if run.x is None or not tabu.suits(subproblem.problem):
        integer_start.by_margins(subproblem, _LEVEL_WORK)


def _adjust_start(run: Run, _: Options) -> None:
    """Set the continuous variables anew, and keep the integers."""
    integer_start.repair(Subproblem(run, presolved(run)), run.problem.starting_point(), 0.0)
