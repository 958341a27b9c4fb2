"""The alternating direction method.

Algorithm 1 of Bai, Sun, Sun and Zheng, "An Alternating Direction Method for Chance-Constrained
Optimization Problems with Discrete Distributions". Signs are turned so that a row holds where its
excess is at most zero: `targets` is the paper's -y, `penalty` its rho and `step` its kappa.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyomo_chance.algebra.arrays import Array, scaled_rows, unit_rows, zeros
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.core.budget import WORK
from pyomo_chance.core.options import ABOVE_ONE, COUNT, POSITIVE, LocalOptions, option
from pyomo_chance.core.outcome import CEILING_NOTE, Ending
from pyomo_chance.core.point import HUGE
from pyomo_chance.core.run import Run
from pyomo_chance.engines.engine import Engine
from pyomo_chance.engines.solution import Limits, Solution
from pyomo_chance.problem.objective import Objective
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Constraints, Program, Variables
from pyomo_chance.problem.scenarios import Scenarios
from pyomo_chance.problem.tolerances import ENGINE_ERROR
from pyomo_chance.search.finish import finish
from pyomo_chance.subproblems.penalties import PENALTY_RANGE
from pyomo_chance.subproblems.starts import (
    presolved,
    raise_if_infeasible,
    robust_start,
    typical_slack,
)
from pyomo_chance.subproblems.subproblem import Subproblem

# The penalty stays put for this many iterations, during which the convex step keeps its Hessian.
_STAGE = 5
# Its growth per iteration. Slow growth finds better points.
_GROWTH = 1.02
# The growth where steps need Ipopt or have used up their work. It takes a fifth of the iterations.
_GROWTH_IF_COSTLY = 1.1
# The knapsack must keep its budget to the last digits, but need not be proven optimal.
_KNAPSACK = Limits(tolerance=ENGINE_ERROR, nodes=1000, light=True)


@dataclass(frozen=True)
class AdmOptions(LocalOptions):
    max_iterations: int = option(3000, COUNT, "Most iterations of the method itself.")
    step: float = option(0.1, POSITIVE, "Step size of the multiplier update.")
    growth: float | None = option(
        None,
        ABOVE_ONE,
        "Growth of the penalty per iteration: 1.02, or 1.1 once the steps prove costly.",
    )
    tolerance: float = option(
        1e-3, POSITIVE, "Stop when rows and targets agree to this share of a typical slack."
    )


def solve(run: Run, options: AdmOptions) -> Ending | None:
    subproblem = Subproblem(run, presolved(run))
    with run.phase("alternation"):
        x, ending = _alternate(subproblem, options)
    finish(subproblem, subproblem.at(x, subproblem.scenarios.has_rows), options.polish)
    return ending


def _alternate(subproblem: Subproblem, options: AdmOptions) -> tuple[Array, Ending | None]:
    run, problem, scenarios = subproblem.run, subproblem.problem, subproblem.scenarios
    start, sums = robust_start(subproblem)
    if not len(scenarios.body):
        return start.x, None
    unit, convex_step, engine = typical_slack(start), _ConvexStep(run, problem), run.engine()
    # Step 0. At this penalty, all rows together pull on x about as hard as their multipliers do.
    penalty = sums.sum() / (unit * len(scenarios.body))
    ceiling, slow_work = PENALTY_RANGE * penalty, run.budget(WORK)
    x, excess, multipliers = start.x, start.excess, np.zeros(len(scenarios.body))
    for iteration in range(1, options.max_iterations + 1):
        # Step 1: the targets y and the dropped scenarios z, from subproblem (5).
        targets = _targets(scenarios, excess + multipliers / penalty, engine)

        # Step 2: x, from the convex subproblem (4).
        solution = convex_step.solve(targets - multipliers / penalty, penalty, x)
        raise_if_infeasible(subproblem, solution.status)
        if solution.x is None:
            break
        x = solution.x[: len(x)]
        previous, excess = excess, scenarios.excess(x)

        # Step 3: stop when the rows meet their targets and x rests.
        residual = abs(excess - targets).max() / unit
        if iteration % _STAGE == 0:
            run.record(x, penalty=penalty, residual=residual)
        if max(residual, abs(excess - previous).max() / unit) <= options.tolerance:
            break

        # Step 4: update the multipliers by (12), and now and then raise the penalty.
        multipliers += options.step * penalty * (excess - targets)
        if iteration % _STAGE == 0:
            costly = slow_work.exhausted or not problem.is_convex_quadratic
            growth = options.growth or (_GROWTH_IF_COSTLY if costly else _GROWTH)
            penalty *= min(growth, PENALTY_RANGE) ** _STAGE
        if penalty > ceiling:
            run.note(CEILING_NOTE, if_no_point=True)
            break
    else:
        return x, Ending.ITERATION_LIMIT
    return x, None


def _targets(scenarios: Scenarios, wanted: Array, engine: Engine) -> Array:
    """The excesses nearest to `wanted` that are positive only in affordable scenarios."""
    wanted = np.minimum(wanted, HUGE)
    losses = np.bincount(scenarios.scenario, np.maximum(wanted, 0) ** 2, len(scenarios))
    dropped = most_valuable(scenarios, losses, engine)
    return np.where(dropped[scenarios.scenario], wanted, np.minimum(wanted, 0))


def most_valuable(scenarios: Scenarios, values: Array, engine: Engine) -> Array:
    """The affordable scenarios of the largest total value: a ranking, or a knapsack problem."""
    useful = (values > 0) & scenarios.droppable
    density = values / np.maximum(scenarios.weights, np.finfo(float).tiny)
    ranking = scenarios.fill(np.where(useful, density, -np.inf))
    items = np.flatnonzero(useful)
    if (ranking == useful).all() or np.ptp(scenarios.weights[items]) == 0:
        return ranking
    sizes = unit_rows(scenarios.chance[items], len(scenarios.chances), scenarios.weights[items]).T
    variables = Variables.of(len(items), 0, 1, 1.0 * ranking[items], integer=True)
    budgets = Constraints.at_most(Functions(sp.csr_array(sizes)), scenarios.budgets)
    knapsack = Program(variables, Objective(-values[items] / values[items].max()), budgets)
    packed = engine.solve(knapsack, _KNAPSACK).x
    if packed is None:
        return ranking
    chosen = np.zeros(len(scenarios), dtype=bool)
    chosen[items] = packed > 0.5
    return chosen if scenarios.affordable(chosen) else ranking


class _ConvexStep:
    """min f(x) + penalty / 2 * |excess(x) - targets|^2, whose size does not grow with the rows.

    The rows are linear in x and in their nonlinear terms, so each term gets a variable.
    """

    def __init__(self, run: Run, problem: Problem) -> None:
        self._scenarios, self._engine = problem.scenarios, run.engine()
        bodies, program = problem.scenarios.bodies, problem.program
        if count := len(bodies.terms):
            program = program.with_variables(Variables.of(count, -np.inf))
            width, each = len(program.variables), np.arange(count)
            links = Functions.of(
                unit_rows(width - count + each, width, -1.0),
                unit_rows(each, count),
                bodies.terms.widened(width),
            )
            program = program.with_constraints(Constraints.equal(links, 0.0))
        self._program, self._penalty, self._objective = program, 0.0, program.objective
        weighted = scaled_rows(bodies.lifted, 1.0 * problem.scenarios.sharing)
        self._gram = sp.csr_array(bodies.lifted.T @ weighted)

    def solve(self, targets: Array, penalty: float, x: Array) -> Solution:
        scenarios, program = self._scenarios, self._program
        if penalty != self._penalty:
            own = program.objective.hessian
            hessian = penalty * self._gram + (zeros(*self._gram.shape) if own is None else own)
            self._penalty, self._objective = penalty, replace(program.objective, hessian=hessian)
        pull = np.bincount(scenarios.body, targets + scenarios.limit, len(scenarios.bodies))
        cost = program.objective.cost - penalty * (pull @ scenarios.bodies.lifted)
        program = replace(program, objective=replace(self._objective, cost=cost))
        start = np.concatenate([x, scenarios.bodies.terms.values(x)])
        return self._engine.solve(program.started_at(start))
