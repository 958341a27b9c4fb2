"""A program over the decisions alone, whose chance constraints are enforced by counting."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_chance.algebra.arrays import Array, owners, ranges, unit_rows
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.core.run import Run
from pyomo_chance.engines.engine import SCIP_OPERATIONS
from pyomo_chance.engines.solution import Cut, Limits, Solution
from pyomo_chance.formulations.box import implied_box
from pyomo_chance.formulations.covers import Packing
from pyomo_chance.formulations.dense_rows import (
    WORK_PER_COUNT,
    WORK_PER_ENTRY,
    DenseRows,
    dense_rows,
    fits_dense_rows,
)
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Constraints, Variables
from pyomo_chance.problem.recount import failed_scenarios
from pyomo_chance.problem.tolerances import ROUNDING_ERROR

# An integer variable gets a binary for each step of its range, so the range must be small.
_WIDEST_RANGE = 32
# A further round of cuts at a node costs more than the branching that it saves.
_OPTIONS = {"separating/maxrounds": 1}
# SCIP's general cuts help with deterministic rows. Made from covers alone, they only slow the LP.
_WITHOUT_GENERAL_CUTS = {"separating/aggregation/freq": -1, "separating/gomory/freq": -1}


def with_small_ranges(problem: Problem) -> Problem | None:
    """The problem with the bounds that its rows imply, if counting can take it; else None.

    That needs fixed risks, and linear scenario rows whose variables are integers of a small range.
    """
    if not problem.program.has_integers:
        return None
    variables, scenarios = problem.variables, problem.scenarios
    used = np.bincount(scenarios.bodies.linear.indices, minlength=len(variables)) > 0
    free = used & (variables.lower < variables.upper)
    if (
        not free.any()
        or not variables.integer[free].all()
        or problem.has_variable_risk
        or problem.has_recourse
        or problem.operations - SCIP_OPERATIONS
        or not fits_dense_rows(scenarios)
    ):
        return None
    lower, upper = variables.lower, variables.upper
    if (upper - lower)[free].max() > 1:
        lower, upper = (side[: len(variables)] for side in implied_box(problem, (lower, upper)))
    lower = np.where(free, np.minimum(lower, variables.upper), variables.lower)
    # Where the implied bounds cross there is no plan, so any others will do.
    upper = np.where(free, np.maximum(upper, lower), variables.upper)
    if not (upper - lower <= _WIDEST_RANGE)[free].all():
        return None
    return problem.with_program(variables=replace(variables, lower=lower, upper=upper))


class Counted:
    """The branch and cut for a problem that `with_small_ranges` has returned.

    Each variable of the scenario rows is its lower bound plus a sum of binaries, its *steps*.
    A binary variable is its own step.
    """

    def __init__(self, run: Run, problem: Problem) -> None:
        self._run, self._problem = run, problem
        variables, tables = problem.variables, dense_rows(problem.scenarios)
        width, used = len(variables), np.concatenate([table.columns for table in tables])
        counts = np.zeros(width, dtype=int)
        counts[used] = (variables.upper - variables.lower)[used]
        self._starts = np.concatenate([[0], np.cumsum(counts)])
        self._owner = owners(self._starts)
        self._added = ((variables.lower != 0) | (variables.upper != 1))[self._owner]
        self._steps = np.where(self._added, width + np.cumsum(self._added) - 1, self._owner)
        added = Variables.of(int(self._added.sum()), 0, 1, integer=True)
        self._packings = [self._packing(table) for table in tables]
        self._program = problem.program.with_variables(added).with_constraints(
            *self._step_rows(), self._average_rows(width + len(added))
        )
        self._work = 0.0
        self._misses, self._rest = np.zeros((2, len(tables)), dtype=int)

    def solve(self, limits: Limits) -> Solution:
        """Search one tree, from the run's best point, and offer the run the points that it finds.

        Its bounds are in the run's unit, and the work that `limits.watch` sees includes counting.
        """
        run, unit, watch = self._run, self._run.scaled.resolution, limits.watch
        program = replace(self._program, objective=self._program.objective.scaled(1 / unit))
        offer = run.better_points(self._point)
        has_other_rows = len(self._problem.program.constraints) > 0
        options = _OPTIONS if has_other_rows else _OPTIONS | _WITHOUT_GENERAL_CUTS
        limits = replace(limits, separator=self.cuts, light=True, offer=offer, options=options)
        if watch is not None:
            limits = replace(
                limits, watch=lambda bound, work: watch(unit * bound, work + self._work)
            )
        solution = run.engine().solve(program.started_at(offer()), limits, prove=True)
        return replace(solution, bound=unit * solution.bound)

    def cuts(self, point: Array, decide: bool) -> list[Cut]:
        """Cuts that `point` violates. With `decide` there are none only if the recount passes.

        A constraint that had no cut at k fractional points in a row is not asked at the next k.
        """
        self._run.clock.check()
        if decide:
            point = self._program.variables.snapped(point)
        cuts, work = [], 0.0
        self._rest -= 1
        for number in np.flatnonzero(decide | (self._rest < 0)):
            packing, columns, sign = self._packings[number]
            before = packing.entries
            found = packing.cut((sign < 0) + sign * point[columns])
            work += WORK_PER_COUNT + WORK_PER_ENTRY * (packing.entries - before)
            if found is not None:
                cuts.append(_on_binaries(columns, sign, *found))
            if not decide:
                self._rest[number] = self._misses[number] = 0 if found else self._misses[number] + 1
        self._work += work
        self._run.tally.work += work
        return cuts if cuts or not decide else self._recounted(point)

    def _recounted(self, point: Array) -> list[Cut]:
        """A no-good cut if the recount rejects `point`, which the covers may pass by rounding.

        A point that passes goes to the run at once, in case the search is cut short.
        """
        scenarios, x = self._problem.scenarios, point[: len(self._problem.variables)]
        if scenarios.affordable(failed_scenarios(scenarios, x)):
            if self._problem.program.objective.value(x) < self._run.value:
                self._run.record(x)
            return []
        sign, count = 2 * point[self._steps] - 1, len(self._steps)
        return [_on_binaries(self._steps, sign, np.ones(count), count - 1)]

    def _point(self, x: Array) -> Array:
        """`x`, followed by the steps that are variables of their own."""
        rank = np.arange(len(self._owner)) - self._starts[self._owner]
        taken = (x - self._problem.variables.lower)[self._owner] > rank + 0.5
        return np.concatenate([x, taken[self._added]])

    def _step_rows(self) -> list[Constraints]:
        """Each variable is the sum of its steps, and takes them in order."""
        variables = self._problem.variables
        owner, steps = self._owner[self._added], self._steps[self._added]
        width = len(variables) + len(steps)
        split, place = np.unique(owner, return_inverse=True)
        sums = sp.csr_array((np.ones(len(steps)), (place, steps)), shape=(len(split), width))
        later = steps[1:][np.diff(owner) == 0]
        return [
            Constraints.equal(Functions(unit_rows(split, width) - sums), variables.lower[split]),
            Constraints.at_most(
                Functions(unit_rows(later, width) - unit_rows(later - 1, width)), 0
            ),
        ]

    def _average_rows(self, width: int) -> Constraints:
        """The packings' knapsack constraints, which strengthen the relaxation from the start."""
        cuts = [
            _on_binaries(columns, sign, *row)
            for packing, columns, sign in self._packings
            for row in packing.average_rows()
        ]
        matrix = sp.lil_array((len(cuts), width))
        for row, cut in enumerate(cuts):
            matrix[row, cut.columns] = cut.coefficients
        return Constraints.at_most(Functions(matrix.tocsr()), np.array([c.upper for c in cuts]))

    def _packing(self, table: DenseRows) -> tuple[Packing, Array, Array]:
        """The packing, and each item's column and sign: 1 for a step, -1 for its complement."""
        variables, columns, sizes = self._problem.variables, table.columns, table.coefficients
        lower, upper = variables.lower[columns], variables.upper[columns]
        positive, negative = np.maximum(sizes, 0), np.maximum(-sizes, 0)
        least = np.tensordot(lower, positive, 1) - np.tensordot(upper, negative, 1)
        # A cover must overload a row by more than the recount forgives and our own sums can lose.
        doubt = np.tensordot(abs(lower) + abs(upper), abs(sizes), 1) * ROUNDING_ERROR
        room = table.limit - least + (1 + len(columns)) * doubt
        rising, falling = (part.any(axis=(1, 2)) for part in (positive, negative))
        owner = np.concatenate([columns[rising], columns[falling]])
        kind = np.repeat(np.arange(len(owner)), np.diff(self._starts)[owner])
        budget = table.chance.budget + ROUNDING_ERROR * table.weights.sum()
        sizes = np.concatenate([positive[rising], negative[falling]])
        packing = Packing(sizes, kind, room, table.weights, budget)
        sign = np.where(kind < rising.sum(), 1.0, -1.0)
        return packing, self._steps[ranges(self._starts, owner)], sign


def _on_binaries(columns: Array, sign: Array, coefficients: Array, upper: float) -> Cut:
    """Write an inequality on items in their binaries. A negative sign marks a complement."""
    summed = np.bincount(columns, sign * coefficients)
    used = np.flatnonzero(summed)
    return Cut(used, summed[used], float(upper - coefficients[sign < 0].sum()))
