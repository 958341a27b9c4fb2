"""The smoothed quantile, against closed forms of the distributions that the samples come from."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats
from scipy.optimize import minimize

from pyomo_chance import ChanceConstraint
from pyomo_chance.engines.clock import Stopped
from pyomo_chance.engines.engine import Engine
from tests.models import blend, ended, solve, values

MEAN, SPREAD = np.array([0.10, 0.06, 0.03]), np.array([0.20, 0.10, 0.05])


def value_at_risk(returns, risk=0.1, **keywords):
    m = pyo.ConcreteModel()
    m.x, m.floor = pyo.Var(range(3), bounds=(0, 1)), pyo.Var()
    m.gain = pyo.Objective(expr=m.floor, sense=pyo.maximize)
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.cc = ChanceConstraint(
        samples=returns, rule=lambda m, r: r @ list(m.x.values()) >= m.floor, risk=risk, **keywords
    )
    return m


def normal_returns(count):
    return np.random.default_rng(0).normal(MEAN, SPREAD, (count, 3))


def best_weights(risk):
    def loss(x):
        return stats.norm.isf(risk) * np.linalg.norm(SPREAD * x) - MEAN @ x

    budget = {"type": "eq", "fun": lambda x: x.sum() - 1}
    return minimize(loss, np.ones(3) / 3, constraints=budget, tol=1e-12).x


def stocks(demand, risk, cost, **keywords):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(demand.shape[1]))
    m.cost = pyo.Objective(expr=sum(c * x for c, x in zip(cost, m.x.values())))
    m.cc = ChanceConstraint(
        samples=demand, rule=lambda m, d: [m.x[j] >= d[j] for j in m.x], risk=risk, **keywords
    )
    return m


@pytest.mark.parametrize("solver", ["ccp_quantile", "ccp_penaltydc"])
def test_a_value_at_risk_on_many_samples_needs_only_small_programs(solver, monkeypatch):
    real, programs = Engine._dispatch, []
    monkeypatch.setattr(Engine, "_dispatch", lambda *a: programs.append(a[1]) or real(*a))
    returns = normal_returns(100_000)
    m = value_at_risk(returns)
    assert ended(solve(m, solver)) == "locallyOptimal"
    assert values(m.x) == pytest.approx(best_weights(0.1), abs=0.015)
    assert m.floor.value == pytest.approx(np.sort(returns @ values(m.x))[10_000], abs=1e-6)
    assert max(len(program.variables) + len(program.constraints) for program in programs) < 5000


@pytest.mark.parametrize(
    ("count", "polish", "used"), [(1000, True, True), (1000, False, False), (200, True, False)]
)
def test_the_penalty_method_starts_from_it_where_many_may_fail(count, polish, used):
    results = solve(value_at_risk(normal_returns(count)), "ccp_penaltydc", polish=polish)
    assert ("quantile" in results.chance.times) == used


def test_unequal_probabilities_move_the_quantile():
    """Importance weights turn samples of twice the spread back into the normal returns."""
    returns = MEAN + 2 * (normal_returns(30_000) - MEAN)
    ratio = (
        stats.norm.pdf(returns, MEAN, SPREAD) / stats.norm.pdf(returns, MEAN, 2 * SPREAD)
    ).prod(1)
    m = value_at_risk(returns, probabilities=ratio / ratio.sum())
    solve(m, "ccp_quantile", polish=False)
    assert values(m.x) == pytest.approx(best_weights(0.1), abs=0.03)
    failing = returns @ values(m.x) < m.floor.value - 1e-6
    assert 0.099 < ratio[failing].sum() / ratio.sum() <= 0.1


def test_joint_rows_in_different_units_share_the_risk_by_their_costs():
    """With exponential demands, the odds of each shortage are proportional to cost times mean."""
    mean, cost = np.array([1.0, 30, 1000, 5]), np.array([1.0, 0.1, 0.002, 0.8])
    demand = np.random.default_rng(0).exponential(mean, (20_000, 4))
    m = stocks(demand, 0.1, cost)
    solve(m, "ccp_quantile", polish=False)
    odds = 1 / np.expm1(values(m.x) / mean)
    assert odds / odds.sum() == pytest.approx(cost * mean / (cost @ mean), abs=0.04)
    assert (demand > values(m.x) * (1 + 1e-6)).any(axis=1).sum() == 2000


def test_a_start_at_which_some_rows_hardly_vary_does_not_cycle():
    table = np.random.default_rng(0).normal(1, [0.4, 0.1, 0.3], (3000, 3))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 8), initialize={0: 0.001, 1: 8, 2: 0.01})
    m.cost = pyo.Objective(expr=m.x[0] + 2 * m.x[1] + m.x[2])
    m.room = pyo.Constraint(expr=m.x[0] + m.x[2] <= 6)
    m.cc = ChanceConstraint(
        samples=table, rule=lambda m, r: [r[j] * m.x[j] >= 1 for j in m.x], risk=0.1
    )
    assert ended(solve(m, "ccp_quantile", polish=False, max_iterations=50)) == "locallyOptimal"
    # The best shares of the risk cost 7.464 on the normal distribution itself.
    assert m.cost() == pytest.approx(7.464, rel=0.02)


def test_shared_sums_are_finished_from_the_last_iterate_when_time_runs_short(monkeypatch):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), range(3), bounds=(0, None))
    m.cost = pyo.Objective(expr=sum((1 + j) * m.x[i, j] for i, j in m.x))
    demand = np.random.default_rng(0).normal(10, 2, (500, 2))
    m.cc = ChanceConstraint(
        samples=demand, rule=lambda m, d: [sum(m.x[i, :]) >= d[i] for i in range(2)], risk=0.1
    )

    def out_of_time(*_):
        raise Stopped

    monkeypatch.setattr("pyomo_chance.methods.quantile.trust_region.minimax_step", out_of_time)
    assert ended(solve(m, "ccp_quantile", timelimit=1000, polish=False)) == "maxTimeLimit"
    assert (demand > values(m.x).reshape(2, 3).sum(axis=1) + 1e-6).any(axis=1).sum() == 50


def test_a_certain_row_inside_a_joint_constraint_binds_exactly():
    m = value_at_risk(normal_returns(5000))
    m.cc.deactivate()
    m.both = ChanceConstraint(
        samples=normal_returns(5000),
        rule=lambda m, r: [r @ list(m.x.values()) >= m.floor, m.x[2] <= 0.4],
        risk=0.1,
    )
    solve(m, "ccp_quantile", polish=False)
    assert m.x[2].value == pytest.approx(0.4, abs=1e-6)
    assert m.x[0].value == pytest.approx(0.155, abs=0.04)


def test_several_nonlinear_constraints_each_keep_their_own_risk():
    """The largest rectangle under two noisy arcs. The third constraint is far from binding."""
    noise, risks = np.random.default_rng(0).normal(size=(4000, 3)), [0.05, 0.2, 0.1]
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0.1, 10)), pyo.Var(bounds=(0.1, 10))
    m.area = pyo.Objective(expr=pyo.log(m.x) + pyo.log(m.y), sense=pyo.maximize)

    def arc(m, k, e):
        return [m.x**2 + 0.1 * m.y**2, 0.1 * m.x**2 + m.y**2, m.x * m.y / 9][k] * (5 + e[k]) <= 20

    m.cc = ChanceConstraint(range(3), samples=noise, rule=arc, risk=dict(enumerate(risks)))
    assert ended(solve(m, "ccp_quantile", polish=False)) == "locallyOptimal"
    room = [20 / (5 + np.sort(noise[:, k])[-1 - int(4000 * risks[k])]) for k in range(2)]
    squares = np.linalg.solve([[1, 0.1], [0.1, 1]], room)
    assert [m.x.value, m.y.value] == pytest.approx(np.sqrt(squares), rel=1e-5)


@pytest.mark.parametrize("solver", ["ccp_quantile", "ccp_penaltydc"])
def test_with_tied_demands_no_stock_can_be_lowered(solver):
    demand = np.random.default_rng(0).poisson([3, 6], (3000, 2))
    m = stocks(demand, 0.1, [1, 1.3])
    assert ended(solve(m, solver)) == "locallyOptimal"
    stock = values(m.x).round()
    assert values(m.x) == pytest.approx(stock)
    failures = [(demand > stock - less).any(axis=1).sum() for less in ([0, 0], [1, 0], [0, 1])]
    assert failures[0] <= 300 < min(failures[1:])


@pytest.mark.parametrize(("money", "rows"), [(1e-6, 1e5), (1e6, 1e-4)])
def test_units_do_not_matter(money, rows):
    table = np.random.default_rng(0).uniform(0.5, 1.5, (3000, 3))
    plain, scaled = blend(table, samples=True), blend(table, samples=True, money=money, rows=rows)
    for m in (plain, scaled):
        solve(m, "ccp_quantile", polish=False)
    assert scaled.cost() / money == pytest.approx(plain.cost(), rel=1e-3)


def test_an_unbounded_model_with_many_samples():
    m = value_at_risk(1 + normal_returns(2000))
    m.budget.deactivate()
    m.x.setub(None)
    assert ended(solve(m, "ccp_quantile")) == "unbounded"


def test_an_impossible_floor_loads_nothing():
    m = value_at_risk(normal_returns(1000))
    m.floor.setlb(0.05)
    assert solve(m, "ccp_quantile").chance.objective is None
    assert m.floor.value is None
