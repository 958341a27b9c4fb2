"""A deterministic optimisation program: what an engine solves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.algebra.shape import SMOOTH, External
from pyomo_chance.problem.objective import Objective


@dataclass(frozen=True, eq=False)
class Variables:
    """The bounds, integrality and starting value of each column. `start` is NaN if unknown."""

    lower: Array
    upper: Array
    integer: Array
    start: Array

    @staticmethod
    def of(
        count: int,
        lower: Array | float = 0.0,
        upper: Array | float = np.inf,
        start: Array | float = np.nan,
        integer: bool = False,
    ) -> "Variables":
        return Variables(*(np.full(count, v) for v in (1.0 * lower, 1.0 * upper, integer, start)))

    def __len__(self) -> int:
        return len(self.lower)

    def __add__(self, other: "Variables") -> "Variables":
        return Variables(*map(np.concatenate, zip(vars(self).values(), vars(other).values())))

    def take(self, columns: Array) -> "Variables":
        return Variables(*(part[columns] for part in vars(self).values()))

    def fixed(self, which: Array, values: Array) -> "Variables":
        """With the variables of the mask `which` held at their entries of `values`."""
        lower, upper = np.where(which, values, self.lower), np.where(which, values, self.upper)
        return Variables(lower, upper, self.integer & ~which, values)

    def relaxed(self) -> "Variables":
        return replace(self, integer=np.zeros(len(self), dtype=bool))

    def snapped(self, x: Array) -> Array:
        """The nearest point within the bounds that is integer where it must be."""
        # Adding zero turns -0.0 into 0.0.
        return np.clip(np.where(self.integer, np.round(x), x), self.lower, self.upper) + 0.0


@dataclass(frozen=True, eq=False)
class Constraints:
    """`lower <= functions(x) <= upper`."""

    functions: Functions
    lower: Array
    upper: Array

    @staticmethod
    def at_most(functions: Functions, upper: Array | float) -> "Constraints":
        count = len(functions)
        return Constraints(functions, np.full(count, -np.inf), np.full(count, 1.0 * upper))

    @staticmethod
    def equal(functions: Functions, value: Array | float) -> "Constraints":
        values = np.full(len(functions), 1.0 * value)
        return Constraints(functions, values, values)

    @staticmethod
    def stack(parts: Sequence["Constraints"]) -> "Constraints":
        return Constraints(
            Functions.stack([part.functions for part in parts]),
            np.concatenate([part.lower for part in parts]),
            np.concatenate([part.upper for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.lower)

    def take(self, rows: Array) -> "Constraints":
        return Constraints(self.functions.take(rows), self.lower[rows], self.upper[rows])

    def one_sided(self) -> "Constraints":
        """The same constraints, with each finite side as a row `<= upper`."""
        high, low = np.flatnonzero(self.upper < np.inf), np.flatnonzero(self.lower > -np.inf)
        signs = np.repeat([1.0, -1.0], [len(high), len(low)])
        functions = self.functions.take(np.concatenate([high, low])).scaled(signs)
        return Constraints.at_most(functions, np.concatenate([self.upper[high], -self.lower[low]]))


@dataclass(frozen=True, eq=False)
class Program:
    variables: Variables
    objective: Objective
    constraints: Constraints

    def with_variables(self, variables: Variables, cost: Array | float = 0.0) -> "Program":
        """With further variables after the present ones."""
        every = self.variables + variables
        functions = self.constraints.functions.widened(len(every))
        objective = self.objective.extended(np.full(len(variables), 1.0 * cost))
        return Program(every, objective, replace(self.constraints, functions=functions))

    def with_constraints(self, *parts: Constraints) -> "Program":
        """With further constraints after the present ones."""
        return replace(self, constraints=Constraints.stack([self.constraints, *parts]))

    def started_at(self, x: Array | None) -> "Program":
        """With this starting point, or with none."""
        x = np.full(len(self.variables), np.nan) if x is None else x
        return replace(self, variables=replace(self.variables, start=x))

    def relaxed(self) -> "Program":
        return replace(self, variables=self.variables.relaxed())

    def without_objective(self) -> "Program":
        return replace(self, objective=Objective(np.zeros(len(self.variables))))

    @property
    def has_integers(self) -> bool:
        return bool(self.variables.integer.any())

    @property
    def is_linear(self) -> bool:
        return self.objective.is_linear and not self.constraints.functions.nonlinear

    @property
    def is_convex_quadratic(self) -> bool:
        """Linear constraints, and an objective that is linear or convex quadratic."""
        objective = self.objective
        return (
            objective.convex and not objective.curved and not self.constraints.functions.nonlinear
        )

    @property
    def operations(self) -> set[str | External]:
        curved = self.objective.curved
        return self.constraints.functions.operations | (curved.operations if curved else set())

    @property
    def is_smooth(self) -> bool:
        return self.operations <= SMOOTH
