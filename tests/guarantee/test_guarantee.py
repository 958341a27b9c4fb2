"""Solves with a held-out test, judged on the distribution that their samples came from."""

import _thread
import io
from contextlib import redirect_stdout

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats

import pyomo_chance as pc
from pyomo_chance.guarantee import certify, smoothing, sources, splitting
from pyomo_chance.guarantee.path import Path
from pyomo_chance.reader.reader import read
from tests.models import NAMES, ended, printed, solve, values

TWO_MODES = stats.Mixture(
    [stats.Normal(mu=10, sigma=1), stats.Normal(mu=30, sigma=4)], weights=[0.85, 0.15]
)


def cover(risk=0.1, within=pyo.Reals, **keywords):
    """The second row changes nothing, but a single one would get an order statistic."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(within=within)
    m.cost = pyo.Objective(expr=m.x)
    m.cc = pc.ChanceConstraint(rule=lambda m, d: [m.x >= d, m.x >= d - 1], risk=risk, **keywords)
    return m


def mix(risk=0.1, within=pyo.Reals, **keywords):
    """The cheapest three amounts whose random yields add up to 10."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 20), within=within)
    m.cost = pyo.Objective(expr=sum((1 + i / 50) * x for i, x in m.x.items()))
    keywords.setdefault("rule", lambda m, a: sum(a[i] * m.x[i] for i in m.x) >= 10)
    m.cc = pc.ChanceConstraint(risk=risk, **keywords)
    return m


def yields(count, seed=0):
    return np.random.default_rng(seed).normal(1, 0.2, (count, 3))


def true_reliability(m):
    x = values(m.x)
    return stats.norm.sf(10, x.sum(), 0.2 * np.linalg.norm(x))


def held_rows(m, seed=0):
    target = sources.Target(m.cc, 0, m.cc.risk)
    return splitting.split([target], [], read(m).problem, seed).held(target)


@pytest.fixture
def same_split(monkeypatch):
    """Holds out the same positions of any table, so that a test can change those rows alone."""

    def positions(target, problem):
        return np.arange(len(target.chance.declaration.labels))

    monkeypatch.setattr(splitting, "_row_keys", positions)


def sampler(law):
    """A function in place of a distribution, which could have a closed form."""
    return lambda rng, count: law.rvs((count, 3), random_state=rng)


@pytest.fixture(autouse=True)
def few_draws(monkeypatch):
    for name, count in (("BOOTSTRAPPED", 40), ("DRAWN", 100), ("TESTED", 2000)):
        monkeypatch.setattr(sources, f"_{name}_FAILURES", count)


@pytest.mark.parametrize(
    "law", [stats.lognorm(1.2), stats.geom(0.1), TWO_MODES], ids=["skewed", "discrete", "two modes"]
)
def test_coverage(law):
    """At a confidence of 0.9, more than 4 misses in 15 have a chance of 1%."""
    reliabilities = []
    for seed in range(15):
        rng = np.random.default_rng(seed)
        table = law.sample(200, rng=rng) if law is TWO_MODES else law.rvs(200, random_state=rng)
        m = cover(samples=table, confidence=0.9)
        solve(m)
        reliabilities.append(law.cdf(m.x.value))
    assert (np.array(reliabilities) < 0.9).sum() <= 4
    assert 0.92 < np.mean(reliabilities) < 0.96


def test_the_answer_is_the_order_statistic_that_the_binomial_law_names():
    table = np.random.default_rng(0).lognormal(size=400)
    m = cover(samples=table, confidence=0.95)
    results, held = solve(m), np.sort(table[held_rows(m)])
    allowed = max(k for k in range(40) if stats.binom.cdf(k, len(held), 0.1) <= 0.05)
    assert held[-1 - allowed] <= m.x.value <= 1.005 * held[-1 - allowed]
    certificate = results.chance.certificates["cc"]
    assert certificate == certify.Certificate(0.9, 0.95, len(held), (held > m.x.value).sum())
    assert (ended(results), results.chance.bound, results.chance.gap) == ("feasible", None, None)
    assert results.chance.reliability["cc"] == m.cc.reliability() == (table <= m.x.value).mean()
    assert all(iteration.best is None for iteration in results.chance.history)


@pytest.mark.parametrize(("by_label", "convex"), [(False, True), (True, False)])
@pytest.mark.usefixtures("same_split")
def test_the_path_depends_on_no_held_out_row_and_no_earlier_answer(by_label, convex, monkeypatch):
    paths, through = [], Path.through
    monkeypatch.setattr(Path, "through", lambda *a: paths.append(a[0]) or through(*a))

    def build(table):
        def rule(m, a):
            a = table[a] if by_label else a
            return sum(a[i] * m.x[i] for i in m.x) + (0 if convex else m.x[0] * m.x[1] / 50) >= 10

        data = {"scenarios": range(len(table))} if by_label else {"samples": table}
        return mix(rule=rule, confidence=0.9, **data)

    table = yields(80)
    m = build(table)
    solve(m)
    first = values(m.x)
    solve(m)
    assert (values(m.x) == first).all()
    other = np.where(held_rows(m)[:, None], table - 0.05, table)
    solve(m := build(other))
    assert values(m.x).sum() > first.sum()
    for path in paths[1:]:
        assert [x.tolist() for x in path] == [x.tolist() for x in paths[0]]


def test_rows_that_tables_share_are_held_out_together():
    days = pd.Series(np.arange(300.0), pd.date_range("2020", periods=300))
    tables = [days, days[::-1], days[50:], days.to_numpy()]
    models = [cover(samples=table, confidence=0.9) for table in tables]
    targets = [sources.Target(m.cc, number, 0.1) for number, m in enumerate(models)]
    lots = splitting.split(targets, [], read(models[0]).problem, seed=3)
    whole, backwards, later, unlabelled = map(lots.held, targets)
    assert whole.tolist() == backwards[::-1].tolist() == unlabelled.tolist()
    assert whole[50:].tolist() == later.tolist()
    assert 0.4 < whole.mean() < 0.65


def test_several_constraints_each_with_its_risk():
    table, risks = np.random.default_rng(0).exponential(size=(600, 2)), {0: 0.05, 1: 0.2}
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1])
    m.cost = pyo.Objective(expr=m.x[0] + m.x[1])
    m.cc = pc.ChanceConstraint(
        [0, 1], samples=table, rule=lambda m, j, d: m.x[j] >= d[j], risk=risks, confidence=0.99
    )
    certificates = solve(m).chance.certificates
    for j, risk in risks.items():
        own = certificates[m.cc[j]]
        assert stats.binom.cdf(own.failures, own.held_out, risk) <= 0.01
        assert risk / 8 < np.exp(-m.x[j].value) <= risk


@pytest.mark.parametrize("solver", NAMES)
def test_every_solver_trains(solver):
    m = mix(samples=yields(100), confidence=0.95, risk=0.4 if solver == "ccp_bigm" else 0.2)
    assert ended(solve(m, solver, timelimit=20)) == "feasible"
    assert 1 - m.cc.risk <= true_reliability(m) < 0.99


def test_big_m_trains_until_its_work_is_spent(monkeypatch):
    """Without a time limit, only the work keeps it from a long proof."""
    monkeypatch.setattr("pyomo_chance.solvers.training_methods._TREE_WORK", 0)
    m = mix(samples=yields(1000), confidence=0.95, risk=0.3)
    assert ended(solve(m, "ccp_bigm")) == "feasible"
    assert 0.7 <= true_reliability(m) < 0.8


def test_integers():
    m = mix(within=pyo.Integers, samples=yields(300), confidence=0.95)
    solve(m)
    assert (values(m.x) % 1 == 0).all()
    assert true_reliability(m) >= 0.9
    assert values(m.x).sum() <= 13


def test_no_line_leaves_a_curved_equality():
    m = mix(samples=yields(300), confidence=0.95)
    m.curve = pyo.Constraint(expr=m.x[0] ** 2 == 4 * m.x[1])
    solve(m)
    assert m.x[0].value ** 2 == pytest.approx(4 * m.x[1].value)
    assert 0.9 <= true_reliability(m) < 0.98


def test_a_plain_constraint_keeps_its_own_meaning():
    m = mix(samples=yields(200), confidence=0.9)
    m.cost.set_value(m.cost.expr + m.x[2])
    m.plain = pc.ChanceConstraint(samples=range(1, 11), rule=lambda m, d: m.x[2] >= d, risk=0.2)
    assert list(solve(m).chance.certificates) == ["cc"]
    assert m.x[2].value == pytest.approx(8)


def test_recourse_in_blocks():
    demand = np.random.default_rng(0).gamma(4, 5, 200)

    def fill(b, s):
        b.own, b.bought = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, 5))
        b.capacity = pyo.Constraint(expr=b.own <= b.model().x)
        b.met = pyo.Constraint(expr=b.own + b.bought == demand[s])

    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.cost = pyo.Objective(expr=m.x)
    m.cc = pc.ChanceConstraint(scenarios=range(200), block_rule=fill, risk=0.1, confidence=0.9)
    certificate, held = solve(m).chance.certificates["cc"], np.sort(demand[held_rows(m)])
    assert m.x.value + 5 == pytest.approx(held[-1 - certificate.failures], rel=0.01)
    assert m.cc.reliability() == (demand <= m.x.value + 5).mean()
    m.cost.set_value(m.x + sum(block.bought for block in m.cc.scenario.values()))
    with pytest.raises(ValueError, match="bought belongs to one scenario"), pytest.warns():
        solve(m)


@pytest.mark.parametrize("source", ["table", "distribution"])
def test_the_model_s_own_constraints_with_recourse(source, monkeypatch):
    monkeypatch.setattr(sources, "_TESTED_FAILURES", 400)
    law = stats.gamma(4, scale=[5, 2])
    m = pyo.ConcreteModel()
    m.demand = pyo.Param([0, 1], initialize=10, mutable=True)
    m.x, m.flow = pyo.Var(), pyo.Var([0, 1], bounds=(0, None))
    m.cost = pyo.Objective(expr=m.x)
    m.capacity = pyo.Constraint(expr=m.flow[0] / 5 + m.flow[1] / 2 <= m.x)
    m.met = pyo.Constraint([0, 1], rule=lambda m, j: m.flow[j] == m.demand[j])
    given = {"samples": law.rvs((400, 2), random_state=0)} if source == "table" else {source: law}
    m.cc = pc.ChanceConstraint(
        uncertain=m.demand, recourse=m.flow, risk=0.2, confidence=0.99, **given
    )
    results, true = solve(m), stats.gamma(8).cdf(m.x.value)
    assert 0.8 <= true < (0.92 if source == "table" else 0.85)
    assert m.cc.reliability() == pytest.approx(true, abs=0.05)
    assert results.chance.reliability["cc"] == pytest.approx(true, abs=0.05)


def test_a_long_sum_of_kinks_is_judged_by_its_definition(monkeypatch):
    table = np.random.default_rng(0).normal(size=(60, 6))
    monkeypatch.setattr(sources, "_BOOTSTRAPPED_FAILURES", 1)
    m = pyo.ConcreteModel()
    m.x, m.most = pyo.Var(range(6)), pyo.Var()
    m.cost = pyo.Objective(expr=m.most)
    m.cc = pc.ChanceConstraint(
        samples=table,
        rule=lambda m, d: sum(abs(m.x[i] - d[i]) for i in m.x) <= m.most,
        risk=0.2,
        confidence=0.9,
    )
    certificate = solve(m).chance.certificates["cc"]
    distances = abs(table[held_rows(m)] - values(m.x)).sum(axis=1)
    assert certificate.failures == (distances > m.most.value).sum() > 0


@pytest.mark.usefixtures("same_split")
def test_a_rare_event_that_the_training_solve_drops_is_covered():
    table = np.ones(400)
    held = held_rows(cover(0.05, samples=table, confidence=0.99))
    table[np.flatnonzero(held)[:9]] = table[np.flatnonzero(~held)[:1]] = 7
    solve(m := cover(0.05, samples=table, confidence=0.99))
    assert m.x.value == pytest.approx(7)


def test_a_discrete_distribution_whose_scenarios_tie(monkeypatch):
    """Enough must arrive if any one source fails, so no source can be the only one."""
    monkeypatch.setattr("pyomo_chance.guarantee.tightening._TIGHTEST", 20)
    m = mix(0.05, distribution=sampler(stats.bernoulli(0.9)))
    assert ended(solve(m)) == "feasible"
    assert values(m.x).sum() - values(m.x).max() >= 10 - 1e-6


def test_labels_and_values_near_the_edge_of_a_domain():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"note": "text", "share": rng.uniform(0.5, 1, 200)})
    m = mix(
        samples=table,
        confidence=0.95,
        rule=lambda m, d: [m.x[0] >= -pyo.log(1 - d.share), m.x[1] >= d.share - 1],
    )
    assert ended(solve(m)) == "feasible"
    assert 0.9 <= 1 - 2 * np.exp(-m.x[0].value) < 0.99


def test_too_few_samples_are_refused_with_the_number_that_it_takes():
    with pytest.raises(ValueError, match=r"cc: 56 samples cannot .* at least 57: 45 to hold out"):
        solve(cover(0.05, samples=range(56), confidence=0.9))
    assert ended(solve(cover(0.05, samples=range(57), confidence=0.9))) == "feasible"
    with pytest.raises(ValueError, match="cc: no number of samples can certify a risk of 0"):
        solve(cover(0, samples=range(999), confidence=0.9))


@pytest.mark.usefixtures("same_split")
def test_nothing_is_loaded_if_nothing_passes():
    m = cover(samples=range(200), confidence=0.9)
    held = held_rows(m)
    m = cover(samples=np.where(held, 1e6, np.arange(200)), confidence=0.9)
    before, results = printed(m), solve(m)
    assert (ended(results), results.chance.certificates, printed(m)) == ("noSolution", {}, before)
    assert f"it fails {held.sum()} of {held.sum()} held-out" in results.solver.message


def test_a_training_solve_proves_nothing():
    m = cover(samples=range(200), confidence=0.9)
    m.x.setub(100)
    results = solve(m, "ccp")
    assert (ended(results), results.problem.lower_bound) == ("noSolution", -np.inf)


def test_draws_from_a_function_in_batches(monkeypatch):
    counts = []

    def draw(rng, count):
        counts.append(count)
        return rng.normal(1, 0.2, (count, 3))

    monkeypatch.setattr(sources, "_NUMBERS_AT_ONCE", 35_000)
    m, answers = mix(distribution=draw), []
    for seed in (0, 0, 1):
        del counts[:]
        certificate = solve(m, seed=seed).chance.certificates["cc"]
        answers.append(values(m.x).tolist())
        assert 0.9 <= true_reliability(m) < 0.91
    assert answers[0] == answers[1] != answers[2]
    assert (certificate.confidence, certificate.held_out, max(counts)) == (0.99, 20_000, 5000)
    assert m.cc.reliability() == pytest.approx(true_reliability(m), abs=0.01)


def test_many_draws_share_the_risk_among_rows_as_the_closed_form_does(monkeypatch):
    """With exponential demands, each good has odds of failure in proportion to its cost."""
    monkeypatch.setattr(sources, "_DRAWN_FAILURES", 1500)
    cost = np.array([1.0, 4.0, 16.0])
    m = mix(distribution=sampler(stats.expon()), rule=lambda m, d: [m.x[i] >= d[i] for i in m.x])
    m.cost.set_value(cost @ np.array(list(m.x.values())))
    solve(m)
    odds_per_cost = 1 / np.expm1(values(m.x)) / cost
    assert odds_per_cost == pytest.approx(odds_per_cost.mean(), rel=0.2)
    assert 0.9 <= stats.expon.cdf(values(m.x)).prod() < 0.91


def test_draws_that_are_not_fresh_or_not_enough_are_refused():
    with pytest.raises(ValueError, match=r"cc: two calls of draw.* gave the same numbers"):
        solve(mix(distribution=lambda rng, count: yields(count)))
    with pytest.raises(ValueError, match="cc: a risk of 1e-07 is too small to sample"):
        solve(mix(1e-7, distribution=stats.expon([1, 1, 1])))


def test_the_usual_keywords_of_a_solve():
    m = mix(distribution=stats.uniform([0.5] * 3))
    with redirect_stdout(io.StringIO()) as log:
        results = solve(m, load_solutions=False, tee=True, timelimit=100)
    assert m.x[0].value is None
    assert "Testing cc on 20,000 held-out scenarios." in log.getvalue()
    m.solutions.load_from(results)
    assert pyo.value(m.cost) == pytest.approx(results.chance.objective)
    assert ended(solve(m, timelimit=0)) == "maxTimeLimit"


def test_ctrl_c_during_a_test_loads_nothing():
    def draw(rng, count):
        if count > 10_000:
            _thread.interrupt_main()
        return rng.uniform(0.5, 1.5, (count, 3))

    m = mix(distribution=draw)
    assert (ended(solve(m)), m.x[0].value) == ("userInterrupt", None)


def test_the_frontier_certifies_each_row():
    m = cover(samples=np.random.default_rng(0).random(300), confidence=0.99)
    table = pc.frontier(m, m.cc, [0, 0.1, 0.3])
    assert (table["status"], m.x.value) == (["error", "feasible", "feasible"], None)
    assert 0.7 <= table[2].objective < 0.9 <= table[1].objective
    with pytest.raises(ValueError, match="a plain solve certifies it"):
        pc.calibrate(m, m.cc, np.zeros(100))


def test_calibrate_reaches_beyond_a_risk_of_zero():
    m, new = cover(samples=np.linspace(0, 0.8, 20)), np.linspace(0, 1, 200)
    found = pc.calibrate(m, m.cc, new, reliability=0.9, confidence=0.9)
    allowed = int(stats.binom.ppf(0.1, 200, 0.1)) - 1
    assert new[-1 - allowed] <= m.x.value == found.objective <= new[-1 - allowed] + 0.002
    assert (found.risk, found.reliability) == (0, (200 - allowed) / 200)
    assert found.lower_bound >= 0.9


def test_two_sided_rows_get_a_safe_end_from_the_plan_with_the_most_room():
    """Only a mix of more sources keeps within the band more often, and no tightening finds it."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(6), bounds=(0, None))
    m.cost = pyo.Objective(expr=sum((1 + i) * m.x[i] for i in m.x))
    passed = []
    for seed in range(4):
        m.del_component("cc")
        m.cc = pc.ChanceConstraint(
            samples=np.random.default_rng(seed).normal(1, 0.2, (600, 6)),
            rule=lambda m, r: (8, r @ m.x, 12),
            risk=0.1,
            confidence=0.95,
        )
        if ended(solve(m)) == "feasible":
            x = np.array([v.value for v in m.x.values()])
            passed.append(np.diff(stats.norm(x.sum(), 0.2 * np.linalg.norm(x)).cdf([8, 12]))[0])
    assert len(passed) == 4
    assert min(passed) >= 0.9


def each_its_own(count, **keywords):
    """`count` sources, of which each must yield 1 by itself."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(count), bounds=(0, 20))
    m.cost = pyo.Objective(expr=sum(m.x.values()))

    def rule(m, j, a):
        return [a[j] * m.x[j] >= 1, a[j] * m.x[j] >= 0.5]

    m.cc = pc.ChanceConstraint(range(count), rule=rule, risk=0.1, **keywords)
    return m


def test_the_indices_of_a_component_share_their_draws():
    world, drawn = stats.lognorm(np.linspace(0.1, 0.4, 6)), []

    def draw(rng, count):
        drawn.append(count)
        return world.rvs((count, 6), random_state=rng)

    m = each_its_own(6, distribution=draw)
    del drawn[:]
    certificates = solve(m).chance.certificates
    assert [found.held_out for found in certificates.values()] == [20_000] * 6
    assert sum(drawn) < 2 * 20_000
    assert (abs(world.sf(1 / values(m.x)) - 0.925) <= 0.025).all()


def test_the_indices_of_a_component_share_their_bootstrap(monkeypatch):
    real, calls = smoothing.bootstrap, []
    monkeypatch.setattr(smoothing, "bootstrap", lambda *given: calls.append(given) or real(*given))
    world = stats.lognorm(np.full(6, 0.2))
    m = each_its_own(6, samples=world.rvs((400, 6), random_state=0), confidence=0.99)
    assert (ended(solve(m)), len(calls)) == ("feasible", 1)
    assert (world.sf(1 / values(m.x)) >= 0.9).all()


def test_indices_with_their_own_scenarios_are_each_tested_on_their_own_count():
    demand = np.random.default_rng(0).exponential(size=900)
    m = pyo.ConcreteModel()
    m.x, m.days = pyo.Var([0, 1]), pyo.Set([0, 1], initialize={0: range(200), 1: range(200, 900)})
    m.cost = pyo.Objective(expr=m.x[0] + m.x[1])
    m.cc = pc.ChanceConstraint(
        [0, 1], scenarios=m.days, rule=lambda m, j, s: m.x[j] >= demand[s], risk=0.1, confidence=0.9
    )
    few, many = (found.held_out for found in solve(m).chance.certificates.values())
    assert few < 200 < many
