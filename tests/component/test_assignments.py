"""New data for a declared chance constraint, and the views that must follow it."""

import pickle

import cloudpickle
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats

from pyomo_chance import ChanceConstraint, validate
from tests.component.test_uncertain import DEMANDS, HISTORY, TOWNS, depot, optimum, shop, towns
from tests.models import circles, printed, solve, stock, values


def by_rule(samples, rule=lambda m, row: m.x >= row.sum()):
    m = shop()
    m.meet.deactivate()
    m.cc = ChanceConstraint(samples=samples, rule=rule, risk=0.2)
    return m


def test_each_keyword_reaches_the_next_solve():
    m = shop(risk=0.2)
    assert optimum(m) == 8
    m.cc.samples = (2 * d for d in range(1, 21))
    assert (optimum(m), m.cc.violated(), len(m.cc.samples)) == (32, [16, 17, 18, 19], 20)
    m.cc.probabilities = [0.81] + 19 * [0.01]
    assert (optimum(m), m.cc.probabilities[0]) == (2, 0.81)
    m.cc.probabilities = None
    m.cc.distribution = stats.norm(20, 3)
    assert optimum(m) == stats.norm(20, 3).ppf(0.8)
    assert (m.cc.samples, m.cc.distribution.mean()) == (None, 20)
    m.cc.samples, m.cc.confidence = np.random.default_rng(0).uniform(0, 1, 200), 0.9
    assert (m.cc.distribution, m.cc.confidence) == (None, 0.9)
    assert solve(m).chance.certificates["cc"].confidence == 0.9
    m.cc.confidence = None
    assert optimum(m) == np.sort(m.cc.samples)[159]


def test_a_param_as_the_confidence_is_read_at_each_solve():
    m = shop()
    m.sure = pyo.Param(initialize=0.9, mutable=True)
    m.cc = ChanceConstraint(
        uncertain=m.demand, samples=np.linspace(0, 9, 200), risk=0.2, confidence=m.sure
    )
    m.sure = 0.99
    assert solve(m).chance.certificates["cc"].confidence == 0.99
    with pytest.warns(UserWarning, match="cc: .* use confidence=0.95"):
        m.cc.confidence = 0.05


def test_a_window_rolls_on_for_all_indices():
    m = towns()
    m.cc = ChanceConstraint(TOWNS, uncertain=m.demand, constraints=m.meet, samples=HISTORY, risk=0)
    day = pd.DataFrame({"north": [11], "south": [0], "west": [0]}, index=[10])
    m.cc.samples = pd.concat([m.cc.samples.iloc[1:], day])
    assert (optimum(m), list(m.cc["west"].samples.index)) == (1111, list(range(1, 11)))
    m.cc.probabilities = 9 * [1 / 9] + [0]
    assert optimum(m) == 1110
    with pytest.raises(AttributeError, match=r"cc\[west\]: all indices .* cc\.samples"):
        m.cc["west"].samples = HISTORY


def test_a_rule_follows_other_columns():
    m = by_rule(pd.DataFrame({"a": DEMANDS}))
    m.cc.samples = pd.DataFrame({"b": DEMANDS, "a": DEMANDS})
    assert optimum(m) == 16
    m = by_rule(HISTORY, lambda m, row: m.x >= row["north"])
    m.cc.samples = 2 * HISTORY.to_numpy()
    assert optimum(m) == 16
    with pytest.raises(ValueError, match=r"cc: .*do not suit its rule.*north"):
        m.cc.samples = HISTORY[["west"]]
    assert optimum(m) == 16


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("samples", [1, np.nan], "sample 1 holds nan"),
        ("samples", np.ones((4, 2)), "shape"),
        ("samples", [], "no scenarios"),
        ("samples", None, "cannot be None"),
        ("distribution", [1, 2], "distribution= must be"),
        ("probabilities", [0.5, 0.5], "2 probabilities for 10"),
        ("probabilities", DEMANDS, "sum to 55"),
        ("confidence", 95, "between 0 and 1"),
        ("reliability", 0.5, "Assign its risk"),
        ("uncertain", None, "declare it again"),
        ("scenarios", [1], "declare it again"),
    ],
)
def test_a_bad_assignment_changes_nothing(name, value, message):
    m = shop(risk=0.2)
    before = printed(m)
    with pytest.raises((ValueError, AttributeError), match=f"cc: .*{message}"):
        setattr(m.cc, name, value)
    m.x.value = 7
    assert (m.cc.reliability(), m.cc.confidence, m.cc.probabilities) == (0.7, None, None)
    m.x.value = None
    assert printed(m) == before


def test_data_that_cannot_follow_is_refused():
    with pytest.raises(ValueError, match="cc: it was declared with scenarios="):
        stock().cc.samples = DEMANDS
    m = shop(risk=0.2, probabilities=DEMANDS / 55)
    with pytest.raises(ValueError, match="Assign None to its probabilities first"):
        m.cc.samples = [1, 2]
    pyo.TransformationFactory("chance.robust").apply_to(m)
    with pytest.raises(ValueError, match=r"cc: a transformation .*create_using"):
        m.cc.samples = DEMANDS


def test_an_index_that_is_added_later_gets_what_was_assigned():
    m = shop()
    m.meet.deactivate()
    m.J = pyo.Set(initialize=[1])
    m.cc = ChanceConstraint(m.J, samples=[1], rule=lambda m, j, d: m.x >= j * d, risk=0)
    m.cc.samples, m.cc.risk = DEMANDS, 0.2
    m.J.add(2)
    assert optimum(m) == 16


def test_a_second_solve_starts_from_the_first_one_s_answer():
    """The disc on the left is the worse one, and a local method stays there."""
    m = circles(start=[-1.2, 0])
    m.del_component(m.cc)
    m.cc = ChanceConstraint(
        samples=[2.0, -2.0], rule=lambda m, c: (m.x[0] - c) ** 2 + m.x[1] ** 2 <= 1, risk=0.5
    )
    solve(m, "ccp_sqp", polish=False)
    m.cc.samples = [2.1, -2.1]
    solve(m, "ccp_sqp", polish=False)
    toward = np.array([2.4, 2]) / np.hypot(2.4, 2)
    assert values(m.x) == pytest.approx(np.array([-2.1, 0]) + toward, abs=1e-3)


def test_a_view_follows_the_first_stage_the_params_and_the_samples():
    m = shop()
    m.bought, m.waste = pyo.Var(bounds=(0, 9)), pyo.Param(initialize=0, mutable=True)
    m.meet.set_value(m.x + m.bought == m.demand + m.waste)
    m.cc = ChanceConstraint(uncertain=m.demand, recourse=m.bought, samples=DEMANDS, risk=0)

    def bought():
        return pytest.approx(m.cc.scenario[4].bought.value)

    assert (optimum(m), bought()) == (1, 4)
    m.x.value = 3
    assert (bought(), m.cc.scenario[5].bought.value) == (2, pytest.approx(3))
    m.waste = 1
    assert bought() == 3
    m.cc.samples = DEMANDS + 2
    assert bought() == 5


def test_a_scenario_that_fails_shows_all_that_can_be_done():
    m, hours = shop(), range(3)
    m.meet.deactivate()
    m.need, m.made = pyo.Param(hours, initialize=0, mutable=True), pyo.Var(hours, bounds=(0, None))
    m.limit = pyo.Constraint(hours, rule=lambda m, t: m.made[t] <= m.x)
    m.serve = pyo.Constraint(hours, rule=lambda m, t: m.made[t] == m.need[t])
    days = [[2, 9, 3], [4, 30, 6]]
    m.cc = ChanceConstraint(uncertain=m.need, first_stage=m.x, samples=days, risk=0.5)
    assert optimum(m) == 9
    assert values(m.cc.scenario[1].made) == pytest.approx([4, 9, 6], abs=1e-4)
    m.x.value = 5
    assert values(m.cc.scenario[1].made) == pytest.approx([4, 5, 5], abs=1e-4)


def test_a_view_and_a_transformation_follow_a_changed_model():
    m = depot()
    m.cc.scenario[7]
    m.later = pyo.Constraint(expr=m.x >= m.demand - 1)
    assert (optimum(m), list(m.cc.scenario[7].rows)) == (7, ["meet", "later"])
    m.site[1].bought["late"].setub(0.5)
    pyo.TransformationFactory("chance.bigm").apply_to(m)
    pyo.SolverFactory("highs").solve(m)
    assert m.x.value == pytest.approx(7.5)


def test_cloudpickle_keeps_a_lambda_and_pickle_says_that_it_lost_it():
    m = shop()
    m.meet.deactivate()
    m.cc = ChanceConstraint(scenarios=[1, 2], rule=lambda _, d: m.x >= d, risk=0)
    m.x.value = 5
    assert validate(cloudpickle.loads(cloudpickle.dumps(m)).cc, [4, 6]).violated == [6]
    with pytest.raises(ValueError, match="use cloudpickle"):
        validate(pickle.loads(pickle.dumps(m)).cc, [4, 6])
