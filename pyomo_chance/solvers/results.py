"""Turn an outcome into Pyomo's results, in the model's own sense and names."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

from pyomo.opt import SolverResults, SolverStatus
from pyomo.opt import TerminationCondition as Condition

from pyomo_chance.core.outcome import Ending, Iteration, Outcome
from pyomo_chance.guarantee.certify import Certificate, Certificates
from pyomo_chance.reader.reader import Reading

_ENDINGS = {
    Ending.OPTIMAL: (Condition.optimal, "The point is proven optimal."),
    Ending.LOCAL: (Condition.locallyOptimal, "The point is a verified local optimum."),
    Ending.FEASIBLE: (Condition.feasible, "The point is verified to be feasible."),
    Ending.INFEASIBLE: (Condition.infeasible, "The problem is infeasible."),
    Ending.UNBOUNDED: (Condition.unbounded, "The problem is unbounded."),
    Ending.NOT_FOUND: (Condition.noSolution, "The method ended without a proof of infeasibility."),
    Ending.TIME_LIMIT: (Condition.maxTimeLimit, "The time limit was reached."),
    Ending.ITERATION_LIMIT: (Condition.maxIterations, "The iteration limit was reached."),
    Ending.INTERRUPTED: (Condition.userInterrupt, "The solve was interrupted."),
}


class _ByName(dict[str, Any]):
    """Takes a component as a key, as well as its name."""

    def __missing__(self, key: Any) -> Any:
        if isinstance(key, str):
            raise KeyError(key)
        return self[key.name]


@dataclass(frozen=True)
class ChanceResults:
    """`results.chance`. A figure that is not known is None.

    Attributes:
        objective: The objective at the verified point.
        bound: A proven bound on the optimum.
        gap: The distance between the two, relative to the objective.
        reliability: Each chance constraint's reliability at the point, by name.
        times: Seconds spent in each phase.
        findings: What a method has to say beyond that, such as a stationarity test.
        history: The iterates.
        variables: The names of the values in each iterate's `x`.
        certificates: By name, what is known on its true distribution of each chance constraint
            with `confidence=` or `distribution=`.
    """

    objective: float | None
    bound: float | None
    gap: float | None
    reliability: dict[str, float]
    times: dict[str, float]
    findings: dict[str, float | bool | None]
    history: list[Iteration] = field(repr=False)
    variables: list[str] = field(repr=False)
    certificates: dict[str, Certificate] = field(default_factory=dict)


def condition(ending: Ending) -> Any:
    return _ENDINGS[ending][0]


def _status(outcome: Outcome) -> Any:
    if outcome.best is None:
        return SolverStatus.warning
    return SolverStatus.aborted if outcome.ending.is_limit else SolverStatus.ok


def in_sense(iteration: Iteration, sense: int) -> Iteration:
    best = None if iteration.best is None else sense * iteration.best
    return replace(iteration, objective=sense * iteration.objective, best=best)


def message(outcome: Outcome) -> str:
    parts = [_ENDINGS[outcome.ending][1], *outcome.notes]
    if outcome.best is None and outcome.ending not in (Ending.INFEASIBLE, Ending.UNBOUNDED):
        parts.append("No feasible point was found.")
        if (nearest := outcome.nearest) is not None:
            if nearest.shortfall:
                parts.append(
                    f"The nearest attempt had a reliability of {nearest.reliability.min():.6g}, and"
                    f" exceeded the risk by {nearest.shortfall:.3g}."
                )
            if nearest.violation:
                parts.append(
                    "The nearest attempt violated a deterministic constraint by"
                    f" {nearest.violation:.3g} of its scale."
                )
    return " ".join(parts)


def summarise(
    outcome: Outcome, reading: Reading | None, reading_time: float, certificates: Certificates
) -> ChanceResults:
    best, sense = outcome.best, reading.sense if reading else 1
    bound = outcome.bound if math.isfinite(outcome.bound) else None
    gap = None
    if best is not None and bound is not None:
        if best.objective:
            gap = (best.objective - bound) / abs(best.objective)
        else:
            gap = 0.0 if bound == 0 or outcome.ending is Ending.OPTIMAL else math.inf
    names = [chance.name for chance in reading.chances] if reading else []
    recorded = len(outcome.history[0].x or ()) if outcome.history else 0
    return ChanceResults(
        objective=None if best is None else sense * best.objective,
        bound=None if bound is None else sense * bound,
        gap=gap,
        reliability=_ByName({} if best is None else zip(names, best.reliability.tolist())),
        times={"read": reading_time, **outcome.times},
        findings=outcome.findings,
        history=[in_sense(iteration, sense) for iteration in outcome.history],
        variables=[reading.name(column) for column in range(recorded)] if reading else [],
        certificates=_ByName(
            {names[number]: certificates[number] for number in sorted(certificates)}
        ),
    )


def solver_results(
    name: str,
    model: Any,
    outcome: Outcome,
    reading: Reading | None,
    times: tuple[float, float],
    certificates: Certificates,
) -> Any:
    """`times` holds the seconds of reading and of the whole solve."""
    results = SolverResults()
    solver, problem = results.solver, results.problem
    solver.name, solver.termination_condition = name, condition(outcome.ending)
    solver.status = _status(outcome)
    solver.message = solver.termination_message = message(outcome)
    solver.wallclock_time = times[1]
    problem.name = model.name
    value = math.inf if outcome.best is None else outcome.best.objective
    sense = reading.sense if reading else 1
    problem.lower_bound, problem.upper_bound = (
        (outcome.bound, value) if sense > 0 else (-value, -outcome.bound)
    )
    if reading is not None:
        program, scenarios = reading.problem.program, reading.problem.scenarios
        if reading.objective is not None:
            problem.sense = reading.objective.sense
        problem.number_of_objectives = int(reading.objective is not None)
        problem.number_of_variables = len(reading.variables)
        problem.number_of_constraints = len(program.constraints) + len(scenarios.body)
    chance = summarise(outcome, reading, times[0], certificates)
    if chance.reliability:
        solver.reliability = dict(chance.reliability)
    # A plain assignment would declare a section of the results, which must print as YAML.
    vars(results)["chance"] = chance
    return results
