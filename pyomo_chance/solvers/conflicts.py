"""Name the rows and scenarios that make a problem infeasible, where a few small LPs can.

The multipliers of an LP that minimises the largest violation pick out a minimal set of rows in
conflict: Gleeson and Ryan, "Identifying minimally infeasible subsystems of inequalities".
Nonlinear rows and integrality are left out, so a conflict that is found is a real one.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_chance.algebra.arrays import Array, no_indices, unit_rows
from pyomo_chance.data.labels import listed
from pyomo_chance.engines.clock import Clock, Stopped
from pyomo_chance.engines.engine import Engine
from pyomo_chance.problem.presolve import hopeless
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Constraints, Program, Variables
from pyomo_chance.problem.scaling import scale
from pyomo_chance.problem.tolerances import ENGINE_ERROR, TOLERANCE
from pyomo_chance.reader.reading import Reading

# An LP with more coefficients takes longer than anyone would wait for a remark.
_MOST_ENTRIES = 300_000
# For the same reason, the diagnosis is given up after these seconds.
_SECONDS = 2.0


@dataclass(frozen=True, eq=False)
class _Conflict:
    """Rows and variables' bounds that cannot all hold, and the point that violates them least."""

    deterministic: Array
    scenario_rows: Array
    bounded: Array
    x: Array


def diagnose(reading: Reading, clock: Clock) -> list[str]:
    """A sentence on why the problem is infeasible, or none if that is not cheap to find."""
    variables = reading.problem.variables
    crossed = np.flatnonzero(variables.lower > variables.upper)
    if len(crossed):
        return [f"The bounds of {_listed(map(reading.name, crossed.tolist()))} leave no value."]
    try:
        return _from_conflicts(reading, Engine(Clock(min(clock.remaining, _SECONDS))))
    except Stopped:
        return []


def _from_conflicts(reading: Reading, engine: Engine) -> list[str]:
    if reading.problem.program.constraints.functions.entries > _MOST_ENTRIES:
        return []
    problem = scale(reading.problem).problem
    scenarios = problem.scenarios
    conflict = _conflict(problem, no_indices(), engine)
    if conflict is not None:
        return [f"These cannot all hold, whatever the scenario: {_named(reading, conflict)}."]
    if reading.is_out_of_sample:  # The solve did not use the scenarios that were read.
        return []
    row_length = scenarios.bodies.entries / max(len(scenarios.bodies), 1)
    rows = np.arange(len(scenarios.body))
    if len(rows) * row_length <= _MOST_ENTRIES:
        conflict = _conflict(problem, rows, engine)
    if conflict is not None:
        # The worst scenario may be an outlier that the risk pays for, and not the cause.
        dropped = scenarios.fill(scenarios.worst(scenarios.excess(conflict.x)))
        conflict = _conflict(problem, rows[~dropped[scenarios.scenario]], engine)
    if conflict is not None:
        lead = "Even without the worst scenarios, these" if dropped.any() else "These"
        return [f"{lead} cannot all hold: {_named(reading, conflict)}."]
    lost = np.flatnonzero(hopeless(problem))
    names = _listed(_scenario_name(reading, scenario) for scenario in lost.tolist())
    return [f"No point within the variables' bounds meets {names}."] if len(lost) else []


def _conflict(problem: Problem, rows: Array, engine: Engine) -> _Conflict | None:
    """A conflict among the deterministic rows and the scenario rows `rows`, if they have one."""
    deterministic, width = problem.program.constraints, len(problem.variables)
    every = Constraints.stack([deterministic, problem.enforced(rows)])
    linear = np.flatnonzero(~every.functions.nonlinear_rows)
    every = every.take(linear)
    origin = np.concatenate([linear[every.upper < np.inf], linear[every.lower > -np.inf]])
    sides = every.one_sided()
    gives_way = (origin >= len(deterministic)) | (len(rows) == 0)
    slack = unit_rows(np.full(len(sides), width), width + 1, -1.0 * gives_way)
    program = problem.program.relaxed().without_objective()
    program = program.with_variables(Variables.of(1), cost=1.0)
    elastic = Constraints.at_most(sides.functions.widened(width + 1).plus(slack), sides.upper)
    solution = engine.solve(Program(program.variables, program.objective, elastic))
    if solution.x is None or solution.multipliers is None or solution.x[width] <= TOLERANCE:
        return None
    used = np.unique(origin[solution.multipliers > ENGINE_ERROR])
    reduced_costs = solution.multipliers @ sides.functions.linear
    return _Conflict(
        used[used < len(deterministic)],
        rows[used[used >= len(deterministic)] - len(deterministic)],
        np.flatnonzero(abs(reduced_costs) > ENGINE_ERROR),
        solution.x[:width],
    )


def _named(reading: Reading, conflict: _Conflict) -> str:
    scenario_of = reading.problem.scenarios.scenario
    groups = [
        _listed(
            f"row {reading.row_key(row)} of {_scenario_name(reading, scenario_of[row])}"
            for row in conflict.scenario_rows.tolist()
        ),
        _listed(
            _source_name(reading.deterministic_sources[row][0]) for row in conflict.deterministic
        ),
    ]
    if len(conflict.bounded):
        groups.append(f"the bounds of {_listed(map(reading.name, conflict.bounded.tolist()))}")
    return "; ".join(filter(None, groups))


def _source_name(source: Any) -> str:
    return str(getattr(source, "name", source))


def _scenario_name(reading: Reading, scenario: int) -> str:
    chance = reading.chances[reading.problem.scenarios.chance[scenario]]
    return f"scenario {reading.label(scenario)} of {chance.name}"


def _listed(names: Iterable[str]) -> str:
    return listed(list(dict.fromkeys(names)), str)
