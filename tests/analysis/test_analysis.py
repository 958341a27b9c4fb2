import io
import math
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from fractions import Fraction
from itertools import cycle
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from matplotlib.figure import Figure
from scipy.stats import binomtest, norm

import pyomo_chance as pc
from tests.models import blend, printed, solve, stock, yields

RISKS = [0.2, 0, 0.1]


def cover(samples, risk=0.1):
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.cost = pyo.Objective(expr=m.x)
    m.cc = pc.ChanceConstraint(samples=samples, rule=lambda m, xi: m.x >= xi, risk=risk)
    return m


def test_validate_counts_sizes_and_blames():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=5)
    m.cc = pc.ChanceConstraint(
        samples=pd.DataFrame({"a": [0], "b": [0]}),
        rule=lambda m, xi: {k: m.x >= xi[k] for k in "ab"},
        risk=0.1,
    )
    new = pd.DataFrame({"note": "text", "b": [6, 9, 0, 0, 5], "a": [7, 0, 0, 0, 0]}, list("vwxyz"))
    found = pc.validate(m.cc, new, confidence=0.9)
    assert (found.reliability, found.violated, list(found.rows.items())) == (
        0.6,
        ["v", "w"],
        [("b", 2), ("a", 1)],
    )
    assert (found.mean_violation, found.max_violation) == (3, 4)
    assert found.interval == pytest.approx(tuple(binomtest(3, 5).proportion_ci(0.9)))
    assert "reliability 0.6000 on 5 scenarios" in str(found)
    assert pc.validate(m.cc, [[0, 0]]).interval == pytest.approx((0.025, 1))
    for bad, message in (
        (new[["a"]], "no column 'b'"),
        (np.ones((4, 3)), "shape"),
        (new[:0], "no new samples"),
    ):
        with pytest.raises(ValueError, match=f"cc: .*{message}"):
            pc.validate(m.cc, bad)


def test_validate_takes_new_labels_and_solves_their_recourse():
    def fill(b, j, demand):
        b.bought = pyo.Var(bounds=(0, 2), within=pyo.Integers)
        b.met = pyo.Constraint(expr=b.model().x + j * b.bought >= demand)

    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=5)
    m.cc = pc.ChanceConstraint([1, 2], scenarios=[1], block_rule=fill, risk=0.1)
    before = printed(m)
    found = pc.validate(m.cc[2], [8.5, 9, 9.5, 12])
    assert (found.violated, found.max_violation, found.rows) == ([9.5, 12], 3, {"met": 2})
    assert pc.validate(m.cc[1], [8]).reliability == 0
    assert printed(m) == before
    with pytest.raises(ValueError, match=r"Pass one of its members, as in cc\[1\]"):
        pc.validate(m.cc, [8])


@pytest.mark.parametrize(
    ("risk", "variables", "discarded"), [(0.1, 1, 0), (0.05, 5, 0), (0.1, 3, 4)]
)
def test_sample_size_is_the_least_that_meets_the_bound(risk, variables, discarded):
    def bound(count):
        e, last = Fraction(str(risk)), discarded + variables - 1
        return math.comb(last, discarded) * sum(
            math.comb(count, i) * e**i * (1 - e) ** (count - i) for i in range(last + 1)
        )

    count = pc.sample_size(risk, 0.99, variables, discarded)
    assert bound(count) <= Fraction(1, 100) < bound(count - 1)


@pytest.mark.parametrize("arguments", [(0, 0.9, 1), (0.1, 95, 1), (0.1, 0.9, 0), (0.1, 0.9, 1, -1)])
def test_sample_size_refuses_nonsense(arguments):
    with pytest.raises(ValueError, match="must"):
        pc.sample_size(*arguments)


def test_frontier_is_a_table_and_leaves_the_model_alone():
    m = cover(np.arange(1, 11))
    m.cost.set_value(-m.x)
    m.cost.sense = pyo.maximize
    before = printed(m)
    table = pc.frontier(m, m.cc, RISKS, holdout=[0, 8.5, 9.5, 11])
    assert printed(m) == before
    assert table["risk"] == [0, 0.1, 0.2]
    assert table["objective"] == [-10, -9, -8]
    assert table.to_pandas()["holdout_reliability"].tolist() == [0.75, 0.5, 0.25]
    assert table[1].values == {"x": 9}
    assert len(str(table).splitlines()) == 4


def test_frontier_reports_a_risk_without_a_solution():
    m = stock()
    m.x.setub(9)
    assert pc.frontier(m, m.cc, RISKS, solver="ccp_bigm")["status"] == [
        "infeasible",
        "optimal",
        "optimal",
    ]


def test_frontier_is_monotone_where_separate_solves_need_not_be():
    m = blend(yields(80, 6))
    with ThreadPoolExecutor(1) as pool:
        table = pc.frontier(
            m,
            m.cc,
            np.linspace(0, 0.3, 25),
            options={"polish": False, "max_iterations": 1},
            executor=pool,
        )
    assert (np.diff(table["objective"]) <= 0).all()


def test_a_process_pool_takes_lambda_rules():
    m = stock()
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert pc.frontier(m, m.cc, RISKS, executor=pool)["objective"] == [10, 9, 8]


def test_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    m = cover(np.arange(1, 101))
    settings = {
        "n_workers": 1,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        distributed.LocalCluster(
            **settings, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert pc.frontier(m, m.cc, RISKS, executor=client.get_executor())["objective"] == [
            100,
            90,
            80,
        ]
        assert pc.calibrate(m, m.cc, np.zeros(100), 0.9, executor=client.get_executor()).risk == 0.1


def test_one_failed_task_does_not_lose_the_others():
    class Unlucky(ThreadPoolExecutor):
        calls = 0

        def submit(self, task, *arguments):
            self.calls += 1
            return super().submit(task if self.calls != 2 else lambda _: 1 / 0, *arguments)

    m = stock()
    with Unlucky(1) as pool:
        table = pc.frontier(m, m.cc, RISKS, executor=pool)
    assert table["objective"] == [10, None, 8]
    assert (table[1].status, table[1].message) == ("error", "ZeroDivisionError: division by zero")


def test_a_progress_bar_shows_on_a_terminal_only(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr("pyomo_chance.core.progress._DELAY", 0)
    m = stock()
    for stream, shown in ((Terminal(), True), (io.StringIO(), False)):
        monkeypatch.setattr("sys.stderr", stream)
        pc.frontier(m, m.cc, RISKS)
        assert ("risks" in stream.getvalue()) == shown


class Replaying(Executor):
    """Runs its first `count` tasks, and then gives their results again, round after round."""

    def __init__(self, count):
        self.futures, self.turns = [], cycle(range(count))

    def submit(self, task, *arguments):
        turn = next(self.turns)
        if turn == len(self.futures):
            self.futures.append(Future())
            self.futures[turn].set_result(task(*arguments))
        return self.futures[turn]


def test_calibration_keeps_its_confidence_where_the_plain_choice_does_not():
    draw, trials, wrong, naive, certified = np.random.default_rng(0), 60, 0, 0, 0
    risks = np.linspace(0, 0.2, 11)
    for trial in range(trials):
        # The confidence is over the held-out data, so ten trials can share their training solves.
        if trial % 10 == 0:
            m, executor = cover(draw.standard_normal(100)), Replaying(len(risks))
        holdout = draw.standard_normal(200)
        found = pc.calibrate(m, m.cc, holdout, 0.9, 0.9, risks=risks, executor=executor)
        if found.risk is not None:
            certified += 1
            wrong += norm.cdf(m.x.value) < 0.9
            assert m.x.value == found.objective
        naive += (
            norm.cdf(min(row.objective for row in found.table if row.holdout_reliability >= 0.9))
            < 0.9
        )
    assert certified >= 0.9 * trials
    assert wrong <= 0.1 * trials < naive


def test_calibration_says_when_it_cannot_certify():
    m = cover(np.arange(10))
    with pytest.raises(ValueError, match="It takes at least 59"):
        pc.calibrate(m, m.cc, np.zeros(58))
    found = pc.calibrate(m, m.cc, 1e6 * np.arange(100))
    assert (found.risk, m.x.value) == (None, None)
    assert "Not even the safest" in found.message


def test_plots_draw_their_data_on_the_given_axes():
    m = stock()
    results = solve(m, "ccp_bigm")
    first, second, third = Figure().subplots(3)
    assert pc.plot_frontier(pc.frontier(m, m.cc, RISKS), ax=first) is first
    assert first.lines[0].get_xydata().tolist() == [[0, 10], [0.1, 9], [0.2, 8]]
    _, tail = pc.plot_slack(m.cc, ax=second).containers
    assert sum(bar.get_height() for bar in tail if bar.get_x() < 0) == pytest.approx(0.2)
    assert pc.plot_convergence(results, ax=third).lines[1].get_ydata()[-1] == 8
