"""A big M, a large constant or terms that cancel hide no violation, in any units."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

from pyomo_chance import ChanceConstraint
from tests.models import blend, ended, solve, yields

SOLVERS = ["ccp", "ccp_bigm", "ccp_penaltydc"]
LEVELS = np.arange(1, 11) / 10


def switched(top=50, **start):
    """Leaving the switch off costs more than any level."""
    m = pyo.ConcreteModel()
    m.level = pyo.Var(bounds=(0, top), initialize=start.get("level"))
    m.on = pyo.Var(within=pyo.Binary, initialize=start.get("on"))
    m.cost = pyo.Objective(expr=m.level + 7 * (1 - m.on))
    return m


@pytest.mark.parametrize("big_m", [1e4, 1e7, 1e11])
@pytest.mark.parametrize("unit", [1e-11, 1, 1e4])
@pytest.mark.parametrize("fixed", [False, True])
def test_reliability_sees_through_a_big_m(big_m, unit, fixed):
    m = switched(level=0.35, on=1)
    m.on.fixed = fixed
    m.cc = ChanceConstraint(
        samples=LEVELS, rule=lambda m, d: unit * m.level >= unit * (d - big_m * (1 - m.on)), risk=0
    )
    assert m.cc.reliability() == 0.3


def test_reliability_sees_through_an_m_that_divides_the_variable():
    m = switched(level=0.35, on=0)
    m.cc = ChanceConstraint(samples=LEVELS, rule=lambda m, d: (m.level - d) / 1e8 <= m.on, risk=0)
    assert m.cc.reliability() == 0.7


@pytest.mark.parametrize("offset", [1e5, 1e7, 1e9])
@pytest.mark.parametrize("fixed", [False, True])
def test_reliability_sees_through_a_large_constant(offset, fixed):
    m = switched(top=None, level=offset + 0.35)
    m.level.fixed = fixed
    m.cc = ChanceConstraint(samples=offset + LEVELS, rule=lambda m, d: m.level >= d, risk=0)
    assert m.cc.reliability() == 0.3


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("big_m", [1e6, 1e9])
@pytest.mark.parametrize("top", [50, None])
@pytest.mark.parametrize("chance", [False, True])
def test_solvers_find_the_point_behind_a_big_m(solver, big_m, top, chance):
    m = switched(top, level=0, on=1)

    def rule(m, d=0.8):
        return m.level >= d - big_m * (1 - m.on)

    if chance:
        m.cc = ChanceConstraint(samples=LEVELS, rule=rule, risk=0.2)
    else:
        m.row = pyo.Constraint(expr=rule(m))
    results = solve(m, solver)
    assert (m.level.value, m.on.value) == (pytest.approx(0.8), 1)
    assert pyo.check_optimal_termination(results)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_disjunction_after_its_big_m_transformation(solver):
    m = switched()
    m.other = pyo.Var(bounds=(0, 50))
    m.cost.set_value(m.level + 2 * m.other)
    m.either = Disjunction(expr=[[m.level >= 0.9], [m.other >= 0.1]])
    pyo.TransformationFactory("gdp.bigm").apply_to(m, bigM=1e7)
    m.cc = ChanceConstraint(samples=LEVELS, rule=lambda m, d: m.level >= d, risk=0.5)
    assert solve(m, solver).chance.objective == pytest.approx(0.7)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("stock", [1e6, 1e9])
def test_a_small_purchase_on_top_of_a_large_stock(solver, stock):
    m = switched(level=0, on=1)
    m.on.fix()
    m.stock = pyo.Var(bounds=(0, stock), initialize=stock)
    m.cc = ChanceConstraint(
        samples=stock + LEVELS, rule=lambda m, d: m.stock + m.level >= d, risk=0.2
    )
    assert solve(m, solver).chance.objective == pytest.approx(0.8, abs=1e-5)


@pytest.mark.parametrize("solver", ["ccp_penaltydc", "ccp_sqp"])
@pytest.mark.parametrize("curve", [lambda s: s**2, pyo.exp])
@pytest.mark.parametrize("budget", [1e6, 1e10])
def test_interior_points_pass_in_large_units(solver, curve, budget):
    def shares(budget):
        m, table = blend(), yields(40, 6)
        m.del_component(m.cc)
        m.y = pyo.Var(range(6), bounds=(0, budget))
        m.all = pyo.Constraint(expr=sum(m.y.values()) == budget)
        m.cost.set_value(sum((1 + i) * curve(y / budget) for i, y in m.y.items()))
        m.cc = ChanceConstraint(
            samples=table, rule=lambda m, r: r @ list(m.y.values()) >= 0.8 * budget, risk=0.1
        )
        results = solve(m, solver)
        assert ended(results) == "locallyOptimal"
        return results.chance.objective

    assert shares(budget) == pytest.approx(shares(1), rel=1e-3)
