"""The linear program that finds a scenario's least violation, and the dual ray that proves it.

It relaxes the rows that hold uncertain data, and minimises their total violation, so one ray covers
every row that is short. The other rows are relaxed only where that leaves the program infeasible.
"""

import enum
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_chance.algebra.arrays import (
    ACCUMULATED_ERROR,
    Array,
    Sparse,
    per_segment,
    scaled_rows,
    unit_rows,
)
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.recourse.parts import fingerprints, opposites
from pyomo_chance.recourse.stages import Group

# The right sides are scaled into this range, where HiGHS's absolute tolerances are meaningful.
_SIZES = (1.0, 1e3)
# Beyond this many coefficients, a second program for a sharper cut costs more than it saves.
_SMALL = 20_000


class Request(NamedTuple):
    """A scenario to solve, by its group's number and its line in that group.

    Its rows may be violated by `allowed` for free. Without a `basis`, its program starts where the
    one before it ended. `spare_basis` is for a second program, should one be needed.
    """

    group: int
    line: int
    allowed: float
    basis: Any
    spare_basis: Any


class Ray(NamedTuple):
    """Multipliers of a group's rows, from a program that relaxed the rows of the mask `relaxed`.

    A ray that is `only_if_split` gives cuts only if it falls into several independent parts.
    """

    multipliers: Array
    relaxed: Array
    only_if_split: bool = False


class Answer(NamedTuple):
    """The best recourse, or None if the engine failed. A scenario that holds has no rays."""

    recourse: Array | None
    rays: list[Ray]
    basis: Any
    spare_basis: Any
    pivots: int


class _Relaxing(enum.Enum):
    """The rows that a program relaxes. With OTHERS, the uncertain ones are left out."""

    UNCERTAIN = enum.auto()
    OTHERS = enum.auto()
    LINKING = enum.auto()


class ScenarioLPs:
    """The linear programs of all groups. This is what a worker is sent.

    With `largest` they minimise the largest violation of all rows instead, which CVaR needs.
    """

    def __init__(self, groups: list[Group], technology: Functions, largest: bool) -> None:
        self.groups, self.technology, self._largest = groups, technology, largest
        self._forms: dict[tuple[int, _Relaxing], _Form] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_forms": {}}

    def solve(self, task: Sequence[Request], values: Array, seconds: float) -> list[Answer]:
        """Solve scenarios in turn at these `values` of the technology, as far as the time allows.

        Each call has new engines, so the answers depend on the arguments alone, wherever it runs.
        """
        from pyomo_chance.engines.highs import WarmLP

        deadline, answers = time.perf_counter() + seconds, []
        engines = (WarmLP(deadline), WarmLP(deadline))
        for request in task:
            answer = self._answer(request, values, *engines)
            if answer.recourse is None and time.perf_counter() >= deadline:
                break
            answers.append(answer)
        return answers

    def _answer(self, request: Request, values: Array, engine: Any, spare: Any) -> Answer:
        number, line, allowed, basis, spare_basis = request
        room, slack = self.groups[number].room(values, line, allowed)
        form, pivots = self._form(number, _Relaxing.UNCERTAIN), engine.pivots + spare.pivots
        recourse, rays = form.least_violation(engine, room, slack, basis)
        if recourse is None:
            others = self._form(number, _Relaxing.OTHERS)
            recourse, rays = others.least_violation(spare, room, slack, spare_basis)
            if recourse is not None:
                wider = np.maximum(room, self.groups[number].matrix @ recourse)
                better, more = form.least_violation(
                    engine, np.where(form.relaxed, room, wider), slack
                )
                recourse, rays = recourse if better is None else better, rays + more
        elif rays and self._has_shared_capacities(number):
            sharp = self._form(number, _Relaxing.LINKING)
            extreme = sharp.least_violation(spare, room, slack, spare_basis)[1]
            rays = [*extreme, rays[0]._replace(only_if_split=bool(extreme))]
        pivots = engine.pivots + spare.pivots - pivots
        return Answer(recourse, rays, engine.basis, spare.basis, pivots)

    def _has_shared_capacities(self, number: int) -> bool:
        """Whether the first stage limits sums of recourse, as the arcs of a network limit flows.

        Such rows tie all shortages into one weak cut, so a small scenario gets a second program. It
        minimises their largest violation, and its ray is extreme: it names a single bottleneck.
        """
        group = self.groups[number]
        shared = group.linking & ~group.uncertain & (np.diff(group.matrix.indptr) > 1)
        return not self._largest and group.matrix.nnz <= _SMALL and bool(shared.any())

    def _form(self, number: int, relaxing: _Relaxing) -> "_Form":
        if (number, relaxing) not in self._forms:
            group = self.groups[number]
            rows = ~group.is_bound
            first = group.uncertain if group.uncertain.any() and not self._largest else rows
            relaxed, hard, largest = {
                _Relaxing.UNCERTAIN: (first, ~first, self._largest),
                _Relaxing.OTHERS: (rows & ~first, group.is_bound, self._largest),
                _Relaxing.LINKING: (group.linking, ~group.linking, True),
            }[relaxing]
            self._forms[number, relaxing] = _Form(group, relaxed, hard, largest)
        return self._forms[number, relaxing]


class _Form:
    """A group's `relaxed` and `hard` rows as the engine gets them.

    Each row is divided by its largest coefficient, so the total does not depend on the rows' units.
    Two opposite rows become one with two sides, and a hard row with one variable becomes a bound.
    """

    def __init__(self, group: Group, relaxed: Array, hard: Array, largest: bool) -> None:
        self._group, self.relaxed = group, relaxed
        row_units = per_segment(np.maximum, abs(group.matrix.data), group.matrix.indptr, 1.0)
        sizes = abs(group.limits[0]) / row_units
        size = float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0
        self._row_units, self._unit = row_units, size / float(np.clip(size, *_SIZES))
        matrix = scaled_rows(group.matrix, 1 / row_units)
        single = hard & (np.diff(matrix.indptr) == 1)
        # For the lower and the upper side: the rows that are bounds, and their variables.
        self._bounds = []
        for sign in (-1.0, 1.0):
            rows = np.flatnonzero(single)
            rows = rows[sign * matrix.data[matrix.indptr[rows]] > 0]
            self._bounds.append((sign, rows, matrix.indices[matrix.indptr[rows]]))
        kept = (relaxed | hard) & ~single
        self._rows, self._twins = _paired(matrix, kept, kept & (hard | (not largest)), relaxed)
        if largest:
            relief = sp.csr_array(-(relaxed / row_units)[self._rows, None] * row_units.min())
        else:
            upper = np.flatnonzero(relaxed[self._rows])
            lower = upper[self._twins[upper] >= 0]
            signs = np.repeat([-1.0, 1.0], [len(upper), len(lower)])
            relief = unit_rows(np.append(upper, lower), len(self._rows), signs).T
        self.matrix: Sparse = sp.hstack([matrix[self._rows], relief], format="csr")
        self.cost = np.repeat([0.0, 1.0], [matrix.shape[1], relief.shape[1]])
        self._lower = np.append(group.lower / self._unit, np.zeros(relief.shape[1]))
        self._upper = np.append(group.upper / self._unit, np.full(relief.shape[1], np.inf))

    def least_violation(
        self, engine: Any, room: Array, slack: Array, basis: Any = None
    ) -> tuple[Array | None, list[Ray]]:
        """The recourse, and the ray if the relaxed rows cannot all come within their `slack`."""
        matrix, relaxed = self._group.matrix, self.relaxed
        engine.load(self.matrix, self.cost, basis)
        for allowed in (0.0, slack * relaxed):
            recourse = self._solve(engine, room + allowed)
            if recourse is None:
                return None, []
            excess = matrix @ recourse - room
            if (excess <= slack)[relaxed].all():
                return recourse, []
            multipliers = self._multipliers(engine, room + allowed)
            # If the ray proves no failure, the violation may fit the slack once it is spread out.
            if multipliers @ ((excess - slack) * relaxed) > 0:
                break
        return recourse, [Ray(multipliers, relaxed)]

    def _solve(self, engine: Any, room: Array) -> Array | None:
        group, room = self._group, room / (self._row_units * self._unit)
        low, high = self._sides(room)
        # Relaxed sides that cross have the same total violation anywhere between them.
        crossed = (low > high) & self.relaxed[self._rows]
        low[crossed], high[crossed] = high[crossed], low[crossed]
        x = engine.solve(self._box(room), (low, high))
        if x is None:
            return None
        return np.clip(x[: len(group.lower)] * self._unit, group.lower, group.upper)

    def _sides(self, room: Array) -> tuple[Array, Array]:
        return np.where(self._twins >= 0, -room[self._twins], -np.inf), room[self._rows]

    def _box(self, room: Array) -> tuple[Array, Array]:
        lower, upper = self._lower.copy(), self._upper.copy()
        (_, rows, columns), (_, upper_rows, upper_columns) = self._bounds
        np.maximum.at(lower, columns, -room[rows])
        np.minimum.at(upper, upper_columns, room[upper_rows])
        return lower, upper

    def _multipliers(self, engine: Any, room: Array) -> Array:
        """The multipliers of the group's rows. That of a bound goes to a row that sets it."""
        room = room / (self._row_units * self._unit)
        of_rows, of_columns = engine.multipliers()
        paired, multipliers = self._twins >= 0, np.zeros(len(room))
        low, high = self._sides(room)
        both = np.where((low > high) & self.relaxed[self._rows], 1 - abs(of_rows), 0.0)
        multipliers[self._rows] = np.maximum(of_rows, 0.0) + both
        multipliers[self._twins[paired]] = (np.maximum(-of_rows, 0.0) + both)[paired]
        for (sign, rows, columns), side in zip(self._bounds, self._box(room)):
            sets = sign * room[rows] == side[columns]
            columns, first = np.unique(columns[sets], return_index=True)
            multipliers[rows[sets][first]] = sign * of_columns[columns]
        multipliers[multipliers < ACCUMULATED_ERROR * multipliers.max(initial=0.0)] = 0.0
        return multipliers / self._row_units


def _paired(matrix: Sparse, kept: Array, may_pair: Array, kind: Array) -> tuple[Array, Array]:
    """The rows to keep, and for each the row of the same `kind` that is its negative, or -1."""
    rows = np.flatnonzero(may_pair)
    first, second = (rows[side] for side in opposites(fingerprints(matrix)[rows], kind[rows]))
    twins, kept = np.full(matrix.shape[0], -1), kept.copy()
    twins[first], kept[second] = second, False
    return np.flatnonzero(kept), twins[kept]
