"""Give each scenario's recourse variables their best values, with all other variables held."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pyomo_chance.algebra.arrays import Array, unit_rows
from pyomo_chance.engines.engine import Engine
from pyomo_chance.engines.solution import Limits, Status
from pyomo_chance.problem.objective import Objective
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Constraints, Program, Variables
from pyomo_chance.recourse.checker import Checker
from pyomo_chance.recourse.parts import batches, part_of
from pyomo_chance.recourse.simulation import simulate, simulated
from pyomo_chance.recourse.stages import split

# Small scenarios share a call, whose overhead would otherwise be most of the time. Newton's method
# gets this many recourse variables at once, since its work grows only in proportion.
_NEWTON_BATCH = 20_000
# Ipopt gets this many, since it takes the steps of the slowest scenario for all.
_SMOOTH_BATCH = 300
# A branch and bound gets this many, since its tree is the product of the scenarios' own trees.
_BRANCHING_BATCH = 20
# A recourse that violates no row by more than this share of its tolerance needs no new solve.
_STILL_HOLDS = 0.1
# Violating a row without uncertain data costs this many times more, so it is the last resort.
_CERTAIN_PRICE = 1e3
# In a batch, a relative gap would let one scenario's large violation hide another's small one.
_BATCHED = Limits(gap=0.0, light=True)
# The search for any recourse. A scenario that needs more nodes counts as failing, which is safe.
_FEASIBILITY = Limits(nodes=100_000, light=True)
# The violation of one failing scenario is only reported or ranked, and needs no long proof.
_LEAST_VIOLATION = Limits(gap=0.01, nodes=100, light=True)


class Recourse:
    """Finds a feasible recourse for each scenario that has one, and else the least total violation.

    The violation falls on the rows with uncertain data, and on the others only as a last resort.
    A simulation is the exception: its states meet their equations, even where another row fails.
    `present` marks the scenarios that have recourse variables.
    """

    def __init__(self, problem: Problem, engine: Engine) -> None:
        self._problem, self._engine = problem, engine
        owner = problem.owner
        self._sizes = np.bincount(owner[owner >= 0], minlength=len(problem.scenarios))
        self.present = self._sizes > 0

    def complete(self, x: Array, wanted: Array | None = None, least: bool = True) -> Array:
        """`x` with new recourse in the scenarios of the mask `wanted`.

        Without `least`, a scenario that is known to fail may keep any recourse. Where an engine
        finds nothing, the scenario keeps its values.
        """
        owner, variables = self._problem.owner, self._problem.variables
        wanted = self.present if wanted is None else self.present & wanted
        if not wanted.any():
            return x
        renewed = (owner >= 0) & wanted[owner]
        x = np.where(renewed, variables.snapped(x), x)
        if self._checker is not None:
            self._checker.move_to(x[self._checker.stages.first])
            return np.where(renewed, self._checker.completed(wanted, least), x)
        scenarios = self._problem.scenarios
        violation = scenarios.worst(scenarios.excess(x) / scenarios.tolerance)
        pending = wanted & (violation > _STILL_HOLDS)
        # States that meet their equations only beyond their bounds show that a scenario fails.
        for within_bounds in (True, False):
            chosen = np.flatnonzero(pending & self._simulated)
            for batch in batches(chosen, self._sizes, _NEWTON_BATCH):
                self._engine.clock.check()
                part, columns = part_of(self._problem, batch)
                states, solved = simulate(part, x[columns], within_bounds)
                x[columns] = np.where(part.owner >= 0, part.variables.snapped(states), states)
                pending[batch[solved]] = False
        smooth = self._problem.is_smooth and not variables.integer[owner >= 0].any()
        size = _SMOOTH_BATCH if smooth else _BRANCHING_BATCH
        queue = batches(np.flatnonzero(pending), self._sizes, size)
        while queue:
            batch = queue.pop()
            part, columns = part_of(self._problem, batch)
            if smooth or len(batch) > 1:
                found = self._engine.solve(_least_violation(part, x[columns]), _BATCHED).x
            else:
                found = self._by_branching(part, x[columns], least)
            if found is not None:
                x[columns] = np.where(part.owner >= 0, found[: len(columns)], x[columns])
            elif len(batch) > 1:
                queue += np.array_split(batch, 2)
        return x

    def is_proven_to_fail(self, x: Array, scenario: int) -> bool:
        """Whether a linear scenario has no recourse. If it has one, that goes into `x`."""
        part, columns = part_of(self._problem, np.array([scenario]))
        solution = self._engine.solve(_holding(part, x[columns]), Limits(light=True))
        if solution.x is not None:
            x[columns] = part.variables.snapped(solution.x)
        return solution.status is Status.INFEASIBLE

    def _by_branching(self, part: Problem, x: Array, least: bool) -> Array | None:
        """Solve one scenario. Whether it holds is asked first, as that is far cheaper to settle."""
        found = self._engine.solve(_holding(part, x), _FEASIBILITY).x
        if found is None and least and part.scenarios.uncertain.any():
            found = self._engine.solve(
                _least_violation(part, x, only_uncertain=True), _LEAST_VIOLATION
            ).x
        if found is None and least:
            found = self._engine.solve(_least_violation(part, x), _LEAST_VIOLATION).x
        return found

    @cached_property
    def _checker(self) -> Checker | None:
        stages = split(self._problem)
        return None if stages is None else Checker(stages, self._engine.clock)

    @cached_property
    def _simulated(self) -> Array:
        return simulated(self._problem)


def _holding(problem: Problem, x: Array) -> Program:
    """The scenarios' rows without an objective, and with the first stage held at `x`."""
    held = replace(problem.variables.fixed(problem.owner < 0, x), start=x)
    rows = problem.enforced(np.arange(len(problem.scenarios.body)))
    return Program(held, Objective(np.zeros(len(x))), rows)


def _least_violation(problem: Problem, x: Array, only_uncertain: bool = False) -> Program:
    """Minimise the rows' total violation, with the first stage held at `x`."""
    program, scenarios = _holding(problem, x), problem.scenarios
    uncertain = scenarios.uncertain
    relaxed = uncertain if only_uncertain else np.ones(len(uncertain), dtype=bool)
    has_data = scenarios.worst(1.0 * uncertain)[scenarios.scenario] > 0
    prices = np.where(uncertain | ~has_data, 1.0, _CERTAIN_PRICE)[relaxed]
    columns = np.where(relaxed, len(x) + np.cumsum(relaxed) - 1, -1)
    relief = unit_rows(columns, len(x) + len(prices), -1.0)
    rows = Constraints.at_most(program.constraints.functions.plus(relief), scenarios.limit)
    objective = Objective(np.append(np.zeros(len(x)), prices))
    return Program(program.variables + Variables.of(len(prices)), objective, rows)
