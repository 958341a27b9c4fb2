"""Models on which the general path would waste its time."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.optimize import linprog

from pyomo_chance import ChanceConstraint
from pyomo_chance.engines.engine import Engine
from tests.models import blend, ended, solve, values


@pytest.fixture
def engine_calls(monkeypatch):
    real, calls = Engine._dispatch, []

    def dispatch(self, program, *arguments):
        calls.append(program)
        return real(self, program, *arguments)

    monkeypatch.setattr(Engine, "_dispatch", dispatch)
    return calls


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("scenarios", [False, True])
def test_where_no_scenario_binds_the_engine_solves_once(engine_calls, whole, scenarios):
    m = blend()
    m.cc.activate() if scenarios else m.cc.deactivate()
    m.cost.set_value(sum((x - 12.2) ** 2 for x in m.x.values()))
    if whole:
        m.x.domain = pyo.Integers
    assert ended(solve(m)) == "locallyOptimal"
    assert values(m.x) == pytest.approx(12 if whole else 12.2)
    assert [program.has_integers for program in engine_calls] == [False, True][: 1 + whole]


def test_a_wide_dense_model_is_optimal_for_its_selection():
    table = np.random.default_rng(0).normal(1, np.linspace(0.1, 0.4, 200), (150, 200))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(200), bounds=(0, None))
    price = np.linspace(1.2, 0.9, 200)
    m.cost = pyo.Objective(expr=price @ list(m.x.values()))
    m.cc = ChanceConstraint(samples=table, rule=lambda m, r: r @ list(m.x.values()) >= 1, risk=0.1)
    assert ended(solve(m)) == "locallyOptimal"
    kept = table[table @ values(m.x) >= 1 - 1e-6]
    assert len(kept) == 135
    assert m.cost() == pytest.approx(linprog(price, -kept, -np.ones(135)).fun)


def test_an_arrhenius_factor_does_not_set_the_scale_of_its_row():
    m = pyo.ConcreteModel()
    m.kelvin, m.rate = pyo.Var(bounds=(250, 400), initialize=300), pyo.Var(bounds=(0, None))
    m.law = pyo.Constraint(expr=m.rate == 2e20 * pyo.exp(-17000 / m.kelvin))
    m.cost = pyo.Objective(expr=m.kelvin)
    m.cc = ChanceConstraint(samples=range(1, 11), rule=lambda m, d: m.rate >= d / 10, risk=0.2)
    assert solve(m).chance.objective == pytest.approx(17000 / np.log(2e20 / 0.8))


def test_diffusion_on_a_fine_mesh_in_si_units():
    """At steady state, a first-order decay leaves the share 1 / cosh(length * root) mid-way."""
    m = pyo.ConcreteModel()
    m.z = ContinuousSet(bounds=(0, 2e-4))
    m.c, m.feed = pyo.Var(m.z, bounds=(0, None)), pyo.Var(bounds=(0, 1e3))
    m.bend = DerivativeVar(m.c, wrt=(m.z, m.z))
    m.balance = pyo.Constraint(
        m.z,
        rule=lambda m, z: 1e-9 * m.bend[z] == 0.1 * m.c[z] if 0 < z < 2e-4 else m.c[z] == m.feed,
    )
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=40, scheme="CENTRAL")
    m.cost = pyo.Objective(expr=pyo.cosh(m.c[m.z.at(21)] - 3))
    solve(m)
    assert m.feed.value == pytest.approx(3 * np.cosh(1), rel=1e-2)
