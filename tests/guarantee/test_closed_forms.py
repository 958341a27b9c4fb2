"""Chance constraints with a closed form, against that closed form."""

import itertools
import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats
from scipy.optimize import brentq

import pyomo_chance as pc
from pyomo_chance.engines import conic
from pyomo_chance.engines.clock import Clock
from pyomo_chance.guarantee import task
from pyomo_chance.reader.known_laws import known_rows
from tests.models import NAMES, ended, printed, solve, values

MEAN, DEVIATION = np.array([1.3, 1.2, 1.1, 1.05]), np.array([0.3, 0.2, 0.05, 0.02])
TENTHS = stats.randint(1, 11)


def single(distribution, rule, risk, sense=pyo.minimize, within=pyo.Reals):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(within=within)
    m.goal = pyo.Objective(expr=m.x, sense=sense)
    m.cc = pc.ChanceConstraint(distribution=distribution, rule=rule, risk=risk)
    return m


def portfolio(distribution, risk=0.05, names=range(4), unit=1.0):
    m = pyo.ConcreteModel()
    m.x, m.floor = pyo.Var(names, bounds=(0, unit)), pyo.Var()
    m.goal = pyo.Objective(expr=m.floor, sense=pyo.maximize)
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == unit)
    m.cc = pc.ChanceConstraint(
        distribution=distribution,
        rule=lambda m, r: sum(r[i] * m.x[i] for i in m.x) >= m.floor,
        risk=risk,
    )
    return m


def best_floor(risk):
    """The optimality conditions of independent returns put x in proportion to this vector."""
    z = stats.norm.isf(risk)
    return brentq(lambda t: np.linalg.norm(np.maximum(MEAN - t, 0) / DEVIATION) - z, 0, 2)


@pytest.mark.parametrize(
    ("distribution", "risk", "above", "below"),
    [
        (stats.expon(scale=20), 1e-6, 20 * np.log(1e6), -20 * np.log1p(-1e-6)),
        (stats.norm(5, 2), 0.5, 5, 5),
        (stats.Uniform(a=0, b=10), 0.25, 7.5, 2.5),
        (stats.uniform(2, 3), 0, 5, 2),
        (TENTHS, 0.1, 9, 2),
        (TENTHS, 0.3, 7, 4),
        (TENTHS, 0.299, 8, 3),
        (TENTHS, 0, 10, 1),
        (stats.rv_discrete(values=([0.5, 2.5, 7], [0.1, 0.7, 0.2])), 0.2, 2.5, 2.5),
        # The newer class came with SciPy 1.16, which Python 3.10 does not get.
        (getattr(stats, "Binomial", stats.binom)(n=3, p=0.5), 0.125, 2, 1),
    ],
)
def test_one_random_constant_is_a_quantile_on_either_side(distribution, risk, above, below):
    for rule, sense, right in (
        (lambda m, d: 2 * m.x >= 2 * d, pyo.minimize, above),
        (lambda m, d: m.x + 1 <= d + 1, pyo.maximize, below),
    ):
        m = single(distribution, rule, risk, sense)
        results = solve(m, "ccp")
        assert (ended(results), m.x.value) == ("optimal", pytest.approx(right, rel=1e-7))
        assert results.chance.reliability["cc"] == m.cc.reliability() >= 1 - risk


@pytest.mark.parametrize("law", [stats.poisson(4), stats.hypergeom(20, 7, 12), stats.yulesimon(2)])
def test_reliability_is_the_closed_form(law):
    m = single(law, lambda m, d: m.x >= d, 0.05)
    for m.x.value in (3, 3.5, 9):
        assert m.cc.reliability() == pytest.approx(law.pmf(range(int(m.x.value) + 1)).sum())


def test_the_model_s_own_constraint_and_bound():
    m = pyo.ConcreteModel()
    m.demand, m.room = (pyo.Param(initialize=20, mutable=True) for _ in range(2))
    m.x, m.y = pyo.Var(), pyo.Var(bounds=(0, m.room))
    m.cost, m.meet = pyo.Objective(expr=m.x - m.y), pyo.Constraint(expr=m.x >= m.demand)
    m.cc = pc.ChanceConstraint(uncertain=m.demand, distribution=stats.expon(), risk=1e-8)
    m.fits = pc.ChanceConstraint(uncertain=m.room, distribution=stats.uniform(30, 10), risk=0.1)
    plain = pyo.TransformationFactory("chance.bigm").create_using(m)
    pyo.SolverFactory("highs").solve(plain)
    assert ended(solve(m, "ccp")) == "optimal"
    for model in (m, plain):
        assert (model.x.value, model.y.value) == pytest.approx((np.log(1e8), 31))
        assert model.fits.reliability() == pytest.approx(0.9)


def test_copies_of_a_model_keep_its_distribution():
    m = pyo.AbstractModel()
    m.demand, m.x = pyo.Param(initialize=0, mutable=True), pyo.Var(initialize=5)
    m.meet = pyo.Constraint(expr=m.x >= m.demand)
    m.cc = pc.ChanceConstraint(
        uncertain=m.demand, distribution=stats.Normal(mu=3.0, sigma=2.0), risk=0.1
    )
    instance = m.create_instance()
    for copy in (instance, instance.clone(), pickle.loads(pickle.dumps(instance))):
        assert copy.cc.reliability() == pytest.approx(stats.norm.cdf(1))


@pytest.mark.parametrize("unit", [1e-4, 1, 1e7])
@pytest.mark.parametrize("risk", [1e-9, 0.05])
def test_a_normal_row_is_a_cone_in_any_units(risk, unit):
    m = portfolio(stats.norm(MEAN, DEVIATION), risk, unit=unit)
    results = solve(m, "ccp")
    assert (ended(results), m.floor.value) == ("optimal", pytest.approx(unit * best_floor(risk)))
    x, certificate = values(m.x), results.chance.certificates[m.cc]
    failure = stats.norm.cdf(m.floor.value, MEAN @ x, np.linalg.norm(DEVIATION * x))
    assert failure == pytest.approx(risk, rel=1e-5)
    assert (certificate.confidence, certificate.held_out) == (1, 0)
    assert certificate.lower_bound == pytest.approx(1 - failure, abs=1e-7)


@pytest.mark.parametrize(
    ("distribution", "names"),
    [
        (stats.multivariate_normal(MEAN, np.diag(DEVIATION**2)), range(4)),
        (stats.Normal(mu=MEAN, sigma=DEVIATION), range(4)),
        ({k: stats.norm(MEAN[i], scale=DEVIATION[i]) for i, k in enumerate("abcd")}, list("dcba")),
        (stats.norm(pd.Series(MEAN, list("abcd")), DEVIATION), list("dcba")),
    ],
)
def test_every_way_to_say_normal(distribution, names):
    m = portfolio(distribution, names=names)
    assert (ended(solve(m, "ccp")), m.floor.value) == ("optimal", pytest.approx(best_floor(0.05)))


@pytest.mark.parametrize("solver", NAMES)
def test_every_solver_takes_a_cone(solver):
    m = portfolio(stats.norm(MEAN, DEVIATION))
    assert (ended(solve(m, solver)), m.floor.value) == ("optimal", pytest.approx(best_floor(0.05)))


@pytest.mark.parametrize(
    ("distribution", "risk", "floor"),
    [
        (stats.norm([1.3, 1.1], [1, 1]), 0.5, 1.3),
        (stats.norm([1.3, 1.1], [1, 0]), 0.05, 1.1),
        # The two cancel, so an even mix has no risk.
        (stats.multivariate_normal([1.3, 1.1], [[1, -1], [-1, 1]], allow_singular=True), 0.05, 1.2),
    ],
)
def test_cones_that_are_flat_or_solved_at_their_tip(distribution, risk, floor):
    m = portfolio(distribution, risk, range(2))
    results = solve(m, "ccp")
    assert (ended(results), m.floor.value) == ("optimal", pytest.approx(floor))
    assert results.chance.reliability["cc"] >= 1 - risk


def test_a_cone_with_integers_against_enumeration():
    rng = np.random.default_rng(0)
    profit, weight, mixing = rng.uniform(1, 9, 8), rng.uniform(1, 9, 8), rng.normal(0, 0.5, (8, 8))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(8), within=pyo.Binary)
    m.goal = pyo.Objective(expr=sum(profit[i] * m.x[i] for i in m.x), sense=pyo.maximize)
    m.cc = pc.ChanceConstraint(
        distribution=stats.multivariate_normal(weight, mixing @ mixing.T),
        rule=lambda m, w: sum(w[i] * m.x[i] for i in m.x) <= 20,
        risk=0.01,
    )
    choices = np.array(list(itertools.product((0, 1), repeat=8)))
    fits = choices @ weight + stats.norm.isf(0.01) * np.linalg.norm(choices @ mixing, axis=1) <= 20
    results = solve(m, "ccp")
    assert ended(results) == "optimal"
    assert results.chance.objective == pytest.approx((choices @ profit)[fits].max())


@pytest.mark.parametrize(("lowest", "ending"), [(2, "infeasible"), (None, "unbounded")])
def test_a_cone_proves_its_failures(lowest, ending):
    m = single(stats.norm(1, 0.1), lambda m, a: a * m.x <= 1, 0.05)
    m.x.setlb(lowest)
    assert (ended(solve(m, "ccp")), m.x.value) == (ending, None)


def test_params_and_the_risk_are_read_at_each_solve():
    m = pyo.ConcreteModel()
    m.x, m.room = pyo.Var(bounds=(0, None)), pyo.Param(initialize=10, mutable=True)
    m.goal = pyo.Objective(expr=m.x, sense=pyo.maximize)
    m.cc = pc.ChanceConstraint(
        distribution=stats.norm(2, 0.5), rule=lambda m, a: (a + 1) * (m.x + 1) <= m.room, risk=0.1
    )
    for m.room.value, m.cc.risk in ((10, 0.1), (30, 0.01)):
        solve(m, "ccp")
        assert m.x.value + 1 == pytest.approx(m.room.value / stats.norm.isf(m.cc.risk, 3, 0.5))


@pytest.mark.parametrize(
    "rule",
    [
        lambda m, a: m.x == a[0],
        lambda m, a: m.x >= abs(a[0]),
        lambda m, a: m.x >= a[0] * a[1],
        lambda m, a: m.x >= a[0] ** 2,
        lambda m, a: (m.x - a[0]) * m.x <= 1,
        lambda m, a: m.x / a[0] <= 1,
        lambda m, a: m.x >= pyo.Expr_if(a[0] >= 50, 100, a[0]),
    ],
)
def test_what_only_looks_exact_is_not(rule):
    assert known_rows(single(stats.norm([5, 5]), rule, 0.05).cc) is None


@pytest.mark.parametrize(
    "rule",
    [lambda m, a: pyo.inequality(-1, m.x - a[0], 1), lambda m, a: [m.x >= a[0], m.x >= a[1]]],
)
def test_several_rows_are_not_taken_for_one(rule):
    assert known_rows(single(stats.norm([5, 5]), rule, 0.05).cc).is_joint


def test_only_the_entries_that_a_row_uses_matter():
    laws = {"other": lambda rng, count: rng.random((count, 3)), "d": stats.expon(scale=[1, 2])}
    m = single(laws, lambda m, row: m.x >= row["d", 1], 0.05)
    assert (ended(solve(m, "ccp")), m.x.value) == ("optimal", pytest.approx(2 * np.log(20)))
    both = single(laws, lambda m, row: m.x >= row["d", 0] + row["d", 1], 0.05)
    assert known_rows(both.cc) is None


@pytest.mark.parametrize("solver", ["ccp", "ccp_penaltydc"])
@pytest.mark.parametrize("confidence", [None, 0.9])
def test_exact_and_sampled_constraints_in_one_model(solver, confidence):
    m = single(stats.norm(2, 0.5), lambda m, a: a * m.x <= 10 + m.x / 2, 0.05, pyo.maximize)
    m.y, m.z = pyo.Var(), pyo.Var()
    m.goal.set_value(m.x - m.y - m.z)
    m.quantile = pc.ChanceConstraint(distribution=TENTHS, rule=lambda m, d: m.z >= d, risk=0.2)
    m.sampled = pc.ChanceConstraint(
        samples=range(1, 101), rule=lambda m, d: m.y >= d, risk=0.2, confidence=confidence
    )
    results = solve(m, solver)
    assert (m.x.value, m.z.value) == pytest.approx((10 / stats.norm.isf(0.05, 1.5, 0.5), 8))
    assert results.chance.reliability["cc"] == pytest.approx(0.95)
    if confidence is None:
        assert m.y.value == pytest.approx(80)
    else:
        assert (ended(results), results.chance.bound) == ("feasible", None)
        assert list(results.chance.certificates) == ["cc", "quantile", "sampled"]


def test_the_frontier_of_an_exact_form():
    m = portfolio(stats.norm(MEAN, DEVIATION))
    table = pc.frontier(m, m.cc, [0.2, 0.01])
    assert table["objective"] == pytest.approx([best_floor(0.01), best_floor(0.2)])
    assert (table["reliability"], m.cc.risk) == (pytest.approx([0.99, 0.8]), 0.05)


@pytest.mark.parametrize("name", ["bigm", "cvar", "mpcc", "regularized", "relaxed", "robust"])
def test_a_transformation_writes_the_exact_forms(name):
    transformation = pyo.TransformationFactory(f"chance.{name}")
    m = single(TENTHS, lambda m, d: m.x >= d, 0.3)
    transformation.apply_to(m)
    pyo.SolverFactory("highs").solve(m)
    assert (m.x.value, m.cc.active) == (7, False)
    m = portfolio(stats.norm(MEAN, DEVIATION))
    transformation.apply_to(m)
    solve(m)
    assert m.floor.value == pytest.approx(best_floor(0.05), rel=1e-5)


def test_a_transformation_refuses_the_rest():
    m = single(stats.expon(), lambda m, a: a * m.x >= 1, 0.05)
    m.table = pc.ChanceConstraint(
        samples=range(99), rule=lambda m, d: m.x >= d, risk=0.1, confidence=0.9
    )
    before = printed(m)
    for target, message in ((m.cc, "cc: .*Draw samples"), (m.table, "table: confidence= needs")):
        with pytest.raises(ValueError, match=message):
            pyo.TransformationFactory("chance.cvar").apply_to(m, targets=[target])
    assert printed(m) == before


def test_a_cone_that_stalls_at_the_finest_accuracy_is_solved_at_the_next(monkeypatch):
    real, stalled = conic._run, SimpleNamespace(status="InsufficientProgress")
    monkeypatch.setattr(conic, "_run", lambda *given: stalled if given[-1] < 1e-9 else real(*given))
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(0, None))
    m.gain = pyo.Objective(expr=m.x[0] + m.x[1], sense=pyo.maximize)
    m.cc = pc.ChanceConstraint(
        distribution=stats.norm([1, 1], 0.1), rule=lambda m, a: a @ m.x <= 1, risk=0.05
    )
    results = solve(m)
    best = 1 / (1 + 0.1 * stats.norm.isf(0.05) / np.sqrt(2))
    assert (ended(results), m.gain()) == ("optimal", pytest.approx(best))


def test_a_point_far_from_the_optimum_gives_no_false_bound(monkeypatch):
    real = conic._run

    def stopping_early(*given):
        found = real(*given)
        return SimpleNamespace(status="Solved", x=np.array(found.x) / 100, z=np.array(found.z) * 0)

    monkeypatch.setattr(conic, "_run", stopping_early)
    m = single(stats.norm(1, 0.1), lambda m, a: a * m.x <= 100, 0.05, pyo.maximize)
    results = solve(m, "ccp")
    assert (ended(results), results.chance.bound) == ("feasible", None)


def test_the_time_limit_is_read_between_the_closed_forms(monkeypatch):
    real, found = task.known_rows, []
    monkeypatch.setattr(task, "known_rows", lambda *given: found.append(1) or real(*given))
    monkeypatch.setattr(Clock, "elapsed", property(lambda _: 10.0 * len(found)))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(9))
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    m.cc = pc.ChanceConstraint(
        range(9), distribution=stats.norm(), rule=lambda m, j, d: m.x[j] >= d, risk=0.05
    )
    assert (ended(solve(m, timelimit=25)), len(found)) == ("maxTimeLimit", 3)


def large_cone(cost, most):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=lambda m, j: (0, most[j]))
    m.cost = pyo.Objective(expr=sum(cost[j] * m.x[j] for j in m.x))
    m.enough = pyo.Constraint(expr=sum(m.x.values()) >= 5e8)
    m.cc = pc.ChanceConstraint(
        distribution=stats.norm(1, 0.1), rule=lambda m, a: a * m.x[0] <= 3e5, risk=0.05
    )
    return m


def test_a_cone_with_large_variables_and_costs():
    m, cheap = large_cone([10, 200, -0.001], [1e6, 1e9, 100]), 3e5 / stats.norm.isf(0.05, 1, 0.1)
    best = 10 * cheap + 200 * (5e8 - cheap - 100) - 0.1
    assert (ended(solve(m, "ccp")), m.cost()) == ("optimal", pytest.approx(best))
    assert ended(solve(large_cone([10, 200, 1], [1e9, 4e8, 100]), "ccp")) == "infeasible"
    assert ended(solve(large_cone([10, 200, -1], [1e6, 1e9, None]), "ccp")) == "unbounded"


@pytest.mark.parametrize("status", ["PrimalInfeasible", "DualInfeasible"])
def test_a_status_without_a_valid_certificate_is_no_proof(status, monkeypatch):
    real = conic._run

    def claiming(*given):
        found = real(*given)
        return SimpleNamespace(status=status, x=found.x, z=found.z)

    monkeypatch.setattr(conic, "_run", claiming)
    m = portfolio(stats.norm(MEAN, DEVIATION))
    solve(m)
    assert m.floor.value == pytest.approx(best_floor(0.05), rel=1e-5)
