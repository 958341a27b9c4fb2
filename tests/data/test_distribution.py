import copyreg
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats

from pyomo_chance import ChanceConstraint, Moments
from pyomo_chance.data.distribution import Distribution
from pyomo_chance.data.samples import Samples
from pyomo_chance.reader.known_laws import known_rows
from tests.models import solve


@pytest.mark.parametrize(
    ("given", "mean"),
    [
        (stats.poisson(3), 3),
        (stats.norm([[1, 2, 3]], [[1], [0]]), [[1, 2, 3], [1, 2, 3]]),
        (stats.multivariate_normal([4]), 4),
        (stats.dirichlet([1, 3]), [0.25, 0.75]),
        (2 * stats.Normal(mu=[1.0, 2.0], sigma=0.5) + 1, [3, 5]),
        (stats.gaussian_kde([1.0, 2.0, 3.0]), 2),
        (lambda rng, count: rng.random((count, 2)), [0.5, 0.5]),
        ({"a": stats.expon(scale=[1, 2]), "b": stats.uniform(6, 2)}, [1, 2, 7]),
    ],
)
def test_draws_have_the_shape_and_the_mean_of_their_law(given, mean):
    distribution, rng = Distribution(given), np.random.default_rng(0)
    one, many = (Samples(distribution.draw(rng, count)) for count in (1, 5000))
    assert (len(one), one.shape, many.shape) == (1, np.shape(mean), np.shape(mean))
    assert many.numbers().mean(axis=0) == pytest.approx(np.ravel(mean), rel=0.06)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (stats.gamma, "Check its parameters"),
        (stats.norm(0, -1), "Check its parameters"),
        (stats.Normal, "Call it with its parameters"),
        (np.ones(5), "A table goes into samples="),
        ({}, "empty dict"),
        (lambda rng, count: rng.random(), "must return 3 rows"),
        (stats.norm.rvs, r"called as draw\(rng, count\)"),
        (stats.norm(pd.Series({"a": 1, "b": 2}), pd.Series({"b": 1, "a": 2})), "same order"),
    ],
)
def test_what_is_no_distribution_is_refused(given, message):
    with pytest.raises(ValueError, match=message):
        Distribution(given).draw(np.random.default_rng(0), 3)


def least(distribution, risk=0.1):
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.cost = pyo.Objective(expr=m.x)
    m.cc = ChanceConstraint(distribution=distribution, rule=covers, risk=risk)
    return m


def covers(m, demand):
    return m.x >= demand


def stocks(distribution, index=("north", "south")):
    m = pyo.ConcreteModel()
    m.demand, m.x = pyo.Param(index, initialize=0, mutable=True), pyo.Var(index)
    m.meet = pyo.Constraint(index, rule=lambda m, j: m.x[j] >= m.demand[j])
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    m.cc = ChanceConstraint(
        index, uncertain=m.demand, constraints=own_row, distribution=distribution, risk=0.5
    )
    return m


def own_row(m, j):
    return m.meet[j]


NORMAL = stats.Normal(mu=3.0, sigma=2.0)


@pytest.mark.parametrize(
    ("law", "quantile"),
    [
        (stats.poisson_binom([0.1, 0.6, 0.7, 0.8]), 3),
        (NORMAL, stats.norm.isf(0.1, 3, 2)),
        (2 * NORMAL + 1, stats.norm.isf(0.1, 7, 4)),
        (stats.Mixture([NORMAL, NORMAL + 100]), stats.norm.isf(0.2, 103, 2)),
    ],
)
def test_a_law_stays_itself_in_a_copy_without_any_change_to_scipy(law, quantile):
    m = least(law)
    for copy in (m, m.clone(), pickle.loads(pickle.dumps(m))):
        solve(copy, "ccp")
        assert copy.x.value == pytest.approx(quantile)
    assert stats.Normal not in copyreg.dispatch_table


def test_a_law_that_no_copy_repeats_is_used_as_it_is_and_not_pickled():
    law = stats.expon()
    law.dist._parse_args_rvs = lambda size=None: ((), np.array(7.0), np.array(1.0), size)
    distribution = Distribution(law)
    assert distribution.draw(np.random.default_rng(0), 50).min() > 7
    with pytest.raises(pickle.PicklingError, match="gives other draws"):
        pickle.dumps(distribution)


class Misdrawn(stats.rv_continuous):
    def _cdf(self, x):
        return stats.norm.cdf(x)

    def _rvs(self, size=None, random_state=None):
        return random_state.normal(0.5, 1, size)


@pytest.mark.parametrize(
    "law",
    [stats.poisson(4, loc=0.5), stats.poisson(1e4, -0.5), stats.vonmises(9, loc=1), Misdrawn()()],
)
def test_quantiles_that_disagree_with_the_draws_are_not_used(law):
    m = least(law)
    with pytest.warns(UserWarning, match="cc: SciPy's draws .* disagree"):
        assert known_rows(m.cc) is None


@pytest.mark.parametrize(
    "law", [stats.poisson(4, loc=2), stats.vonmises(2), stats.beta(0.01, 0.01), stats.gamma(1e-3)]
)
def test_quantiles_that_agree_with_the_draws_are_used(law):
    assert known_rows(least(law).cc) is not None


FITTED = stats.multivariate_normal(pd.Series({"south": 200.0, "north": 100.0}), np.eye(2))


@pytest.mark.parametrize("distribution", [FITTED, {"demand": FITTED}])
def test_a_law_without_labels_warns_where_it_meets_labels_by_order(distribution):
    with pytest.warns(UserWarning, match="cc: SciPy keeps no labels.* order .*north"):
        stocks(distribution)


def test_a_rule_that_meets_labels_by_order_warns_too():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(["north", "south"])
    with pytest.warns(UserWarning, match="cc: SciPy keeps no labels.* 'north', 'south'"):
        m.cc = ChanceConstraint(distribution=FITTED, rule=lambda m, a: a @ m.x <= 1, risk=0.1)


def test_labels_that_are_lost_by_broadcasting_get_the_warning():
    with pytest.warns(UserWarning, match="cc: SciPy keeps no labels"):
        stocks(stats.norm(pd.Series({"south": 200.0, "north": 100.0}), np.ones((1, 2))))


class Depot:
    def __init__(self):
        self.model = m = pyo.ConcreteModel()
        m.x = pyo.Var()
        m.cc = ChanceConstraint(distribution=NORMAL, rule=self.covers, risk=0.1)

    def covers(self, m, demand):
        return m.x >= demand


def test_a_rule_that_refers_back_to_its_model_is_pickled_with_it():
    copy = pickle.loads(pickle.dumps(Depot())).model
    copy.x.value, copy.cc.samples = 5, [4, 6]
    assert copy.cc.violated() == [1]
    assert not copy.cc.keywords.rule.is_lost


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("distribution", "index"),
    [
        (FITTED, (1, 2)),
        ({("south", "north"): FITTED}, ("north", "south")),
        ({("demand[south]", "demand[north]"): FITTED}, ("north", "south")),
    ],
)
def test_a_key_or_a_count_states_the_order(distribution, index):
    m = stocks(distribution, index)
    solve(m, "ccp")
    assert m.x["south" if "south" in index else 1].value == pytest.approx(200)


def test_a_multivariate_law_for_some_params_beside_an_independent_one():
    m = pyo.ConcreteModel()
    m.use = pyo.Param(range(2), initialize=0, mutable=True)
    m.loss, m.extra = (pyo.Param(initialize=0, mutable=True) for _ in range(2))
    m.x = pyo.Var()
    m.cost = pyo.Objective(expr=m.x)
    m.meet = pyo.Constraint(expr=m.x >= m.use[0] + 2 * m.use[1] + 3 * m.loss + m.extra)
    joint = stats.multivariate_normal([100, 10, 1], np.ones((3, 3)) + np.eye(3))
    laws = {"extra": stats.norm(5, 2), ("loss", "use"): joint}
    m.cc = ChanceConstraint(uncertain=[m.use, m.loss, m.extra], distribution=laws, risk=0.05)
    solve(m, "ccp")
    assert m.x.value == pytest.approx(stats.norm.isf(0.05, 317, np.sqrt(36 + 14 + 4)))


@pytest.mark.parametrize("distribution", [stats.norm(), {"demand": stats.norm()}])
def test_one_scalar_law_for_an_indexed_param_shows_both_spellings(distribution):
    with pytest.raises(ValueError, match=r"draw for each entry.*\* 2.*one draw for all.*np.tile"):
        stocks(distribution)


@pytest.mark.parametrize(
    ("mean", "covariance", "message"),
    [
        (1, -1, "negative"),
        ([1, 2], np.eye(3), "2 by 2"),
        ([1, 2], [[1, 0.5], [0, 1]], "not symmetric"),
        ([1, 2], [[1, 2], [2, 1]], "not positive semidefinite"),
        ([1, np.nan], 1, "finite"),
        ({"a": 1, "b": 2}, {"a": 1, "c": 2}, "no entry for 'b'"),
        (pyo.Param(mutable=True), 1, r"value\(\)"),
    ],
)
def test_impossible_moments_are_refused(mean, covariance, message):
    with pytest.raises(ValueError, match=f"Moments.*{message}"):
        Moments(mean, covariance)
