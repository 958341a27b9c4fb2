"""What programs written for 0.1.0 to 0.3.0 rely on. Additions pass, and removals fail."""

import inspect
from dataclasses import fields

import pyomo.environ as pyo
import pytest
from scipy import stats

import pyomo_chance as pc
from tests.models import stock

SIGNATURES = {
    "ChanceConstraint": lambda *indexes, scenarios=None, samples=None, rule=None, block_rule=None,
    risk=None, probabilities=None, uncertain=None, constraints=None, recourse=None,
    reliability=None, confidence=None, distribution=None, first_stage=None, model_rule=None,
    name=None, doc=None: None,
    "Moments": lambda mean, covariance: None,
    "calibrate": lambda model, cc, holdout, reliability=0.95, confidence=0.95, *, risks=None,
    solver="ccp_penaltydc", options=None, executor=None, load_solutions=True: None,
    "frontier": lambda model, cc, risks, *, holdout=None, confidence=0.95, solver="ccp_penaltydc",
    options=None, executor=None: None,
    "plot_convergence": lambda results, ax=None: None,
    "plot_frontier": lambda table, ax=None: None,
    "plot_slack": lambda cc, ax=None: None,
    "sample_size": lambda risk, confidence, variables, discarded=0: None,
    "validate": lambda cc, samples=None, confidence=0.95, *, executor=None: None,
}  # fmt: skip
COMPONENT_METHODS = {
    "reliability": lambda: None,
    "violated": lambda: None,
    "indicator": lambda scenario: None,
    "display": lambda filename=None, ostream=None, prefix="": None,
}
SOLVER_METHODS = {
    "solve": lambda model, *, options=None, **keywords: None,
    "available": lambda exception_flag=False: None,
    "config_block": lambda init=False: None,
    "license_is_valid": lambda: None,
    "set_options": lambda options: None,
    "version": lambda: None,
    "warm_start_capable": lambda: None,
}
# A value that each option accepts. A default may change, since it is a matter of tuning.
EVERY_SOLVER = {"seed": 1, "ipopt_options": {}, "executor": None}
LOCAL = {"polish": False, "max_iterations": 3}
OPTIONS = {
    "ccp": {"gap": 1e-3},
    "ccp_bigm": {
        **{"gap": 1e-3, "big_m": 100.0, "warm_start": False},
        **{"solver": "highs", "solver_options": {}},
    },
    "ccp_penaltydc": {**LOCAL, "variant": "primal", "first_penalty": 2.0, "growth": 2.0},
    "ccp_adm": {**LOCAL, "step": 0.2, "growth": 1.1, "tolerance": 0.01},
    "ccp_sqp": {**LOCAL, "gamma": 0.1, "epsilon": 0.01, "reset_radius": 1.0},
    "ccp_regularized": {**LOCAL, "variant": "relaxed", "growth": 2.0, "convex_start": False},
    "ccp_sqpgs": {**LOCAL, "variant": "slp", "tolerance": 0.01},
    "ccp_quantile": {**LOCAL, "smoothing": 2.0},
    "ccp_cvar": {},
    "ccp_dca": LOCAL,
    "ccp_sca": LOCAL,
    "ccp_alsox": {**LOCAL, "tolerance": 0.01},
}
TRANSFORMATIONS = {
    "chance.bigm": {"big_m": 1000},
    "chance.cvar": {},
    "chance.mpcc": {},
    "chance.regularized": {"t": 10},
    "chance.relaxed": {},
    "chance.robust": {},
}


def breaks(old, new):
    """The parameters through which a call that suited `old` would not suit `new`."""
    before, after = (list(inspect.signature(f).parameters.values()) for f in (old, new))
    by_name, found = {parameter.name: parameter for parameter in after}, []
    for position, was in enumerate(before):
        now = by_name.pop(was.name, None)
        if now is None or was.default not in (was.empty, now.default):
            found.append(was.name)
        elif was.kind is was.POSITIONAL_OR_KEYWORD:
            if now.kind is not was.kind or after.index(now) != position:
                found.append(was.name)
        elif now.kind not in (was.kind, was.POSITIONAL_OR_KEYWORD):
            found.append(was.name)
    gathering = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    added = [p for p in by_name.values() if p.kind not in gathering]
    return found + [parameter.name for parameter in added if parameter.default is parameter.empty]


def lacks(result, names):
    return [name for name in names.split() if not hasattr(result, name)]


@pytest.mark.parametrize(
    ("new", "broken"),
    [
        (lambda a=0, b=1, d=3, *, c=2, e=4: None, []),
        (lambda a, b=1: None, ["c"]),
        (lambda a, b=5, *, c=2: None, ["b"]),
        (lambda a, d=3, b=1, *, c=2: None, ["b"]),
        (lambda a, *, b=1, c=2: None, ["b"]),
        (lambda a, b=1, *, c=2, d: None, ["d"]),
    ],
)
def test_the_comparison_passes_additions_only(new, broken):
    assert breaks(lambda a, b=1, *, c=2: None, new) == broken


@pytest.mark.parametrize("name", SIGNATURES)
def test_exported_names(name):
    exported = getattr(pc, name)
    function = stock().cc.__init__ if exported is pc.ChanceConstraint else exported
    assert name in pc.__all__
    assert breaks(SIGNATURES[name], function) == []


def test_the_component():
    m = stock()
    m.each = pc.ChanceConstraint([1], scenarios=[1], rule=lambda m, j, s: m.x >= s, risk=0.1)
    for name, old in COMPONENT_METHODS.items():
        assert breaks(old, getattr(m.cc, name)) == [], name
    m.cc.risk = m.each.risk = 0.3
    assert (m.cc.risk, m.each.risk, m.each[1].risk) == (0.3, {1: 0.3}, 0.3)
    assert len(m.cc.scenario[0].rows) == 1
    m.new = pc.ChanceConstraint(samples=[1, 2], rule=lambda m, d: m.x >= d, risk=0.1)
    m.new.samples, m.new.probabilities = [3, 4, 5], [0.5, 0.25, 0.25]
    assert (list(m.new.samples), list(m.new.probabilities)) == ([3, 4, 5], [0.5, 0.25, 0.25])
    assert (m.new.distribution, m.new.confidence) == (None, None)


@pytest.mark.parametrize("name", OPTIONS)
def test_solvers_and_their_options(name):
    options = EVERY_SOLVER | OPTIONS[name]
    with pyo.SolverFactory(name) as solver:
        for method, old in SOLVER_METHODS.items():
            assert breaks(old, getattr(solver, method)) == [], method
        assert set(options) <= {option.name for option in fields(solver.recipe.options)}
        results = solver.solve(stock(), tee=False, timelimit=60, load_solutions=False, **options)
    assert results.solver.name == name


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_transformations_and_their_options(name):
    m = stock()
    pyo.TransformationFactory(name).apply_to(m, targets=[m.cc], **TRANSFORMATIONS[name])
    assert not m.cc.active
    assert m.component(name.replace(".", "_")).active


def test_the_results_of_a_solve():
    m = stock()
    results = pyo.SolverFactory("ccp_penaltydc").solve(m)
    chance = results.chance
    solver = "name status termination_condition message termination_message wallclock_time"
    assert lacks(results.solver, solver) == []
    assert results.problem.lower_bound <= results.problem.upper_bound == 8
    assert lacks(chance, "objective bound gap reliability times findings history variables") == []
    assert lacks(chance.history[0], "phase time objective reliability best details x") == []
    assert chance.reliability["cc"] == chance.reliability[m.cc] == 0.8
    assert "read" in chance.times


def test_the_results_of_the_tools():
    m = stock(range(1, 11))
    m.new = pc.ChanceConstraint(samples=range(1, 11), rule=lambda m, d: m.x >= d, risk=0.2)
    m.cc.deactivate()
    calibration = pc.calibrate(m, m.new, [0] * 60, risks=[0.1])
    table, validation = calibration.table, pc.validate(m.new, [0])
    assert lacks(calibration, "risk objective reliability lower_bound message table") == []
    assert lacks(validation, "reliability interval confidence count violated rows") == []
    assert lacks(validation, "mean_violation max_violation table") == []
    assert lacks(table, "rows to_pandas __len__ __iter__ __getitem__") == []
    columns = (
        "risk objective reliability holdout_reliability holdout_low holdout_high status message"
    )
    assert lacks(table[0], f"{columns} values") == []
    assert all(len(table[column]) == 1 for column in columns.split())


def test_a_certificate_and_a_dual():
    m = pyo.ConcreteModel()
    m.x, m.demand = pyo.Var(), pyo.Param(initialize=1, mutable=True)
    m.cost, m.meet = pyo.Objective(expr=2 * m.x), pyo.Constraint(expr=m.x >= m.demand)
    keywords = {"uncertain": m.demand, "constraints": m.meet, "reliability": 0.9}
    m.law = pc.ChanceConstraint(distribution=stats.uniform(0, 10), confidence=0.99, **keywords)
    results = pyo.SolverFactory("ccp").solve(m)
    certificate = results.chance.certificates[m.law]
    assert (certificate.lower_bound, certificate.confidence) == (pytest.approx(0.9), 1)
    assert (certificate.held_out, certificate.failures) == (0, 0)
    assert lacks(certificate, "rule") == []
    assert results.solver.reliability == {"law": pytest.approx(0.9)}
    assert pc.validate(m.law).reliability == pytest.approx(0.9, abs=0.02)
    m.del_component(m.law)
    m.cc, m.dual = (
        pc.ChanceConstraint(samples=range(10), **keywords),
        pyo.Suffix(direction=pyo.Suffix.IMPORT),
    )
    pyo.SolverFactory("ccp").solve(m)
    assert (m.x.value, m.dual[m.meet]) == (8, 2)


def test_recourse_by_name():
    m = pyo.ConcreteModel()
    m.size, m.made, m.demand = pyo.Var(), pyo.Var(), pyo.Param(initialize=1, mutable=True)
    m.cost = pyo.Objective(expr=m.size)
    m.limit, m.meet = pyo.Constraint(expr=m.made <= m.size), pyo.Constraint(expr=m.made == m.demand)
    m.cc = pc.ChanceConstraint(uncertain=m.demand, recourse=m.made, samples=[3, 5, 9], risk=0.4)
    pyo.SolverFactory("ccp").solve(m)
    assert (m.size.value, m.cc.scenario[0].made.value, m.cc.violated()) == (5, 3, [2])
