import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

from pyomo_chance import ChanceConstraint
from pyomo_chance.formulations.pairs import knapsack_maxima
from tests.models import blend, ended, solve, stock, yields


@pytest.mark.parametrize("seed", range(25))
def test_the_bound_from_one_row_is_that_of_its_linear_program(seed):
    draw = np.random.default_rng(seed)
    targets, rows, limits = (draw.integers(-3, 4, shape) * 1.0 for shape in ((3, 3), (3, 3), 3))
    low, high = draw.choice([-np.inf, -2, -1, 0], 3), draw.choice([np.inf, 1, 2, 3], 3)
    found = knapsack_maxima(targets, rows, limits, (low, high))
    for (s, t), value in np.ndenumerate(found):
        result = linprog(
            -targets[s],
            rows[[t]],
            limits[[t]],
            bounds=np.c_[low, high],
            options={"presolve": False},
        )
        if result.status != 2:
            assert value == pytest.approx(-result.fun if result.status == 0 else np.inf, abs=1e-8)


def test_only_the_rows_above_the_quantile_get_binaries_and_the_relaxation_is_strong():
    m = stock(range(1, 101), 0.05)
    pyo.TransformationFactory("chance.bigm").apply_to(m)
    assert [s for s in range(100) if not m.cc.indicator(s).fixed] == [95, 96, 97, 98, 99]
    for variable in m.chance_bigm.holds.values():
        variable.domain = pyo.UnitInterval
    assert solve(m).chance.objective == pytest.approx(95)


def unbounded_row():
    """Dropping a scenario leaves its variable free to grow, and only the objective holds it."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2], within=pyo.NonNegativeReals)
    m.cost = pyo.Objective(expr=pyo.exp(-m.x[1]) + pyo.exp(-m.x[2]))
    m.service = ChanceConstraint(scenarios=[1, 2], rule=lambda m, s: {"cap": m.x[s] <= s}, risk=0.5)
    return m


def test_a_missing_m_names_the_row_and_the_variable():
    m = unbounded_row()
    message = r"service, scenario 1, row cap: no finite M, because x\[1\] has no upper bound"
    with pytest.raises(ValueError, match=message):
        solve(m, "ccp_bigm")
    with pytest.raises(ValueError, match=message):
        pyo.TransformationFactory("chance.bigm").apply_to(m)
    assert m.x[1].value is None


def test_an_m_that_is_not_proven_gives_no_proof():
    results = solve(unbounded_row(), "ccp_bigm", big_m=5, warm_start=False)
    assert (ended(results), results.chance.bound) == ("feasible", None)
    assert results.chance.objective == pytest.approx(np.exp(-2), rel=1e-4)
    m = stock()
    m.cap = pyo.Constraint(expr=m.x <= 8.5)
    assert ended(solve(m, "ccp_bigm", big_m=0.1, warm_start=False)) == "noSolution"
    assert ended(solve(m, "ccp_bigm", big_m=1e4)) == "optimal"


def test_bounds_come_from_ordinary_constraints_that_only_together_give_one():
    m = unbounded_row()
    m.cost.set_value(-m.x[1] - m.x[2])
    m.rows = pyo.ConstraintList(rule=[2 * m.x[1] - m.x[2] <= 10, 2 * m.x[2] - m.x[1] <= 10])
    results = solve(m, "ccp_bigm", warm_start=False)
    assert (ended(results), results.chance.objective) == ("optimal", pytest.approx(-8))


def test_a_huge_bound_leaks_nothing_into_the_answer():
    m = unbounded_row()
    m.x.setub(1e9)
    m.cost.set_value((m.x[1] - 4) ** 2 + (m.x[2] - 4) ** 2)
    results = solve(m, "ccp_bigm", warm_start=False)
    assert results.chance.objective == pytest.approx(4, abs=1e-6)
    assert m.service.violated() == [1]


def test_rows_that_imply_each_other_and_cannot_hold_are_not_all_removed():
    """Each kind of row implies the other where the shares sum to one, and there neither holds."""
    table = np.random.default_rng(0).uniform(0.99, 1.01, (10, 20))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(20), bounds=(0, 1))
    x = np.array(list(m.x.values()))
    m.cost, m.all = pyo.Objective(expr=x[0]), pyo.Constraint(expr=x.sum() >= 1)
    m.cc = ChanceConstraint(
        scenarios=range(10),
        rule=lambda m, s: 10 * table[s] @ x <= 2 if s % 2 else table[s] @ x <= 0.1,
        risk=0.2,
    )
    assert ended(solve(m, "ccp_bigm", warm_start=False)) == "infeasible"
    pyo.TransformationFactory("chance.bigm").apply_to(m)
    assert ended(pyo.SolverFactory("highs").solve(m, load_solutions=False)) == "infeasible"


def test_a_budget_is_not_exceeded_by_the_engine_s_tolerance():
    m = stock([1, 9, 10], 0.2, probabilities=[0.8 - 2e-9, 0.1 + 1e-9, 0.1 + 1e-9])
    m.y = pyo.Var(bounds=(0, 1))
    m.cost.set_value(m.y)
    m.pairs = ChanceConstraint(
        scenarios=[0, 1, 2],
        probabilities=[0.8 - 2e-9, 0.1 + 1e-9, 0.1 + 1e-9],
        risk=0.2,
        rule=lambda m, s: [m.y >= s / 2, m.y >= 0.1] if s != 1 else 3 * m.y >= 1.5,
    )
    results = solve(m, "ccp_bigm", warm_start=False)
    assert (ended(results), results.chance.objective) == ("optimal", pytest.approx(0.5))


def test_a_domain_that_a_dropped_scenario_would_lift_gives_no_proof():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 10))
    m.cost = pyo.Objective(expr=m.x)
    m.cc = ChanceConstraint(scenarios=[1, 5], rule=lambda m, s: pyo.sqrt(m.x - s) >= 1, risk=0.5)
    results = solve(m, "ccp_bigm", warm_start=False)
    assert ended(results) == "feasible"
    assert "domain" in results.solver.message


def test_reliability_can_be_maximised_under_a_budget():
    table = yields(12, 1)
    m = blend(table)
    m.risk = pyo.Var()
    m.cc.risk = m.risk
    m.x[0].setub(9.5)
    m.cost.set_value(1 - m.risk)
    m.cost.sense = pyo.maximize
    results = solve(m, "ccp_bigm")
    assert ended(results) == "optimal"
    assert (
        results.chance.objective == pytest.approx((9.5 * table >= 10).mean()) == m.cc.reliability()
    )


@pytest.mark.parametrize(
    "solver", ["highs", "appsi_highs", pyo.SolverFactory("highs")], ids=["name", "appsi", "object"]
)
def test_another_solver_gives_the_same_optimum(solver, capfd):
    results = solve(blend(), "ccp_bigm", solver=solver, timelimit=60)
    assert ended(results) == "optimal"
    assert results.chance.objective == pytest.approx(solve(blend(), "ccp_bigm").chance.objective)
    assert capfd.readouterr().out == ""


def test_options_reach_the_engine():
    m = blend(yields(200, 10))
    assert ended(solve(m, "ccp_bigm", solver_options={"mip_max_nodes": 1})) == "feasible"
    results = solve(m, "ccp_bigm", gap=0.5)
    assert ended(results) == "optimal"
    assert 0 < results.chance.gap <= 0.5
    for curved in (False, True):
        with pytest.raises(ValueError, match="does not accept the option nonsense"):
            solve(blend(curved=curved), "ccp_bigm", solver_options={"nonsense": 1})
    with pytest.raises(ValueError, match="not the name of a Pyomo solver"):
        solve(m, "ccp_bigm", solver="nonsense")
