import random

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_chance import ChanceConstraint
from tests.instances import INF, build, optimum, random_instance, recount
from tests.models import blend, circles, ended, printed, solve, stock, yields

LINEAR = ["chance.bigm", "chance.cvar", "chance.robust"]
ALL = [*LINEAR, "chance.mpcc", "chance.relaxed", "chance.regularized"]


def transformed(name, m, **keywords):
    pyo.TransformationFactory(name).apply_to(m, **keywords)
    return m


def highs(m):
    results = pyo.SolverFactory("highs").solve(m, load_solutions=False)
    if ended(results) != "optimal":
        return None
    m.solutions.load_from(results)
    return pyo.value(m.cost)


@pytest.mark.parametrize("seed", range(80))
def test_bigm_agrees_with_enumeration(seed):
    instance = random_instance(random.Random(seed), unbounded=False)
    m, best = transformed("chance.bigm", build(instance)), optimum(instance)
    m.every = pyo.Constraint(expr=sum(m.x.values()) <= 100)
    assert (highs(m) is None) == (best == INF)
    if best < INF:
        assert recount(instance, m) == pytest.approx(best, abs=1e-4)
        assert all(
            m.cc0.indicator(s).value < 0.5 for s in m.cc0.violated() if not instance.has_recourse
        )


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("samples", [False, True])
def test_the_result_is_a_plain_model_and_the_original_is_kept(name, samples, tmp_path):
    m = blend(samples=samples)
    before = printed(m)
    new = pyo.TransformationFactory(name).create_using(m, targets=[m.cc])
    assert printed(m) == before
    assert not new.cc.active
    for ending in ("lp", "mps", "nl") if name in LINEAR else ("nl",):
        new.write(str(path := tmp_path / f"model.{ending}"))
        assert path.stat().st_size > 500


def test_the_linear_forms_have_their_known_values():
    assert [highs(transformed(name, stock())) for name in LINEAR] == pytest.approx([8, 9.5, 10])
    assert highs(transformed("chance.cvar", stock(risk=0))) == pytest.approx(10)
    assert highs(transformed("chance.cvar", stock(risk=0.15))) == pytest.approx((10 + 9 / 2) / 1.5)


@pytest.mark.parametrize("name", ["chance.mpcc", "chance.relaxed"])
def test_the_complementarity_forms_are_exact(name):
    m = transformed(name, stock([1, 5, 2, 4], 0.25))
    assert solve(m, "ccp_bigm").chance.objective == pytest.approx(4, abs=1e-3)
    assert [round(m.cc.indicator(s).value) for s in range(4)] == [1, 0, 1, 1]


def test_the_regularized_form_has_its_closed_form_value_for_each_t():
    m = stock([0, 1, 1], 1 / 3)
    m.t = pyo.Param(initialize=2, mutable=True)
    transformed("chance.regularized", m, t=m.t)
    for m.t in (2, 50):
        # Both large demands hold by half: exp(-t * (1 - x)) = 1 / 2.
        assert solve(m).chance.objective == pytest.approx(1 - np.log(2) / m.t.value, abs=1e-5)


def test_bigm_of_a_nonlinear_model():
    m = transformed("chance.bigm", circles())
    assert solve(m, "ccp_bigm").chance.objective == pytest.approx(
        (np.hypot(0.2, 2) - 1) ** 2, rel=1e-3
    )
    assert m.cc.indicator(0.5).value == 1


@pytest.mark.parametrize("name", LINEAR)
def test_scenarios_that_cannot_hold_make_the_model_infeasible(name):
    m = stock()
    m.never = ChanceConstraint(scenarios=[1, 2], rule=lambda m, s: s > 1, risk=0.4)
    assert highs(transformed(name, m)) is None


@pytest.mark.parametrize("name", ALL)
def test_targets(name):
    m = stock()
    m.plant = pyo.Block()
    m.plant.each = ChanceConstraint(
        [1, 2], scenarios=[1, 2], rule=lambda b, j, s: m.x >= j * s, risk=0.5
    )
    transformed(name, m, targets=m.plant.each[1])
    assert (m.cc.active, m.plant.each[1].active, m.plant.each[2].active) == (True, False, True)
    transformed(name, m, targets=[m.plant])
    assert (m.cc.active, m.plant.each.active) == (True, False)
    with pytest.raises(ValueError, match="not part of the model"):
        transformed(name, m, targets=[stock().cc])


@pytest.mark.parametrize("name", ALL)
def test_a_failure_half_way_leaves_the_model_untouched(name):
    m = stock()
    m.bad = ChanceConstraint(
        scenarios=[1, 2], rule=lambda m, s: m.x >= (1 if s == 1 else np.nan), risk=0.5
    )
    before = printed(m)
    with pytest.raises(ValueError, match="bad, scenario 2"):
        transformed(name, m)
    with pytest.raises(ValueError, match="has no option 'bigm'"):
        transformed(name, m, bigm=3)
    assert printed(m) == before


def test_bigm_takes_a_variable_risk_and_the_others_refuse_it():
    m = stock()
    m.risk = pyo.Var(bounds=(0, 1))
    m.cc.risk = m.risk
    m.x.setub(7.5)
    m.cost.set_value(m.risk)
    with pytest.raises(ValueError, match="cc: its risk is a variable"):
        transformed("chance.cvar", m)
    assert highs(transformed("chance.bigm", m)) == pytest.approx(0.3)


def test_bigm_leaves_other_components_to_the_solver_and_warns_of_a_doubtful_m():
    m = blend(yields(10))
    m.choice = pyo.SOSConstraint(var=m.x, sos=1)
    with pytest.warns(UserWarning, match="may cut off the optimum"):
        transformed("chance.bigm", m, big_m=1e-3)
    assert m.choice.active


def test_bigm_does_not_take_a_variable_for_recourse_unless_its_scenario_declares_it():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2], bounds=(0, 10))
    m.cc = ChanceConstraint(scenarios=[1, 2], rule=lambda m, s: m.x[s] <= s, risk=0.5)
    transformed("chance.bigm", m)
    m.cost = pyo.Objective(expr=-m.x[1] - m.x[2])
    assert highs(m) == pytest.approx(-12)


def test_all_indices_share_the_limit_on_rows():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(30))
    m.cc = ChanceConstraint(
        range(30), samples=range(10_000), rule=lambda m, j, d: m.x[j] >= d, risk=0.1
    )
    with pytest.raises(ValueError, match=r"cc: chance\.cvar would expand .* 300,000 rows"):
        pyo.TransformationFactory("chance.cvar").apply_to(m)


@pytest.mark.parametrize(("name", "expected"), list(zip(LINEAR, [4, 5.5, 6])))
def test_recourse_of_one_name_in_two_blocks_gets_two_copies(name, expected):
    m = stock()
    m.cc.deactivate()
    m.demand, m.plant = pyo.Param(initialize=1, mutable=True), pyo.Block()
    m.y, m.plant.y = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 3))
    m.meet = pyo.Constraint(expr=m.x + m.y + m.plant.y >= m.demand)
    m.plant.cc = ChanceConstraint(
        uncertain=m.demand, recourse=[m.y, m.plant.y], samples=range(1, 11), risk=0.2
    )
    assert highs(transformed(name, m)) == pytest.approx(expected, abs=1e-4)
    assert (m.plant.cc.scenario[7].y.ub, m.plant.cc.scenario[7].other_y.ub) == (1, 3)


def test_a_risk_that_is_assigned_too_late_warns():
    m = transformed("chance.cvar", stock())
    with pytest.warns(UserWarning, match="cc: .* keep the old risk"):
        m.cc.risk = 0
