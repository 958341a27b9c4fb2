"""Split a problem with linear recourse into its first stage and its scenarios' linear programs.

A scenario holds if some y within its bounds has `T(x) + W @ y <= h`. T is the technology, which
may be nonlinear in the first-stage variables x, and W is the recourse matrix.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from pyomo_chance.algebra.arrays import Array, Sparse, per_segment, unit_rows, zeros
from pyomo_chance.algebra.domains import may_be_undefined
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.tolerances import CANCELLATION_ERROR, TOLERANCE
from pyomo_chance.recourse.parts import fingerprints, in_columns, program_in

# A scenario holds within this share of its rows' scales: a little less than the recount allows.
HOLD_TOLERANCE = 0.9 * TOLERANCE


@dataclass(frozen=True, eq=False)
class Group:
    """Scenarios of one chance constraint that share their recourse matrix, and so their cuts.

    Attributes:
        scenarios: Their positions in the problem.
        matrix, lower, upper: W, and the bounds of y that all of them share.
        columns: A line for each scenario, with its recourse variables in the problem.
        bodies, limits: A line for each scenario, with its rows of the technology and its h.
        scales: The unit of each row's violation.
        linking: Marks the rows with a first-stage variable.
        uncertain: Marks the rows with uncertain data.
        varying: Marks the rows whose technology differs between the scenarios.
        is_bound: Marks the rows that stand for a bound which differs between the scenarios.
    """

    scenarios: Array
    matrix: Sparse
    lower: Array
    upper: Array
    columns: Array
    bodies: Array
    limits: Array
    scales: Array
    linking: Array
    uncertain: Array
    varying: Array
    is_bound: Array

    def room(
        self, values: Array, lines: int | slice, allowed: Array | float
    ) -> tuple[Array, Array]:
        """`h - T(x)` for the scenarios on these lines, and the rows' tolerances.

        `values` are the technology's at x. Each row may be violated by `allowed` for free.
        """
        taken = values[self.bodies[lines]]
        room = self.limits[lines] - taken + allowed * (self.scales * ~self.is_bound)
        return room, HOLD_TOLERANCE * self.scales + CANCELLATION_ERROR * (abs(taken) + abs(room))


@dataclass(frozen=True, eq=False)
class Stages:
    """A problem with linear recourse, split into its two stages.

    Attributes:
        first: The columns of the first-stage variables in `problem`.
        master: The problem in those alone, with only the scenario rows that have no recourse.
        technology: The first-stage part of every body, and then a row of zeros.
    """

    problem: Problem
    first: Array
    master: Problem
    technology: Functions
    groups: list[Group]

    @property
    def has_fixed_technology(self) -> bool:
        """Whether only right sides and bounds are random, which makes the cuts strongest."""
        return len(self.groups) <= len(self.problem.scenarios.chances) and not any(
            group.varying.any() for group in self.groups
        )

    @cached_property
    def has_linear_technology(self) -> bool:
        curved = self.technology.nonlinear_rows
        return not any(curved[group.bodies].any() for group in self.groups)

    @cached_property
    def places(self) -> Array:
        """Each scenario's group, and its line in that group; -1 without recourse."""
        places = np.full((len(self.problem.scenarios), 2), -1)
        for number, group in enumerate(self.groups):
            places[group.scenarios, 0] = number
            places[group.scenarios, 1] = np.arange(len(group.scenarios))
        return places


def split(problem: Problem) -> Stages | None:
    """The problem's two stages; None unless it has linear recourse."""
    if not has_linear_recourse(problem):
        return None
    scenarios, first = problem.scenarios, np.flatnonzero(problem.owner < 0)
    technology = in_columns(scenarios.bodies, first)
    recourse = np.flatnonzero(problem.owner >= 0)
    recourse = recourse[np.argsort(problem.owner[recourse], kind="stable")]
    matrix = scenarios.bodies.linear[:, recourse]
    matrix.sort_indices()
    has_recourse = (np.diff(matrix.indptr) > 0)[scenarios.body]
    plain = replace(scenarios, bodies=technology).keep(~has_recourse)
    column = np.cumsum(problem.owner < 0) - 1
    chances = tuple(
        c if c.risk_variable is None else replace(c, risk_variable=int(column[c.risk_variable]))
        for c in scenarios.chances
    )
    written = problem.written
    if written is not None:
        written = written._replace(function=in_columns(written.function, first))
    master = Problem(
        program_in(problem.program, first),
        replace(plain, chances=chances, origin=np.arange(len(plain.body)), has_data=None),
        public=np.ones(len(first), dtype=bool),
        written=written,
    )
    technology = Functions.stack([technology, Functions(zeros(1, len(first)))])
    groups = _groups(problem, technology, matrix, np.flatnonzero(has_recourse), recourse)
    return Stages(problem, first, master, technology, groups)


def has_linear_recourse(problem: Problem) -> bool:
    """Whether there is recourse, and all of it is continuous and enters linearly."""
    recourse, variables = problem.owner >= 0, problem.variables
    if not recourse.any() or variables.integer[recourse].any():
        return False
    terms, box = problem.scenarios.bodies.terms, (variables.lower, variables.upper)
    if recourse[terms.matrix.indices].any() or (variables.lower > variables.upper).any():
        return False
    # A cut would lose the domains of the rows that it leaves out.
    return not may_be_undefined(terms, box, edges=True).any()


def _groups(
    problem: Problem, technology: Functions, matrix: Sparse, rows: Array, recourse: Array
) -> list[Group]:
    """Group the scenarios by their recourse matrix, and by which bounds of y are infinite.

    `rows` are the scenario rows with recourse, and `matrix` has the bodies' columns `recourse`.
    """
    scenarios, variables = problem.scenarios, problem.variables
    matrix, every = matrix[scenarios.body[rows]], np.arange(len(scenarios) + 1)
    row_starts = np.searchsorted(scenarios.scenario[rows], every)
    column_starts = np.searchsorted(problem.owner[recourse], every)
    local = matrix.indices - column_starts[problem.owner[recourse]][matrix.indices]
    sizes = np.diff(matrix.indptr)
    open_sides = np.isinf(variables.lower[recourse]) + 2 * np.isinf(variables.upper[recourse])
    members: dict[tuple[object, ...], list[int]] = {}
    spans = list(zip(pairwise(row_starts.tolist()), pairwise(column_starts.tolist())))
    for scenario, ((top, bottom), (left, right)) in enumerate(spans):
        if bottom > top:
            own = slice(matrix.indptr[top], matrix.indptr[bottom])
            parts = (sizes[top:bottom], local[own], matrix.data[own], open_sides[left:right])
            key = (scenarios.chance[scenario], *(part.tobytes() for part in parts))
            members.setdefault(key, []).append(scenario)
    prints = fingerprints(technology.lifted)
    groups = []
    for member in map(np.array, members.values()):
        (top, bottom), (left, right) = spans[member[0]]
        own_rows = rows[row_starts[member, None] + np.arange(bottom - top)]
        columns = recourse[column_starts[member, None] + np.arange(right - left)]
        starts = matrix.indptr[top : bottom + 1]
        entries, shape = slice(starts[0], starts[-1]), (bottom - top, right - left)
        part = sp.csr_array((matrix.data[entries], local[entries], starts - starts[0]), shape=shape)
        groups.append(_group(problem, member, part, own_rows, columns, prints))
    return groups


def _group(
    problem: Problem, members: Array, matrix: Sparse, rows: Array, columns: Array, prints: Array
) -> Group:
    """The group of the scenarios `members`. A bound that differs between them becomes a row."""
    scenarios, variables = problem.scenarios, problem.variables
    bodies, limits = scenarios.body[rows], scenarios.limit[rows]
    largest = per_segment(np.maximum, abs(matrix.data), matrix.indptr, 1.0)
    scales = scenarios.tolerance[rows].min(axis=0) / TOLERANCE
    finest = (scales / largest).min()
    sides = []
    for sign, bounds in ((-1.0, variables.lower[columns]), (1.0, variables.upper[columns])):
        differs = (bounds != bounds[0]).any(axis=0)
        sides.append(np.where(differs, sign * np.inf, bounds[0]))
        if differs.any():
            added = unit_rows(np.flatnonzero(differs), len(differs), sign)
            matrix = sp.vstack([matrix, added], format="csr")
            limits = np.hstack([limits, sign * bounds[:, differs]])
    is_bound = np.arange(matrix.shape[0]) >= len(scales)
    scales = np.concatenate([scales, np.full(is_bound.sum(), finest)])
    bodies = np.hstack([bodies, np.full((len(members), is_bound.sum()), len(prints) - 1)])
    seen = prints[bodies]
    linking, varying = (seen != 0).any(axis=0), (seen != seen[0]).any(axis=0)
    uncertain = np.pad(scenarios.uncertain[rows].any(axis=0), (0, is_bound.sum()))
    lower, upper = sides
    return Group(
        *(members, matrix, lower, upper, columns, bodies, limits),
        *(scales, linking, uncertain, varying, is_bound),
    )
