"""Find safer and less conservative plans around one answer, as the breakpoints of a path.

Each enforces the scenarios that hold at the answer, with every row tightened by a multiple of its
distance from its average. An amount of 1 doubles that distance, and one of -0.5 halves it.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from pyomo_chance.algebra.arrays import Array, scaled_rows, smallest, unit_rows
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.guarantee import binomial
from pyomo_chance.guarantee.closed_forms import Form
from pyomo_chance.guarantee.subsets import recourse_places, renumbered, with_columns, with_scenarios
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Constraints, Variables
from pyomo_chance.problem.recount import Recount, failed_scenarios, recount
from pyomo_chance.problem.scenarios import Chance, Scenarios

# Gives a problem's best point, or None.
Solve = Callable[[Problem], Recount | None]

# The amounts of the breakpoints, the most useful first in case time runs out. The amount 0 improves
# the answer of a conservative method.
_AMOUNTS = (0.25, 1.0, -0.25, 2.0, 0.1, -0.1, 0.5, -0.5, 0.0)
# With recourse, a breakpoint takes as long as the answer did, so only the first amounts are used.
_AMOUNTS_WITH_RECOURSE = 4
# Heavy tails and rare events need plans far beyond the training scenarios.
_FAR_AMOUNTS = (0.0, 2.0, 32.0)
# Breakpoints that no line joins get others between them, down to this difference in their amounts.
_FINEST = 0.025
# A solve starts with this many of a constraint's scenarios, since few bind and each takes time.
_TIGHTEST = 2000
# The value of room is -1 / amount, modelled by its tangents at these amounts. So the family with
# the least room comes first, and yet one that has none at all does not hold back the others.
_TANGENTS = 2.0 ** np.arange(-4, 4)
# The room that is used is this share of what was found, to allow for the engines' error.
_INSIDE = 0.999


@dataclass(frozen=True, eq=False)
class Tightening:
    """Finds the breakpoints around an answer to `problem`.

    Attributes:
        problem: What the answer solves.
        tested: The mask of the scenarios whose rows are tightened.
        solve: Solves a problem in which every scenario must hold.
        forms: The closed forms, which `problem` does not show.
        observations: The number of real samples behind the scenarios, if those are bootstrapped.
    """

    problem: Problem
    tested: Array
    solve: Solve
    forms: Sequence[Form] = ()
    observations: float = math.inf

    @cached_property
    def untested(self) -> Problem:
        return with_scenarios(self.problem, ~self.tested)

    @cached_property
    def numbers(self) -> list[int]:
        """The positions of the tested chance constraints in `problem`."""
        chances = self.problem.scenarios.chances
        return [number for number, chance in enumerate(chances) if self.tested[chance.first]]

    def is_feasible(self, x: Array) -> bool:
        """Whether a point meets all constraints but the tested ones."""
        return recount(self.untested, x).feasible and all(form.holds(x) for form in self.forms)

    def joins(self, first: Array, second: Array) -> bool:
        """Whether the line between two breakpoints is feasible, as far as its middle shows."""
        integer = self.problem.variables.integer & (self.problem.owner < 0)
        return bool((first == second)[integer].all()) and self.is_feasible((first + second) / 2)

    def failing(self, x: Array) -> Array:
        """The weight of the scenarios that fail at a point, in each tested constraint."""
        scenarios = self.problem.scenarios
        return scenarios.spent(failed_scenarios(scenarios, x))[self.numbers]

    def breakpoints(self, answer: Recount, both_sides: bool) -> list[Array]:
        """The plans around the answer, the safest first; without `both_sides`, only safer ones.

        `solve` may return None once its time is up, which leaves the breakpoints found so far.
        """
        found, near = {0.0: answer.x}, _Enforced(self, answer.x, ~answer.failed)
        for amount in _AMOUNTS[: _AMOUNTS_WITH_RECOURSE if self.problem.has_recourse else None]:
            if (both_sides or amount > 0) and (x := near.plan(amount)) is not None:
                found[amount] = x
        far = self._far_plans(answer, near, found[max(found)])
        self._fill_gaps(found, near)
        ordered = [*far, *(found[amount] for amount in sorted(found, reverse=True))]
        distinct = [x for x, following in pairwise(ordered) if not np.array_equal(x, following)]
        return self._from_the_safest([*distinct, ordered[-1]])

    def _far_plans(self, answer: Recount, near: "_Enforced", safest: Array) -> list[Array]:
        """Plans beyond `safest`, the safest first, until one is sure to pass the test.

        They enforce every scenario if that is feasible: no tightening reaches a rare event when
        all the scenarios that hold are alike.
        """
        found, objective = [safest], self.problem.objective_at
        enforced = near
        if (answer.failed & self.tested).any():
            enforced = _Enforced(self, answer.x, ~answer.failed | self.tested)
        for amount in _FAR_AMOUNTS:
            if self._is_surely_safe(found[0]):
                break
            if enforced is near and amount <= max(_AMOUNTS):
                continue
            x = enforced.plan(amount)
            if x is None:
                enforced = near
            elif objective(x) > objective(found[0]):
                found.insert(0, x)
        return found[:-1]

    def _is_surely_safe(self, x: Array) -> bool:
        for number, weight in zip(self.numbers, self.failing(x)):
            chance = self.problem.scenarios.chances[number]
            count = int(min(len(chance), self.observations))
            failures = math.ceil(weight * count / len(chance))
            if not binomial.passes(failures, count, chance.allowance / len(chance), binomial.SURE):
                return False
        return True

    def _from_the_safest(self, plans: list[Array]) -> list[Array]:
        """The plans from the one that fails the least, since a worse start could end the test."""
        if self.problem.has_recourse:  # A plan's recourse is that of the tightened rows.
            return plans
        return plans[int(np.argmin([self.failing(x).sum() for x in plans])) :]

    def _fill_gaps(self, found: dict[float, Array], enforced: "_Enforced") -> None:
        """Add breakpoints between those that no feasible line joins."""
        gaps = sorted(pairwise(sorted(found)), key=lambda gap: abs(sum(gap)))
        for low, high in gaps:  # The list grows.
            # Far from the answer, where a test is unlikely to stop, a wider gap will do.
            widest = max(_FINEST, min(abs(low), abs(high)) / 2)
            if (
                high - low <= widest
                or math.isclose(high - low, widest)
                or self.joins(found[low], found[high])
            ):
                continue
            middle = (low + high) / 2
            if (x := enforced.plan(middle)) is not None:
                found[middle] = x
                gaps += [(low, middle), (middle, high)]


def most_room(
    problem: Problem, unit: Array, family: Array, solve: Solve
) -> tuple[Array, Array] | None:
    """The plan that leaves the rows the most room, whatever it costs, and each row's amount there.

    An amount tightens a scenario row by that multiple of its `unit`. Rows with the same number in
    `family` share their amount. None if `solve` finds no plan.
    """
    _, family = np.unique(family, return_inverse=True)
    width, count = len(problem.variables), int(family.max(initial=-1)) + 1
    amount, total = width + np.arange(count), width + 2 * count
    least = -2 / _TANGENTS[0]
    added = Variables.of(count, 0, _TANGENTS[-1], 0.0) + Variables.of(count, least, 0, least)
    wide = with_columns(problem.without_objective(), added, np.repeat([0.0, -1.0], count))
    amounts, values = unit_rows(amount, total), unit_rows(amount + count, total)
    tangents = [
        Constraints.at_most(Functions(sp.csr_array(values - amounts / at**2)), -2 / at)
        for at in _TANGENTS
    ]
    shifts = scaled_rows(unit_rows(amount[family], total), unit)
    shifts.eliminate_zeros()
    bodies = wide.scenarios.bodies.take(wide.scenarios.body).plus(shifts)
    scenarios = replace(wide.scenarios, bodies=bodies, body=np.arange(len(unit)))
    program = wide.program.with_constraints(*tangents)
    best = solve(replace(wide, program=program, scenarios=scenarios))
    return None if best is None else (best.x[:width], _INSIDE * best.x[amount][family])


def family_means(scenarios: Scenarios, values: Array, counted: Array) -> Array:
    """For each row, the mean of the values of its family's rows in the mask `counted`."""
    family = scenarios.family
    totals = np.bincount(family, np.where(counted, values, 0.0))
    return (totals / np.maximum(np.bincount(family, counted), 1))[family]


class _Enforced:
    """The best plans at which the scenarios of a mask hold, with their rows tightened."""

    def __init__(self, tightening: Tightening, answer: Array, enforced: Array) -> None:
        self._problem, self._solve = tightening.problem, tightening.solve
        self._answer, self._enforced, self._tested = answer, enforced, tightening.tested
        self._scenario = self._problem.scenarios.scenario
        excess, self._distance = self._distances()
        self._kept = self._tightest(excess)
        self._infeasible = math.inf

    def plan(self, amount: float) -> Array | None:
        """The best plan at this amount. If there is none, each row takes what it has room for."""
        if amount < self._infeasible:
            x = self._solved(amount)
            if x is not None or amount <= 0:
                return x
            self._infeasible = amount
        return None if self._room is None else self._solved(np.minimum(amount, self._room))

    @cached_property
    def _room(self) -> Array | None:
        """The amount that each row can take, while the others take theirs."""
        scenarios, rows = self._problem.scenarios, self._kept[self._scenario]
        # With recourse, all rows of a constraint take one amount, so that equalities stay so.
        has_recourse = self._problem.has_recourse
        family = scenarios.chance[self._scenario] if has_recourse else scenarios.family
        found = most_room(self._part(scenarios), self._distance[rows], family[rows], self._solve)
        if found is None:
            return None
        room = np.zeros(family.max() + 1)
        room[family[rows]] = found[1]
        return room[family]

    def _solved(self, amount: float | Array) -> Array | None:
        """Solve on the kept scenarios, and add those that the plan misses until there are none."""
        scenarios = self._problem.scenarios
        tightened = replace(scenarios, limit=scenarios.limit - amount * self._distance)
        while (best := self._solve(self._part(tightened))) is not None:
            failed = failed_scenarios(tightened, best.x)
            missed = np.flatnonzero(failed & self._enforced & ~self._kept)
            if not len(missed):
                return best.x
            self._kept[missed[:_TIGHTEST]] = True
        return None

    def _part(self, scenarios: Scenarios) -> Problem:
        part = with_scenarios(replace(self._problem, scenarios=scenarios), self._kept)
        return _without_risk(renumbered(part), self._answer)

    def _distances(self) -> tuple[Array, Array]:
        """Each row's excess, and how far that is above the average of its family.

        All scenarios get the same recourse, so that only their data make them differ. The two
        rows of an equality have opposite distances, so a tightening leaves it an equality.
        """
        scenarios = self._problem.scenarios
        x = _with_average_recourse(self._problem, self._answer, self._enforced)
        excess = scenarios.excess(x)
        counted = (self._enforced & self._tested)[self._scenario] & np.isfinite(excess)
        excess = np.where(counted, excess, 0.0)
        return excess, np.where(counted, excess - family_means(scenarios, excess, counted), 0.0)

    def _tightest(self, excess: Array) -> Array:
        """The mask of the enforced scenarios that a tightening makes the answer violate first."""
        scenarios, kept, distance = self._problem.scenarios, self._enforced.copy(), self._distance
        if self._problem.has_recourse:
            return kept
        # The amount at which the answer violates each scenario.
        limit = np.divide(-excess, distance, out=np.full(len(excess), np.inf), where=distance > 0)
        limit = -scenarios.worst(-limit)
        for chance in scenarios.chances:
            own = chance.first + np.flatnonzero(kept[chance.span] & self._tested[chance.span])
            kept[own] = False
            kept[own[smallest(limit[own], _TIGHTEST)]] = True
        return kept


def _without_risk(problem: Problem, x: Array) -> Problem:
    """The problem in which every scenario must hold. It starts at `x`, and keeps its risks."""
    scenarios, is_risk = problem.scenarios, np.zeros(len(x), dtype=bool)
    is_risk[[c.risk_variable for c in scenarios.chances if c.risk_variable is not None]] = True
    chances = tuple(Chance(c.first, c.last, 0.0, 0.0) for c in scenarios.chances)
    variables = replace(problem.variables.fixed(is_risk, x), start=problem.variables.snapped(x))
    problem = problem.with_program(variables=variables)
    # The rows that bound an auxiliary variable have moved, so its definition no longer holds.
    return replace(problem, scenarios=replace(scenarios, chances=chances), derived=())


def _with_average_recourse(problem: Problem, x: Array, among: Array) -> Array:
    """`x`, with each recourse variable at the average of those in the same place of a scenario."""
    columns, place = recourse_places(problem)
    if not len(columns):
        return x
    owner = problem.owner[columns]
    kind = problem.scenarios.chance[owner] * (place.max() + 1) + place
    totals, counts = np.bincount(kind, x[columns] * among[owner]), np.bincount(kind, among[owner])
    averaged = x.copy()
    averaged[columns] = (totals / np.maximum(counts, 1))[kind]
    return averaged
