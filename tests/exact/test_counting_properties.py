"""The proof by counting and its cuts, against enumeration."""

import itertools
import os

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_chance import ChanceConstraint
from pyomo_chance.core.options import Options
from pyomo_chance.core.outcome import Ending
from pyomo_chance.core.run import Proven, Run
from pyomo_chance.engines.clock import Clock
from pyomo_chance.engines.solution import Limits
from pyomo_chance.exact.counting import CountingProof, can_count
from pyomo_chance.formulations.covers import Packing
from pyomo_chance.reader.reader import read
from pyomo_chance.subproblems.starts import presolved

SEEDS = range(2 * int(os.environ.get("PYOMO_CHANCE_EXAMPLES", "9")))


@pytest.mark.parametrize("seed", SEEDS)
def test_cuts_keep_every_packing_that_fits_and_remove_every_other(seed):
    random = np.random.default_rng(seed)
    sizes, kind = random.integers(0, 6, (6, 2, 30)) * 1.0, np.r_[:6, random.integers(6, size=2)]
    room = random.integers(4, 14) + random.integers(0, 6, (2, 30)) * 1.0
    weights, budget = random.integers(1, 2 + 3 * (seed % 2), 30) * 1.0, random.integers(0, 9)
    packing = Packing(sizes, kind, room, weights, budget)
    points = np.array(list(itertools.product((0.0, 1.0), repeat=8)))
    fits = (np.tensordot(points, sizes[kind], 1) > room).any(axis=1) @ weights <= budget
    for coefficients, upper in packing.average_rows():
        assert (points[fits] @ coefficients <= upper).all()
    fractions = random.uniform(-0.4, 1.4, (25, 8)).clip(0, 1)
    for number, values in enumerate([*fractions, *random.permutation(points[~fits])[:15]]):
        cut = packing.cut(values)
        assert cut is not None or number < len(fractions)
        if cut is not None:
            assert values @ cut[0] > cut[1] >= (points[fits] @ cut[0]).max()


def test_lifting_counts_a_large_item_twice():
    sizes = np.array([3.0, 3, 3, 7, 1])[:, None, None] * np.ones(10)
    packing = Packing(sizes, np.arange(5), np.full((1, 10), 8.0), np.ones(10), 1)
    coefficients, upper = packing.cut(np.array([1.0, 1, 1, 0, 0]))
    assert (coefficients.tolist(), upper) == ([1, 1, 1, 2, 0], 2)


def generated(seed):
    """Whole numbers, so that rows tie. Also returns the optimum, which is infinite without one."""
    random = np.random.default_rng(seed)
    lower = random.choice([0, 0, 0, -1, 2], 5)
    upper = lower + np.r_[1, random.choice([1, 1, 1, 0, 3], 4)]
    low, high = [(0, 6), (-5, 1), (-4, 5)][seed % 3]
    data = random.integers(low, high, (2, 20, 2, 5))
    middle = data.mean(axis=1) @ (lower + upper) / 2
    limit = middle.round()[:, None] + random.integers(2, 12, (2, 20, 2))
    odds, cost = random.integers(0, 4, 20) + np.eye(20)[0], random.integers(-9, 10, 5)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(5), within=pyo.Integers, bounds=lambda m, j: (lower[j], upper[j]))
    m.extra = pyo.Var(bounds=(0, None))
    x = np.array(list(m.x.values()))
    m.cost = pyo.Objective(expr=cost @ x + 3 * m.extra)
    m.charged = pyo.Constraint(expr=m.extra >= x[0] - x[1] + 0.5)
    for k, probabilities in enumerate((None, odds / odds.sum())):
        rows = ChanceConstraint(
            scenarios=range(20),
            rule=lambda m, s, k=k: [data[k, s, i] @ x <= limit[k, s, i] for i in range(1 + k)],
            risk=0.25,
            probabilities=probabilities,
        )
        m.add_component(f"cc{k}", rows)
    points = np.array(list(itertools.product(*map(range, lower, upper + 1))))
    over = data @ points.T > limit[..., None]
    allowed = (over[0, :, 0].sum(axis=0) <= 5) & (4 * odds @ over[1].any(axis=1) <= odds.sum())
    values = points @ cost + 3 * np.maximum(points[:, 0] - points[:, 1] + 0.5, 0)
    return m, values[allowed].min(initial=np.inf)


def proven(m):
    """The ending, the objective and the bound of the proof alone."""
    run = Run(read(m).problem, Options(), Clock(), None)
    try:
        ending = CountingProof(run, presolved(run, quantile_bounds=False)).solve(Limits(gap=1e-8))
    except Proven as proof:
        ending = proof.ending
    return ending, run.value * run.scaled.objective, run.bound * run.scaled.objective


@pytest.mark.parametrize("seed", SEEDS)
def test_the_proof_agrees_with_enumeration(seed):
    m, best = generated(seed)
    ending, objective, bound = proven(m)
    if best == np.inf:
        assert ending is Ending.INFEASIBLE
    else:
        assert ending is Ending.OPTIMAL
        assert [objective, bound] == pytest.approx([best, best], abs=1e-5)


def knapsack(weights, domain=pyo.Binary, room=10):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(weights.shape[1]), within=domain)
    m.count = pyo.Objective(expr=-sum(m.x.values()))
    m.cc = ChanceConstraint(
        samples=weights, rule=lambda m, w: sum(w[j] * m.x[j] for j in m.x) <= room, risk=0.29
    )
    return m


@pytest.mark.parametrize(("heavy", "best"), [(29, -2), (30, -1)])
def test_the_last_scenario_of_the_budget_may_fail(heavy, best):
    weights = np.where(np.arange(100)[:, None] < heavy, [5, 5.001], [0.1 * 41, 5.9])
    assert proven(knapsack(weights))[:2] == (Ending.OPTIMAL, best)


def test_integers_without_bounds_get_them_from_the_scenarios():
    weights = np.random.default_rng(0).uniform([2, 3], [3, 4], (40, 2))
    assert proven(knapsack(weights, pyo.NonNegativeIntegers, 12))[:2] == (Ending.OPTIMAL, -4)


def test_counting_leaves_other_problems_to_big_m():
    weights = np.random.default_rng(0).uniform(2, 4, (40, 6))
    assert can_count(read(knapsack(weights)).problem)
    assert not can_count(read(knapsack(weights[:5])).problem)
    assert not can_count(read(knapsack(weights, pyo.UnitInterval)).problem)
    assert not can_count(read(knapsack(weights, pyo.NonNegativeIntegers, 1000)).problem)
