"""Tabu search, for models whose variables are all integer and whose rows are linear.

A move changes one or two variables by one. Violations have a price that rises while the point is
infeasible and falls while it is feasible, so the search crosses the boundary again and again. It
takes a thousand moves in the time of a few small MILPs.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from pyomo_chance.algebra.arrays import Array, running_sums, smallest
from pyomo_chance.core.run import Run
from pyomo_chance.problem.objective import Objective
from pyomo_chance.problem.problem import Problem
from pyomo_chance.subproblems.selection import better_than

# The rows are kept dense, which takes 40 MB at this size.
_MOST_ENTRIES = 5_000_000
# The moves between two returns to the best point, and the most for which a variable then rests.
_SPELL, _TENURE = 15, 5
# Pairs are formed among so many steps. All are judged on so many rows, and the best on all rows,
# along with a few that improve the objective.
_PAIRED, _SCREEN, _FINALISTS, _IMPROVERS = 70, 100, 12, 3
# The screen is chosen among this many times its size of scenario rows, and of ordinary rows.
_SCENARIO_POOL, _ORDINARY_POOL = 10, 3
# The price of a violation rises and falls by these factors, within this range.
_RISE, _FALL, _PRICES = 1.2, 0.8, (1e-9, 1e9)
# No risk excuses an ordinary row, so its violation counts this many times.
_ORDINARY_WEIGHT = 10
# So many points are remembered, by random keys of this range.
_MEMORY, _KEYS = 1000, 2**30
# A move's work in the tally: a fixed part, and a unit for so many coefficients and for so many
# pairs of a candidate and a screened row.
_WORK_PER_MOVE, _ENTRIES_PER_WORK, _SCREENED_PER_WORK = 1e4, 100, 8
# Covers the rounding in a sum of coefficients or of weights.
_ROUNDING = 1e-9

# `ccp` searches one problem many times, and its dense rows are costly to build.
_ROWS: "WeakKeyDictionary[Problem, _Rows]" = WeakKeyDictionary()


def suits(problem: Problem) -> bool:
    variables, program = problem.variables, problem.program
    rows = len(problem.scenarios.body) + 2 * len(program.constraints) + len(variables)
    return (
        program.has_integers
        and bool((variables.integer | (variables.lower == variables.upper)).all())
        and not (program.constraints.functions.nonlinear or problem.scenarios.bodies.nonlinear)
        and not (program.objective.curved or problem.has_recourse)
        and rows * len(variables) <= _MOST_ENTRIES
    )


def search(run: Run, problem: Problem, guess: Array, work: float) -> None:
    """Improve the run's best point, or look for one from `guess`.

    Each spell starts with one variable forced to change, so that every variable gets its turn.
    """
    walk, deadline = _Walk(run, problem, guess), run.tally.work + work
    movable = np.flatnonzero(problem.variables.lower < problem.variables.upper)
    while run.tally.work < deadline:
        before = run.value
        for variable in run.random.permutation(movable):
            if run.tally.work >= deadline:
                return
            walk.restart(variable)
            for _ in range(_SPELL):
                if run.tally.work >= deadline or not walk.step():
                    break
        if run.value >= before:
            return


class _Moves(NamedTuple):
    """Two variables and two signs for each move. A single step has a second sign of zero."""

    column: Array
    sign: Array

    @staticmethod
    def among(up: Array, down: Array, random: np.random.Generator) -> "_Moves":
        column, sign = np.concatenate([up, down]), np.repeat([1, -1], [len(up), len(down)])
        paired = random.permutation(len(column))[:_PAIRED]
        first, second = (paired[side] for side in np.triu_indices(len(paired), 1))
        distinct = column[first] != column[second]
        first, second = first[distinct], second[distinct]
        return _Moves(
            np.hstack([[column, column], [column[first], column[second]]]),
            np.hstack([[sign, 0 * sign], [sign[first], sign[second]]]),
        )

    def take(self, chosen: Array) -> "_Moves":
        return _Moves(self.column[:, chosen], self.sign[:, chosen])

    def change(self, slopes: Array) -> Array:
        """What each move adds to linear functions that have a line of `slopes` per variable."""
        first, second = ((sign * slopes[column].T).T for column, sign in zip(*self))
        return first + second

    def values(self, objective: Objective, x: Array) -> Array:
        values = objective.value(x) + self.change(objective.gradient(x))
        if objective.hessian is not None:
            (first, second), hessian = self.column, objective.hessian
            values += (self.sign**2 * hessian.diagonal()[self.column]).sum(axis=0) / 2
            values += self.sign.prod(axis=0) * hessian[first, second].ravel()
        return values


class _Walk:
    """The current point and the tabu lists. A point is known by its product with a random key."""

    def __init__(self, run: Run, problem: Problem, guess: Array) -> None:
        if problem not in _ROWS:
            _ROWS[problem] = _Rows(problem)
        self._run, self._problem, self._rows = run, problem, _ROWS[problem]
        self._x, self._price = problem.variables.snapped(guess), 1.0
        self._key, self._visited = run.random.integers(_KEYS, size=len(guess)), np.empty(0)
        self._resting = np.zeros(len(guess))

    def restart(self, variable: int) -> None:
        variables, best = self._problem.variables, self._run.x
        x = self._x = variables.snapped(self._x if best is None else best)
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
        moves = _Moves.among(np.flatnonzero(up), np.flatnonzero(down), run.random)
        moves = moves.take(~np.isin(self._visited[-1] + moves.change(self._key), self._visited))
        if not moves.column.size:
            return False
        run.tally.work += moves.column.shape[1] * self._rows.screened / _SCREENED_PER_WORK
        values = moves.values(self._problem.program.objective, x)
        better = values < (np.inf if run.x is None else better_than(run.value))
        finalists, violations = self._rows.finalists(x, moves, values / self._price, better)
        merits = values[finalists] + self._price * violations
        wins = better[finalists] & (violations == 0)
        best = np.lexsort((merits, ~wins))[0]
        column, sign = moves.take(finalists[best])
        self._x = x + np.bincount(column, sign, len(x))
        self._resting[column] = run.random.integers(_TENURE, size=2)
        self._price = np.clip(self._price * (_RISE if violations[best] else _FALL), *_PRICES)
        if wins[best]:
            run.record(self._x)
        return True


class _Rows:
    """The scenarios' rows and then the ordinary ones, with a dense line for each variable."""

    def __init__(self, problem: Problem) -> None:
        self._scenarios = scenarios = problem.scenarios
        ordinary, self._own = problem.program.constraints.one_sided(), len(scenarios.body)
        parts = (scenarios.functions(np.arange(self._own)), ordinary.functions)
        self._lines = np.hstack([part.linear.toarray().T for part in parts]).copy()
        self._limit = np.concatenate(
            [scenarios.limit + scenarios.tolerance, ordinary.upper + _ROUNDING]
        )
        self.count = len(self._limit)
        self.screened = min(self._own, _SCREEN) + min(len(ordinary), _ORDINARY_POOL * _SCREEN)

    def finalists(
        self, x: Array, moves: _Moves, costs: Array, better: Array
    ) -> tuple[Array, Array]:
        """The moves that look best on a few rows, and their violations on all rows."""
        excess = x @ self._lines - self._limit
        screen = self._screen(excess)
        rough = np.maximum(excess[screen] + moves.change(self._lines[:, screen]), 0).sum(axis=1)
        chosen = np.concatenate(
            [
                smallest(costs + rough, _FINALISTS),
                smallest(np.where(better, rough, np.inf), _IMPROVERS),
            ]
        )
        return chosen, self._violations(excess + moves.take(chosen).change(self._lines))

    def _screen(self, excess: Array) -> Array:
        """The worst ordinary rows, and of each family the worst in scenarios that must hold."""
        scenarios, own = self._scenarios, excess[: self._own]
        kept = np.flatnonzero(~scenarios.fill(scenarios.worst(own))[scenarios.scenario])
        kept = kept[smallest(-own[kept], _SCENARIO_POOL * _SCREEN)]
        kept = kept[np.lexsort((-own[kept], scenarios.family[kept]))]
        family = scenarios.family[kept]
        rank = np.arange(len(kept)) - np.searchsorted(family, family)
        ordinary = self._own + smallest(-excess[self._own :], _ORDINARY_POOL * _SCREEN)
        return np.concatenate([kept[smallest(rank, _SCREEN)], ordinary])

    def _violations(self, excess: Array) -> Array:
        """For each line of excesses, the sum over the violated scenarios beyond the budgets."""
        scenarios = self._scenarios
        total = _ORDINARY_WEIGHT * np.maximum(excess[:, self._own :], 0).sum(axis=1)
        line, row = np.nonzero(excess[:, : self._own] > 0)
        if not len(row):
            return total
        scenario = scenarios.scenario[row]
        firsts = np.flatnonzero(np.diff(line * len(scenarios) + scenario, prepend=-1))
        worst = np.maximum.reduceat(excess[line, row], firsts)
        line, scenario = line[firsts], scenario[firsts]
        # The groups are in order already, so this sorts only within them.
        group = line * len(scenarios.chances) + scenarios.chance[scenario]
        order = np.argsort(group - worst / (2 * worst.max()))
        spent = running_sums(scenarios.weights[scenario[order]], group)
        beyond = spent > scenarios.budgets[scenarios.chance[scenario]] + _ROUNDING
        return total + np.bincount(line, worst[order] * beyond, len(excess))
