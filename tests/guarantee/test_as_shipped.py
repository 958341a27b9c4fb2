"""The held-out test with no default patched, judged on the true distribution."""

import warnings

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import signal, stats

import pyomo_chance as pc
from pyomo_chance.engines.clock import Clock
from pyomo_chance.guarantee import binomial, smoothing, sources, splitting
from pyomo_chance.guarantee.judge import Judge
from pyomo_chance.reader.reader import read
from tests.models import ended, solve, values


def depot(width, risk=0.1, sense=pyo.minimize, **keywords):
    """Stock all goods at once; or, to maximise, bid for all hours at once."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(width), bounds=(0, None))
    m.cost = pyo.Objective(expr=sum(m.x.values()), sense=sense)
    keywords.setdefault("rule", lambda m, d: [int(sense) * (m.x[j] - d[j]) >= 0 for j in m.x])
    m.cc = pc.ChanceConstraint(risk=risk, **keywords)
    return m


def test_heavy_tails_always_get_a_plan_and_mostly_a_true_one():
    """At a confidence of 0.9, more than 2 misses in 5 have a chance under 1%."""
    world, held = stats.pareto(1.5), []
    for seed in range(5):
        m = depot(3, 0.2, samples=world.rvs((60, 3), random_state=seed), confidence=0.9)
        assert ended(solve(m, "ccp")) == "feasible"
        held.append(world.cdf(values(m.x)).prod())
    assert (np.array(held) < 0.8).sum() <= 2
    assert np.median(held) < 0.95


def test_demands_that_jump_together_are_covered():
    rng = np.random.default_rng(0)
    table = rng.normal(100, 2, (200, 3)) + 400 * (rng.random((200, 1)) < 0.04)
    m = depot(3, 0.05, samples=table, confidence=0.95)
    assert ended(solve(m)) == "feasible"
    ordinary, jumped = (stats.norm(mean, 2).cdf(values(m.x)).prod() for mean in (100, 500))
    assert 0.96 * ordinary + 0.04 * jumped >= 0.95
    assert values(m.x).max() < 600


def test_a_calm_hour_in_a_joint_constraint_does_not_hold_back_another():
    rng = np.random.default_rng(0)
    wind = rng.uniform(1, 2, (400, 2)) * (rng.random((400, 2)) > [0.3, 0])
    solve(m := depot(2, 0.1, pyo.maximize, samples=wind, confidence=0.99))
    assert m.x[0].value == pytest.approx(0, abs=1e-6)
    assert 1.01 < m.x[1].value <= 1.1


def test_a_two_sided_row_whose_least_risk_is_just_under_the_target():
    m = depot(
        1,
        0.33,
        distribution=lambda rng, count: rng.standard_normal(count),
        rule=lambda m, e: pyo.inequality(4, m.x[0] + e, 6),
    )
    assert ended(solve(m, "ccp")) == "feasible"
    assert 0.67 <= np.diff(stats.norm(m.x[0].value).cdf([4, 6]))[0] < 0.678


def test_noise_as_small_as_a_tolerance_is_not_forgiven():
    table = 1 + np.random.default_rng(0).normal(0, 1e-6, (400, 2))
    certificate = solve(m := depot(2, samples=table, confidence=0.99)).chance.certificates["cc"]
    assert certificate.failures > 0
    assert stats.norm(1, 1e-6).cdf(values(m.x)).prod() >= 0.9


def test_nonconvex_rows_from_a_sampler():
    """The point must stay a random distance from the origin."""
    m = depot(
        2,
        0.2,
        distribution=lambda rng, count: rng.uniform(1, 2, count),
        rule=lambda m, r: m.x[0] ** 2 + 4 * m.x[1] ** 2 >= r**2,
    )
    m.x.set_values({0: 0.1, 1: 2})
    solve(m, "ccp")
    assert 1.8 <= np.hypot(*values(m.x) * [1, 2]) < 1.81


@pytest.mark.parametrize(("correlation", "rule"), [(0.95, "held-out test"), (-0.9, "Boole")])
def test_the_cheaper_of_boole_s_plan_and_a_tested_one_is_returned(correlation, rule):
    world = stats.multivariate_normal([10, 10], [[1, correlation], [correlation, 1]])
    results = solve(m := depot(2, 0.3, distribution=world))
    assert results.chance.certificates["cc"].rule.startswith(rule)
    assert results.chance.objective <= 2 * stats.norm(10).isf(0.15) + 1e-4
    assert world.cdf(values(m.x)) >= 0.7 - 1e-4


def test_boole_s_plan_stands_where_the_solver_refuses_the_draws():
    world = stats.multivariate_normal([10, 10], [[1, 0.9], [0.9, 1]])
    m = depot(2, 0.3, distribution=world, rule=lambda m, d: [d[j] * m.x[j] <= 10 for j in m.x])
    m.cost.sense = pyo.maximize
    assert ended(solve(m, "ccp_bigm")) == "feasible"
    assert world.cdf(10 / values(m.x)) >= 0.7 - 1e-4


@pytest.mark.parametrize("within", [pyo.NonNegativeReals, pyo.NonNegativeIntegers])
def test_individual_constraints_stop_at_margins_of_their_own(within):
    """Each uses up the failures that half of the chance of error allows."""
    table = np.random.default_rng(0).uniform(1, 2, (200, 2, 2))
    m = pyo.ConcreteModel()
    m.x, m.total = pyo.Var([0, 1], within=within), pyo.Var()
    m.cost = pyo.Objective(expr=m.total if within is pyo.NonNegativeReals else sum(m.x.values()))
    if within is pyo.NonNegativeReals:
        m.link = pyo.Constraint(expr=m.total == sum(m.x.values()))
    m.cc = pc.ChanceConstraint(
        [0, 1],
        samples=table,
        rule=lambda m, j, d: d[j, 0] * m.x[j] >= 100 * d[j, 1],
        risk={0: 0.04, 1: 0.3},
        confidence=0.9,
    )
    certificates = solve(m).chance.certificates
    for j, found in enumerate(certificates.values()):
        allowed = stats.binom.ppf(0.05, found.held_out, m.cc[j].risk) - 1
        least = allowed if within is pyo.NonNegativeReals else allowed // 2
        assert least <= found.failures <= allowed


def test_groups_that_a_ramp_links_hold_together_on_repeated_tables():
    """At a confidence of 0.9, more than 3 misses in 8 have a chance of 0.5%."""
    m, risks = pyo.ConcreteModel(), []
    m.x = pyo.Var(range(3), bounds=(0, None))
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    m.ramp = pyo.Constraint(range(2), rule=lambda m, t: (-0.3, m.x[t + 1] - m.x[t], 0.3))
    m.cc = pc.ChanceConstraint(
        range(3),
        samples=np.ones((100, 3, 2)),
        rule=lambda m, t, d: d[t, 0] * m.x[t] >= d[t, 1],
        risk=0.4,
        confidence=0.9,
    )
    for seed in range(8):
        m.cc.samples = np.random.default_rng(seed).lognormal(size=(100, 3, 2))
        solve(m)
        assert abs(np.diff(values(m.x))).max() <= 0.3 + 1e-6
        risks.append(stats.norm.sf(np.log(values(m.x)) / np.sqrt(2)).max())
    assert (np.array(risks) > 0.4).sum() <= 3
    assert np.mean(risks) > 0.2


def test_a_scenario_that_uses_another_group_s_variable_counts_as_failed():
    table = np.array([[1.0, 0.0], [1.0, 1.0], [2.0, 0.0]])
    reading = read(depot(2, samples=table, rule=lambda m, a: a[0] * m.x[0] + a[1] * m.x[1] >= 1))
    variables, unknown = reading.variables, np.array([False, True])
    judge = Judge.of(reading.problem, variables, variables, Clock(), unknown)
    assert judge.failed(np.ones(2)).tolist() == [False, True, False]
    assert judge.among(np.array([False, True, True])).failed(np.ones(2)).tolist() == [True, False]


def test_the_order_of_the_rows_changes_nothing():
    table, plans = pd.DataFrame(np.random.default_rng(0).gamma(4, size=(80, 2))), []
    for rows in (table, table.sort_values(0), table.sort_values(1).to_numpy()):
        solve(m := depot(2, 0.2, samples=rows, confidence=0.9))
        plans.append(values(m.x).tolist())
    assert plans[0] == plans[1] == plans[2]


def test_the_held_out_rows_of_sorted_tables_are_a_random_sample():
    """The best plan that passes is an order statistic of them, whose coverage is known exactly."""
    m, wrong = depot(1, samples=np.zeros((100, 1)), confidence=0.9), []
    problem, target = read(m).problem, sources.Target(m.cc, 0, 0.1)
    for seed in range(400):
        m.cc.samples = table = np.sort(np.random.default_rng(seed).random((100, 1)), axis=0)
        held = table[splitting.split([target], [], problem, 0).held(target), 0]
        allowed = binomial.allowed_failures(len(held), 0.1, 0.9)
        wrong.append(held[-1 - allowed] < 0.9)
    assert np.mean(wrong) == pytest.approx(stats.binom.cdf(allowed, len(held), 0.1), abs=0.045)


@pytest.mark.parametrize("place", ["coefficient", "bound", "undefined term"])
def test_the_split_of_sorted_scenarios_depends_on_their_data_wherever_it_stands(place):
    def held(data):
        def fill(b, s):
            b.y = pyo.Var(bounds=(0, data[s] if place == "bound" else None))
            factor = data[s] if place == "coefficient" else 1
            extra = pyo.log(data[s] - m.x[0]) if place == "undefined term" else 0
            b.enough = pyo.Constraint(expr=factor * b.y + m.x[0] + extra >= 3)

        m = pyo.ConcreteModel()
        m.x = pyo.Var([0])
        m.cc = pc.ChanceConstraint(scenarios=range(60), block_rule=fill, risk=0.1, confidence=0.9)
        target = sources.Target(m.cc, 0, 0.1)
        return splitting.split([target], [], read(m).problem, 0).held(target).tolist()

    first, second = np.sort(np.random.default_rng(0).random((2, 60)))
    assert held(first) != held(second)
    assert held(first) == held(first[::-1])[::-1]


def test_new_samples_do_not_start_from_an_answer_that_saw_them():
    table = np.random.default_rng(0).normal(1, 0.2, (100, 2))

    def build(rows):
        def rule(m, a):
            return a[0] * m.x[0] + a[1] * m.x[1] + m.x[0] * m.x[1] / 50 >= 10

        return depot(2, 0.3, samples=rows, confidence=0.9, rule=rule)

    solve(rolling := build(table[:80]))
    rolling.cc.samples = table[20:]
    solve(rolling)
    solve(fresh := build(table[20:]))
    assert values(rolling.x).tolist() == values(fresh.x).tolist()


def warnings_of(table, **keywords):
    data = keywords or {"samples": table, "rule": lambda m, d: m.x[0] >= d[0]}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solve(depot(1, confidence=0.9, **data))
    return [str(warning.message) for warning in caught]


def test_correlated_neighbours_get_a_warning_and_sorted_or_rare_values_do_not():
    shocks = np.random.default_rng(0).standard_normal(300)
    series, days = signal.lfilter([1], [1, -0.7], shocks), np.arange(300)
    (text,) = warnings_of(np.column_stack([series, days]))
    assert "cc: confidence= needs independent samples" in text
    assert len(warnings_of(None, scenarios=range(300), rule=lambda m, s: m.x[0] >= series[s])) == 1
    for column in (shocks, np.sort(shocks), np.isin(days, [7, 8]) * 1.0):
        assert warnings_of(np.column_stack([column, series])) == []


def test_the_bootstrap_keeps_point_masses_bounds_and_whole_numbers():
    rng = np.random.default_rng(0)
    power = np.clip(rng.normal(20, 20, 200), 0, 45)
    rows = np.column_stack([power, rng.beta(5, 1, 200), rng.poisson(40, 200)])
    new = smoothing.bootstrap(rows, 4000, rng)
    for bound in (0, 45):
        assert (new[:, 0] == bound).mean() == (power == bound).mean()
    assert (new.min(axis=0) >= 0).all()
    assert (new.max(axis=0)[:2] <= [45, 1]).all()
    assert (new[:, 2] % 1 == 0).all()
    assert len(np.unique(new[:, 0])) > 2000
    assert new.std(axis=0) == pytest.approx(rows.std(axis=0), rel=0.05)
