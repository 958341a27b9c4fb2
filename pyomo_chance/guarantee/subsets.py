"""Variants of a problem: with some of its scenarios, other risks or further columns."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from pyomo_chance.algebra.arrays import Array, no_indices
from pyomo_chance.problem.convexity import is_convex
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Variables
from pyomo_chance.problem.scenarios import Chance


def with_scenarios(problem: Problem, kept: Array) -> Problem:
    """The problem with only the scenarios of the mask, and with all of its columns.

    Each chance constraint keeps its risk, and one that has no scenario left goes. The recourse of
    the other scenarios is held at zero.
    """
    if kept.all():
        return problem
    scenarios, owner = problem.scenarios, problem.owner
    chances: list[Chance] = []
    for chance in scenarios.chances:
        first, weights = chances[-1].last if chances else 0, scenarios.weights[chance.span]
        if kept[chance.span].any():
            risk = chance.allowance / len(chance)
            chances.append(Chance.of(first, weights[kept[chance.span]], risk, chance.risk_variable))
    part = scenarios.keep(kept[scenarios.scenario])
    part = replace(
        part,
        starts=np.append(part.starts[:-1][kept], len(part.body)),
        weights=scenarios.weights[kept],
        chances=tuple(chances),
    )
    idle = (owner >= 0) & ~kept[owner]
    rest = np.where(idle, 0.0, problem.variables.start)
    problem = problem.with_program(variables=problem.variables.fixed(idle, rest))
    return replace(problem, scenarios=part, public=(owner < 0) | idle)


def with_allowances(problem: Problem, numbers: list[int], allowances: Iterable[float]) -> Problem:
    """The problem in which this many scenarios may fail, for the constraints at these positions.

    No risk rises further than halfway to certain failure.
    """
    for number, allowance in zip(numbers, allowances):
        chance = problem.scenarios.chances[number]
        failing = min(allowance, (chance.allowance + len(chance)) / 2)
        problem = problem.at_risk(number, failing / len(chance))
    return problem


def started_at(problem: Problem, x: Array) -> Problem:
    return replace(problem, program=problem.program.started_at(x))


def renumbered(problem: Problem) -> Problem:
    """The problem with its rows counted from zero, as a run expects them."""
    scenarios = problem.scenarios
    return replace(problem, scenarios=replace(scenarios, origin=np.arange(len(scenarios.body))))


def scenarios_of(problem: Problem, numbers: list[int]) -> Array:
    """The mask of the scenarios of the chance constraints at these positions."""
    return np.isin(problem.scenarios.chance, numbers)


def rows_alone(problem: Problem) -> Problem:
    """The problem without its objective and its deterministic constraints."""
    nothing = problem.program.constraints.take(no_indices())
    return problem.without_objective().with_program(constraints=nothing)


def has_convex_scenarios(problem: Problem) -> bool:
    """Whether a scenario that holds at two points holds between them, given its best recourse."""
    has_integer_recourse = problem.variables.integer[problem.owner >= 0].any()
    return not has_integer_recourse and is_convex(rows_alone(problem).relaxed())


def recourse_places(problem: Problem) -> tuple[Array, Array]:
    """The recourse columns, and the position of each among those of its scenario."""
    columns = np.flatnonzero(problem.owner >= 0)
    columns = columns[np.argsort(problem.owner[columns], kind="stable")]
    owner = problem.owner[columns]
    return columns, np.arange(len(columns)) - np.searchsorted(owner, owner)


def with_columns(problem: Problem, variables: Variables, cost: Array | float = 0.0) -> Problem:
    """The problem with further variables after its own, none of which is recourse."""
    program = problem.program.with_variables(variables, cost)
    bodies = problem.scenarios.bodies.widened(len(program.variables))
    public = np.append(problem.owner < 0, np.ones(len(variables), dtype=bool))
    scenarios = replace(problem.scenarios, bodies=bodies)
    return replace(problem, program=program, scenarios=scenarios, public=public)
