"""Starting values that have not seen the held-out scenarios.

An earlier solve may have used them, so its answer must not be the start of a later one.
"""

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.guarantee.subsets import started_at
from pyomo_chance.problem.convexity import is_convex
from pyomo_chance.problem.problem import Problem
from pyomo_chance.reader.reader import Reading


class _Answer(NamedTuple):
    """The last answer for some variables, by their ascending `id`, and their values before any."""

    keys: Array
    values: Array
    before: Array


_ANSWERS: WeakKeyDictionary[Any, _Answer] = WeakKeyDictionary()


def remember_answer(reading: Reading, x: Array) -> None:
    """Note that the values `x` come from a solve, and what the variables held before."""
    new = _Answer(_keys(reading), x[: len(reading.variables)], _own_values(reading))
    parts = [new, _ANSWERS.get(reading.model.model(), new)]
    keys, values, before = map(np.concatenate, zip(*parts))
    keys, newest = np.unique(keys, return_index=True)
    _ANSWERS[reading.model.model()] = _Answer(keys, values[newest], before[newest])


def with_blind_start(reading: Reading) -> Problem:
    """The problem with the modeller's own starting values, or with none if it is convex."""
    problem = reading.problem
    start = np.full(len(problem.variables), np.nan)
    if not is_convex(problem.relaxed()):
        start[: len(reading.variables)] = _own_values(reading)
        own = dict(zip(map(id, reading.variables), start.tolist()))
        for chance in reading.chances:
            variables, columns = reading.copies(chance)
            start[columns] = np.array([own.get(id(v), v.value) for v in variables], dtype=float)
        start = problem.with_derived(start)
    return started_at(problem, start)


def _own_values(reading: Reading) -> Array:
    """The values of the model's variables, with those from a solve put back to the modeller's."""
    values = reading.problem.variables.start[: len(reading.variables)].copy()
    answer = _ANSWERS.get(reading.model.model())
    if answer is not None:
        _, own, known = np.intersect1d(_keys(reading), answer.keys, True, return_indices=True)
        is_answer = values[own] == answer.values[known]
        values[own[is_answer]] = answer.before[known[is_answer]]
    return values


def _keys(reading: Reading) -> Array:
    return np.fromiter(map(id, reading.variables), dtype=np.uint64)
