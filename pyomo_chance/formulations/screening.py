"""Remove the rows that cannot bind at any point as good as the incumbent, and tighten M.

After Porras, Domínguez, Morales and Pineda, "Tight and Compact Sample Average Approximation for
Joint Chance-constrained Problems with Applications to Optimal Power Flow". They solve a linear
program for each row. Here the rows of a family are written in a few variables, and linear programs
bound those.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_chance.algebra.arrays import ACCUMULATED_ERROR, Array, Sparse, unit_rows, zeros
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.engines.engine import Engine
from pyomo_chance.formulations.big_m import BoundedRows, derive_big_m
from pyomo_chance.formulations.box import loosened
from pyomo_chance.formulations.formulation import Formulation, formulate
from pyomo_chance.problem.objective import Objective
from pyomo_chance.problem.presolve import apply_quantile_bounds
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Constraints, Program, Variables
from pyomo_chance.problem.tolerances import INTEGRALITY

# With fewer rows than this, screening costs more than it saves the branch and bound.
_FEW_ROWS = 2000
# The sweeps end with one that leaves this share of the rows, or of each variable's range.
_STALLED_SHARE = 0.8
# The most that a sweep may cost, counted as the variables to bound times the coefficients of an LP.
_SWEEP_BUDGET = 2e6
# With the scenarios' binaries an LP takes about a pivot for each row, so the variables to bound
# times the rows have a budget too.
_PIVOT_BUDGET = 2e5
# A family is rewritten if its rows vary in at most this many directions. With more, a box around
# those directions says too little.
_MOST_DIRECTIONS = 2


def is_worth_screening(problem: Problem) -> bool:
    """Whether many linear rows have bodies of their own. Shared ones get their quantile anyway."""
    scenarios = problem.scenarios
    own = int((scenarios.sharing[scenarios.body] == 1).sum())
    return problem.is_linear and not problem.has_recourse and own > _FEW_ROWS


def screened(
    problem: Problem, new_engine: Callable[[], Engine], check: Callable[[], None], x: Array
) -> Formulation:
    """Formulate `problem`, which has an objective cutoff, after sweeps of screening.

    A sweep bounds the variables by linear programs, and derives M again within those bounds.
    """
    family = np.zeros(problem.scenarios.origin.max() + 1, dtype=int)
    family[problem.scenarios.origin] = problem.scenarios.family
    problem = apply_quantile_bounds(problem)
    problem, definitions = _in_few_variables(problem, family[problem.scenarios.origin])
    x = np.concatenate([x, definitions @ x])
    problem = _with_bounds_from(problem.program, problem, new_engine())
    bounded = derive_big_m(problem, new_engine(), check, x, family=family)
    while True:
        before = bounded.problem
        problem = _with_bounds_from(_relaxation(bounded), before, new_engine())
        if not _is_narrower(problem.variables, before.variables):
            break
        bounded = derive_big_m(problem, new_engine(), check, x, family=family)
        if len(bounded.problem.scenarios.body) >= _STALLED_SHARE * len(before.scenarios.body):
            break
    return replace(formulate(bounded), definitions=definitions)


def _relaxation(bounded: BoundedRows) -> Program:
    """The big-M program if a sweep can afford it, and else only the rows that must always hold."""
    problem, whole = bounded.problem, formulate(bounded).program
    pivots = len(np.unique(problem.scenarios.bodies.linear.indices)) * len(whole.constraints)
    if pivots <= _PIVOT_BUDGET and _is_affordable(whole, problem):
        return whole
    always = np.flatnonzero(bounded.maxima <= problem.scenarios.limit)
    return problem.program.with_constraints(problem.enforced(always))


def _is_affordable(relaxation: Program, problem: Problem) -> bool:
    used = len(np.unique(problem.scenarios.bodies.linear.indices))
    return used * relaxation.constraints.functions.entries <= _SWEEP_BUDGET


def _is_narrower(new: Variables, old: Variables) -> bool:
    return bool((new.upper - new.lower < _STALLED_SHARE * (old.upper - old.lower)).any())


def _with_bounds_from(relaxation: Program, problem: Problem, engine: Engine) -> Problem:
    """Bound each variable of the scenario rows by its range over the relaxation, if affordable."""
    if not _is_affordable(relaxation, problem):
        return problem
    used, relaxation = np.unique(problem.scenarios.bodies.linear.indices), relaxation.relaxed()
    variables, width = problem.variables, len(relaxation.variables)
    lower, upper = variables.lower.copy(), variables.upper.copy()
    # A bound that some solution has reached cannot move.
    reached = {1: np.zeros(len(lower), dtype=bool), -1: np.zeros(len(lower), dtype=bool)}
    for sign, bounds in ((1, upper), (-1, lower)):
        for column in used:
            if reached[sign][column]:
                continue
            objective = Objective(-sign * np.eye(1, width, column)[0])
            solution = engine.solve(replace(relaxation, objective=objective), extends=True)
            if solution.solved and solution.x is not None:
                farthest = np.minimum(sign * bounds[column], loosened(-solution.bound))
                bounds[column] = sign * farthest
                reached[1] |= solution.x[: len(upper)] >= variables.upper
                reached[-1] |= solution.x[: len(lower)] <= variables.lower
    lower = np.where(variables.integer, np.ceil(lower - INTEGRALITY), lower)
    upper = np.where(variables.integer, np.floor(upper + INTEGRALITY), upper)
    return problem.with_program(variables=replace(variables, lower=lower, upper=upper))


def _in_few_variables(problem: Problem, family: Array) -> tuple[Problem, Sparse]:
    """Give each family of low rank a variable for its mean row, and one for each of its directions.

    Returns the problem, and the new variables as linear functions of the old ones.
    """
    scenarios, width = problem.scenarios, len(problem.variables)
    matrix, definitions, count = scenarios.bodies.linear, [zeros(0, width)], 0
    rewritten, entries = np.zeros(len(scenarios.bodies), dtype=bool), [np.empty((3, 0))]
    rows = np.flatnonzero(scenarios.sharing[scenarios.body] == 1)
    rows = rows[np.argsort(family[rows], kind="stable")]
    for members in np.split(scenarios.body[rows], np.flatnonzero(np.diff(family[rows])) + 1):
        factors = _low_rank(matrix[members])
        if factors is not None:
            coordinates, basis = factors
            row, column = np.indices(coordinates.shape).reshape(2, -1)
            entries.append(np.array([members[row], width + count + column, coordinates.ravel()]))
            definitions.append(basis)
            rewritten[members], count = True, count + basis.shape[0]
    stacked = sp.vstack(definitions, format="csr")
    row, column, value = np.hstack(entries)
    short = sp.csr_array(
        (value, (row.astype(int), column.astype(int))), (len(rewritten), width + count)
    )
    bodies = scenarios.bodies.scaled(1.0 * ~rewritten).plus(short)
    ties = Functions(stacked).plus(unit_rows(width + np.arange(count), width + count, -1.0))
    program = problem.program.with_variables(Variables.of(count, -np.inf))
    program = program.with_constraints(Constraints.equal(ties, 0.0))
    public = np.ones(width + count, dtype=bool)
    return Problem(program, replace(scenarios, bodies=bodies), public), stacked


def _low_rank(rows: Sparse) -> tuple[Array, Sparse] | None:
    """Coordinates and a short basis whose product is `rows` up to rounding; None if there are none.

    The basis is the mean row, and the directions that Gram-Schmidt with pivoting finds in the rest.
    """
    columns = np.unique(rows.indices)
    too_sparse = 2 * rows.nnz < rows.shape[0] * len(columns)
    if too_sparse or min(rows.shape[0], len(columns)) <= 1 + _MOST_DIRECTIONS:
        return None
    dense = rows[:, columns].toarray()
    basis, coordinates = [dense.mean(axis=0)], [np.ones(len(dense))]
    rest, rounding = dense - basis[0], ACCUMULATED_ERROR * abs(dense).max()
    while abs(rest).max() > rounding:
        if len(basis) > _MOST_DIRECTIONS:
            return None
        lengths = np.linalg.norm(rest, axis=1)
        basis.append(rest[lengths.argmax()] / lengths.max())
        coordinates.append(rest @ basis[-1])
        rest -= np.outer(coordinates[-1], basis[-1])
    placed = sp.csr_array(np.array(basis)) @ unit_rows(columns, rows.shape[1])
    return np.column_stack(coordinates), placed
