"""Prove an optimum where the first stage is a few binaries and the recourse has integers.

Such recourse gives no dual ray. But a choice of binaries under which too many scenarios fail can be
forbidden by a no-good cut, and a small MILP for each scenario says whether it fails.
"""

from dataclasses import replace
from itertools import count

import numpy as np
import scipy.sparse as sp

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.core.budget import WORK
from pyomo_chance.core.outcome import Ending
from pyomo_chance.core.run import Run
from pyomo_chance.engines.solution import Limits, Status
from pyomo_chance.problem.objective import Objective
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Constraints, Program
from pyomo_chance.problem.recount import deterministic_violation, failed_scenarios
from pyomo_chance.recourse.best_recourse import Recourse
from pyomo_chance.recourse.parts import program_in

# Each cut forbids few choices, so with more binaries in the scenarios there are too many to forbid.
_MOST_BINARIES = 20
# After this much work, the cuts are unlikely to end soon.
_MOST_WORK = 100 * WORK
# The cuts give no plan until they end, so after this many we try to make the best plan cheaper.
_CUTS_PER_DESCENT = 4


def can_use_no_goods(problem: Problem) -> bool:
    """Whether the recourse is integer and linear, and linked to the first stage by few binaries."""
    if not problem.has_recourse or not problem.is_linear or problem.has_variable_risk:
        return False
    variables, linking = problem.variables, _linking(problem)
    binary = variables.integer & (variables.lower == 0) & (variables.upper == 1)
    has_integer_recourse = variables.integer[problem.owner >= 0].any()
    few = 0 < len(linking) <= _MOST_BINARIES
    return bool(has_integer_recourse and few and binary[linking].all())


def solve_by_no_goods(run: Run, gap: float) -> Ending | None:
    """Solve the first stage alone, check its answer, and forbid it if it fails.

    Returns None if that proved nothing. The run then has the best plan and the bound so far.
    """
    problem, checks = run.problem, _Checks(run)
    first, budget = np.flatnonzero(problem.owner < 0), run.budget(_MOST_WORK)
    master, x = program_in(problem.program, first), checks.point.copy()
    places = np.searchsorted(first, checks.linking)
    checks.try_the_safe_side(master, first)
    for number in count(1):
        if budget.exhausted:
            break
        if number % _CUTS_PER_DESCENT == 0:
            checks.descend()
        solution = run.engine().solve(master, Limits(gap / 2, light=True))
        if solution.status is Status.INFEASIBLE and run.x is None:
            return Ending.INFEASIBLE
        if solution.status is not Status.OPTIMAL or solution.x is None:
            return None
        run.bound = max(run.bound, solution.bound)
        x[first] = master.variables.snapped(solution.x)
        failed = None if run.gap_is_closed(gap) else checks.too_many_failures(x)
        if failed is None:
            break
        blamed = checks.blamed(x, failed)
        if not blamed.any():
            return Ending.INFEASIBLE
        # At least one of the blamed binaries must change.
        row, choice = np.zeros((1, len(first))), x[checks.linking[blamed]]
        row[0, places[blamed]] = 2 * choice - 1
        cut = Constraints.at_most(Functions(sp.csr_array(row)), choice.sum() - 1)
        master = master.with_constraints(cut)
    if run.x is None or not run.gap_is_closed(gap):
        return None
    run.offer(run.x, locally_optimal=True)
    return Ending.OPTIMAL


class _Checks:
    """Checks choices of the binaries `linking`. `point` has each scenario's latest recourse."""

    def __init__(self, run: Run) -> None:
        self._run, self._recourse = run, Recourse(run.problem, run.engine())
        problem, self.linking = run.problem, _linking(run.problem)
        columns = problem.scenarios.bodies.linear[:, self.linking]
        tightens, loosens = (columns > 0).sum(axis=0) > 0, (columns < 0).sum(axis=0) > 0
        # The value at which a binary loosens every row that has it; NaN if there is none.
        self._safe = np.where(tightens & loosens, np.nan, 1.0 * loosens)
        self.point = problem.variables.snapped(problem.starting_point())
        self._failures = np.zeros(len(problem.scenarios))
        price = problem.program.objective.cost[self.linking] * (2 * self._safe - 1)
        self._cheapest_first = np.argsort(price, kind="stable")
        self._untried = [p for p in self._cheapest_first.tolist() if price[p] > 0]

    def try_the_safe_side(self, master: Program, first: Array) -> None:
        """Offer a first plan, with as many binaries at their safe value as the master allows."""
        cost = np.zeros(len(self.point))
        cost[self.linking] = np.nan_to_num(1 - 2 * self._safe)
        safest = self._run.engine().solve(replace(master, objective=Objective(cost[first]))).x
        if safest is not None:
            self.point[first] = master.variables.snapped(safest)
            self.too_many_failures(self.point)

    def descend(self) -> None:
        """Try the best plan with one binary off its safe value: the dearest not yet tried."""
        x = self._run.x
        if x is not None and self._untried:
            place = self._untried.pop()
            x[self.linking[place]] = 1 - self._safe[place]
            if deterministic_violation(self._run.problem.program.constraints, x) == 0:
                self.too_many_failures(x)

    def too_many_failures(self, x: Array) -> Array | None:
        """Scenarios that are proven to fail at `x` and exceed the risk; else `x` is offered."""
        scenarios, point = self._run.problem.scenarios, self._at(x)
        # A scenario's last recourse may still hold, and those that failed most often go first.
        queue = np.flatnonzero(failed_scenarios(scenarios, point))
        failed = np.zeros(len(scenarios), dtype=bool)
        for scenario in queue[np.argsort(-self._failures[queue], kind="stable")]:
            failed[scenario] = self._recourse.is_proven_to_fail(point, scenario)
            self._failures[scenario] += failed[scenario]
            if not scenarios.affordable(failed):
                return np.flatnonzero(failed)
        self._run.record(point)
        return None

    def blamed(self, x: Array, failed: Array) -> Array:
        """The mask of the binaries of which one must change, or these scenarios go on failing.

        A binary is free of blame if they fail even at its safe value. The cheapest is tried first.
        """
        point = self._at(x)
        for place in self._cheapest_first:
            column, safe = self.linking[place], self._safe[place]
            if point[column] == 1 - safe:
                point[column] = safe
                if not all(self._recourse.is_proven_to_fail(point, s) for s in failed):
                    point[column] = 1 - safe
        return point[self.linking] != self._safe

    def _at(self, x: Array) -> Array:
        self.point = np.where(self._run.problem.owner < 0, x, self.point)
        return self.point


def _linking(problem: Problem) -> Array:
    """The first-stage variables that stand in scenario rows."""
    used = np.unique(problem.scenarios.bodies.support.indices)
    return used[problem.owner[used] < 0]
