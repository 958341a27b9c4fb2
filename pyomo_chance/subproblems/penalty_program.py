"""The program that an engine solves for one working set.

Its variables are x, one for each long shared body, and the violation of each priced scenario.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_chance.algebra.arrays import Array, no_indices, unit_rows, zeros
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.core.point import HUGE, Point
from pyomo_chance.problem.objective import Objective
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Constraints, Program, Variables
from pyomo_chance.subproblems.working_set import WorkingSet

# A body with at most this many coefficients is as short as a variable of its own would make it.
_SHORT_BODY = 2
# With at most this many rows, a body's variable and its equation would save nothing.
_FEW_ROWS = 4


def with_body_variables(problem: Problem) -> tuple[Problem, Functions]:
    """Give each long linear body that many rows share a variable, which makes those rows short.

    Returns the problem with these variables last, and the bodies that they equal.
    """
    scenarios, bodies = problem.scenarios, problem.scenarios.bodies
    shared = np.flatnonzero(scenarios.sharing > _FEW_ROWS)
    candidates = bodies.take(shared)
    long = np.diff(candidates.linear.indptr) > _SHORT_BODY
    shared = shared[long & ~candidates.nonlinear_rows]
    functions = bodies.take(shared)
    if not len(shared):
        return problem, functions
    program = problem.program.with_variables(Variables.of(len(shared), -np.inf))
    column = np.full(len(bodies), -1)
    column[shared] = bodies.width + np.arange(len(shared))
    columns = unit_rows(column, len(program.variables))
    program = program.with_constraints(Constraints.equal(functions.plus(-columns[shared]), 0.0))
    short = bodies.scaled(1.0 * (column < 0)).plus(columns)
    return Problem(program, replace(scenarios, bodies=short)), functions


class PenaltyProgram:
    """Builds the program for each working set. The set's rows are its last constraints, in order.

    The simplex method restarts from its last basis if rows and columns are only ever added, so
    for it every scenario keeps its column, and an enforced one has that column held at zero.
    """

    def __init__(self, problem: Problem, interior: bool) -> None:
        self.keeps_rows = problem.is_linear and not problem.program.has_integers
        if self.keeps_rows and interior:
            # A Hessian, though zero, sends the program to the interior point engine.
            hessian = zeros(len(problem.variables), len(problem.variables))
            objective = replace(problem.program.objective, hessian=hessian)
            problem = problem.with_program(objective=objective)
            self.keeps_rows = False
        self._problem = problem
        self._last: tuple[Array, Array, Constraints] | None = None
        short, self._shared = with_body_variables(problem)
        self._base, self._bodies = short.program, short.scenarios.bodies

    @property
    def last_rows(self) -> Array:
        """The rows of the last program if the simplex method solved it, and otherwise none."""
        return no_indices() if self._last is None else self._last[0]

    def build(self, working_set: WorkingSet, start: Point) -> tuple[Program, bool]:
        """The program, and whether it only adds rows and columns to the last one."""
        last = self._last
        extends = last is not None and np.array_equal(last[0], working_set.rows[: len(last[0])])
        if last is not None and extends and len(last[0]) == len(working_set.rows):
            _, priced, constraints = last
        else:
            priced, constraints = self._constraints(working_set)
        if self.keeps_rows:
            self._last = (working_set.rows, priced, constraints)
        weights, starts = working_set.weights[priced], np.clip(start.worst[priced], 0, HUGE)
        enforced = weights == np.inf
        violations = Variables.of(len(priced), 0.0, np.where(enforced, 0.0, np.inf), starts)
        variables = self._variables(working_set, start) + violations
        objective = self._objective(working_set).extended(np.where(enforced, 0.0, weights))
        return Program(variables, objective, constraints), extends

    def _constraints(self, working_set: WorkingSet) -> tuple[Array, Constraints]:
        """The scenarios that get a column, in the order of their arrival, and all constraints."""
        scenarios = self._problem.scenarios
        scenario = scenarios.scenario[working_set.rows]
        priced = scenario[np.sort(np.unique(scenario, return_index=True)[1])]
        if not self.keeps_rows:
            priced = priced[working_set.weights[priced] < np.inf]
        functions = self._bodies.take(scenarios.body[working_set.rows])
        if len(priced):
            column = np.full(len(scenarios), -1)
            column[priced] = functions.width + np.arange(len(priced))
            width = functions.width + len(priced)
            functions = functions.plus(unit_rows(column[scenario], width, -1.0))
        added = Constraints.at_most(functions, scenarios.limit[working_set.rows])
        return priced, Constraints.stack([self._base.constraints, added])

    def _variables(self, working_set: WorkingSet, start: Point) -> Variables:
        values = np.concatenate([start.x, self._shared.values(start.x)])
        idle = np.zeros(len(values), dtype=bool)
        if self._problem.has_recourse:
            # Recourse without rows would drift away in an interior point method.
            owner = self._problem.owner
            idle[: len(owner)] = (owner >= 0) & ~working_set.present()[owner]
            values = np.where(idle, self._base.variables.snapped(values), values)
        return self._base.variables.fixed(idle, values)

    def _objective(self, working_set: WorkingSet) -> Objective:
        """The problem's objective, plus the priced excess of the rows that are assumed to fail."""
        objective, scenarios = self._base.objective, self._problem.scenarios
        if not len(working_set.failed):
            return objective
        weight = working_set.weights[scenarios.scenario[working_set.failed]]
        body = scenarios.body[working_set.failed]
        total = sp.csr_array(
            (weight, body.astype(np.int32), np.array([0, len(body)], dtype=np.int32)),
            shape=(1, len(self._bodies)),
        )
        objective = objective.plus_function(self._bodies.combined(total))
        limits = float(weight @ scenarios.limit[working_set.failed])
        return replace(objective, constant=objective.constant - limits)
