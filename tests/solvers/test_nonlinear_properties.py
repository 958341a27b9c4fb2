"""Random nonconvex problems in two variables, against a grid."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pyomo_chance import ChanceConstraint
from tests.models import SOLVERS, ended, solve, values
from tests.solvers.test_properties import examples

# Each takes NumPy or Pyomo as `f`.
TERMS = [
    lambda f, x, y, c: x * y,
    lambda f, x, y, c: x**2,
    lambda f, x, y, c: (y - c) ** 2,
    lambda f, x, y, c: y**3 / 4,
    lambda f, x, y, c: f.exp(c * x / 2),
    lambda f, x, y, c: f.sin(x + c * y),
    lambda f, x, y, c: f.log(x + y + 5),
    lambda f, x, y, c: 1 / (x + 3),
]


def check_against_grid(solver, seed):
    draw = np.random.default_rng(seed)
    count, kinds = int(draw.integers(2, 8)), draw.integers(len(TERMS), size=(3, 2))
    table, allowed = (
        draw.integers(-4, 5, (count + 1, 2, 6)) / 2,
        int(draw.integers(0, count // 2 + 1)),
    )

    def function(f, x, y, kind, p):
        return (
            p[0] * x
            + p[1] * y
            + p[2] * TERMS[kind[0]](f, x, y, p[4])
            + p[3] * TERMS[kind[1]](f, x, y, 1)
            - p[5]
            - 1
        )

    def failures(x, y, slack):
        return sum(
            np.maximum(*(function(np, x, y, kinds[j], p[j]) for j in (0, 1))) > slack
            for p in table[1:]
        )

    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(-2, 2))
    m.cost = pyo.Objective(expr=function(pyo, *m.x.values(), kinds[2], table[0, 0].tolist()))
    m.both = pyo.Constraint(expr=m.x[0] + m.x[1] <= 4)
    form = {"samples": table[1:]} if seed % 2 else {"scenarios": range(count)}

    def rule(m, s):
        p = s if seed % 2 else table[1 + s].tolist()
        return [function(pyo, *m.x.values(), kinds[j], p[j]) <= 0 for j in (0, 1)]

    m.cc = ChanceConstraint(**form, rule=rule, risk=allowed / count)
    grid = np.meshgrid(*[np.linspace(-2, 2, 161)] * 2)
    reached = function(np, *grid, kinds[2], table[0, 0])[failures(*grid, 0) <= allowed].min(
        initial=np.inf
    )
    results = solve(m, solver)
    assert ended(results) != "unbounded"
    assert ended(results) != "infeasible" or reached == np.inf
    assert results.problem.lower_bound <= reached + 1e-5
    if results.chance.objective is not None:
        assert failures(*values(m.x), 2e-5) <= allowed
        assert results.chance.objective == pytest.approx(pyo.value(m.cost))
    if solver in ("ccp", "ccp_bigm"):
        assert ended(results) in ("optimal", "infeasible")
        assert results.problem.upper_bound <= reached + 1e-4 * (1 + abs(reached))
    return ended(results), results.problem.upper_bound, reached


@pytest.mark.parametrize("solver", SOLVERS)
@examples(0.35)
@given(st.integers(0, 10**6))
def test_no_solver_says_anything_false(solver, seed):
    check_against_grid(solver, seed)
