import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

from pyomo_chance import ChanceConstraint
from tests.models import blend, solve, yields

NUMBERS = np.arange(1, 11)
TABLE = np.c_[np.zeros(10), NUMBERS]
DAYS = pd.date_range("2020-01-01", periods=10)


def cover(samples, demand, risk=0.2, **keywords):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 100))
    m.cost = pyo.Objective(expr=m.x)
    m.cc = ChanceConstraint(
        samples=samples, rule=lambda m, xi: m.x >= demand(xi), risk=risk, **keywords
    )
    return m


@pytest.mark.parametrize(
    ("samples", "demand", "violated"),
    [
        (NUMBERS, lambda xi: xi, [8, 9]),
        (NUMBERS.astype(np.uint8), lambda xi: 20 - (20 - xi), [8, 9]),
        (np.asfortranarray(TABLE, dtype=np.float32), lambda xi: xi[-1], [8, 9]),
        (TABLE[::-1], lambda xi: sum(xi), [0, 1]),
        (TABLE, lambda xi: xi @ np.array([5, 1]), [8, 9]),
        (np.stack([TABLE, 0 * TABLE], axis=1), lambda xi: xi[0, 1] + xi[1][0], [8, 9]),
        ([["text", n] for n in range(1, 11)], lambda xi: xi[1], [8, 9]),
        (pd.Series(NUMBERS, list("abcdefghij")), lambda xi: xi, ["i", "j"]),
        (
            pd.DataFrame({"note": "text", "wind": NUMBERS, "gap": np.nan}, DAYS),
            lambda xi: xi["wind"],
            list(DAYS[8:]),
        ),
        (
            pd.DataFrame({"note": "text", "wind": pd.array(NUMBERS, "Int64")}),
            lambda xi: xi[1] / 2 + xi.wind / 2,
            [8, 9],
        ),
        (pd.DataFrame({1: NUMBERS, 0: 0}), lambda xi: xi[1], [8, 9]),
        (NUMBERS**2, lambda xi: pyo.Expr_if(xi >= 0, pyo.sqrt(xi), 0), [8, 9]),
    ],
)
def test_every_kind_of_table(samples, demand, violated):
    m = cover(samples, demand)
    assert solve(m).chance.objective == 8
    assert m.cc.violated() == violated


def test_the_rule_runs_once_and_no_block_is_built_until_asked_for():
    calls = []
    m = cover(pd.Series(NUMBERS, DAYS), lambda xi: calls.append(xi) or 2 * xi)
    solve(m)
    assert len(m.cc.scenario) == 0
    assert pyo.value(m.cc.scenario[DAYS[3]].rows[0].lower) == 8
    assert (len(calls), solve(m).chance.objective) == (1, 16)
    with pytest.raises(KeyError):
        m.cc.scenario["never"]
    assert len(m.cc.scenario) == 1
    m.cc.scenario[DAYS[3]].deactivate()
    with pytest.raises(ValueError, match="only a view"):
        solve(m)


@pytest.mark.parametrize("wrap", [np.asarray, pd.Series, list])
def test_later_changes_to_the_data_do_not_reach_the_model(wrap):
    data = wrap(NUMBERS * 1.0)
    m = cover(data, lambda xi: xi)
    data[:] = [50.0] * 10
    assert solve(m).chance.objective == 8


def test_probabilities_follow_a_series_labels():
    weights = pd.Series([0.3, *[0.7 / 9] * 9], DAYS[::-1])
    assert (
        solve(
            cover(pd.Series(NUMBERS, DAYS), lambda xi: xi, probabilities=weights)
        ).chance.objective
        == 10
    )


@pytest.mark.parametrize("labels", [{1, 8, 16}, pyo.Set(initialize=[1, 8, 16], ordered=False)])
def test_a_list_of_probabilities_meets_a_set_of_integers_in_ascending_order(labels):
    m = pyo.ConcreteModel()
    m.labels, m.x = labels, pyo.Var(initialize=1)
    m.cc = ChanceConstraint(
        scenarios=labels, probabilities=[0.6, 0.3, 0.1], rule=lambda m, s: m.x >= s, risk=0
    )
    assert m.cc.reliability() == pytest.approx(0.6)


@pytest.mark.parametrize("curved", [False, True])
def test_the_same_answer_as_scenarios(curved):
    first, second = (
        solve(blend(samples=form, curved=curved)).chance.objective for form in (True, False)
    )
    assert first == pytest.approx(second, rel=1e-7)


def test_nonlinear_rules_agree_with_scenarios_row_by_row():
    table = yields(40, 3)

    def rule(m, xi):
        return [
            pyo.exp(xi[0] * m.x) + xi[1] * m.x**2 * m.y + (m.y - xi[2]) ** 2 <= 3.5,
            m.y / (xi[0] + m.x) + m.x ** xi[1] >= 1.2,
        ]

    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=0.8), pyo.Var(initialize=0.9)
    m.traced = ChanceConstraint(samples=table, rule=rule, risk=0.1)
    m.built = ChanceConstraint(scenarios=range(40), rule=lambda m, s: rule(m, table[s]), risk=0.1)
    expected = [s for s in range(40) if not all(map(pyo.value, rule(m, table[s])))]
    assert 0 < len(expected) < 40
    assert m.traced.violated() == m.built.violated() == expected


@pytest.mark.parametrize(
    ("samples", "demand", "message"),
    [
        (
            pd.DataFrame({"wind": [1, np.nan]}, ["a", "b"]),
            lambda xi: xi["wind"],
            r"cc: sample b holds nan in the column xi\['wind'\]",
        ),
        (pd.DataFrame({"wind": [1, "calm"]}), lambda xi: xi["wind"], "sample 1 holds 'calm'"),
        (
            pd.DataFrame({"wind": pd.array([1, None], "Int64")}),
            lambda xi: xi["wind"],
            "sample 1 holds",
        ),
        (pd.DataFrame({"day": DAYS}), lambda xi: xi["day"], "sample 0 holds"),
        ([[1, 2], [3, None]], lambda xi: xi[1], r"sample 1 holds None in the column xi\[1\]"),
        (np.ma.array([1, 2], mask=[0, 1]), lambda xi: xi, "sample 1 holds nan"),
        ([1j, 2], lambda xi: xi, "sample 0 holds 1j"),
        ([[1, 2], [3]], lambda xi: xi[0], "differ in length"),
        (np.empty((0, 2)), lambda xi: xi[0], "no scenarios"),
        (NUMBERS, lambda xi: xi if xi > 0 else 0, "cannot branch.*scenarios="),
        (NUMBERS, lambda xi: max(xi, 0), "cannot branch.*scenarios="),
        (NUMBERS, math.exp, "cannot branch.*scenarios="),
    ],
)
def test_bad_samples_are_named(samples, demand, message):
    with pytest.raises(ValueError, match=message):
        cover(samples, demand)


def test_a_value_outside_a_function_s_domain_names_its_sample():
    with pytest.raises(ValueError, match=r"cc: .* nan in sample 1"):
        solve(cover([4, -1], pyo.sqrt))


@pytest.mark.parametrize("request_", ["ccp_bigm", "chance.bigm", "chance.cvar", "chance.robust"])
def test_a_huge_expansion_is_refused_with_the_limit_and_the_alternative(request_):
    m = blend(yields(300_000), samples=True)
    with pytest.raises(ValueError, match=r"cc: .* limit is 250,000 rows.* Use ccp_penaltydc"):
        (
            solve(m, request_)
            if request_ == "ccp_bigm"
            else pyo.TransformationFactory(request_).apply_to(m)
        )
    assert m.cc.active


def test_many_samples_reach_the_known_quantile():
    normal = np.random.default_rng(0).normal(1, 0.2, (50_000, 4))
    results = solve(blend(normal, risk=0.05, samples=True))
    # Equal shares of four yield a normal with the deviation 0.1, and are nearly the best.
    assert results.chance.objective == pytest.approx(1.03 * 10 / (1 - 1.645 * 0.1), rel=0.005)
    assert results.chance.reliability["cc"] == pytest.approx(0.95, abs=1e-4)
