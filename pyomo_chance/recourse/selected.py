"""The master as a deterministic program, on one selection of scenarios."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.core.run import Run
from pyomo_chance.engines.solution import Limits, Status
from pyomo_chance.problem.program import Constraints
from pyomo_chance.problem.scaling import scale
from pyomo_chance.recourse.decomposition import Decomposition

# A mixed-integer master may take this share of the remaining time, since it is no plan by itself.
MASTER_TIME_SHARE = 1 / 3


class SelectedMaster:
    """Solves the master with some scenarios dropped and the others enforced.

    The selection changes only right sides, so a linear program starts from its last basis. That
    matters where the first stage is large, as it is if it includes a nominal dispatch.
    """

    def __init__(self, decomposition: Decomposition) -> None:
        self._decomposition, self._engine = decomposition, decomposition.run.engine()
        self._row_units = np.empty(0)

    @cached_property
    def _bare(self) -> Run:
        return self._decomposition.nested(self._decomposition.stages.master, None)

    def relaxed(self, dropped: Array, x: Array, margin: float = 0.0) -> Array | None:
        """The optimum without integrality, from `x`.

        Each cut's right side is lowered by the share `margin` of its size.
        """
        bare, units = self._bare, self._decomposition.units
        rows = self._rows(dropped, margin)
        program = bare.problem.program.relaxed().with_constraints(rows).started_at(x / units)
        solution = self._engine.solve(program, extends=True)
        if solution.status is Status.OPTIMAL and np.isinf(rows.upper).all():
            self._decomposition.raise_bound(solution.bound * bare.scaled.objective)
        if solution.x is None or not solution.solved:
            return None
        return np.clip(solution.x, program.variables.lower, program.variables.upper) * units

    def integer(
        self, dropped: Array, x: Array, limits: Limits, held: Array | None = None
    ) -> Array | None:
        """The best point within the limits, from `x`. Variables of the mask `held` stay there."""
        run, units = self._decomposition.run, self._decomposition.units
        program = self._bare.problem.program
        if held is not None:
            program = replace(program, variables=program.variables.fixed(held, x / units))
        rows = self._rows(dropped, 0.0)
        program = program.with_constraints(rows.take(np.flatnonzero(rows.upper < np.inf)))
        limits = replace(limits, seconds=MASTER_TIME_SHARE * run.clock.remaining)
        found = run.engine().solve(program.started_at(x / units), limits).x
        return None if found is None else program.variables.snapped(found) * units

    def _rows(self, dropped: Array, margin: float) -> Constraints:
        """A row for each body, with its tightest limit in the scenarios that are enforced."""
        master, units = self._decomposition.master, self._decomposition.units
        scenarios = master.problem.scenarios
        limits = scenarios.limit - margin * abs(scenarios.limit) * master.is_cut
        upper, unit = np.full(len(scenarios.bodies), np.inf), np.ones(len(scenarios.bodies))
        np.minimum.at(upper, scenarios.body, np.where(dropped[scenarios.scenario], np.inf, limits))
        if len(unit) > len(self._row_units):
            unit[scenarios.body] = scale(master.problem, units).rows
            # The rows that the engine has must keep their units.
            self._row_units = np.append(self._row_units, unit[len(self._row_units) :])
        bodies = scenarios.bodies.in_units(units).scaled(1 / self._row_units)
        return Constraints.at_most(bodies, upper / self._row_units)
