import pyomo.environ as pyo
import pytest

from pyomo_chance import ChanceConstraint
from tests.models import solve, stock


def plan(sense, unit):
    """Every way of writing a constraint, and each of them binds."""
    m = pyo.ConcreteModel()
    m.x, m.demand = pyo.Var(range(9)), pyo.Param(initialize=8, mutable=True)
    x = m.x
    costs = [3, -2, 5, 7, -4, 6, 1.5, 2.5, 1]
    m.cost = pyo.Objective(expr=sense * sum(c * x[j] for j, c in enumerate(costs)), sense=sense)
    m.rows = pyo.ConstraintList()
    for row in (
        unit * x[0] >= 2 * unit,
        x[1] <= 4,
        x[2] >= x[0] + 1,
        pyo.inequality(1, 2 * x[3], 5),
        pyo.inequality(1, x[4], 5),
        x[5] == 3,
        m.demand * 0 + 2 == x[6] + x[1],
        x[7] == x[5] - 1,
        x[0] <= 50,
    ):
        m.rows.add(row)
    m.meet = pyo.Constraint(expr=unit * x[8] >= unit * m.demand)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


@pytest.mark.parametrize("load", [True, False])
@pytest.mark.parametrize("unit", [1, 1e4])
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_duals_are_those_of_the_deterministic_model_at_the_quantile(sense, unit, load):
    m, plain = plan(sense, unit), plan(sense, unit)
    m.cc = ChanceConstraint(uncertain=m.demand, constraints=m.meet, samples=range(1, 11), risk=0.2)
    results = solve(m, "ccp", load_solutions=load)
    if not load:
        m.solutions.load_from(results)
    pyo.SolverFactory("highs").solve(plain)
    expected = {row.name: dual for row, dual in plain.dual.items()}
    assert {row.name: dual for row, dual in m.dual.items()} == pytest.approx(expected)


def test_the_binding_scenario_has_the_dual_of_a_nonlinear_model():
    m = stock()
    m.cost.set_value(m.x**3)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(m)
    found = [m.dual[m.cc.scenario[s].rows[0]] for s in range(10)]
    assert found == pytest.approx([0] * 7 + [3 * 8**2, 0, 0], rel=1e-5)


@pytest.mark.parametrize(
    ("solver", "message"), [("ccp", "integer"), ("ccp_cvar", "not the optimum")]
)
def test_where_there_are_none_a_warning_says_why(solver, message):
    m = stock()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(m)
    m.x.domain = pyo.Integers if solver == "ccp" else pyo.Reals
    with pytest.warns(UserWarning, match=f"dual gets no values.*{message}"):
        solve(m, solver)
    assert not m.dual
