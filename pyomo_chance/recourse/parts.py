"""Cut a problem into parts of a few scenarios, each with only the columns that it uses."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_chance.algebra.arrays import Array, Sparse, ranges, zeros
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.problem.objective import Objective
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Constraints, Program
from pyomo_chance.problem.scenarios import Chance, Scenarios


class Part(NamedTuple):
    """Some scenarios as a problem without an objective. `columns` leads back to the whole."""

    problem: Problem
    columns: Array


def part_of(problem: Problem, chosen: Array) -> Part:
    """The scenarios at these positions. The work does not grow with the number of the others."""
    scenarios, rows = problem.scenarios, ranges(problem.scenarios.starts, chosen)
    used, body = np.unique(scenarios.body[rows], return_inverse=True)
    bodies = scenarios.bodies.take(used)
    columns = np.unique(bodies.support.indices)
    starts = np.concatenate([[0], np.cumsum(np.diff(scenarios.starts)[chosen])])
    weights = np.ones(len(chosen))
    own = Scenarios(
        *(in_columns(bodies, columns), body, scenarios.limit[rows], scenarios.tolerance[rows]),
        *(np.arange(len(rows)), starts, weights, (Chance.of(0, weights, 0.0),)),
        has_data=scenarios.uncertain[rows],
    )
    nothing = Constraints.at_most(Functions(zeros(0, len(columns))), 0.0)
    program = Program(problem.variables.take(columns), Objective(np.zeros(len(columns))), nothing)
    return Part(Problem(program, own, public=problem.owner[columns] < 0), columns)


def batches(chosen: Array, sizes: Array, largest: float) -> list[Array]:
    """Split the scenarios `chosen` into runs whose `sizes` add up to about `largest`."""
    runs = np.cumsum(np.minimum(sizes[chosen] / largest, 1.0)) // 1
    return np.split(chosen, np.flatnonzero(np.diff(runs)) + 1) if len(chosen) else []


def with_rows(
    scenarios: Scenarios,
    bodies: Functions,
    body: Array,
    limit: Array,
    tolerance: Array,
    scenario: Array,
) -> Scenarios:
    """The same weights and risks with other rows, which may come in any order of `scenario`."""
    order = np.argsort(scenario, kind="stable")
    starts = np.searchsorted(scenario[order], np.arange(len(scenarios) + 1))
    rows = (body[order], limit[order], tolerance[order], np.arange(len(order)))
    return Scenarios(bodies, *rows, starts, scenarios.weights, scenarios.chances)


def program_in(program: Program, columns: Array) -> Program:
    """The program in these columns, which hold all that its objective and rows use."""
    objective, constraints = program.objective, program.constraints
    objective = replace(
        objective,
        cost=objective.cost[columns],
        hessian=None if objective.hessian is None else objective.hessian[columns][:, columns],
        curved=None if objective.curved is None else in_columns(objective.curved, columns),
    )
    functions = in_columns(constraints.functions, columns)
    return Program(
        program.variables.take(columns), objective, replace(constraints, functions=functions)
    )


def in_columns(functions: Functions, columns: Array) -> Functions:
    """The part of the functions in the ascending `columns`, as functions of those alone."""

    def narrowed(matrix: Sparse) -> Sparse:
        place = np.searchsorted(columns, matrix.indices)
        kept = np.append(columns, -1)[place] == matrix.indices
        starts = np.concatenate([[0], np.cumsum(kept)])[matrix.indptr]
        shape = (matrix.shape[0], len(columns))
        return sp.csr_array((matrix.data[kept], place[kept], starts), shape=shape)

    terms = replace(functions.terms, matrix=narrowed(functions.terms.matrix))
    return Functions.of(narrowed(functions.linear), functions.weights, terms)


def fingerprints(matrix: Sparse) -> Array:
    """A linear hash of each row, so that opposite rows get opposite numbers."""
    return matrix @ np.random.default_rng(0).uniform(1, 2, matrix.shape[1])


def opposites(prints: Array, *keys: Array) -> tuple[Array, Array]:
    """Pairs of rows that have opposite fingerprints, and agree in all of `keys`."""
    order = np.lexsort((prints, abs(prints), *keys))
    first, second = order[:-1], order[1:]
    paired = (prints[first] == -prints[second]) & (prints[first] != 0)
    for key in keys:
        paired &= key[first] == key[second]
    return first[paired], second[paired]
