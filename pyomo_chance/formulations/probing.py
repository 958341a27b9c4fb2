"""The last resort for a bound: linear programs over the deterministic rows and single scenarios."""

from dataclasses import replace

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.engines.engine import Engine
from pyomo_chance.engines.solution import Status
from pyomo_chance.formulations.box import WEIGHT_MARGIN, linear_part, loosened
from pyomo_chance.problem.objective import Objective
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Program
from pyomo_chance.problem.scenarios import Chance

# The linear programs that one derivation of M may solve, a few seconds' worth.
_PROGRAMS = 3000


class Prober:
    """Bounds linear functions by a limited number of linear programs, without nonlinear rows."""

    def __init__(self, problem: Problem, engine: Engine) -> None:
        self._problem, self._engine, self._left = problem, engine, _PROGRAMS
        base = problem.program.relaxed().without_objective()
        self._base = replace(base, constraints=linear_part(base.constraints))

    def maximum(self, direction: Array) -> float:
        """A bound on `direction @ x` over the feasible points, or infinity."""
        best = self._solve(self._base, direction)
        for chance in self._problem.scenarios.chances:
            if best == np.inf and self._left > chance.budget:
                best = self._by_scenarios(chance, direction)
        return best

    def _by_scenarios(self, chance: Chance, direction: Array) -> float:
        """The largest maximum over scenarios that cannot all be dropped, each taken by itself."""
        scenarios, highest, weight = self._problem.scenarios, -np.inf, 0.0
        for scenario in chance.first + np.flatnonzero(scenarios.has_rows[chance.span]):
            rows = self._problem.enforced(np.arange(*scenarios.starts[scenario : scenario + 2]))
            value = self._solve(self._base.with_constraints(linear_part(rows)), direction)
            if value < np.inf:
                highest, weight = max(highest, value), weight + scenarios.weights[scenario]
            if weight > chance.budget + WEIGHT_MARGIN:
                return highest
            if self._left <= 0:
                break
        return np.inf

    def _solve(self, program: Program, direction: Array) -> float:
        self._left -= 1
        if self._left < 0:
            return np.inf
        solution = self._engine.solve(replace(program, objective=Objective(-direction)))
        if solution.status is Status.INFEASIBLE:
            return 0.0  # Where there is no point, any number is a bound.
        return loosened(-solution.bound) if solution.solved else np.inf
