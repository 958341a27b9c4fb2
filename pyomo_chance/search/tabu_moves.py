"""For the tabu search: the moves, and the dense rows on which they are judged."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_chance.algebra.arrays import Array, running_sums, smallest
from pyomo_chance.problem.objective import Objective
from pyomo_chance.problem.problem import Problem

# All pairs are formed among so many steps. With more steps, there are so many swaps as well.
_PAIRED, _SWAPS = 45, 1800
# All moves are judged on so many rows, and the best on all rows, with a few that gain.
_SCREEN, _FINALISTS, _IMPROVERS = 100, 12, 3
# The screen is chosen among this many times its size of scenario rows, and of ordinary rows.
_SCENARIO_POOL, _ORDINARY_POOL = 10, 3
# No risk excuses an ordinary row, so its violation counts this many times.
_ORDINARY_WEIGHT = 10
# Covers the rounding in a sum of coefficients or of weights.
_ROUNDING = 1e-9


class Moves(NamedTuple):
    """Two variables and two signs for each move. A single step has a second sign of zero."""

    column: Array
    sign: Array

    @staticmethod
    def among(up: Array, down: Array, random: np.random.Generator) -> "Moves":
        """All single steps, all pairs among a few of them, and as many swaps as can be afforded."""
        up, down = random.permutation(up), random.permutation(down)
        column, sign = np.concatenate([up, down]), np.repeat([1, -1], [len(up), len(down)])
        paired = random.permutation(len(column))[:_PAIRED]
        first, second = (paired[side] for side in np.triu_indices(len(paired), 1))
        if len(column) > _PAIRED:
            fewer = max(min(len(up), len(down), math.isqrt(_SWAPS)), 1)
            counts = (_SWAPS // fewer, fewer) if len(up) > len(down) else (fewer, _SWAPS // fewer)
            ups, downs = np.indices((min(counts[0], len(up)), min(counts[1], len(down)))).reshape(
                2, -1
            )
            first, second = np.append(first, ups), np.append(second, len(up) + downs)
        distinct = column[first] != column[second]
        first, second = first[distinct], second[distinct]
        return Moves(
            np.hstack([[column, column], [column[first], column[second]]]),
            np.hstack([[sign, 0 * sign], [sign[first], sign[second]]]),
        )

    def take(self, chosen: Array) -> "Moves":
        return Moves(self.column[:, chosen], self.sign[:, chosen])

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


class Rows:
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

    def excess(self, x: Array) -> Array:
        return x @ self._lines - self._limit

    def after(self, excess: Array, moves: Moves) -> Array:
        """A line of excesses for each move."""
        return excess + moves.change(self._lines)

    def of_scenarios(self, excess: Array) -> Array:
        return excess[: self._own]

    def slopes(self, prices: Array) -> Array:
        """The gradient of the scenario rows, weighted by `prices`."""
        return self._lines[:, : self._own] @ prices

    def finalists(self, excess: Array, moves: Moves, costs: Array, better: Array) -> Array:
        """The moves that look best on a few rows, and the least violating of the `better` ones."""
        screen = self._screen(excess)
        rough = np.maximum(excess[screen] + moves.change(self._lines[:, screen]), 0).sum(axis=1)
        improvers = smallest(np.where(better, rough, np.inf), _IMPROVERS)
        return np.concatenate([smallest(costs + rough, _FINALISTS), improvers])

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

    def violations(self, excess: Array) -> Array:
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
