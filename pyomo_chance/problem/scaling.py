"""Take the units out of a problem, so that no method's defaults depend on them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_chance.algebra.arrays import ROUNDING_ERROR, Array, per_group
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.problem.objective import Objective
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Constraints, Program, Variables
from pyomo_chance.problem.scenarios import Scenarios
from pyomo_chance.problem.sizes import variable_units
from pyomo_chance.problem.tolerances import ENGINE_ERROR, TOLERANCE, continuous_part, row_scales

# A row is divided by at most this many times its scale. That keeps its tolerance ten times above
# the engines' own.
_SCALES_PER_UNIT = 100
# A row is divided by at least this share of its largest coefficient, or no engine could solve it.
_SMALLEST_ROW_UNIT = 1e-6
# To match the other rows of its family, a row's unit may shrink by this factor.
_FAMILY_SHRINK = 100
# A row's unit may grow only by this factor, which uses up the margin over the engines' tolerance.
_FAMILY_GROWTH = 10
# Too large a unit of the objective would hide real differences below the engines' tolerances, so a
# guess that the variables are large is discounted by up to this share.
_DISCOUNT = 1e-3
# Costs this many times above the next lower ones are penalties, which a good solution does not pay.
_PENALTY_STEP = 1e3
# A proof resolves costs down to this share of the largest. One that it missed could make it false.
_FINEST_IN_PROOF = 1e-10
# In a proof, the objective's unit is at most this many times the smallest cost.
_PROOF_UNIT = 100


@dataclass(frozen=True, eq=False)
class Scaled:
    """A scaled problem, and the units of its variables, its objective and each scenario row."""

    problem: Problem
    variables: Array
    objective: float
    rows: Array

    @cached_property
    def resolution(self) -> float:
        """The objective's unit in a proof: 1, or less where linear costs differ widely."""
        objective = self.problem.program.objective
        sizes = abs(objective.cost[objective.cost != 0])
        if not objective.is_linear or not len(sizes):
            return 1.0
        return float(min(max(_PROOF_UNIT * sizes.min(), _FINEST_IN_PROOF * sizes.max()), 1.0))


def scale(problem: Problem, units: Array | None = None) -> Scaled:
    units, old = variable_units(problem) if units is None else units, problem.variables
    variables = Variables(old.lower / units, old.upper / units, old.integer, old.start / units)
    objective = problem.program.objective.in_units(units)
    guessed, written = _objective_unit(objective), _objective_unit(problem.program.objective)
    objective_unit = float(np.clip(written, _DISCOUNT * guessed, guessed))
    constraints = _scaled_constraints(problem.program, units)
    scenarios, row_units = _scaled_scenarios(problem.scenarios, units)
    program = Program(variables, objective.scaled(1 / objective_unit), constraints)
    return Scaled(Problem(program, scenarios, problem.public), units, objective_unit, row_units)


def _row_units(functions: Functions, scales: Array) -> Array:
    """What to divide each row by: its largest coefficient, or less if its tolerance needs that."""
    largest = functions.largest_coefficients
    # A nonlinear term's weight says little: 1e19 * exp(-50) is small.
    linear = Functions(functions.linear) if functions.nonlinear else functions
    least = _SMALLEST_ROW_UNIT * linear.largest_coefficients
    return np.where(largest > 0, np.clip(_SCALES_PER_UNIT * scales, least, largest), scales)


def _scaled_constraints(program: Program, units: Array) -> Constraints:
    constraints, variables = program.constraints, program.variables
    sides = np.minimum(abs(constraints.lower), abs(constraints.upper))
    sides, rows = np.where(np.isfinite(sides), sides, 0.0), np.arange(len(constraints))
    scales = np.maximum(
        row_scales(constraints.functions, rows, sides, variables.integer),
        continuous_part(constraints.functions, rows, sides, variables) * ENGINE_ERROR / TOLERANCE,
    )
    functions = constraints.functions.in_units(units)
    unit = _row_units(functions, scales)
    lower, upper = constraints.lower / unit, constraints.upper / unit
    return Constraints(functions.scaled(1 / unit), lower, upper)


def _scaled_scenarios(scenarios: Scenarios, units: Array) -> tuple[Scenarios, Array]:
    """The scaled rows and their units. A family gets one unit, so violations stay comparable."""
    bodies, body = scenarios.bodies.in_units(units), scenarios.body
    scales = per_group(np.maximum, scenarios.tolerance / TOLERANCE, body, len(bodies), 0.0)
    own = _row_units(bodies, np.where(scales > 0, scales, 1.0))
    family = scenarios.family
    typical = np.exp(np.bincount(family, np.log(own[body])) / np.maximum(np.bincount(family), 1))
    unit = own.copy()
    unit[body] = typical[family]
    unit = np.clip(unit, own / _FAMILY_SHRINK, own * _FAMILY_GROWTH)
    scaled = replace(
        scenarios,
        bodies=bodies.scaled(1 / unit),
        limit=scenarios.limit / unit[body],
        tolerance=scenarios.tolerance / unit[body],
    )
    return scaled, unit[body]


def _objective_unit(objective: Objective) -> float:
    """The median cost, penalties aside, but large enough for the engines to take the largest."""
    parts = [objective.cost]
    if objective.hessian is not None:
        parts.append(abs(objective.hessian).max(axis=1).toarray().ravel())
    if objective.curved is not None:
        parts.append(objective.curved.weights.data)
    sizes = abs(np.concatenate(parts))
    sizes = np.sort(sizes[sizes > ROUNDING_ERROR * sizes.max(initial=0.0)])
    if not len(sizes):
        return 1.0
    real = np.split(sizes, np.flatnonzero(sizes[1:] > _PENALTY_STEP * sizes[:-1]) + 1)[0]
    return float(max(real[(len(real) - 1) // 2], ENGINE_ERROR * sizes[-1]))
