"""Shortening the chains keeps the optimum, which two goods allow to be found by a scan."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_chance import ChanceConstraint
from pyomo_chance.exact import chains
from tests.models import ended, solve


def two_goods(seed, count, tied, weighted):
    random = np.random.default_rng(seed)
    demand, price = random.normal(100, 20, (count, 2)), random.uniform(1, 4, 2)
    demand = demand.round(-1) if tied else demand
    chance = random.dirichlet(np.ones(count)) if weighted else np.full(count, 1 / count)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2))
    m.cost = pyo.Objective(expr=price[0] * m.x[0] + price[1] * m.x[1])
    m.cc = ChanceConstraint(
        samples=demand,
        rule=lambda m, d: [m.x[j] >= d[j] for j in m.x],
        probabilities=chance,
        risk=0.2,
    )
    order = demand[:, 1].argsort()
    covered = np.cumsum((demand[order, 0] <= demand[:, [0]]) * chance[order], axis=1) >= 0.8 - 1e-12
    costs = price[0] * demand[:, [0]] + price[1] * demand[order, 1]
    return m, costs[covered].min()


@pytest.mark.parametrize("seed", range(4))
def test_small_tables(seed, monkeypatch):
    monkeypatch.setattr(chains, "_SHORT_CHAIN", 0)
    m, best = two_goods(seed, 60, seed % 2, seed % 4 > 1)
    assert (ended(solve(m, "ccp_bigm")), m.cost()) == ("optimal", pytest.approx(best))


def test_the_engine_sees_a_small_part_of_a_large_table(capsys):
    m, best = two_goods(0, 1500, False, False)
    assert (ended(solve(m, "ccp_bigm", tee=True)), m.cost()) == ("optimal", pytest.approx(best))
    assert int(capsys.readouterr().out.split("MIP has ")[1].split()[0]) < 300
