"""Give each scenario's recourse variables their best values, with all other variables held."""

from dataclasses import replace

import numpy as np

from pyomo_chance.algebra.arrays import Array, unit_rows
from pyomo_chance.engines.engine import Engine
from pyomo_chance.problem.objective import Objective
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Constraints, Program, Variables


class Recourse:
    """Minimises the largest violation of each scenario that has recourse variables."""

    def __init__(self, problem: Problem, engine: Engine) -> None:
        self._problem, self._engine = problem, engine
        scenarios, width = problem.scenarios, len(problem.variables)
        self.present = np.zeros(len(scenarios), dtype=bool)
        self.present[problem.owner[problem.owner >= 0]] = True
        rows = np.flatnonzero(self.present[scenarios.scenario])
        count = int(self.present.sum())
        column = width + np.cumsum(self.present)[scenarios.scenario[rows]] - 1
        functions = scenarios.functions(rows).plus(unit_rows(column, width + count, -1.0))
        self._rows = Constraints.at_most(functions, scenarios.limit[rows])
        self._violations = Variables.of(count)
        self._objective = Objective(np.repeat([0.0, 1.0], [width, count]))

    def complete(self, x: Array, wanted: Array | None = None) -> Array | None:
        """`x` with new recourse in the scenarios of the mask `wanted`; None if the engine fails."""
        owner, variables = self._problem.owner, self._problem.variables
        renewed = owner >= 0 if wanted is None else (owner >= 0) & wanted[owner]
        if not renewed.any():
            return x
        held = replace(
            variables.fixed(owner < 0, x), start=np.where(owner < 0, x, variables.snapped(x))
        )
        program = Program(held + self._violations, self._objective, self._rows)
        solution = self._engine.solve(program, extends=True)
        return None if solution.x is None else np.where(renewed, solution.x[: len(x)], x)
