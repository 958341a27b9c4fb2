"""A local method for risks that are variables, built on the methods for fixed risks.

A constraint's *level* is the weight of its scenarios that may fail. After a coarse scan of levels,
this is a trust-region method in them: each step solves a problem with fixed levels, whose rows
loosen as their risk variable rises. The levels next to the best point's are tried last.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain, product

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.core.budget import WORK, Budget
from pyomo_chance.core.options import LocalOptions
from pyomo_chance.core.outcome import Ending
from pyomo_chance.core.point import Point
from pyomo_chance.core.run import Method, Proven, Run
from pyomo_chance.heuristics import moves
from pyomo_chance.heuristics.first_point import quick_answer
from pyomo_chance.methods.penalty_dc.schedule import Schedule
from pyomo_chance.problem.objective import Objective
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.risk_levels import at_levels, risk_columns, sizes, tilted
from pyomo_chance.search import tabu
from pyomo_chance.search.descent import solve_fixed_selection
from pyomo_chance.search.finish import finish
from pyomo_chance.subproblems.selection import Selection, better_than
from pyomo_chance.subproblems.starts import presolved, raise_if_infeasible, typical_slack
from pyomo_chance.subproblems.subproblem import QUICK, Subproblem

_Solver = Callable[[Subproblem], Selection | None]

# The scan tries these shares of the range that the bounds of the risks allow.
_SCAN = (0.5, 1.0, 0.25, 0.1)
# The first trust region, as a share of that range. It spans the gaps of the scan.
_FIRST_RADIUS = 0.25
# The trust region takes at most this many steps, which also ends it where no step finds a point.
_MOST_STEPS = 30
# The most work of all those steps together.
_ALL_STEPS = 10 * WORK
# A step only has to find a better level, so it gets this share of a local search.
_STEP_SHARE = 0.02
# A neighbouring level gains by a better selection, so it gets this larger share.
_NEIGHBOUR_SHARE = 0.2
# Many steps run the penalty method, so it goes four times as fast as on its own.
_FAST = Schedule(growth=2.25, inner=1, recorded=False)
# The work of the tabu search and of the neighbours without `polish`, since they are the method.
_LEAST_WORK = WORK / 4
# The work of scaling and presolving one problem with fixed risks.
_SETUP_WORK = 5e5
# A neighbouring level is also tried with rows that loosen over this many scenarios. That rewards
# slack, which the objective alone does not.
_MARGIN = 3


def with_variable_risk(method: Method) -> Method:
    """A method that runs `method` where the risks are fixed, and `search_risks` where they vary."""
    return partial(_choose, method)


def _choose(method: Method, run: Run, options: LocalOptions) -> Ending | None:
    if not run.problem.has_variable_risk:
        return method(run, options)
    search_risks(run, WORK if options.polish else 0.0)
    return None


def search_risks(run: Run, work: float) -> None:
    """Offer good points to the run. `work` is for the local search at each fixed risk."""
    problem, search = presolved(run), _RiskSearch(run, work)
    with run.phase("risk"):
        suits_tabu = tabu.suits(problem)
        if suits_tabu:
            guess = _best_on_average(run, problem)
            tabu.until_stalled(run, problem, guess, max(work, _LEAST_WORK))
        if run.x is None or not suits_tabu:
            search.scan()
            # Recourse hides a scenario's slack, and with it the slope of the quantile.
            if not problem.has_recourse or run.x is None:
                search.trust_region()
            search.neighbours()


def shake(subproblem: Subproblem, current: Selection) -> Selection | None:
    """The move of `ccp` for variable risks, where the tabu search does not suit."""
    run, before = subproblem.run, subproblem.run.value
    _RiskSearch(run, WORK).random_step(current.point.x)
    return Selection.at(subproblem, run.x) if run.x is not None and _gains(run, before) else None


def _best_on_average(run: Run, problem: Problem) -> Array:
    """The point of the relaxation at which the scenario rows have the most slack on average."""
    scenarios = problem.scenarios
    weights = np.bincount(
        scenarios.body, scenarios.weights[scenarios.scenario], len(scenarios.bodies)
    )
    mean = Objective(weights @ scenarios.bodies.linear / len(scenarios))
    x = run.engine().solve(replace(problem.program.relaxed(), objective=mean)).x
    return problem.starting_point() if x is None else x


class _RiskSearch:
    """The phases of the search. Each solves problems with fixed risks, in runs of their own."""

    def __init__(self, run: Run, work: float) -> None:
        self._run, self._work = run, work
        self._problem = problem = run.problem
        self._columns, self._sizes = risk_columns(problem), sizes(problem)
        self._free, self._highest = self._columns >= 0, problem.scenarios.budgets
        lowest = np.where(self._free, problem.variables.lower[self._columns] * self._sizes, 0.0)
        self._lowest = np.where(self._free, np.minimum(lowest, self._highest), self._highest)

    def scan(self) -> None:
        """Solve at a few fixed risks, unless the objective cares for nothing but the risk."""
        objective = self._problem.program.objective
        if objective.is_linear and not np.delete(objective.cost, self._columns[self._free]).any():
            return
        grid = np.floor(self._lowest + np.outer(_SCAN, self._highest - self._lowest))
        for levels in map(np.array, dict.fromkeys(map(tuple, self._within_bounds(grid)))):
            model, start = at_levels(self._problem, levels), self._problem.starting_point()
            self._try(model, levels, start, self._afresh)

    def trust_region(self) -> None:
        """Take steps, and halve the region after each that gains nothing."""
        run, x = self._run, self._least_violation()
        levels, budget = self._levels_at(x), run.budget(_ALL_STEPS)
        self._pay_for(x, levels)
        radius = _FIRST_RADIUS * (self._highest - self._lowest)
        for _ in range(_MOST_STEPS):
            if run.x is not None:
                x, levels = run.x, self._levels_at(run.x)
            if radius.max() < 1 or budget.exhausted:
                return
            before = run.value
            step = self._step(x, levels, radius, self._afresh)
            if step is not None:
                x, levels = step, self._levels_paid_at(step)
            if run.x is not None and not _gains(run, before):
                radius = radius / 2

    def random_step(self, x: Array) -> None:
        """A step from `x` in a region of random size, solved by one of the moves of `ccp`."""
        levels, widest = self._levels_at(x), _FIRST_RADIUS * (self._highest - self._lowest)
        self._step(x, levels, self._free * widest ** self._run.random.random(), _shaken)

    def _step(self, x: Array, levels: Array, radius: Array, solver: _Solver) -> Array | None:
        """Solve with rows that loosen within `radius` of `levels`, and offer the outcome."""
        model = tilted(self._problem, levels, self._slopes(x, levels, radius), radius)
        step = self._solve(model, x, solver)
        if step is not None:
            self._pay_for(step, self._levels_paid_at(step))
        return step

    def neighbours(self) -> None:
        """Solve at the incumbent's levels and at those next to them, while that gains."""
        budget = self._run.budget(2 * max(self._work, _LEAST_WORK))
        while self._try_neighbours(budget):
            pass

    def _try_neighbours(self, budget: Budget) -> bool:
        """True at the first neighbour that gains."""
        run, before = self._run, self._run.value
        x = self._problem.starting_point() if run.x is None else run.x
        for model, levels in self._models_around(x):
            if budget.exhausted:
                break
            self._try(model, levels, x, partial(_from_start, work=_NEIGHBOUR_SHARE * self._work))
            if _gains(run, before):
                return True
        return False

    def _models_around(self, x: Array) -> Iterator[tuple[Problem, Array]]:
        """With one dropped scenario fewer, as many, one more, and one moved between two risks."""
        problem, centre, margin = self._problem, self._levels_at(x), _MARGIN * self._free
        units = np.eye(len(centre))
        ups, downs = units[centre + 1 <= self._highest], -units[centre - 1 >= self._lowest]
        transfers = (up + down for up, down in product(ups, downs) if (up + down).any())
        for change in chain(downs, [0 * centre], ups, transfers):
            levels = centre + change
            if change.max() <= 0 and not problem.has_recourse:
                yield tilted(problem, levels, self._slopes(x, levels, margin), margin), levels
            if change.sum() >= 0 or problem.has_recourse:
                yield at_levels(problem, levels), levels

    def _try(self, model: Problem, levels: Array, x: Array, solver: _Solver) -> None:
        """Solve a problem with the risks at `levels`, from `x`, and offer the outcome."""
        found = self._solve(model, x, solver)
        if found is not None:
            self._pay_for(found, levels)

    def _least_violation(self) -> Array:
        """The point with the least total violation; with integers, one that is soon found."""
        elastic = Subproblem(self._run, self._problem.without_objective())
        start = elastic.at(self._problem.starting_point())
        outcome = elastic.solve(elastic.scenarios.weights, start, limits=QUICK)
        raise_if_infeasible(elastic, outcome)
        return outcome.x if isinstance(outcome, Point) else start.x

    def _levels_at(self, x: Array) -> Array:
        scenarios = self._problem.scenarios
        return self._within_bounds(scenarios.spent(scenarios.failing(scenarios.excess(x))))

    def _levels_paid_at(self, x: Array) -> Array:
        return self._within_bounds(np.floor(x[self._columns] * self._sizes))

    def _within_bounds(self, levels: Array) -> Array:
        return np.clip(levels, self._lowest, self._highest)

    def _slopes(self, x: Array, levels: Array, radius: Array) -> Array:
        """How far each constraint's quantile falls for one more dropped scenario, near `levels`."""
        scenarios, point = self._problem.scenarios, Point.at(self._problem, x)
        slopes = typical_slack(point) / self._sizes
        for number, chance in enumerate(scenarios.chances):
            worst = point.worst[chance.span]
            order = np.argsort(-worst)
            order = order[np.isfinite(worst[order])]
            spent = np.cumsum(scenarios.weights[chance.span][order])
            reach = max(radius[number], 1.0)
            ends = np.clip(levels[number] + np.array([-reach, reach]), 0, len(chance))
            if len(order):
                high, low = np.interp(ends, spent, worst[order])
                slopes[number] = (high - low) / np.ptp(ends) or slopes[number]
        return slopes

    def _afresh(self, subproblem: Subproblem) -> Selection | None:
        """Run the penalty method. Only a first point is worth mixed-integer solves."""
        work = _STEP_SHARE * self._work
        return quick_answer(subproblem, work, _FAST, may_branch=self._run.x is None)

    def _solve(self, model: Problem, x: Array, solver: _Solver) -> Array | None:
        """The point that `solver` finds from `x`, for a problem with fixed risks."""
        child = self._run.nested(replace(model, program=model.program.started_at(x)))
        child.tally.work += _SETUP_WORK
        with suppress(Proven):
            solver(Subproblem(child, presolved(child)))
        return None if child.x is None else child.x * child.scaled.variables

    def _pay_for(self, x: Array, levels: Array) -> None:
        """Offer the best point that drops what fails at `x`, and one that drops up to `levels`."""
        scenarios = self._problem.scenarios
        point = Point.at(self._problem, x)
        worst = at_levels(self._problem, levels).scenarios.fill(point.worst)
        for dropped in filter(scenarios.affordable, (point.failing, worst)):
            solve_fixed_selection(self._run, self._problem, x, dropped)


def _from_start(subproblem: Subproblem, work: float) -> Selection | None:
    start = subproblem.at(subproblem.run.problem.starting_point())
    return finish(subproblem, start, work > 0, work)


def _shaken(subproblem: Subproblem) -> Selection | None:
    """Descend from the problem's start, and make one of `ccp`'s moves from there."""
    found = _from_start(subproblem, 0.0)
    if found is not None and subproblem.problem.program.has_integers:
        return moves.large_neighbourhood(subproblem, found)
    # Kicks and restarts gain about equally often.
    if found is not None and subproblem.run.random.random() < 0.5:
        return moves.kick(subproblem, found)
    return moves.restart(subproblem, found)


def _gains(run: Run, before: float) -> bool:
    return run.x is not None and (before == np.inf or run.value < better_than(before))
