"""Tabu search, for models whose variables are all integer and whose rows are linear.

A move changes one or two variables by one. Violations have a price that rises while the point is
infeasible and falls while it is feasible, so the search crosses the boundary again and again. It
takes a thousand moves in the time of a few small MILPs.
"""

from weakref import WeakKeyDictionary

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.core.run import Run
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.risk_levels import risk_columns
from pyomo_chance.search.tabu_moves import Moves, Rows
from pyomo_chance.search.tabu_risks import Risks, priced_risks
from pyomo_chance.subproblems.selection import better_than

# The rows are kept dense, which takes 40 MB at this size.
_MOST_ENTRIES = 5_000_000
# The moves between two returns to the best point, and the most for which a variable then rests.
_SPELL, _TENURE = 15, 5
# The price of a violation rises and falls by these factors, within this range.
_RISE, _FALL, _PRICES = 1.2, 0.8, (1e-9, 1e9)
# So many points are remembered, by random keys of this range.
_MEMORY, _KEYS = 1000, 2**30
# A move's work in the tally: a fixed part, and a unit for so many coefficients and for so many
# pairs of a candidate and a screened row.
_WORK_PER_MOVE, _ENTRIES_PER_WORK, _SCREENED_PER_WORK = 1e4, 100, 8

# `ccp` searches one problem many times, and its dense rows are costly to build.
_ROWS: "WeakKeyDictionary[Problem, Rows]" = WeakKeyDictionary()


def suits(problem: Problem) -> bool:
    """Whether the variables are whole or priced risks, and the rows linear and not too many."""
    variables, program = problem.variables, problem.program
    if not program.has_integers:
        return False
    priced = priced_risks(problem)
    rows = len(problem.scenarios.body) + 2 * len(program.constraints) + len(variables)
    return (
        bool((variables.integer | (variables.lower == variables.upper) | priced).all())
        and all(priced[column] for column in risk_columns(problem) if column >= 0)
        and not (program.constraints.functions.nonlinear or problem.scenarios.bodies.nonlinear)
        and not (program.objective.curved or problem.has_recourse)
        and rows * len(variables) <= _MOST_ENTRIES
    )


def search(run: Run, problem: Problem, guess: Array, work: float) -> None:
    """Improve the run's best point, or look for one from `guess`.

    Each spell but the first starts with one variable forced to change, so that all get a turn.
    """
    walk, deadline = _Walk(run, problem, guess), run.tally.work + work
    movable = np.flatnonzero(
        problem.variables.integer & (problem.variables.lower < problem.variables.upper)
    )
    objective = problem.program.objective
    # Where no move changes the objective, any feasible point is the best.
    indifferent = objective.is_linear and not objective.cost.any()

    def is_over() -> bool:
        return run.tally.work >= deadline or (indifferent and run.x is not None)

    while not is_over():
        before = run.value
        for variable in (None, *run.random.permutation(movable)):
            if is_over():
                return
            walk.restart(variable)
            for _ in range(_SPELL):
                if is_over() or not walk.step():
                    break
        if run.value >= before:
            return


class _Walk:
    """The current point and the tabu lists. A point is known by its product with a random key."""

    def __init__(self, run: Run, problem: Problem, guess: Array) -> None:
        if problem not in _ROWS:
            _ROWS[problem] = Rows(problem)
        self._run, self._problem, self._rows = run, problem, _ROWS[problem]
        self._x, self._price = problem.variables.snapped(guess), 1.0
        self._key, self._visited = run.random.integers(_KEYS, size=len(guess)), np.empty(0)
        self._risks = Risks(problem)
        self._key[self._risks.mask] = 0
        self._resting = np.where(self._risks.mask, np.inf, 0.0)

    def restart(self, variable: int | None) -> None:
        """Go back to the best point, and force `variable` to change."""
        variables, best = self._problem.variables, self._run.x
        x = self._x = variables.snapped(self._x if best is None else best)
        if variable is None:
            return
        room = (x[variable] > variables.lower[variable], x[variable] < variables.upper[variable])
        x[variable] += self._run.random.choice(np.compress(room, [-1, 1]))
        self._resting[variable] = _SPELL

    def step(self) -> bool:
        """Take the best move that is allowed. False if there is none."""
        run, variables, x = self._run, self._problem.variables, self._x
        run.clock.check()
        run.tally.work += _WORK_PER_MOVE + self._rows.count * (1 + len(x) / _ENTRIES_PER_WORK)
        self._resting -= 1
        self._visited = np.append(self._visited[-_MEMORY:], x.round() @ self._key)
        up, down = (self._resting < 0) & [x < variables.upper, x > variables.lower]
        moves = Moves.among(np.flatnonzero(up), np.flatnonzero(down), run.random)
        moves = moves.take(~np.isin(self._visited[-1] + moves.change(self._key), self._visited))
        if not moves.column.size:
            return False
        run.tally.work += moves.column.shape[1] * self._rows.screened / _SCREENED_PER_WORK
        finalists, values, violations = self._judge(moves)
        merits = values + self._price * violations
        wins = (values < self._target()) & (violations == 0)
        best = np.lexsort((merits, ~wins))[0]
        column, sign = moves.take(finalists[best])
        self._x = x + np.bincount(column, sign, len(x))
        self._resting[column] = run.random.integers(_TENURE, size=2)
        self._price = np.clip(self._price * (_RISE if violations[best] else _FALL), *_PRICES)
        if wins[best]:
            run.record(self._paid(self._x))
        return True

    def _judge(self, moves: Moves) -> tuple[Array, Array, Array]:
        """The moves that look best on a few rows, with their objectives and their violations."""
        x, objective, rows = self._paid(self._x), self._problem.program.objective, self._rows
        values, excess = moves.values(objective, x), rows.excess(x)
        priced = self._risks.mask.any()
        if priced:
            values += moves.change(rows.slopes(self._risks.row_prices(rows.of_scenarios(excess))))
        finalists = rows.finalists(excess, moves, values / self._price, values < self._target())
        moves, values = moves.take(finalists), values[finalists]
        after = rows.after(excess, moves)
        if priced:
            paid = np.array([self._risks.paid(x, rows.of_scenarios(line)) for line in after])
            values = moves.values(objective, x) + (paid - x) @ objective.cost
        return finalists, values, rows.violations(after)

    def _paid(self, x: Array) -> Array:
        if not self._risks.mask.any():
            return x
        return self._risks.paid(x, self._rows.of_scenarios(self._rows.excess(x)))

    def _target(self) -> float:
        return np.inf if self._run.x is None else better_than(self._run.value)
