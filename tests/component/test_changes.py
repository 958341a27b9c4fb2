"""The model changes after the declaration, or the rule changes it."""

import itertools
import warnings

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.gdp import Disjunction
from pyomo.network import Arc, Port

from pyomo_chance import ChanceConstraint
from tests.models import solve

DEMANDS = range(1, 11)
SCHEMES = ["dae.finite_difference", "dae.collocation"]


def base():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 100))
    m.cost = pyo.Objective(expr=m.x)
    return m


def optimum(m, solver="ccp_bigm"):
    return pytest.approx(solve(m, solver).chance.objective, rel=1e-5)


def apply(name, m, **keywords):
    pyo.TransformationFactory(name).apply_to(m, **keywords)


@pytest.mark.parametrize("seed", range(16))
def test_random_changes_agree_with_enumeration(seed):
    rng = np.random.default_rng(seed)
    need, chance = rng.integers(1, 50, (8, 4)).tolist(), rng.integers(1, 5, 8)
    m = pyo.ConcreteModel()
    m.S, m.J = pyo.Set(initialize=[0, 1, 2, 3]), pyo.Set(initialize=[0, 1])
    m.x = pyo.Var(range(4), bounds=(0, 100))
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    m.p = pyo.Param(m.S, initialize=0.25, mutable=True)
    m.cc = ChanceConstraint(
        scenarios=m.S,
        rule=lambda m, s: [m.x[j] >= need[s][j] for j in m.J],
        probabilities=m.p,
        risk=0.3,
    )
    for _ in range(3):
        changed, member = (m.S, rng.integers(8)) if rng.random() < 0.6 else (m.J, rng.integers(4))
        if member not in changed:
            changed.add(int(member))
        elif len(changed) > 1:
            if changed is m.S:
                del m.p[member]
            changed.remove(member)
        for s in m.S:
            m.p[s] = chance[s] / sum(chance[k] for k in m.S)
        kept = (c for size in range(1, 9) for c in itertools.combinations(m.S, size))
        allowed = [c for c in kept if sum(pyo.value(m.p[s]) for s in c) >= 0.7 - 1e-12]
        assert optimum(m) == min(sum(max(need[s][j] for s in c) for j in m.J) for c in allowed)
        failed = {s for s in m.S if any(pyo.value(m.x[j]) < need[s][j] - 1e-5 for j in m.J)}
        assert set(m.cc.violated()) == failed


def test_a_list_of_probabilities_keeps_its_order_and_cannot_grow():
    m = base()
    m.S = pyo.Set(initialize=[9, 1, 5])
    m.cc = ChanceConstraint(
        scenarios=m.S, rule=lambda m, s: m.x >= s, probabilities=[0.1, 0.6, 0.3], risk=0.1
    )
    m.S.remove(9)
    m.S.add(9)
    assert optimum(m) == 5
    m.S.add(3)
    with pytest.raises(ValueError, match=r"cc, whose scenarios changed.*indexed Param"):
        solve(m)


def test_a_list_of_probabilities_needs_labels_in_some_order():
    m, need = base(), {"low": 1, "high": 9}
    m.cc = ChanceConstraint(
        scenarios=set(need), rule=lambda m, s: m.x >= need[s], probabilities=[0.5, 0.5], risk=0.1
    )
    with pytest.raises(ValueError, match="cc: the set in scenarios= has no order"):
        m.cc.probabilities = [0.9, 0.1]
    m.cc.probabilities = {"low": 0.9, "high": 0.1}
    assert optimum(m) == 1


def test_the_index_and_indexed_sets_of_scenarios_grow():
    m = base()
    m.J = pyo.Set(initialize=[1])
    m.S = pyo.Set(m.J, initialize={1: [1, 2]})
    m.cc = ChanceConstraint(m.J, scenarios=m.S, rule=lambda m, j, s: m.x >= j * s, risk=0)
    m.S[1].add(3)
    assert optimum(m) == 3
    m.J.add(2)
    m.S[2] = [4]
    assert optimum(m) == 8
    del m.cc[2]
    m.S[1].add(5)
    m.J.remove(2)
    apply("chance.robust", m)
    pyo.SolverFactory("highs").solve(m)
    assert m.x.value == 5


def test_an_index_leaves_its_set_and_comes_back():
    m = base()
    m.J = pyo.Set(initialize=[1, 2])
    m.cc = ChanceConstraint(m.J, samples=DEMANDS, rule=lambda m, j, d: m.x >= j * d, risk=0.2)
    m.J.remove(2)
    assert (optimum(m), list(m.cc)) == (8, [1])
    m.J.add(2)
    assert optimum(m) == 16


@pytest.mark.parametrize("form", ["samples", "rule", "block_rule"])
def test_a_sum_over_a_set_that_grew_is_refused(form):
    m = base()
    m.J, m.other = pyo.Set(initialize=[1, 2]), pyo.Set(initialize=[1])

    def rule(m, s):
        return m.model().x >= s * sum(m.model().J)

    def block_rule(b, s):
        b.row = pyo.Constraint(expr=rule(b, s))

    keywords = {"block_rule": block_rule} if form == "block_rule" else {"rule": rule}
    keywords["samples" if form == "samples" else "scenarios"] = DEMANDS
    m.cc = ChanceConstraint(risk=0.2, **keywords)
    m.other.add(2)
    assert optimum(m) == 24
    m.J.add(3)
    for _ in range(2):
        with pytest.raises(ValueError, match=r"cc: the set J changed.*declare it again"):
            solve(m)


def test_a_rule_whose_python_variables_moved_on_builds_no_new_scenario():
    m, factor = base(), 1
    m.S = pyo.Set(initialize=[1, 2])
    m.cc = ChanceConstraint(scenarios=m.S, rule=lambda m, s: m.x >= factor * s, risk=0)
    factor = 10
    assert optimum(m) == 2
    m.S.add(3)
    with pytest.raises(ValueError, match="cc: the set S changed"):
        solve(m)


def test_a_rule_is_not_called_again_for_a_set_that_it_never_read():
    m, draws = base(), iter(range(1, 99))
    m.t, m.other = ContinuousSet(bounds=(0, 1)), pyo.Set(initialize=[1])
    m.cc = ChanceConstraint(scenarios=DEMANDS, rule=lambda m, s: m.x >= next(draws), risk=0.2)
    m.other.add(2)
    apply("dae.finite_difference", m, nfe=2)
    assert (optimum(m), next(draws)) == (8, 11)


@pytest.mark.parametrize(
    "size", [len, lambda J: J.last(), lambda J: max(J * J)[0], lambda J: 2 + (3 in J)]
)
def test_any_look_at_a_set_counts(size):
    m = base()
    m.data = pyo.Block()
    m.data.J = pyo.Set(initialize=[1, 2], ordered=pyo.Set.SortedOrder)
    assert list(m.data.J) == [1, 2]
    m.cc = ChanceConstraint(samples=DEMANDS, rule=lambda m, d: m.x >= d * size(m.data.J), risk=0.2)
    assert optimum(m.clone()) == 16
    m.data.J.add(3)
    with pytest.raises(ValueError, match=r"cc: the set data\.J changed"):
        solve(m)


def test_one_scenario_of_many_reads_a_new_member():
    m = base()
    m.pairs = pyo.Set(initialize=[(s, 1) for s in range(40)])
    m.by_pair = ChanceConstraint(
        scenarios=range(40), rule=lambda m, s: [m.x >= d for k, d in m.pairs if k == s], risk=0
    )
    m.pairs.add((27, 4))
    assert optimum(m) == 4
    m.needs = pyo.Set(range(40), initialize=lambda m, s: [1])
    m.cc = ChanceConstraint(
        scenarios=range(40), rule=lambda m, s: [m.x >= d for d in m.needs[s]], risk=0
    )
    m.needs[27].add(6)
    assert optimum(m) == 6


def test_a_new_scenario_of_a_clone_must_not_use_the_original():
    m = base()
    m.S = pyo.Set(initialize=[1, 2])
    m.cc = ChanceConstraint(scenarios=m.S, rule=lambda _, s: m.x >= s, risk=0)
    other = m.clone()
    other.S.add(3)
    with pytest.raises(ValueError, match=r"cc: .* of another model"):
        solve(other)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("form", ["scenarios", "product", "index", "loop", "traced loop"])
def test_time_points_that_the_discretisation_adds(scheme, form):
    m = base()
    m.t, m.S = ContinuousSet(bounds=(0, 1)), pyo.Set(initialize=[1])
    m.u = pyo.Var(m.t, bounds=(0, None))
    m.peak = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] <= m.x)

    def row(m, t, d=1):
        return m.u[t] >= 4 * d * t * (1 - t)

    def loop(m, d):
        return [row(m, t, d) for t in m.t]

    m.cc = {
        "scenarios": lambda: ChanceConstraint(scenarios=m.t, rule=row, risk=0),
        "product": lambda: ChanceConstraint(scenarios=m.t * m.S, rule=row, risk=0),
        "index": lambda: ChanceConstraint(m.t, samples=[1, 2], rule=row, risk=0.5),
        "loop": lambda: ChanceConstraint(scenarios=[1, 2], rule=loop, risk=0.5),
        "traced loop": lambda: ChanceConstraint(samples=[1, 2], rule=loop, risk=0.5),
    }[form]()
    apply(scheme, m, nfe=2)
    assert optimum(m.clone()) == optimum(m).expected == 1


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("own_time", [False, True])
def test_a_differential_equation_in_each_scenario(scheme, own_time):
    m = base()
    m.t = ContinuousSet(bounds=(0, 2))

    def drain(b, d):
        if own_time:
            b.t = ContinuousSet(bounds=(0, 2))
        time = b.t if own_time else b.model().t
        b.level = pyo.Var(time, bounds=(0, None))
        b.slope = DerivativeVar(b.level)
        b.falls = pyo.Constraint(time, rule=lambda b, t: b.slope[t] == -d)
        b.filled = pyo.Constraint(expr=b.level[0] == b.model().x)

    m.cc = ChanceConstraint(scenarios=DEMANDS, block_rule=drain, risk=0.2)
    with pytest.raises(ValueError, match=r"cc, scenario 1: .*Discretise"):
        solve(m)
    apply(scheme, m, nfe=2)
    assert optimum(m, "ccp_penaltydc") == 16
    assert m.cc.scenario[3].level[1].value == pytest.approx(13)


def test_an_integral_in_each_scenario():
    m = base()

    def total(b, d):
        b.t = ContinuousSet(bounds=(0, 1))
        b.area = Integral(b.t, rule=lambda b, t: 4 * d * t * (1 - t))
        b.row = pyo.Constraint(expr=m.x >= b.area)

    m.cc = ChanceConstraint(scenarios=DEMANDS, block_rule=total, risk=0.2)
    apply("dae.finite_difference", m, nfe=2)
    assert optimum(m) == 8 / 2


def test_a_transformation_before_the_discretisation_warns():
    m = base()
    m.t = ContinuousSet(bounds=(0, 1))
    m.cc = ChanceConstraint(scenarios=m.t, rule=lambda m, t: m.x >= t, risk=0)
    with pytest.warns(UserWarning, match="Discretise the model first"):
        apply("chance.cvar", m)


def either_stock_or_less_late(b, d):
    b.late = pyo.Var(bounds=(0, 3))
    b.choice = Disjunction(expr=[[b.late == 0], [b.late >= 2]])
    b.row = pyo.Constraint(expr=b.model().x + b.late == d)


def one_of_two_helpers(b, d):
    b.called = pyo.BooleanVar([1, 2])
    b.works = pyo.Var([1, 2], within=pyo.Binary)
    for k in (1, 2):
        b.called[k].associate_binary_var(b.works[k])
    b.one = pyo.LogicalConstraint(expr=pyo.atmost(1, b.called[1], b.called[2]))
    b.row = pyo.Constraint(expr=b.model().x + b.works[1] + 2 * b.works[2] >= d)


def piped(b, d):
    b.sent, b.got = pyo.Var(), pyo.Var(bounds=(d, None))
    b.outlet, b.inlet = Port(initialize={"flow": b.sent}), Port(initialize={"flow": b.got})
    b.pipe = Arc(source=b.outlet, destination=b.inlet)
    b.row = pyo.Constraint(expr=b.sent <= b.model().x)


@pytest.mark.parametrize(
    ("block_rule", "transformation", "expected"),
    [
        (either_stock_or_less_late, "gdp.bigm", 5),
        (either_stock_or_less_late, "gdp.hull", 5),
        (one_of_two_helpers, "core.logical_to_linear", 6),
        (piped, "network.expand_arcs", 8),
    ],
)
def test_other_transformations_reach_into_the_scenarios(block_rule, transformation, expected):
    m = base()
    labels = [5, 7, 8, 20] if transformation.startswith("gdp") else [1, 2, 8, 20]
    m.cc = ChanceConstraint(scenarios=labels, block_rule=block_rule, risk=0.25)
    with pytest.raises(ValueError, match=f"cc, scenario .* Apply .*{transformation}"):
        solve(m)
    apply(transformation, m)
    assert optimum(m) == expected
    assert list(m.component_data_objects(pyo.Block)) == [m.cc]
    apply("chance.bigm", m)
    pyo.SolverFactory("highs").solve(m)
    assert m.x.value == pytest.approx(expected)


@pytest.mark.parametrize(
    "change",
    [
        lambda m, s: m.p.set_value(s),
        lambda m, s: m.p.set_value(int(s == 7)),
        lambda m, s: m.y.fix(s),
        lambda m, s: m.y.setlb(s),
        lambda m, s: m.e.set_value(s * m.y),
    ],
)
@pytest.mark.parametrize("indexed", [False, True])
def test_a_rule_that_changes_what_its_rows_use_is_refused(change, indexed):
    m = base()
    m.p, m.y, m.e = pyo.Param(initialize=0, mutable=True), pyo.Var(), pyo.Expression(expr=0)

    def rule(m, s, sample=0):
        change(m, s)
        return m.x >= m.p + m.y + m.e + sample

    with pytest.raises(ValueError, match=r"cc.*: the rule changed [pye], .*uncertain="):
        m.cc = (
            ChanceConstraint(DEMANDS, samples=[0, 1], rule=rule, risk=0.2)
            if indexed
            else ChanceConstraint(scenarios=DEMANDS, rule=rule, risk=0.2)
        )


def test_a_param_that_is_set_for_the_bound_of_each_scenario_s_variable():
    m = base()
    m.need = pyo.Param(initialize=0, mutable=True)

    def block_rule(b, d):
        m.need = d
        cover(b, m.need)

    with pytest.raises(ValueError, match="cc, scenario 2: the rule changed need"):
        m.cc = ChanceConstraint(scenarios=DEMANDS, block_rule=block_rule, risk=0.2)


def test_a_rule_may_set_what_is_its_scenario_s_own():
    m = base()
    m.own, m.scratch = pyo.Param(DEMANDS, mutable=True), pyo.Param(mutable=True)

    def rule(m, s):
        m.own[s] = m.scratch = s
        return m.x >= m.own[s] + pyo.value(m.scratch)

    m.cc = ChanceConstraint(scenarios=DEMANDS, rule=rule, risk=0.2)
    assert optimum(m) == 16


def cover(b, d):
    b.inner = pyo.Block()
    b.inner.sent = pyo.Var(bounds=(d, 100))
    b.inner.row = pyo.Constraint(expr=b.inner.sent <= b.model().x)


@pytest.mark.parametrize(
    "shown",
    [
        lambda m: m.cc.scenario[:].inner.row,
        lambda m: m.cc.scenario[:].inner.sent,
        lambda m: m.cc.scenario[:].inner,
        lambda m: m.cc,
    ],
)
def test_what_a_reference_shows_stays_in_its_scenario(shown):
    m = base()
    m.cc = ChanceConstraint(scenarios=DEMANDS, block_rule=cover, risk=0.2)
    m.view = pyo.Reference(shown(m))
    assert optimum(m) == 8
    apply("chance.bigm", m)
    pyo.SolverFactory("highs").solve(m)
    assert (m.x.value, m.cc.violated()) == (pytest.approx(8), [9, 10])


@pytest.mark.parametrize("solver", ["ccp", "ccp_bigm", "ccp_penaltydc"])
def test_bounds_that_hold_no_integer_fail_their_scenario(solver):
    def boxes(b, d):
        b.count = pyo.Var(within=pyo.Integers, bounds=(0.2, 0.8 if d == 3 else 1))
        b.row = pyo.Constraint(expr=b.model().x >= d * b.count)

    m = base()
    m.cc = ChanceConstraint(scenarios=DEMANDS, block_rule=boxes, risk=0.2)
    assert (optimum(m, solver), m.cc.violated()) == (9, [3, 10])


@pytest.mark.parametrize("deactivated", [False, True])
def test_a_returned_constraint_holds_in_its_scenario_only(deactivated):
    m = base()
    m.meet = pyo.Constraint(DEMANDS, rule=lambda m, d: m.x >= d)
    m.cc = ChanceConstraint(scenarios=DEMANDS, rule=lambda m, d: m.meet[d], risk=0.2)
    if deactivated:
        m.meet.deactivate()
    assert optimum(m) == 8
    apply("chance.bigm", m)
    pyo.SolverFactory("highs").solve(m)
    assert m.x.value == 8


@pytest.mark.parametrize(
    ("indexes", "keywords", "message"),
    [
        ((), {"samples": np.ones((2, 9)), "rule": lambda m, d: m.x >= d[0] + d[1]}, "samples.T"),
        ((), {"samples": DEMANDS, "rule": lambda m, d: m.x >= 1}, "uses nothing of its row"),
        ((range(5),), {"samples": DEMANDS, "rule": lambda m, j, d: []}, "no scenario has any"),
        ((), {"scenarios": DEMANDS, "block_rule": lambda b, d: None}, "no scenario has any"),
        ((range(5),), {"samples": DEMANDS, "rule": lambda m, j, d: m.x >= d, "risk": 0.9}, "0.1"),
        ((), {"scenarios": DEMANDS, "block_rule": cover}, r"objective uses cc.scenario\[1\]"),
    ],
)
def test_one_warning_for_a_likely_slip(indexes, keywords, message):
    m = base()
    with pytest.warns(UserWarning, match=f"cc: .*{message}") as caught:
        m.cc = ChanceConstraint(*indexes, **{"risk": 0.2, **keywords})
        if "objective" in message:
            m.cost.expr += m.cc.scenario[1].inner.sent
        solve(m)
        solve(m)
    assert len(caught) == 1


def test_a_wide_table_that_is_used_whole_gets_no_warning():
    m = base()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        m.cc = ChanceConstraint(samples=np.ones((2, 9)), rule=lambda m, d: m.x >= sum(d), risk=0)
    assert optimum(m) == 9


@pytest.mark.parametrize("name", ["highs", "appsi_highs"])
@pytest.mark.parametrize("solved_before", [False, True])
def test_a_reused_solver_refuses_each_time_and_loses_no_row(name, solved_before):
    m, solver = base(), pyo.SolverFactory(name)
    if solved_before:
        solver.solve(m)
    m.floor = pyo.Constraint(expr=m.x >= 8.5)
    m.cc = ChanceConstraint(samples=DEMANDS, rule=lambda m, d: m.x >= d, risk=0.2)
    for _ in range(3):
        with pytest.raises(RuntimeError, match=r"cc is active.*chance\.bigm"):
            solver.solve(m)
    apply("chance.bigm", m)
    solver.solve(m)
    assert m.x.value == 8.5
