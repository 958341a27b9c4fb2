"""Kinks, shared Expressions and special ordered sets, which the reader rewrites."""

import random

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from pyomo_chance import ChanceConstraint, validate
from pyomo_chance.problem.recount import recount
from pyomo_chance.reader.reader import read
from tests.models import NAMES, ended, solve

FORMS = ["samples", "scenarios", "uncertain"]


def declare(m, form, table, rule, risk):
    """The same rule in any form of declaration."""
    if form == "samples":
        m.cc = ChanceConstraint(samples=table, rule=rule, risk=risk)
    elif form == "scenarios":
        rows = table.tolist()
        m.cc = ChanceConstraint(
            scenarios=range(len(rows)), rule=lambda m, s: rule(m, rows[s]), risk=risk
        )
    else:
        m.data = pyo.Param(range(table.shape[1]), initialize=1, mutable=True)
        m.rows = pyo.ConstraintList(rule=lambda m: iter(rule(m, m.data)))
        m.cc = ChanceConstraint(uncertain=m.data, constraints=m.rows, samples=table, risk=risk)


def kinked(draw, m, row, depth, convex):
    """A random piecewise linear expression. If `convex`, it amounts to plain rows."""
    if not depth:
        return draw.choice([row[0], 1.5]) * m.x[draw.randrange(3)] - row[draw.randrange(2)]
    a, b = (kinked(draw, m, row, draw.randrange(depth), convex) for _ in range(2))
    line, other = kinked(draw, m, row, 0, convex), m.x[1] - 2 * m.x[2] + row[1]
    choices = [
        lambda: MaxExpression((a, b, 0.5)),
        lambda: a - 2 * MinExpression((-b, line)),
        lambda: a + b + sum(abs(line + k) for k in range(draw.choice([1, 7]))),
        lambda: a + pyo.Expr_if(other >= 1, 3 * (other - 1), 0),
        lambda: b - pyo.Expr_if(m.x[0] < row[0], m.x[0], row[0]),
        lambda: pyo.Expr_if(row[0] >= 0, a, b),
        lambda: b + pyo.Expr_if(other <= 0, 0, pyo.Expr_if(other <= 1, other, 3 * other - 2)),
    ]
    if not convex:
        choices += [
            lambda: a - abs(b),
            lambda: pyo.Expr_if(other <= 0, 0, pyo.Expr_if(other <= -1, other, 3 * other + 2)),
            lambda: row[0] * abs(line),
            lambda: pyo.Expr_if(line <= 0, a, b),
            lambda: pyo.Expr_if(other <= 1, other, 1.001),
        ]
    return draw.choice(choices)()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("seed", range(14))
def test_split_rows_fail_exactly_where_pyomo_says_so(form, seed):
    rng, convex = np.random.default_rng(seed), seed % 2 == 0
    table = rng.normal(size=(8, 2))
    m = pyo.ConcreteModel()
    m.x, m.t = pyo.Var(range(3)), pyo.Var()

    def expression(m, row):
        return kinked(random.Random(seed), m, row, 3, convex)

    declare(m, form, table, lambda m, row: [expression(m, row) + row[1] <= m.t], 0.25)
    m.ordinary = pyo.Constraint(expr=m.t >= expression(m, [0.7, -0.3]))
    reading = read(m)
    assert reading.problem.is_linear or not convex
    for _ in range(4):
        m.x.set_values(dict(enumerate(rng.normal(size=3))))
        values = np.array([pyo.value(expression(m, row)) + row[1] for row in table.tolist()])
        m.t.value = np.median(values) + 1e-3
        x = reading.point({})
        x[len(reading.variables) :] = -1e9  # An engine's auxiliary values count for nothing.
        count = recount(reading.problem, x)
        assert count.failed.tolist() == (values > m.t.value).tolist()
        assert (count.violation == 0) == pyo.value(m.ordinary.expr)
    assert m.cc.violated() == np.flatnonzero(values > m.t.value).tolist()


@pytest.mark.parametrize("solver", [name for name in NAMES if name != "ccp_cvar"])
def test_every_solver_takes_the_newsvendor(solver):
    m = pyo.ConcreteModel()
    m.order, m.t = pyo.Var(bounds=(0, 50)), pyo.Var(bounds=(-500, 500))
    m.gain = pyo.Objective(expr=m.t, sense=pyo.maximize)
    m.cc = ChanceConstraint(
        samples=range(1, 11),
        rule=lambda m, d: 9 * pyo.Expr_if(m.order <= d, m.order, d) - 4 * m.order >= m.t,
        risk=0.2,
    )
    assert solve(m, solver).chance.objective == pytest.approx(5 * 3, rel=1e-3)


@pytest.mark.parametrize("form", FORMS)
def test_a_total_shortfall_over_many_products(form):
    """All products have the same demand, and their shortfalls may add up to 4."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(8), bounds=(0, 20))
    m.cost = pyo.Objective(expr=sum(m.x.values()))

    def rule(m, d):
        return [sum(MaxExpression((d[0] - x, 0)) for x in m.x.values()) <= 4]

    declare(m, form, np.arange(1.0, 11)[:, None], rule, 0.2)
    for solver in ("ccp_bigm", "ccp_penaltydc"):
        assert solve(m, solver).chance.objective == pytest.approx(8 * 8 - 4)
    if form != "scenarios":
        report = validate(m.cc, [[8], [30]])
        assert (report.violated, report.max_violation) == ([1], pytest.approx(240 - 60 - 4))
    pyo.TransformationFactory("chance.bigm").apply_to(m)
    pyo.SolverFactory("highs").solve(m)
    assert pyo.value(m.cost) == pytest.approx(8 * 8 - 4)


@pytest.mark.parametrize("function", [pyo.log, pyo.sqrt, pyo.acosh, lambda a: a**0.3 / a])
def test_a_branch_that_a_sample_does_not_take_may_be_undefined(function):
    def rule(m, d):
        return [m.x * pyo.exp(pyo.Expr_if(d[0] >= 0, 2 * pyo.sqrt(function(d[0] * m.x)), 0)) >= 1]

    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=2)
    declare(m, "samples", np.array([[-1.0], [0.9], [2.0]]), rule, 0)
    problem = read(m).problem
    assert m.cc.violated() == []
    assert np.isfinite(problem.scenarios.bodies.jacobian(problem.variables.start).data).all()


@pytest.mark.parametrize("form", FORMS)
def test_a_long_sum_of_kinks_may_be_undefined_in_a_dropped_scenario(form):
    def rule(m, d):
        return [sum(abs(pyo.log(m.x - d[0]) + k) for k in range(6)) <= 20]

    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1)
    declare(m, form, np.array([[0.0], [0.5], [1.0], [4.0]]), rule, 0.5)
    reading = read(m)
    count = recount(reading.problem, reading.point({}))
    assert count.feasible
    assert count.failed.tolist() == [False, False, True, True]


def lines(form, count, named=True):
    rng = np.random.default_rng(0)
    weights, table = rng.uniform(0.5, 1.5, (4, 200)), rng.uniform(1, 2, (count, 2))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(200), bounds=(0, 1))
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    m.flow = pyo.Expression(range(4), rule=lambda m, k: weights[k] @ list(m.x.values()) + 1)
    flows = [flow if named else flow.expr for flow in m.flow.values()]
    declare(m, form, table, lambda m, xi: [xi[0] * f >= 20 * xi[1] for f in flows], 0.1)
    return m, table


@pytest.mark.parametrize("form", FORMS)
def test_a_long_expression_stays_shared_and_the_answer_holds(form):
    m, table = lines(form, 300)
    reading = read(m)
    assert reading.problem.scenarios.bodies.entries == 4 * 300
    assert reading.name(200) == "flow[0]"
    assert not recount(reading.problem, np.r_[np.zeros(200), np.full(4, 1e3)]).feasible
    with pytest.raises(ValueError, match=r"cc: x\[0\] has no value"):
        m.cc.reliability()
    solve(m)
    least = min(map(pyo.value, m.flow.values()))
    assert least == pytest.approx(np.sort(20 * table[:, 1] / table[:, 0])[-31])
    assert m.cc.reliability() == 0.9
    if form == "samples":
        assert validate(m.cc, table[:7]).violated == [s for s in m.cc.violated() if s < 7]
        expected = pyo.value(m.cost)
        pyo.TransformationFactory("chance.bigm").apply_to(m)
        pyo.SolverFactory("highs").solve(m)
        assert pyo.value(m.cost) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("form", FORMS)
def test_a_small_model_is_read_as_if_nothing_had_a_name(form):
    first, second = (read(lines(form, 5, named)[0]).problem for named in (True, False))
    assert len(first.variables) == 200
    assert (first.scenarios.bodies.linear != second.scenarios.bodies.linear).nnz == 0
    assert first.scenarios.limit == pytest.approx(second.scenarios.limit)


@pytest.mark.parametrize("level", [1, 2])
@pytest.mark.parametrize("seed", range(3))
def test_special_ordered_sets_agree_with_enumeration(level, seed):
    rng = np.random.default_rng(seed)
    costs, order = rng.normal(size=5), rng.permutation(5).tolist()
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(5), bounds=(-2, 3))
    m.cost = pyo.Objective(expr=costs @ list(m.x.values()))
    m.few = pyo.SOSConstraint(var=m.x, sos=level, weights={j: k for k, j in enumerate(order)})
    gains = np.minimum(-2 * costs, 3 * costs)[order]
    best = min(gains[first : first + level].sum() for first in range(6 - level))
    assert solve(m, "ccp").chance.objective == pytest.approx(best)


@pytest.mark.parametrize("inside", [False, True])
def test_a_default_piecewise(inside):
    """The output rises from 0 to 1 to 9 with the effort, so 8 takes an effort of 1.875."""

    def curve(b, effort):
        b.output = pyo.Var()
        b.curve = pyo.Piecewise(
            b.output, effort, pw_pts=[0, 1, 2], f_rule=[0, 1, 9], pw_constr_type="EQ"
        )

    def scenario(b, d):
        if inside:
            curve(b, m.effort)
        b.row = pyo.Constraint(expr=(b if inside else m).output >= d)

    m = pyo.ConcreteModel()
    m.effort = pyo.Var(bounds=(0, 2))
    m.cost = pyo.Objective(expr=m.effort)
    if not inside:
        curve(m, m.effort)
    m.cc = ChanceConstraint(scenarios=[2, 4, 8, 8.5], block_rule=scenario, risk=0.25)
    for solver in ("ccp", "ccp_bigm"):
        assert (ended(solve(m, solver)), m.effort.value) == ("optimal", pytest.approx(1.875))
    assert m.cc.violated() == [8.5]


def test_a_kernel_model_is_refused():
    with pytest.raises(TypeError, match=r"pyomo\.kernel.*ConcreteModel"):
        solve(pyomo.kernel.block())
