"""Let tested constraints that share no variable stop at positions of their own on the path.

Each group of constraints is tested on its own variables alone, so one that fails early does not
hold back the others. The groups share the chance of error evenly, by Boole's inequality.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pyomo_chance.algebra.arrays import Array, Sparse, unit_rows, widened
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.guarantee.path import Path
from pyomo_chance.guarantee.subsets import (
    has_convex_scenarios,
    started_at,
    with_columns,
    with_scenarios,
)
from pyomo_chance.guarantee.tightening import Solve, Tightening
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Constraints, Variables


@dataclass(frozen=True, eq=False)
class Groups:
    """The tested constraints in groups that have no column in common.

    Attributes:
        of_constraint: The group of each tested constraint.
        of_column: The group of each column, or -1.
        by_hull: Whether a group is certified on the convex hull of the points that it passed. The
            other constraints may then link the groups, and otherwise they do not.
    """

    of_constraint: Array
    of_column: Array
    by_hull: bool = False

    @staticmethod
    def single(tightening: Tightening) -> "Groups":
        count, width = len(tightening.numbers), len(tightening.problem.variables)
        return Groups(np.zeros(count, dtype=int), np.zeros(width, dtype=int))

    @staticmethod
    def of(tightening: Tightening) -> "Groups":
        """The connected components of the constraints and columns in the training scenarios."""
        problem, numbers = tightening.problem, tightening.numbers
        if len(numbers) == 1:
            return Groups.single(tightening)
        used = _columns_used(problem)
        links = [used[numbers]]
        by_hull = not problem.variables.integer[links[0].indices].any() and has_convex_scenarios(
            with_scenarios(problem, tightening.tested)
        )
        if not by_hull:
            links += [used, problem.program.constraints.functions.support]
        matrix = sp.vstack(links, format="csr")
        _, part = connected_components(sp.bmat([[None, matrix], [matrix.T, None]]), directed=False)
        parts, of_constraint = np.unique(part[: len(numbers)], return_inverse=True)
        if len(parts) == 1:
            return Groups.single(tightening)
        own = part[matrix.shape[0] :]
        of_column = np.where(np.isin(own, parts), np.searchsorted(parts, own), -1)
        return Groups(of_constraint, of_column, by_hull)

    def __len__(self) -> int:
        return int(self.of_constraint.max()) + 1

    def certified_points(self, path: Path, passed: list[int]) -> list[list[int]]:
        """For each group, the positions of the breakpoints that passed, and the last that did."""
        lasts = [next(k for k in reversed(range(count)) if path.has(k)) for count in passed]
        return [[*range(0, last, path.steps), last] for last in lasts]

    def best_in_hulls(
        self, path: Path, points: list[list[int]], untested: Problem, solve: Solve
    ) -> Array | None:
        """The best plan in which each group's columns are a convex combination of its points."""
        width, sizes = len(untested.variables), [len(own) for own in points]
        of_free = np.where(_is_free(untested), self.of_column, -1)
        columns = [np.flatnonzero(of_free == group) for group in range(len(self))]
        at = {position: path.at(position) for position in set().union(*points)}
        vertices = [np.array([at[k][own] for k in kept]).T for own, kept in zip(columns, points)]
        mixes, total = sp.block_diag(vertices, format="csr"), width + sum(sizes)
        every, group = np.concatenate(columns), np.repeat(np.arange(len(self)), sizes)
        ties = sp.hstack([unit_rows(every, width), -mixes], format="csr")
        sums = sp.csr_array((np.ones(len(group)), (group, np.arange(width, total))))
        safest = np.diff(group, prepend=-1) * 1.0
        wide = with_columns(
            started_at(untested, path.at(0)), Variables.of(len(group), 0, 1, safest)
        )
        program = wide.program.with_constraints(
            Constraints.equal(Functions(sp.csr_array(ties)), 0),
            Constraints.equal(Functions(sums), 1),
        )
        best = solve(replace(wide, program=program))
        if best is None:
            return None
        # The certificate is for the hull itself, and not for an engine's tolerance around it.
        x, weights = best.x[:width].copy(), best.x[width:total]
        x[every] = mixes @ (weights / np.bincount(group, weights)[group])
        return x

    def advanced(
        self, path: Path, points: list[list[int]], start: int, tightening: Tightening
    ) -> tuple[Array, list[int]]:
        """The plan at `start` with each group moved on to its best point, and those positions."""
        x, objective = path.at(start), tightening.problem.objective_at
        positions = [start] * len(self)
        for group, own in enumerate(points):
            moved = {k: np.where(self.of_column == group, path.at(k), x) for k in own}
            for position in sorted(moved, key=lambda k: objective(moved[k])):
                if not objective(moved[position]) < objective(x):
                    break
                if tightening.is_feasible(moved[position]):
                    x, positions[group] = moved[position], position
                    break
        return x, positions


def _is_free(problem: Problem) -> Array:
    """The mask of the columns that are neither fixed, as idle recourse is, nor derived."""
    free = problem.variables.lower < problem.variables.upper
    for derived in problem.derived:
        free[derived.columns] = False
    return free


def _columns_used(problem: Problem) -> Sparse:
    """Positive where a chance constraint depends on a column, directly or by a derived one."""
    scenarios, width = problem.scenarios, len(problem.variables)
    places = scenarios.chance[scenarios.scenario], scenarios.body
    shape = len(scenarios.chances), len(scenarios.bodies)
    used = sp.csr_array((np.ones(len(scenarios.body)), places), shape) @ scenarios.bodies.support
    for derived in reversed(problem.derived):
        used = used + used[:, derived.columns] @ widened(derived.functions.support, width)
    return sp.csr_array(used)
