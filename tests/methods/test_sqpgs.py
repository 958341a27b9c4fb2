"""The examples of Curtis and Overton, each against an independent solution."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression
from scipy.optimize import linprog, minimize

from tests.models import ended, solve, values


def rosenbrock(seed):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(
        [0, 1], initialize=dict(enumerate(np.random.default_rng(seed).standard_normal(2)))
    )
    m.cost = pyo.Objective(expr=8 * abs(m.x[0] ** 2 - m.x[1]) + (1 - m.x[0]) ** 2)
    m.row = pyo.Constraint(expr=MaxExpression((2**0.5 * m.x[0], 2 * m.x[1])) <= 1)
    return m


@pytest.mark.parametrize("seed", range(10))
def test_example_5_1(seed):
    m = rosenbrock(seed)
    results = solve(m, "ccp_sqpgs", seed=seed)
    assert ended(results) == "locallyOptimal"
    assert np.linalg.norm(values(m.x) - [2**0.5 / 2, 0.5]) <= 1e-6
    assert results.chance.findings["optimality_estimate"] < 1e-4


def test_example_5_1_by_linear_steps():
    m = rosenbrock(0)
    solve(m, "ccp_sqpgs slp")
    assert values(m.x) == pytest.approx([2**0.5 / 2, 0.5], abs=1e-5)


def test_example_5_2_eigenvalues():
    a = np.array([[1, 0.6, 0.5], [0.6, 0.9, 0.4], [0.5, 0.4, 0.8]])

    def largest(point, order, fixed):
        x = np.reshape(point, (3, 3))
        eigenvalues, vectors = np.linalg.eigh(a * (x.T @ x))
        slope = 2 * x @ (a * np.outer(vectors[:, -1], vectors[:, -1])) / eigenvalues[-1]
        return np.log(eigenvalues[-1]), slope.ravel().tolist(), None

    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(9), initialize=dict(enumerate(np.random.default_rng(0).standard_normal(9))))
    m.f = pyo.ExternalFunction(fgh=largest)
    m.cost = pyo.Objective(expr=m.f(*m.x.values()))
    m.unit = pyo.Constraint(
        range(3), rule=lambda m, j: sum(m.x[3 * i + j] ** 2 for i in range(3)) == 1
    )
    # The largest eigenvalue is at least the largest diagonal entry; orthogonal columns reach it.
    assert solve(m, "ccp_sqpgs").chance.objective == pytest.approx(np.log(1), abs=1e-5)


def test_example_5_3_sparse_recovery():
    r = np.cos(np.outer(np.arange(4), np.arange(8) + 0.5) * np.pi / 8)
    y = r @ np.array([0, 1.5, 0, 0, 0, 0, -1, 0])
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(8))
    m.cost = pyo.Objective(expr=sum(abs(x) for x in m.x.values()))
    m.fit = pyo.Constraint(range(4), rule=lambda m, i: r[i] @ list(m.x.values()) == y[i])
    expected = linprog(np.ones(16), A_eq=np.c_[r, -r], b_eq=y).fun
    assert solve(m, "ccp_sqpgs").chance.objective == pytest.approx(expected, rel=1e-5)


def test_example_5_3_with_noise_needs_few_iterations():
    r = np.cos(np.outer(np.arange(6), np.arange(40) + 0.5) * np.pi / 40)
    y = 2 * r[:, 5] - 3 * r[:, 22]
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(40), initialize=0)
    m.cost = pyo.Objective(expr=sum(abs(x) for x in m.x.values()))
    m.fit = pyo.Constraint(expr=sum((r[i] @ list(m.x.values()) - y[i]) ** 2 for i in range(6)) <= 1)
    assert ended(solve(m, "ccp_sqpgs", max_iterations=150)) == "locallyOptimal"
    # The residual, scaled into the dual problem's feasible set, proves the optimum.
    residual = y - r @ values(m.x)
    dual = residual / abs(residual @ r).max()
    assert m.cost() == pytest.approx(dual @ y - np.linalg.norm(dual), rel=1e-4)


def test_example_5_4_robust_quadratic_row():
    draw = np.random.default_rng(0)
    cost, curvature, slopes = (
        draw.standard_normal(4),
        draw.uniform(1, 2, 4),
        draw.standard_normal((2, 4)),
    )

    def worst(*x):
        return curvature @ np.square(x) - 10 + np.linalg.norm(slopes @ x)

    def gradient(x, fixed):
        return (2 * curvature * x + slopes.T @ (slopes @ x) / np.linalg.norm(slopes @ x)).tolist()

    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4))
    m.worst = pyo.ExternalFunction(worst, gradient)
    m.cost = pyo.Objective(expr=cost @ list(m.x.values()))
    m.row = pyo.Constraint(expr=2 * m.worst(*m.x.values()) <= 0)
    expected = minimize(
        lambda x: cost @ x,
        np.ones(4),
        constraints={"type": "ineq", "fun": lambda x: -worst(*x)},
        tol=1e-10,
    )
    assert solve(m, "ccp_sqpgs").chance.objective == pytest.approx(expected.fun, rel=1e-5)
    with pytest.raises(ValueError, match=r"row uses the external function worst.*ccp_sqpgs"):
        solve(m, "ccp_sqp")


@pytest.mark.parametrize("options", [{"variant": "slp"}, {"tolerance": 0.2}])
def test_a_point_that_is_not_stationary_is_no_local_optimum(options):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=0), pyo.Var(initialize=1)
    m.cost = pyo.Objective(expr=abs(m.y) - m.x)
    assert ended(solve(m, "ccp_sqpgs", **options)) == "feasible"


def test_expr_if():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=5)
    m.cost = pyo.Objective(expr=pyo.Expr_if(m.x >= 2, (m.x - 1) ** 2, 3 - m.x))
    solve(m, "ccp")
    assert m.x.value == pytest.approx(2, abs=1e-6)


def test_an_external_function_needs_a_gradient():
    m = rosenbrock(0)
    m.f = pyo.ExternalFunction(lambda x: x * x)
    m.cost.set_value(m.f(m.x[0]))
    with pytest.raises(
        ValueError, match="cost uses the external function f, which has no gradient"
    ):
        solve(m, "ccp_sqpgs")
