"""The moves of `ccp`'s search. Each takes a local optimum and looks for a better one."""

from dataclasses import replace

import numpy as np

from pyomo_chance.algebra.arrays import Array, smallest
from pyomo_chance.core.budget import WORK
from pyomo_chance.engines.solution import Limits
from pyomo_chance.formulations.counted import Counted, with_small_ranges
from pyomo_chance.formulations.restricted import best_selection
from pyomo_chance.methods.penalty_dc import lifted
from pyomo_chance.methods.penalty_dc.schedule import Schedule, State, starting_state
from pyomo_chance.methods.sqp import method as sqp
from pyomo_chance.methods.sqp.curvature import convexified, lagrangian_hessian
from pyomo_chance.methods.sqp.step import Model
from pyomo_chance.problem.program import Variables
from pyomo_chance.problem.tolerances import TOLERANCE
from pyomo_chance.search import exchange, rounding, tabu
from pyomo_chance.search.descent import descend, local_optimum
from pyomo_chance.subproblems.linearised import size_of
from pyomo_chance.subproblems.selection import (
    Selection,
    better_than,
    release_value,
    solve_selection,
)
from pyomo_chance.subproblems.subproblem import Subproblem

# The work of the local search that ends a move.
_WORK = WORK / 2
# A kick enforces at most this many scenarios. More would undo the point, as a restart does.
_HARDEST_KICK = 12
# A neighbourhood frees this many scenarios on each side of the boundary. That solves in a second.
_FREE_SCENARIOS = 20
# It frees at least this many integer variables, since fewer are not worth a branch and bound.
_FEWEST_INTEGERS = 8
# And at most this many, where each free scenario has a binary as well.
_MOST_INTEGERS = 30
# A neighbourhood that needs more nodes is left for another one.
_NODES = 200
# A penalty is exact if it exceeds the multipliers, so it is this many times the largest.
_PENALTY_FACTOR = 10
# The largest counts as at least this, so that there is a penalty even where no scenario binds.
_SMALLEST_MULTIPLIER = 0.1
# SQP finds its basin in a few steps, and the descent does the rest.
_SQP = sqp.SqpOptions(max_iterations=15)


def second_opinion(subproblem: Subproblem) -> Selection | None:
    """Run SQP, which on a nonlinear model can find a local optimum of its own."""
    x = sqp.iterate(subproblem, _SQP, None)[0]
    return local_optimum(subproblem, subproblem.at(x, subproblem.scenarios.has_rows))


def restart(subproblem: Subproblem, current: Selection | None) -> Selection | None:
    """Run the penalty method again, with a random schedule and random weights on the scenarios.

    A nonlinear model gets a random start as well.
    """
    problem, random = subproblem.problem, subproblem.run.random
    # Each lies within a few doublings of its default.
    first, rise, step = 2 ** random.uniform([-1, 0.5, -1], [3, 1.5, 2])
    if not problem.is_convex_quadratic:
        x = problem.starting_point() if current is None else current.point.x
        size = max(abs(x).max(initial=0.0), 1.0) * random.uniform(0, 2)
        start = problem.variables.snapped(x + size * random.standard_normal(len(x)))
        problem = replace(problem, program=problem.program.started_at(start))
    relaxed = Subproblem(subproblem.run, problem.relaxed())
    state = starting_state(relaxed)
    dropped = random.random(len(problem.scenarios)) * problem.scenarios.droppable * random.random()
    state = State(state.point, first * state.penalty, dropped)
    schedule = Schedule(growth=rise, step=step, inner=1, recorded=False)
    found = local_optimum(subproblem, lifted.iterate(relaxed, state, schedule).point)
    return None if found is None else exchange.improve(subproblem, found, _WORK)


def kick(subproblem: Subproblem, current: Selection) -> Selection | None:
    """Enforce a few of the dropped scenarios, and drop others in their place, one at a time."""
    scenarios, random = subproblem.scenarios, subproblem.run.random
    failing = np.flatnonzero(current.point.failing)
    if not len(failing):
        return None
    count = 1 + int(random.integers(min(max(len(failing) // 2, 1), _HARDEST_KICK)))
    # The less violated a scenario is, the likelier it is to be enforced.
    rank = current.point.worst[failing] * random.exponential(size=len(failing))
    chosen = failing[smallest(rank, count)]
    dropped, point = current.point.failing.copy(), current.point
    dropped[chosen] = False
    for _ in range(count + 1):
        found = solve_selection(subproblem, dropped, point)
        if found is None:
            return None
        point = found.point
        value = release_value(subproblem, point)
        priority = value * random.exponential(size=len(value))
        priority[chosen] = -np.inf
        added = np.flatnonzero(scenarios.fill(priority, dropped) & ~dropped)
        if not len(added):
            break
        dropped = dropped.copy()
        dropped[added[priority[added].argmax()]] = True
    return _polished(subproblem, found)


def tabu_search(subproblem: Subproblem, current: Selection) -> Selection | None:
    """Run the tabu search from the current plan."""
    run = subproblem.run
    tabu.search(run, subproblem.problem, current.point.x, _WORK)
    return None if run.x is None else Selection.at(subproblem, run.x)


def large_neighbourhood(subproblem: Subproblem, current: Selection) -> Selection | None:
    """Fix most integer variables, and choose the others exactly.

    The branch and cut on the decisions does that over all scenarios. Where it does not apply, only
    the scenarios near the boundary may change sides.
    """
    run, random = subproblem.run, subproblem.run.random
    problem = with_small_ranges(subproblem.problem)
    if problem is not None:
        most = max(problem.variables.integer.sum() / 2, _MOST_INTEGERS)
        count = int(_FEWEST_INTEGERS * (most / _FEWEST_INTEGERS) ** random.random())
        variables = _mostly_held(problem.variables, current.point.x, count, random)
        limits = Limits(nodes=_NODES, watch=lambda _, used: used > _WORK)
        Counted(run, problem.with_program(variables=variables)).solve(limits)
        return None if run.x is None else Selection.at(subproblem, run.x)
    count = int(random.integers(_FEWEST_INTEGERS, _MOST_INTEGERS))
    variables = _mostly_held(subproblem.problem.variables, current.point.x, count, random)
    size = _FREE_SCENARIOS // 2 ** int(random.integers(3))
    found = neighbourhood(subproblem.within(variables), current, size)
    completed = None if found is None else rounding.complete(subproblem, found.point.x)
    return found if completed is None else completed


def _mostly_held(
    variables: Variables, x: Array, count: int, random: np.random.Generator
) -> Variables:
    """Fix all integer variables at `x`, but for a random choice of `count`."""
    integers = np.flatnonzero(variables.integer)
    if random.random() < 0.5:
        # Variables that were declared together usually act together, as periods do.
        rank = abs(np.arange(len(integers)) - random.uniform(0, len(integers)))
    else:
        # About half of those chosen are above their lower bound.
        used = x[integers] > variables.lower[integers]
        rank = random.random(len(integers)) * np.where(used, used.sum(), (~used).sum())
    held = variables.integer.copy()
    held[integers[smallest(rank, count)]] = False
    return variables.fixed(held, x)


def neighbourhood(
    subproblem: Subproblem, current: Selection, size: int = _FREE_SCENARIOS
) -> Selection | None:
    """Choose exactly among the scenarios near the boundary, `size` on each side of it."""
    problem, run, point = subproblem.problem, subproblem.run, current.point
    scenarios, free = problem.scenarios, np.zeros(len(problem.scenarios), dtype=bool)
    # The tolerance lets the random factor order the scenarios on the boundary too.
    distance = (abs(point.worst) + TOLERANCE) * run.random.uniform(0.3, 1, len(free))
    for side in (point.failing, ~point.failing):
        members = np.flatnonzero(side & scenarios.has_rows & scenarios.droppable)
        free[members[smallest(distance[members], size)]] = True
    if problem.has_recourse:
        # Recourse hides the slack, and is costly: only a few scenarios that were needed take part.
        needed = np.flatnonzero((subproblem.needed > 0) & ~point.failing)
        failing = np.flatnonzero(subproblem.whole & point.failing)
        free &= ~subproblem.whole
        rank = -subproblem.needed[needed] * run.random.random(len(needed))
        free[needed[smallest(rank, size // 2)]] = True
        free[failing[smallest(distance[failing], size // 5)]] = True
    radius = size_of(point.x) * 2 ** run.random.uniform(-2, 0)
    dropped = _propose(subproblem, current, free, radius)
    if dropped is None:
        return None
    if problem.program.has_integers:
        found = solve_selection(subproblem, dropped, point, better_than(point.objective))
        return None if found is None else descend(subproblem, found)
    if (dropped == point.failing).all():
        return None
    return _polished(subproblem, solve_selection(subproblem, dropped, point))


def _polished(subproblem: Subproblem, found: Selection | None) -> Selection | None:
    if found is None:
        return None
    return exchange.improve(subproblem, descend(subproblem, found), _WORK)


def _propose(
    subproblem: Subproblem, current: Selection, free: Array, radius: float
) -> Array | None:
    """The best selection among the `free` scenarios, within about `radius` of the current point.

    A continuous nonlinear problem is replaced by the model of an SQP step.
    """
    problem, run, point = subproblem.problem, subproblem.run, current.point
    variables, scenarios = problem.variables, problem.scenarios
    if problem.is_linear or problem.program.has_integers:
        # A box around the point makes every M finite.
        reach = np.maximum(radius, variables.integer)
        lower = np.maximum(variables.lower, np.floor(point.x - reach))
        upper = np.minimum(variables.upper, np.ceil(point.x + reach))
        boxed = problem.with_program(variables=replace(variables, lower=lower, upper=upper))
        return best_selection(run, boxed, point.x, point.failing, free, _NODES)
    multipliers = np.zeros(len(scenarios.body))
    rows = scenarios.worst_rows(point.excess, point.worst, point.binding)
    multipliers[rows] = point.multiplier[scenarios.scenario[rows]]
    hessian = convexified(lagrangian_hessian(problem, point.x, multipliers), 0.0)[0]
    model = Model(run, problem, point.x, radius, hessian)
    penalty = _PENALTY_FACTOR * point.multiplier.max(initial=_SMALLEST_MULTIPLIER)
    step = model.step(point.failing, penalty)
    return None if step is None else model.better_selection(step, free, penalty)
