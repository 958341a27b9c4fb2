"""Choose the candidate plans of the held-out test, from the training scenarios alone."""

from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.guarantee import integer_plans
from pyomo_chance.guarantee.path import SAFE_SHARE, Path
from pyomo_chance.guarantee.subsets import started_at, with_scenarios
from pyomo_chance.guarantee.tightening import Solve, Tightening, family_means, most_room
from pyomo_chance.guarantee.training import Trained, Training


def path_around(trained: Trained, training: Training, tightening: Tightening) -> Path:
    """The path from very safe plans to less conservative ones than the trained answer."""
    answer, problem, tested = trained.outcome.best, tightening.problem, tightening.tested
    assert answer is not None
    if integer_plans.suits(problem):
        solving = partial(training.solving, trained=trained)
        trials = min(source.trials for source in training.sources)
        plans = integer_plans.plans(tightening, answer, trials, solving)
    else:
        plans = tightening.breakpoints(answer, both_sides=True)
        budgets = problem.scenarios.budgets[tightening.numbers]
        is_safe = (tightening.failing(plans[0]) <= SAFE_SHARE * budgets).all()
        if not problem.has_recourse and not is_safe:
            solve = training.solving(training.solver.quickly, trained)
            x = _with_most_room(tightening, answer.x, solve)
            if x is not None and tightening.failing(x).sum() < tightening.failing(plans[0]).sum():
                plans.insert(0, x)
    joined = [tightening.joins(*pair) for pair in pairwise(plans)]
    return Path.through(plans, joined, with_scenarios(problem, tested))


def _with_most_room(tightening: Tightening, answer: Array, solve: Solve) -> Array | None:
    """The plan that leaves its rows the most room at the same risk, in standard deviations.

    It has about the least possible risk. Two-sided rows need it: there the scenarios that hold at
    the answer cannot be tightened, so a safer plan must drop other ones.
    """
    scenarios = tightening.problem.scenarios
    excess = scenarios.excess(answer)
    counted = tightening.tested[scenarios.scenario] & np.isfinite(excess)
    centred = excess - family_means(scenarios, excess, counted)
    spread = np.sqrt(family_means(scenarios, centred**2, counted))
    started = replace(started_at(tightening.problem, answer), derived=())
    room = most_room(started, spread, scenarios.family, solve)
    return None if room is None else room[0]
