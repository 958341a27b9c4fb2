"""Tabu search on the integer variables of a model with linear rows.

All moves are estimated by a linear model of the quantiles, and the best few are judged by counting.
Violations have a price that rises while the point is infeasible and falls while it is feasible, so
the search crosses the boundary again and again.
"""

from weakref import WeakKeyDictionary

import numpy as np

from pyomo_chance.algebra.arrays import Array, smallest
from pyomo_chance.core.run import Run
from pyomo_chance.formulations.dense_rows import fits_dense_rows
from pyomo_chance.problem.problem import Problem
from pyomo_chance.search.counts import Judge, payers
from pyomo_chance.search.tabu_moves import Moves, Neighbourhood
from pyomo_chance.subproblems.selection import better_than

# The slopes of the rows and the objective's Hessian are dense, which takes 40 MB at this size.
_MOST_ENTRIES = 5_000_000
# The moves between two restarts from the best point.
_SPELL = 15
# A variable that has changed is tabu for a random number of moves below this.
_TENURE = 5
# The price of a violation rises by this factor at an infeasible point, and falls at a feasible one.
_PRICE_STEP = 1.25
# Keeps the price within the range of floating point, however long the search stays on one side.
_HIGHEST_PRICE = 1e9
# The moves that are judged by counting because their estimates are the best.
_FINALISTS = 12
# Further ones, which seem to beat the best point and to violate least.
_IMPROVERS = 4
# A count of failures has wide plateaus, so only this many searches without gain are a stall.
_IDLE_SEARCHES = 3
# Searches that keep gaining end after this many times the work of one.
_MOST_SEARCHES = 10
# The work of a move in the tally, apart from its arithmetic.
_WORK_PER_MOVE = 4e4

# `ccp` searches one problem many times, and its dense rows are costly to build.
_JUDGES: "WeakKeyDictionary[Problem, Judge]" = WeakKeyDictionary()


def suits(problem: Problem) -> bool:
    """Whether the model has integers and linear rows, and all other variables are payers."""
    variables, program, scenarios = problem.variables, problem.program, problem.scenarios
    if not program.has_integers or program.constraints.functions.nonlinear:
        return False
    if program.objective.curved or problem.has_recourse or not fits_dense_rows(scenarios):
        return False
    lines = len(np.unique(scenarios.family)) + len(variables) * (not program.objective.is_linear)
    return lines * len(variables) <= _MOST_ENTRIES and payers(problem) is not None


def search(run: Run, problem: Problem, guess: Array, work: float) -> None:
    """Search from `guess` for at most `work`, and offer the run the points that improve on it.

    Every few moves it restarts from the best point, with one variable forced to change. It ends
    early once every variable has had such a turn without a gain.
    """
    walk, budget = _Walk(run, problem, guess), run.budget(work)
    objective = problem.program.objective
    # Where no move changes the objective, any feasible point is the best.
    indifferent = objective.is_linear and not objective.cost.any()

    def is_over() -> bool:
        return budget.exhausted or (indifferent and run.x is not None)

    while not is_over():
        before = run.value
        for variable in (None, *run.random.permutation(np.flatnonzero(walk.movable))):
            if is_over():
                return
            if variable is not None:
                walk.restart(variable)
            for _ in range(_SPELL):
                if is_over() or not walk.step():
                    break
        if run.value >= before:
            return


def until_stalled(run: Run, problem: Problem, guess: Array, work: float) -> None:
    """Repeat the search while it gains, for use where it is the whole method and not a polish."""
    idle, budget = 0, run.budget(_MOST_SEARCHES * work)
    while idle < _IDLE_SEARCHES and not budget.exhausted:
        target = np.inf if run.x is None else better_than(run.value)
        search(run, problem, guess if run.x is None else run.x, work)
        idle = 0 if run.value < target else idle + 1


class _Walk:
    """The current point and the tabu lists. A visited point is hashed by a random linear `_key`."""

    def __init__(self, run: Run, problem: Problem, guess: Array) -> None:
        if problem not in _JUDGES:
            _JUDGES[problem] = Judge(problem)
        variables = self._variables = problem.variables
        self._run, self._judge = run, _JUDGES[problem]
        self._neighbourhood = Neighbourhood(problem, self._judge.home, run.random)
        self._judge.move_to(variables.snapped(guess))
        self._x, self._price = self._judge.x.copy(), 1.0
        run.offer(self._x)
        self.movable = variables.integer & (variables.lower < variables.upper)
        self._key = self.movable * run.random.integers(2**30, size=len(guess))
        self._visited: list[float] = []
        self._resting = np.where(self.movable, 0.0, np.inf)

    def restart(self, variable: int) -> None:
        """Go back to the best point, and force `variable` to change."""
        variables, best = self._variables, self._run.x
        x = self._x = variables.snapped(self._x if best is None else best)
        room = (x[variable] > variables.lower[variable], x[variable] < variables.upper[variable])
        x[variable] += self._run.random.choice(np.compress(room, [-1, 1]))
        self._resting[variable] = _SPELL

    def step(self) -> bool:
        """Take the best move that is allowed. False if there is none."""
        run, judge, before = self._run, self._judge, self._judge.work
        run.clock.check()
        judge.move_to(self._x)
        moves = self._allowed_moves()
        if len(moves):
            self._take_best(moves)
        run.tally.work += _WORK_PER_MOVE + judge.work - before
        return bool(len(moves))

    def _allowed_moves(self) -> Moves:
        x, variables = self._x, self._variables
        self._resting -= 1
        self._visited.append(x @ self._key)
        up, down = (self._resting < 0) & [x < variables.upper, x > variables.lower]
        moves = self._neighbourhood.moves(np.flatnonzero(up), np.flatnonzero(down))
        keys = self._visited[-1] + (moves.sign * self._key[moves.column]).sum(axis=1)
        return moves.take(~np.isin(keys, self._visited))

    def _take_best(self, moves: Moves) -> None:
        """Move to a new best plan if there is one, and else to the least penalised objective."""
        run = self._run
        target = np.inf if run.x is None else better_than(run.value)
        values, violations = self._judge.estimates(moves)
        improvers = smallest(np.where(values < target, violations, np.inf), _IMPROVERS)
        finalists = smallest(values + self._price * violations, _FINALISTS)
        moves = moves.take(np.union1d(finalists, improvers))
        points, values, violations, needs = self._judge.counted(moves)
        wins = (values < target) & (violations == 0)
        best = np.lexsort((needs, values + self._price * violations, ~wins))[0]
        self._x, changed = points[best], moves.column[best, moves.sign[best] != 0]
        self._resting[changed] = run.random.integers(_TENURE, size=len(changed))
        price = self._price * _PRICE_STEP ** (1 if violations[best] else -1)
        self._price = min(max(price, 1 / _HIGHEST_PRICE), _HIGHEST_PRICE)
        if wins[best]:
            run.record(self._x)
