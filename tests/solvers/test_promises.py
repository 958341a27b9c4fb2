"""What every solver promises, on every feature of a model that it takes."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_chance import ChanceConstraint
from tests.models import (
    CONTINUOUS_ONLY,
    NAMES,
    SOLVERS,
    blend,
    circles,
    ended,
    printed,
    solve,
    stock,
    values,
    yields,
)

every_solver = pytest.mark.parametrize("solver", SOLVERS)
every_name = pytest.mark.parametrize("solver", NAMES)


def test_the_suite_covers_every_registered_solver():
    assert {name for name in pyo.SolverFactory if name.startswith("ccp")} == set(NAMES)


def with_rule(rule, count=10, risk=0.2, **keywords):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 50)), pyo.Var(bounds=(0, 50))
    m.cost = pyo.Objective(expr=m.x + 2 * m.y)
    form = {"block_rule": rule} if keywords.pop("block", False) else {"rule": rule}
    m.cc = ChanceConstraint(scenarios=range(1, count + 1), risk=risk, **form, **keywords)
    return m


def changed(m, change):
    change(m)
    return m


def recourse(b, s):
    b.bought = pyo.Var(bounds=(0, 3))
    b.used = pyo.Var(within=pyo.NonNegativeReals)
    b.balance = pyo.Constraint(expr=b.used + b.bought == s)
    b.stocked = pyo.Constraint(expr=b.used <= b.model().x)


def free_quantile():
    m = pyo.ConcreteModel()
    m.x, m.t = pyo.Var(bounds=(1, 2)), pyo.Var()
    m.cost = pyo.Objective(expr=m.t)
    m.cc = ChanceConstraint(scenarios=range(1, 11), rule=lambda m, s: s * m.x <= m.t, risk=0.2)
    return m


def second_constraint(m):
    m.other = ChanceConstraint(
        samples=np.arange(1, 5), rule=lambda m, xi: xi * m.y >= 12, risk=0.25
    )


def maximised(m):
    m.cost.set_value(100 - m.x)
    m.cost.sense = pyo.maximize


def wide_coefficients():
    m = pyo.ConcreteModel()
    m.small, m.large = pyo.Var(within=pyo.NonNegativeReals), pyo.Var(within=pyo.NonNegativeReals)
    m.cost = pyo.Objective(expr=1e9 * m.small + 1e-6 * m.large)
    m.cc = ChanceConstraint(
        scenarios=range(1, 11),
        risk=0.2,
        rule=lambda m, s: [1e9 * m.small >= s, 1e-6 * m.large >= s],
    )
    return m


# A model, and its optimum.
FEATURES = {
    "right-hand side": (stock, 8),
    "coefficients": (lambda: with_rule(lambda m, s: s * m.x + m.y >= 12), 4),
    "joint": (lambda: with_rule(lambda m, s: [m.x >= s, s * m.y >= s * s]), 24),
    "ranged": (lambda: with_rule(lambda m, s: (s, m.x, s + 20)), 8),
    "equality": (lambda: with_rule(lambda m, s: [m.x == m.y + 1, m.y >= s]), 25),
    "unequal": (lambda: stock(range(1, 5), 0.3, probabilities=[0.4, 0.3, 0.2, 0.1]), 2),
    "two constraints": (lambda: changed(with_rule(lambda m, s: m.x >= s), second_constraint), 20),
    "recourse": (lambda: with_rule(recourse, block=True), 5),
    "maximise": (lambda: changed(stock(), maximised), 92),
    "quadratic": (lambda: changed(stock(), lambda m: m.cost.set_value((m.x - 1) ** 2)), 49),
    "nonlinear rows": (lambda: with_rule(lambda m, s: pyo.log(1 + m.x) >= s / 4), np.exp(2) - 1),
    "nonlinear equality": (
        lambda: changed(
            with_rule(lambda m, s: m.y >= s),
            lambda m: m.add_component("c", pyo.Constraint(expr=m.x == pyo.sqrt(m.y + 1))),
        ),
        19,
    ),
    "integer": (
        lambda: changed(stock(np.arange(10) + 0.5), lambda m: setattr(m.x, "domain", pyo.Integers)),
        8,
    ),
    "fixed": (
        lambda: changed(with_rule(lambda m, s: m.x + m.y * m.y >= s), lambda m: m.y.fix(2)),
        8,
    ),
    "all fixed": (lambda: changed(stock(), lambda m: m.x.fix(9)), 9),
    "free quantile": (free_quantile, 8),
    "wide coefficients": (wide_coefficients, 16),
    "risk 0": (lambda: stock(risk=0), 10),
    "risk below one scenario": (lambda: stock(risk=0.09), 10),
    "one scenario": (lambda: stock([4]), 4),
    "equal scenarios": (lambda: stock([4] * 10), 4),
    "zero probability": (lambda: stock([1, 2, 900], 0, probabilities=[0.5, 0.5, 0]), 2),
    "never holds": (
        lambda: with_rule(lambda m, s: [m.x >= s, s != 1, m.y <= 60 - 70 * (s == 2)], risk=0.3),
        9,
    ),
    "no rows": (lambda: with_rule(lambda m, s: m.x >= s if s < 6 else pyo.Constraint.Skip), 3),
    "does not bind": (lambda: stock([-1, -2, 5], 0.4), 0),
    "no chance constraint": (lambda: changed(stock(), lambda m: m.cc.deactivate()), 0),
    "no objective": (lambda: changed(stock(), lambda m: m.cost.deactivate()), 0),
}


@every_solver
@pytest.mark.parametrize("feature", FEATURES)
def test_each_feature_is_solved_or_refused(solver, feature, capfd):
    make, optimum = FEATURES[feature]
    m = make()
    m.unused = pyo.Var()
    if feature == "integer" and solver.split()[0] in CONTINUOUS_ONLY:
        with pytest.raises(ValueError, match=r"x is an integer variable.*ccp_penaltydc"):
            solve(m, solver)
        return
    results = solve(m, solver)
    for cc in m.component_data_objects(pyo.Block, active=True):
        assert results.chance.reliability[cc] == cc.reliability() >= 1 - cc.risk - 1e-12
    assert m.unused.value is None
    assert capfd.readouterr() == ("", "")
    value = pyo.value(m.cost) if m.cost.active else 0
    assert results.chance.objective == pytest.approx(value)
    assert results.problem.lower_bound - 1e-3 <= optimum <= results.problem.upper_bound + 1e-3
    if solver == "ccp_cvar":
        assert ended(results) == "feasible"
    else:
        assert ended(results) == ("optimal" if solver in ("ccp", "ccp_bigm") else "locallyOptimal")
        assert value == pytest.approx(optimum, rel=1e-5, abs=1e-5)


@every_solver
def test_units_do_not_matter(solver):
    plain = solve(blend(curved=True), solver).chance.objective
    assert solve(
        blend(curved=True, money=1e7, rows=1e-3), solver
    ).chance.objective == pytest.approx(1e7 * plain, rel=0.005)


@every_solver
def test_a_seed_repeats_its_answer_and_only_values_change(solver):
    first, second = blend(), blend()
    solve(first, solver, seed=3)
    solve(second, solver, seed=3)
    assert (values(first.x) == values(second.x)).all()
    for variable in first.x.values():
        variable.value = None
    assert printed(first) == printed(blend())


@pytest.mark.parametrize(
    "solver", [name for name in SOLVERS if name not in ("ccp", "ccp_bigm", "ccp_cvar")]
)
def test_a_local_method_stands_on_its_own_and_polishing_never_hurts(solver):
    table = yields(60, 4, seed=1)
    best = solve(blend(table), "ccp_bigm").chance.objective
    alone, polished = (
        solve(blend(table), solver, polish=polish).chance for polish in (False, True)
    )
    assert "local search" not in alone.times
    assert best - 1e-5 <= polished.objective <= alone.objective + 1e-5 <= 1.05 * best


@pytest.mark.parametrize("solver", [name for name in SOLVERS if name != "ccp_cvar"])
@pytest.mark.parametrize("polish", [False, True])
def test_no_stop_at_the_spurious_point_of_the_lifted_form(solver, polish):
    """Example 4.2 of Li, Jiang and Jiang. Enforcing both scenarios pins x to zero."""
    for signs in ([1, -1], [-1, 1]):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(bounds=(-1, None), initialize=0)
        m.cost = pyo.Objective(expr=m.x)
        m.cc = ChanceConstraint(scenarios=signs, rule=lambda m, sign: sign * m.x <= 0, risk=0.5)
        solve(m, solver, **({} if solver in ("ccp", "ccp_bigm") else {"polish": polish}))
        assert m.x.value == pytest.approx(-1)


@every_solver
def test_a_union_of_discs(solver):
    m = circles()
    results = solve(m, solver)
    assert m.cc.reliability() >= 0.5
    if solver != "ccp_cvar":
        assert results.chance.objective == pytest.approx((np.hypot(0.2, 2) - 1) ** 2, rel=1e-4)


@pytest.mark.parametrize(
    "solver", [name for name in SOLVERS if name not in ("ccp_cvar", "ccp_dca", "ccp_sca")]
)
def test_where_enforcing_every_scenario_is_infeasible(solver):
    m = with_rule(lambda m, s: [m.x >= s, m.x + m.y <= s + 6.5], risk=0.3)
    assert solve(m, solver).chance.objective == pytest.approx(7)


@every_solver
def test_without_a_feasible_point_nothing_is_loaded(solver):
    m = with_rule(lambda m, s: s * m.x + m.y == s * s + (s == 1))
    m.x.value = 5
    results = solve(m, solver)
    assert ended(results) in (
        ["infeasible"] if solver in ("ccp", "ccp_bigm") else ["noSolution", "infeasible"]
    )
    assert (m.x.value, m.y.value, results.chance.objective, len(results.solution)) == (
        5,
        None,
        None,
        0,
    )
    assert not pyo.check_optimal_termination(results)
    if ended(results) == "noSolution":
        assert "The nearest attempt had a reliability of" in results.solver.message


@every_name
def test_an_unbounded_problem_is_reported(solver):
    m = stock()
    m.x.setub(None)
    m.cost.sense = pyo.maximize
    assert ended(solve(m, solver)) == "unbounded"
    assert m.x.value is None


@every_name
def test_solving_again_after_changes(solver):
    m = pyo.ConcreteModel()
    m.x, m.y, m.shift = pyo.Var(), pyo.Var(), pyo.Param(initialize=0, mutable=True)
    m.y.fix(0)
    m.cost = pyo.Objective(expr=m.x)
    m.cc = ChanceConstraint(
        scenarios=range(1, 11), rule=lambda m, s: m.x + m.y >= s + m.shift, risk=0
    )
    opt, found = pyo.SolverFactory(solver), []
    for change in (
        lambda: None,
        lambda: m.shift.set_value(5),
        lambda: m.y.fix(7),
        lambda: setattr(m.cc, "risk", 0.1),
    ):
        change()
        found.append(opt.solve(m).chance.objective)
    assert found == pytest.approx([10, 15, 8, 8 if solver == "ccp_cvar" else 7])


@every_name
def test_solutions_can_be_loaded_later(solver):
    m = with_rule(recourse, block=True)
    results = solve(m, solver, load_solutions=False)
    assert m.x.value is None
    m.solutions.load_from(results)
    assert m.x.value == pytest.approx(results.chance.objective, abs=1e-6)
    assert m.cc.reliability() == results.chance.reliability["cc"] >= 0.8


@every_name
def test_the_usual_calls(solver, capsys):
    with pyo.SolverFactory(solver) as opt:
        assert opt.available()
        results = opt.solve(blend(), tee=True, timelimit=60, keepfiles=False)
    log = capsys.readouterr().out
    assert all(
        word in log
        for word in (solver, "reliability", ended(results), f"{results.chance.objective:.7g}")
    )
    assert f"Termination condition: {ended(results)}" in str(results)
    assert pyo.check_optimal_termination(results) == (solver != "ccp_cvar")
    assert results.chance.history
    assert sum(results.chance.times.values()) <= results.solver.wallclock_time
    assert pickle.loads(pickle.dumps(results.chance)) == results.chance


@every_name
def test_bad_options_are_named(solver):
    for options, message in (
        ({"sed": 1}, "has no option 'sed'. Did you mean 'seed'"),
        ({"options": {"time_limit": 1}}, "Did you mean 'timelimit'"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"timelimit": -1}, "timelimit must be"),
    ):
        with pytest.raises(ValueError, match=message):
            solve(stock(), solver, **options)


def test_options_come_from_every_place_and_do_not_leak():
    def polished(opt, **keywords):
        return "local search" in opt.solve(blend(), **keywords).chance.times

    opt = pyo.SolverFactory("ccp_penaltydc")
    assert not polished(opt, options={"polish": False})
    assert not polished(opt, polish=False, options={"polish": True})
    assert polished(opt)
    opt.options["polish"] = False
    assert not polished(opt)
    assert polished(opt, options="polish=True seed=2")
    assert polished(pyo.SolverFactory("ccp_penaltydc"))
    assert not polished(pyo.SolverFactory("ccp_penaltydc", options={"polish": False}))
    assert not polished(pyo.SolverFactory("ccp_penaltydc", polish=False))


@pytest.mark.parametrize(
    "solver", [name for name in NAMES if name not in ("ccp", "ccp_bigm", "ccp_sqpgs")]
)
def test_a_smooth_solver_points_to_gradient_sampling(solver):
    with pytest.raises(ValueError, match=r"cc.scenario\[1\].rows\[0\] uses abs.*ccp_sqpgs"):
        solve(with_rule(lambda m, s: abs(m.x - s) >= 5), solver)


@pytest.mark.parametrize("solver", ["ccp", "ccp_bigm", "ccp_sqpgs"])
def test_nonsmooth_rows(solver):
    assert solve(
        with_rule(lambda m, s: abs(m.x - s) <= 5), solver
    ).chance.objective == pytest.approx(3, rel=1e-5)


@every_name
def test_a_variable_risk_is_taken_or_refused(solver):
    m = stock()
    m.risk = pyo.Var(bounds=(0, 0.5))
    m.cc.risk = m.risk
    m.cost.set_value(m.x + 8 * m.risk)
    if solver in ("ccp", "ccp_bigm"):
        assert ended(solve(m, solver)) == "optimal"
        assert (m.x.value, m.risk.value) == pytest.approx((5, 0.5))
    elif solver == "ccp_penaltydc":
        assert ended(solve(m, solver)) == "feasible"
        assert (m.x.value, m.risk.value) == pytest.approx((5, 0.5))
    else:
        with pytest.raises(ValueError, match=r"cc: its risk is a variable.*ccp_bigm"):
            solve(m, solver)
