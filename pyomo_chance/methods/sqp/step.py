"""The step of `ccp_sqp`: a MILP chooses the selection, and a QP gives the step on it."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyomo_chance.algebra.arrays import ACCUMULATED_ERROR, Array, Sparse, unit_rows, widened
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.core.point import Point
from pyomo_chance.core.run import Run
from pyomo_chance.formulations.restricted import best_selection
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Constraints, Program, Variables
from pyomo_chance.problem.scenarios import Chance
from pyomo_chance.subproblems.linearised import finite, linearised
from pyomo_chance.subproblems.subproblem import Subproblem, without_recourse

# The MILP's node limit. It is low, because the MILP only proposes a selection.
_NODES = 100
# The most directions of curvature in the MILP. Each costs two variables, and a row per tangent.
_DIRECTIONS = 30
# Beyond this many curved variables, the eigenvectors take longer than the MILP.
_MOST_CURVED = 2000
# Where the tangents touch, as shares of the radius.
_TANGENTS = np.array([0, *(sign / 3**k for k in range(5) for sign in (1, -1))])


@dataclass(frozen=True, eq=False)
class Step:
    """The step `d` on the selection `dropped`, with a multiplier for each row.

    `value` is the model's objective there, plus the penalty on its `violation`.
    """

    d: Array
    dropped: Array
    value: float
    violation: float
    multipliers: Array


class Model:
    """The quadratic model of the penalty function at a point, within a trust region."""

    def __init__(
        self, run: Run, problem: Problem, x: Array, radius: float, hessian: Sparse
    ) -> None:
        self._run, self._radius, self._hessian = run, radius, hessian
        self._linear = linear = linearised(problem, x, radius)
        # Every row pays for its own violation, so to the subproblem each is a scenario.
        count = len(linear.scenarios.body)
        rows = replace(
            linear.scenarios,
            starts=np.arange(count + 1),
            weights=np.ones(count),
            chances=(Chance(0, count, 0, 0),),
        )
        objective = replace(linear.program.objective, hessian=hessian if hessian.nnz else None)
        program = replace(linear.program, objective=objective)
        self._subproblem = Subproblem(run, without_recourse(program, rows))

    def corrected(self, step: Step, excess: Array, penalty: float) -> Step | None:
        """The second-order correction: the step again, with the rows exact at its end."""
        problem = self._subproblem.problem
        rows = problem.scenarios
        limit = rows.bodies.values(step.d)[rows.body] - finite(excess)
        shifted = Subproblem(self._run, replace(problem, scenarios=replace(rows, limit=limit)))
        return self._solve(shifted, step.dropped, penalty)

    def step(self, dropped: Array, penalty: float) -> Step | None:
        return self._solve(self._subproblem, dropped, penalty)

    def _solve(self, subproblem: Subproblem, dropped: Array, penalty: float) -> Step | None:
        counted = ~dropped[self._linear.scenarios.scenario]
        no_step = subproblem.at(subproblem.problem.variables.start)
        point = subproblem.solve(penalty * counted, no_step)
        if not isinstance(point, Point):
            return None
        violation = float(np.maximum(point.excess[counted], 0).sum())
        value = point.objective + penalty * violation
        return Step(point.x, dropped, value, violation, point.multiplier)

    def better_selection(self, step: Step, critical: Array, penalty: float) -> Array | None:
        """Search for a better selection, which differs only within the mask `critical`.

        All rows have one slack in common, so rows that shared a body still do.
        """
        linear, width = self._linear, len(step.d)
        enforced = ~step.dropped[linear.scenarios.scenario]
        slack = linear.scenarios.excess(step.d)[enforced].max(initial=0.0)
        program = linear.program.with_variables(Variables.of(1, 0, 2 * slack, slack), penalty)
        program = self._with_curvature(program.started_at(np.append(step.d, slack)))
        bodies = linear.scenarios.bodies
        bodies = bodies.plus(unit_rows(np.full(len(bodies), width), len(program.variables), -1.0))
        problem = without_recourse(program, replace(linear.scenarios, bodies=bodies))
        start = program.variables.start
        return best_selection(self._run, problem, start, step.dropped, critical, _NODES)

    def _with_curvature(self, program: Program) -> Program:
        """Add the quadratic term as tangents along its main directions, densest at the start."""
        used = np.flatnonzero(np.diff(self._hessian.indptr))
        if not 0 < len(used) <= _MOST_CURVED:
            return program
        values, vectors = np.linalg.eigh(self._hessian[used][:, used].toarray())
        main = np.flatnonzero(values > ACCUMULATED_ERROR * values.max())[-_DIRECTIONS:]
        roots = np.sqrt(values[main])
        count, first, start = len(main), len(program.variables), program.variables.start
        directions = sp.csr_array((vectors[:, main] * roots).T) @ unit_rows(used, first)
        centre = directions @ start
        program = program.with_variables(Variables.of(count, -np.inf, np.inf, centre))
        program = program.with_variables(Variables.of(count, 0, np.inf, centre**2 / 2), 1.0)
        width, along = len(program.variables), first + np.arange(count)
        touching = (centre[:, None] + roots[:, None] * self._radius * _TANGENTS).ravel()
        each = np.repeat(along, len(_TANGENTS))
        cuts = Functions(unit_rows(each, width, touching) - unit_rows(each + count, width))
        definitions = Functions(widened(directions, width) - unit_rows(along, width))
        return program.with_constraints(
            Constraints.equal(definitions, 0.0), Constraints.at_most(cuts, touching**2 / 2)
        )
