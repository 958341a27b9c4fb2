"""What a reading costs in memory, what it refuses, and what it tells on the way."""

import math
import tracemalloc

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_chance import ChanceConstraint
from pyomo_chance.problem.presolve import give_up_hopeless
from pyomo_chance.problem.recount import recount
from pyomo_chance.problem.scaling import scale
from pyomo_chance.reader.reader import read

TABLE = np.random.default_rng(0).normal(size=(7000, 80))
POINT = np.linspace(0.1, 1, 40)


def portfolio(table, rule):
    m = pyo.ConcreteModel()
    m.x, m.t = pyo.Var(range(40), initialize=dict(enumerate(POINT))), pyo.Var(initialize=-2)
    m.gain = pyo.Objective(expr=m.t + sum(m.x.values()), sense=pyo.maximize)
    m.cc = ChanceConstraint(samples=table, rule=rule, risk=0.1)
    return m


def peak_bytes(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_large_tables_give_the_rows_as_written():
    def rows(r, x, t):
        return [
            sum(r[i] * x[i] for i in range(40)) >= t,
            x[0] + r[0] <= 2,
            sum(r[79 - 2 * i] * x[i] for i in range(40)) + 3 * x[1] <= 4 + r[1],
            sum((1 + r[i]) * x[i] for i in range(40)) >= r[50] * x[2] + 18,
            sum(r[i * i % 80] * x[i] for i in range(40)) <= t * r[3],
        ]

    m = portfolio(TABLE, lambda m, r: rows(r, m.x, m.t))
    problem = read(m).problem
    holds = problem.scenarios.excess(problem.variables.start) <= 0
    expected = np.column_stack(rows(TABLE.T, POINT, -2))
    assert (holds.reshape(expected.shape) == expected).all()
    assert m.cc.reliability() == pytest.approx(expected.all(axis=1).mean())


def test_a_large_table_is_not_copied():
    table = np.random.default_rng(0).normal(size=(100_000, 40))
    m = portfolio(table, lambda m, r: sum(r[i] * m.x[i] for i in m.x) >= m.t)

    def prepare():
        problem = read(m).problem
        recount(give_up_hopeless(scale(problem).problem), problem.variables.start)

    assert peak_bytes(prepare) < 1.3 * table.nbytes


@pytest.mark.parametrize("indexed", [False, True])
def test_too_many_rows_are_refused_before_they_are_stored(indexed):
    m, hours = pyo.ConcreteModel(), range(400)
    m.x = pyo.Var(hours)
    keywords = {"samples": np.linspace(1, 2, 200_000), "risk": 0.1}
    if indexed:
        m.cc = ChanceConstraint(hours, rule=lambda m, t, d: m.x[t] >= (1 + t) * d, **keywords)
    else:
        m.cc = ChanceConstraint(rule=lambda m, d: [m.x[t] >= t * d for t in hours], **keywords)

    def refused():
        with pytest.raises(ValueError, match=r"^cc.*within memory.*fewer samples"):
            read(m)

    assert peak_bytes(refused) < 10e6


def test_one_long_row_is_refused_while_it_is_read(monkeypatch):
    monkeypatch.setattr("pyomo_chance.reader.parsing.memory.MOST_NUMBERS", 100_000)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(500))
    m.cc = ChanceConstraint(
        samples=TABLE[:, 0], rule=lambda m, d: sum((j + d) * m.x[j] for j in m.x) <= 1, risk=0.1
    )

    def refused():
        with pytest.raises(ValueError, match="within memory"):
            read(m)

    assert peak_bytes(refused) < 2e6


def test_many_short_constraints_beside_a_long_one_take_little_memory():
    m, keywords = pyo.ConcreteModel(), {"samples": [1, 2, 3], "risk": 0}
    m.x = pyo.Var(range(500))
    m.each = ChanceConstraint(range(50), rule=lambda m, i, d: m.x[i] >= d, **keywords)
    m.all = ChanceConstraint(rule=lambda m, d: [x >= d for x in m.x.values()], **keywords)
    # Arrays by family must not grow with the product of the two numbers.
    assert read(m).problem.scenarios.family.max() == 549


def test_progress_rises_to_its_total():
    m, told = pyo.ConcreteModel(), []
    m.demand, m.x = pyo.Param(initialize=1, mutable=True), pyo.Var(range(150))
    m.meet = pyo.Constraint(range(150), rule=lambda m, t: m.x[t] >= m.demand)
    m.cap = pyo.Constraint(range(150), rule=lambda m, t: m.x[t] <= 9)
    m.cc = ChanceConstraint(uncertain=m.demand, samples=[1, 2], risk=0)
    m.other = ChanceConstraint(scenarios=range(3), rule=lambda m, s: m.x[0] >= s, risk=0)
    read(m, progress=lambda *pair: told.append(pair))
    assert told == sorted(told)
    assert 50 < len(told) <= 101
    assert told[-1] == (303, 303)


def test_an_error_in_an_external_function_is_told_once():
    m = pyo.ConcreteModel()
    m.x, m.root = pyo.Var(initialize=2), pyo.ExternalFunction(math.sqrt)
    m.cc = ChanceConstraint(samples=[1, 3, 4, 2], rule=lambda m, d: m.root(m.x - d) <= 5, risk=0)
    with pytest.warns(UserWarning, match=r"root\(-1\) raised ValueError.*violated") as caught:
        assert m.cc.reliability() == 0.5
    assert len(caught) == 1
