"""Look for a direction of descent from a feasible point, in a first-order model of the problem.

Scenarios that lie on their boundary are tied. Dropping one of them may free nothing where
dropping several together does, so a small mixed-integer program chooses among them.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyomo_chance.algebra.arrays import Array, smallest, unit_rows
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.core.point import NEGLIGIBLE_MULTIPLIER, Point
from pyomo_chance.engines.engine import Engine
from pyomo_chance.engines.solution import Limits, Status
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Constraints, Program, Variables
from pyomo_chance.subproblems.linearised import linearised, size_of

# The longest step, as a share of the point's size: short enough for tangents to be accurate.
_RADIUS = 1e-3
# An interior point method ends this near a bound or a deterministic row that binds.
_BINDING_SLACK = 1e-7
# A scenario row counts as binding within this multiple of its tolerance, for the same reason.
_BINDING_TOLERANCES = 10
# An engine's optimum can leave a slope of up to this size, where a typical cost is 1.
_FLAT_SLOPE = 1e-4
# It can also leave this share of the costs that cancel each other along the step.
_CANCELLED_COST = 1e-6
# The relative gap of the mixed-integer program. It is wide, because any descent will do.
_GAP = 0.5
# Its node limit is this divided by the number of ties, since each tie makes a node slower.
_NODES_TIMES_TIES = 10_000
# With more tied rows than this, even its root node takes seconds, and the test is skipped.
_MOST_TIED_ROWS = 20_000
# The same holds with more different bodies than this, since each needs a binary.
_MOST_TIED_BODIES = 200


@dataclass(frozen=True, eq=False)
class Verdict:
    """The outcome of a test of stationarity.

    Attributes:
        stationary: Whether the point is stationary; None if the test was cut short.
        dropped: If it is not, a selection that allows a descent.
        checked: The number of selections that were tried one by one.
    """

    stationary: bool | None
    dropped: Array | None = None
    checked: int = 0


class Directions:
    """The short steps from a point that the linearised constraints allow, in units of the radius.

    `tied` marks the scenarios that hold on their boundary. Integer variables take no step.
    """

    def __init__(self, problem: Problem, point: Point, engine: Engine) -> None:
        self._failing, self._engine = point.failing, engine
        radius = _RADIUS * size_of(point.x)
        model = linearised(_near_boundary(problem, point), point.x, radius)
        self._scenarios = scenarios = model.scenarios

        def scaled(slack: Array) -> Array:
            return np.where(slack > _BINDING_SLACK, slack / radius, 0.0)

        steps, rows = model.variables, model.program.constraints
        free = ~problem.variables.integer
        self._program = Program(
            Variables.of(len(free), -scaled(-steps.lower) * free, scaled(steps.upper) * free),
            model.program.objective,
            Constraints(rows.functions, -scaled(-rows.lower), scaled(rows.upper)),
        )
        self._binding = scenarios.limit <= _BINDING_TOLERANCES * scenarios.tolerance
        self._slack = np.where(self._binding, 0.0, scenarios.limit / radius)
        # The most that a step can change each body, and the rows that it can then violate.
        self._reach = abs(scenarios.bodies.linear) @ (1.0 * free)
        holding = ~point.failing[scenarios.scenario]
        self._near = holding & (self._slack < self._reach[scenarios.body])
        self.tied = scenarios.worst(1.0 * (self._binding & self._near)) > 0

    def descends_without(self, dropped: Array) -> bool | None:
        """Whether there is a descent once these scenarios are dropped; None if an engine failed."""
        rows = np.flatnonzero(self._near & ~dropped[self._scenarios.scenario])
        solution = self._engine.solve(self._enforcing(rows))
        if solution.x is None or not solution.solved:
            return None
        return self._is_descent(solution.x)

    def best_drop(self) -> Verdict:
        """Choose the tied scenarios whose dropping, within the budgets, allows a descent."""
        scenarios = self._scenarios
        room = scenarios.budgets - scenarios.spent(self._failing)
        optional = self.tied & (scenarios.weights <= room[scenarios.chance])
        soft = self._binding & self._near & optional[scenarios.scenario]
        if soft.sum() > _MOST_TIED_ROWS or len(np.unique(scenarios.body[soft])) > _MOST_TIED_BODIES:
            return Verdict(None)
        program = self._with_choice(np.flatnonzero(self._near & ~soft), np.flatnonzero(soft), room)
        nodes = 1 + _NODES_TIMES_TIES // max(int(optional.sum()), 1)
        solution = self._engine.solve(program, Limits(gap=_GAP, nodes=nodes, light=True))
        if solution.x is not None and self._is_descent(solution.x):
            dropped, candidates = self._failing.copy(), np.unique(scenarios.scenario[soft])
            dropped[candidates] = solution.x[len(solution.x) - len(candidates) :] > 0.5
            return Verdict(False, dropped) if scenarios.affordable(dropped) else Verdict(None)
        return Verdict(True if solution.status is Status.OPTIMAL else None)

    def _enforcing(self, rows: Array) -> Program:
        functions = self._scenarios.functions(rows)
        return self._program.with_constraints(Constraints.at_most(functions, self._slack[rows]))

    def _with_choice(self, hard: Array, soft: Array, room: Array) -> Program:
        """Add binaries that free the bodies of the rows `soft`, and that drop their scenarios."""
        scenarios, first = self._scenarios, len(self._program.variables)
        bodies, body = np.unique(scenarios.body[soft], return_inverse=True)
        owners, owner = np.unique(scenarios.scenario[soft], return_inverse=True)
        binaries = Variables.of(len(bodies) + len(owners), 0, 1, integer=True)
        program = self._enforcing(hard).with_variables(binaries)
        width = len(program.variables)
        freed, dropped = np.split(np.arange(first, width), [len(bodies)])
        relaxed = scenarios.bodies.take(bodies).plus(unit_rows(freed, width, -self._reach[bodies]))
        implied = Functions(unit_rows(freed[body], width) - unit_rows(dropped[owner], width))
        weights = (scenarios.weights[owners], (scenarios.chance[owners], dropped))
        spent = Functions(sp.csr_array(weights, shape=(len(room), width)))
        program = program.with_constraints(
            Constraints.at_most(relaxed, 0.0),
            Constraints.at_most(implied, 0.0),
            Constraints.at_most(spent, room),
        )
        return program.started_at(np.zeros(width))

    def _is_descent(self, step: Array) -> bool:
        cost = self._program.objective.cost
        changes = cost * step[: len(cost)]
        return bool(changes.sum() < -_FLAT_SLOPE - _CANCELLED_COST * abs(changes).sum())


def _near_boundary(problem: Problem, point: Point) -> Problem:
    """The problem with the rows that bind at `point`, and the nearest of those that hold."""
    scenarios = problem.scenarios
    slack = np.where(point.failing[scenarios.scenario], np.inf, -point.excess)
    kept = slack <= _BINDING_TOLERANCES * scenarios.tolerance
    kept[smallest(slack, _MOST_TIED_ROWS)] = True
    return replace(problem, scenarios=scenarios.keep(kept))


def check_ties(problem: Problem, point: Point, engine: Engine) -> Verdict:
    """Test whether a point that is optimal for its selection could gain by dropping tied ones.

    If no scenario with a multiplier can be dropped, those multipliers prove it without a search.
    """
    scenarios = problem.scenarios
    room = scenarios.budgets - scenarios.spent(point.failing)
    optional = ~point.failing & (scenarios.weights <= room[scenarios.chance])
    blocking = scenarios.worst(point.excess + _BINDING_TOLERANCES * scenarios.tolerance) >= 0
    if point.multiplier.any():
        blocking &= point.multiplier > NEGLIGIBLE_MULTIPLIER
    if not (optional & blocking).any() or problem.variables.integer.all():
        return Verdict(True)
    return Directions(problem, point, engine).best_drop()
