"""Starting values that have not seen the held-out scenarios.

An earlier solve may have used them, so its answer must not steer a later one.
"""

from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.modeling.reading.reader import Reading
from pyomo_chance.problem.convexity import is_convex
from pyomo_chance.problem.problem import Problem

# For each model and the id of each of its variables: the last answer, and the value before any.
_ANSWERS: WeakKeyDictionary[Any, dict[int, tuple[float, float]]] = WeakKeyDictionary()


def remember_answer(reading: Reading, x: Array) -> None:
    pairs = zip(x.tolist(), _own_values(reading).tolist())
    _ANSWERS.setdefault(reading.model.model(), {}).update(zip(map(id, reading.variables), pairs))


def _own_values(reading: Reading) -> Array:
    """The values of the model's variables, with those from a solve put back to the modeller's."""
    values = reading.problem.variables.start[: len(reading.variables)].copy()
    answers = _ANSWERS.get(reading.model.model(), {})
    for column, variable in enumerate(reading.variables if answers else ()):
        answer, before = answers.get(id(variable), (np.nan, np.nan))
        if values[column] == answer:
            values[column] = before
    return values


def with_blind_start(reading: Reading) -> Problem:
    """The problem with no start if it needs none, and otherwise with the modeller's own."""
    problem = reading.problem
    start = np.full(len(problem.variables), np.nan)
    if not is_convex(problem.relaxed()):
        count = len(reading.variables)
        start = np.append(_own_values(reading), problem.variables.start[count:])
    return replace(problem, program=problem.program.started_at(start))
