"""A chance-constrained problem: a deterministic program, and scenarios over its variables."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_chance.algebra.arrays import Array, per_group
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.algebra.shape import SMOOTH, External
from pyomo_chance.problem.objective import Written
from pyomo_chance.problem.program import Constraints, Program, Variables
from pyomo_chance.problem.scenarios import Chance, Scenarios, sole_users
from pyomo_chance.problem.tolerances import ENGINE_ERROR

# An error in the objective matters beyond this share of it, the usual gap of a nonlinear proof.
_NOTICED_SHARE = 1e-4
# Near an objective of zero, it matters beyond this share of the curvature.
_NOTICED_CURVATURE = 1e-3
# A guessed start keeps this far from a bound, which is often the edge of a function's domain.
_START_MARGIN = 0.1


@dataclass(frozen=True, eq=False)
class Derived:
    """Auxiliary variables, which equal `functions` of the others."""

    columns: Array
    functions: Functions


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise the program's objective, while enough of the scenarios hold.

    Attributes:
        public: Variables that are never recourse, as something outside the problem may use them.
        written: The objective as the modeller wrote it, if multiplying it out loses digits. Only
            the problem as it was read has one.
        derived: The auxiliary variables, in the order in which they can be computed.
    """

    program: Program
    scenarios: Scenarios
    public: Array | None = None
    written: Written | None = None
    derived: tuple[Derived, ...] = ()

    def with_derived(self, x: Array) -> Array:
        """`x` with the auxiliary variables recomputed, since an engine's values may be off."""
        for derived in self.derived:
            x = x.copy()
            x[derived.columns] = derived.functions.values(x[: derived.functions.width])
        return x

    @property
    def variables(self) -> Variables:
        return self.program.variables

    @property
    def has_variable_risk(self) -> bool:
        return bool(self.scenarios.risk_variables)

    @property
    def is_linear(self) -> bool:
        return self.program.is_linear and not self.scenarios.bodies.nonlinear

    @property
    def is_convex_quadratic(self) -> bool:
        return self.program.is_convex_quadratic and not self.scenarios.bodies.nonlinear

    @property
    def operations(self) -> set[str | External]:
        return self.program.operations | self.scenarios.bodies.operations

    @property
    def is_smooth(self) -> bool:
        return self.operations <= SMOOTH

    @cached_property
    def owner(self) -> Array:
        """The scenario of each recourse variable, and -1 for the other variables.

        A recourse variable occurs in the rows of one scenario and nowhere else.
        """
        scenarios, bodies = self.scenarios, self.scenarios.bodies
        private = ~self._used_outside_scenarios()
        owner = np.full(len(private), -1)
        if private.any():
            private &= ~bodies.in_many_samples
        if not private.any() or not len(scenarios.body):
            return owner
        uses = (scenarios.scenario, scenarios.body, len(bodies))
        first, last = per_group(np.minimum, *uses, len(scenarios)), per_group(np.maximum, *uses, -1)
        owner[private] = sole_users(bodies.support[:, np.flatnonzero(private)], first, last)
        return owner

    @property
    def has_recourse(self) -> bool:
        return bool((self.owner >= 0).any())

    def _used_outside_scenarios(self) -> Array:
        objective = self.program.objective
        used = (objective.cost != 0) | (False if self.public is None else self.public)
        used[self.program.constraints.functions.support.indices] = True
        if objective.hessian is not None:
            used[objective.hessian.indices] = True
        if objective.curved is not None:
            used[objective.curved.support.indices] = True
        used[self.scenarios.risk_variables] = True
        return used

    def enforced(self, rows: Array) -> Constraints:
        """The given scenario rows as deterministic constraints."""
        return Constraints.at_most(self.scenarios.functions(rows), self.scenarios.limit[rows])

    def objective_at(self, x: Array) -> float:
        if self.written is None:
            return self.program.objective.value(x)
        function = self.written.function
        return float(function.values(x[: function.width])[0] + self.written.constant)

    def loses_digits_at(self, value: float) -> bool:
        """Whether an objective of this value is lost to cancellation in an engine."""
        hessian = self.program.objective.hessian
        if self.written is None or hessian is None:
            return False
        noticed = _NOTICED_SHARE * abs(value) + _NOTICED_CURVATURE * abs(hessian).max()
        return ENGINE_ERROR * self.written.offsets > noticed

    def with_program(self, **parts: Any) -> "Problem":
        """With other `variables`, another `objective` or other `constraints`."""
        written = None if "objective" in parts else self.written
        return replace(self, program=replace(self.program, **parts), written=written)

    def without_objective(self) -> "Problem":
        return self.with_program(objective=self.program.without_objective().objective)

    def relaxed(self) -> "Problem":
        return replace(self, program=self.program.relaxed())

    def at_risk(self, number: int, risk: float) -> "Problem":
        """With another risk for the chance constraint at position `number`."""
        chances = list(self.scenarios.chances)
        old = chances[number]
        chances[number] = Chance.of(old.first, self.scenarios.weights[old.span], risk)
        return replace(self, scenarios=replace(self.scenarios, chances=tuple(chances)))

    def starting_point(self) -> Array:
        """The given values; for the others, a point at which every function is defined."""
        variables = self.variables
        lower, upper = variables.lower, variables.upper
        given = ~np.isnan(variables.start)
        margin = np.minimum(1.0, (upper - lower) / 2) * _START_MARGIN
        generator = np.random.default_rng(0)
        # Zero is a stationary point of many functions, and the edge of many domains.
        guesses = [np.ones(len(lower))]
        guesses += [10.0**k * generator.random(len(lower)) for k in range(-2, 3)]
        guesses += [-guess for guess in guesses]
        inside = [np.clip(guess, lower + margin, upper - margin) for guess in guesses]
        kept = [np.where(given, np.clip(variables.start, lower, upper), guess) for guess in inside]
        return next((x for x in (*kept, *inside) if self._is_defined_at(x)), kept[0])

    def _is_defined_at(self, x: Array) -> bool:
        program = self.program
        parts = (program.constraints.functions, self.scenarios.bodies, program.objective.curved)
        return all(np.isfinite(part.terms.values(x)).all() for part in parts if part)
