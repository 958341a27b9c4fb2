"""`first_stage=` and `model_rule=`."""

import copy
import gc
import pickle
import weakref

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_chance import ChanceConstraint, validate
from tests.models import NAMES, printed, solve

DEMANDS = range(1, 11)


def depot(demand=5, mutable=False):
    """Up to 2 can be bought once the demand is known. With a risk of 0.2 the stock is 6."""
    m = pyo.ConcreteModel()
    m.demand, m.site = pyo.Param(initialize=demand, mutable=mutable), pyo.Block(["a"])
    m.x, m.site["a"].bought = pyo.Var(bounds=(0, 100)), pyo.Var(bounds=(0, 2))
    m.meet = pyo.Constraint(expr=m.x + m.site["a"].bought >= m.demand)
    m.cost = pyo.Objective(expr=m.x)
    return m


def curved_depot(demand=5):
    m = depot(demand, mutable=True)
    m.meet.set_value(pyo.log(1 + m.x + m.site["a"].bought) >= pyo.log(1 + m.demand))
    return m


def by_models(build=depot, scenarios=DEMANDS, **keywords):
    m = build()
    keywords = {"risk": 0.2, "first_stage": m.x, **keywords}
    m.cc = ChanceConstraint(model_rule=build, scenarios=scenarios, **keywords)
    return m


def optimum(m, solver="ccp_bigm"):
    return pytest.approx(solve(m, solver).chance.objective, rel=1e-5)


def plain_optimum(m, transformation):
    pyo.TransformationFactory(transformation).apply_to(m)
    pyo.SolverFactory("highs").solve(m)
    return pytest.approx(pyo.value(m.cost))


def test_all_other_unfixed_variables_are_recourse():
    m = depot(mutable=True)
    m.gift, m.failure = pyo.Var(initialize=1), pyo.Var(bounds=(0, 0.2))
    m.gift.fix()
    m.meet.set_value(m.x + m.gift + m.site["a"].bought >= m.demand)
    m.rare = pyo.Constraint(expr=m.failure <= 0.1)
    m.cc = ChanceConstraint(uncertain=m.demand, first_stage=m.x, samples=DEMANDS, risk=m.failure)
    assert "Recourse=[site[a].bought], Constraints=[meet]" in printed(m)
    assert optimum(m) == 6
    assert m.cc.scenario[8].site["a"].bought.value == pytest.approx(2)
    assert validate(m.cc, [9, 10]).violated == [1]
    assert plain_optimum(m, "chance.bigm") == 6


@pytest.mark.parametrize("solver", NAMES)
def test_every_solver_takes_scenario_models(solver):
    assert optimum(by_models(), solver) == (7.5 if solver == "ccp_cvar" else 6)


@pytest.mark.parametrize("build", [depot, curved_depot])
def test_views_and_validation_on_new_labels(build):
    m = by_models(build)
    assert (optimum(m, "ccp_penaltydc"), m.cc.violated(), m.cc.samples) == (6, [9, 10], None)
    assert m.cc.scenario[8].site["a"].bought.value == pytest.approx(2, abs=1e-4)
    report = validate(m.cc, [7.5, 12])
    assert (report.violated, [str(row) for row in report.rows]) == ([12], ["meet"])
    m.x.value = 3.01
    assert m.cc.reliability() == 0.5
    m.x.value = 7.01
    assert m.cc.violated() == [10]


@pytest.mark.parametrize(
    ("name", "expected"), [("chance.bigm", 6), ("chance.cvar", 7.5), ("chance.robust", 8)]
)
def test_transformations_take_scenario_models(name, expected):
    assert plain_optimum(by_models(), name) == expected


def test_the_host_s_own_constraints_go_on_holding():
    m = by_models()
    m.meet.set_value(m.x + m.site["a"].bought >= 9)
    assert optimum(m) == 7


def test_a_certificate_on_scenario_models():
    demands = np.random.default_rng(0).uniform(10, 20, 120)
    m = by_models(lambda s=0: depot(demands[s]), range(120), confidence=0.9)
    m.meet.deactivate()
    certificate = solve(m).chance.certificates["cc"]
    assert certificate.lower_bound >= 0.8 and 18 <= m.x.value + 2 <= 20


def test_linear_models_are_freed_and_the_host_is_copied_like_any_other():
    built = []

    def build(demand=5):
        built.append(weakref.ref(model := depot(demand)))
        model.site["a"].bought.setub(demand / 4)
        return model

    m = by_models(build)
    gc.collect()
    assert [reference() for reference in built] == [m] + [None] * 10
    assert optimum(m.clone()) == optimum(pickle.loads(pickle.dumps(m))).expected == 6
    assert m.x.value is None


@pytest.mark.parametrize("first", [pyo.ConcreteModel.clone, copy.deepcopy])
def test_a_clone_outlives_its_original(first):
    m = first(by_models()).clone()
    gc.collect()
    m.x.value = 6
    assert m.cc.scenario[8].site["a"].bought.value == pytest.approx(2)


def test_a_nonlinear_model_may_have_a_row_of_params_alone():
    def build(demand=5):
        m = curved_depot(demand)
        m.plausible = pyo.Constraint(expr=m.demand >= 2)
        return m

    m = by_models(build, [1, 2])
    m.x.value = 6
    assert m.cc.violated() == [1]


@pytest.mark.parametrize("build", [depot, curved_depot])
def test_clones_of_the_host_and_a_set_that_grows(build):
    def year(k, demand):
        other = m.clone()
        other.demand = k * demand
        return other

    m = depot(mutable=True) if build is depot else build()
    m.S = pyo.Set(initialize=[3, 4])
    m.cc = ChanceConstraint([1, 2], model_rule=year, scenarios=m.S, first_stage=m.x, risk=0)
    assert optimum(m, "ccp_penaltydc") == 6
    m.S.add(6)
    assert optimum(m, "ccp_penaltydc") == 10
    assert validate(m.cc[2], [5, 7]).violated == [7]


ODDITIES = [
    *("zero", "missing row", "equality", "range", "bound", "no bound", "fixed", "integer"),
    *("own names", "first stage bound", "first stage fixed", "kink", "sos", "impossible"),
]


def odd_model(oddity, data, m=None, x=None):
    """`data` is a demand, a yield, and whether this scenario has the oddity."""
    demand, crop, is_odd = data
    odd = oddity if is_odd else None
    m = pyo.ConcreteModel() if m is None else m
    if x is None:
        m.x = x = pyo.Var([0, 1], bounds=(0, 50))
    keys = [f"{k} of {data}" for k in "ab"] if oddity == "own names" else ["a", "b"]
    m.y = pyo.Var(keys, bounds=(0, 2.5), initialize=0)
    a, b = m.y.values()
    made = x[0] + (0 if odd == "zero" else crop) * x[1] + a + b
    made = made - abs(a - 1) if odd == "kink" else made
    m.meet = pyo.Constraint(
        expr={"equality": made == demand, "range": (demand, made, demand + 1)}.get(
            odd, made >= demand
        )
    )
    if odd != "missing row":
        m.room = pyo.Constraint(expr=a + b <= 0.4 * x[0])
    if odd in ("bound", "no bound"):
        a.bounds, b.ub = (0.5, 1) if odd == "bound" else (0, None), 0
    elif odd == "fixed":
        b.fix(-1)
    elif odd == "integer":
        a.domain = b.domain = pyo.Integers
    elif odd == "sos":
        m.one = pyo.SOSConstraint(var=m.y, sos=1)
    elif odd == "impossible" and demand == 12:
        m.never = pyo.Constraint(expr=pyo.Constraint.Infeasible)
    elif odd in ("first stage bound", "first stage fixed"):
        if x.parent_block() is not m:
            m.held = pyo.Constraint(expr=x[1] <= 1 if "bound" in odd else x[1] == 1)
        else:
            x[1].setub(1) if "bound" in odd else x[1].fix(1)
    return m


@pytest.mark.parametrize("oddity", ODDITIES)
def test_models_that_differ_agree_with_blocks_written_out(oddity):
    table = [(15, 3, False), (12, 1, True), (30, 1, False), (17, 2.5, True), (14, 2, False)]

    def host():
        m = pyo.ConcreteModel()
        m.x = pyo.Var([0, 1], bounds=(0, 50))
        m.cost = pyo.Objective(expr=m.x[0] + 2.2 * m.x[1])
        return m

    def block_rule(b, s):
        odd_model(oddity, table[s], b, blocks.x)

    m, blocks, keywords = host(), host(), {"scenarios": range(5), "risk": 0.2}
    blocks.cc = ChanceConstraint(block_rule=block_rule, **keywords)
    m.cc = ChanceConstraint(
        model_rule=lambda s: odd_model(oddity, table[s]), first_stage=m.x, **keywords
    )
    expected = plain_optimum(blocks, "chance.bigm").expected
    assert (optimum(m), m.cc.reliability()) == (expected, 0.8)


class Node:
    """A framework's label, which is a new object in every model."""

    def __str__(self):
        return "plant"


def test_labels_that_are_objects_go_by_their_text():
    def build(demand=5):
        m, node = pyo.ConcreteModel(), Node()
        m.x, m.made = pyo.Var([node], bounds=(0, 50)), pyo.Var([(node, 0)], bounds=(demand, None))
        m.cost = pyo.Objective(expr=m.x[node])
        m.limit = pyo.Constraint(expr=m.made[node, 0] <= m.x[node])
        return m

    m = by_models(build)
    assert (optimum(m), m.cc.scenario[8].made["plant", 0].value) == (8, pytest.approx(8))


def changed(change):
    def rule(m, s):
        change(other := depot(s), m)
        return other

    return rule


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda m, s: None, "must return a Pyomo model"),
        (lambda m, s: m, "returned the host"),
        (lambda m, s: pyo.AbstractModel(), "create_instance"),
        (lambda m, s: pyo.ConcreteModel(), "has no variable x"),
        (changed(lambda o, m: o.meet.set_value(m.x >= 1)), "belongs to another model"),
        (changed(lambda o, m: o.meet.set_value(m.x**2 >= 1)), "belongs to another model"),
        (changed(lambda o, m: o.meet.set_value(np.inf * o.x >= 1)), "meet .* not finite"),
        (changed(lambda o, m: setattr(o.x, "domain", pyo.Integers)), "x is integer"),
        (changed(lambda o, m: o.add_component("y", pyo.Var([Node(), Node()]))), "both called"),
    ],
)
def test_a_bad_scenario_model_is_named(rule, message):
    m = depot()
    before = printed(m)
    with pytest.raises(ValueError, match=f"cc, scenario 1: .*{message}"):
        m.cc = ChanceConstraint(
            model_rule=lambda s: rule(m, s), scenarios=DEMANDS, first_stage=m.x, risk=0.2
        )
    assert printed(m) == before


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        (lambda m: {"model_rule": depot, "scenarios": [1]}, "needs scenarios=.* first_stage="),
        (lambda m: {"model_rule": depot, "samples": [1], "first_stage": m.x}, "needs scenarios="),
        (lambda m: {"rule": depot, "samples": [1], "first_stage": m.x}, "not with a rule"),
        (lambda m: {"uncertain": m.demand, "samples": [1], "first_stage": []}, "holds no var"),
        (lambda m: {"uncertain": m.demand, "samples": [1], "first_stage": m.meet}, "takes Vars"),
        (lambda m: {"uncertain": m.demand, "samples": [1], "first_stage": m.x}, "model_rule="),
        (
            lambda m: {"uncertain": m.x, "samples": [1], "first_stage": m.x, "recourse": m.x},
            "not both",
        ),
    ],
)
def test_a_bad_combination_is_named(keywords, message):
    m = depot()
    with pytest.raises(ValueError, match=f"cc: .*{message}"):
        m.cc = ChanceConstraint(risk=0.2, **keywords(m))
