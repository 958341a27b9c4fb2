"""What internals.py assumes of Pyomo. A failure here means that Pyomo has changed."""

import io
import pickle

import pyomo.environ as pyo
import pytest
from pyomo.contrib.fbbt.fbbt import fbbt
from pyomo.core.base.block import BlockData, IndexedBlock
from pyomo.dae import ContinuousSet, Integral
from pyomo.gdp import Disjunction
from pyomo.opt import Solution, SolverResults, SolverStatus

from pyomo_chance import ChanceConstraint, internals


def model():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(within=pyo.NonNegativeReals, bounds=(-1, 9))
    m.cost, m.least = pyo.Objective(expr=m.x), pyo.Constraint(expr=m.x >= 1)
    return m


def test_a_block_gets_its_data_class_and_its_summary():
    class Counting(IndexedBlock, internals.CustomBlock, data_class=internals.UncheckedBlockData):
        looks = 0

        def __getitem__(self, index):
            Counting.looks += 1
            return super().__getitem__(index)

        def _summary(self):
            return [("Colour", "red")]

    m = model()
    m.b = Counting([7])
    data, looks = m.b[7], Counting.looks
    assert isinstance(data, internals.UncheckedBlockData)
    assert (data.index(), data.name, Counting.looks) == (7, "b[7]", looks)
    m.b.pprint(stream := io.StringIO())
    assert "Colour=red" in stream.getvalue()


def test_a_transformation_is_called_both_ways():
    class Fixing(internals.InPlaceTransformation):
        def transform(self, model, at):
            model.x.fix(at)

    m = model()
    other = Fixing().create_using(m, at=2)
    Fixing().apply_to(m, at=3)
    assert (other.x.value, m.x.value) == (2, 3)


def test_entries_are_found_and_made_without_their_rule():
    m = model()
    m.b = pyo.Block(pyo.Any, rule=lambda b, k: pytest.fail("the rule was called"))
    m.p = pyo.Param([1, 2], default=0, mutable=True)
    block = internals.bare_block(m.b, "k")
    assert isinstance(block, BlockData) and block.name == "b[k]"
    assert list(internals.members(m.b)) == [block] == [internals.first_entry(m.b)]
    assert internals.existing_entry(m.p, 1) is None
    assert m.p[1] is internals.existing_entry(m.p, 1)


@pytest.mark.parametrize(
    "make",
    [
        lambda: pyo.Set(initialize=[1, 2]),
        lambda: pyo.Set(initialize=[1, 2], ordered=False),
        lambda: pyo.Set(initialize=[1, 2], ordered=pyo.Set.SortedOrder),
        lambda: pyo.Set([1, 2], initialize=[5]),
        lambda: ContinuousSet(bounds=(1, 2)),
    ],
)
@pytest.mark.parametrize("look", [list, len, lambda given: 1 in given, None])
def test_a_set_reports_a_look_and_is_its_old_self_afterwards(make, look):
    m, reports = model(), []
    m.S = make()
    expected = look and look(m.S)
    before = pickle.dumps(m)
    with internals.reporting_use(m.S, lambda: reports.append(1)):
        assert (look and look(m.S)) == expected
    assert (bool(reports), pickle.dumps(m)) == (look is not None, before)


def test_a_hidden_reference_leaves_what_it_shows_active():
    m = model()
    m.view = pyo.Reference(m.least)
    internals.hide(m.view)
    assert (m.view.active, m.least.active) == (False, True)


def test_an_integral_takes_in_new_points():
    m = model()
    m.t = ContinuousSet(bounds=(0, 1))
    m.area = Integral(m.t, rule=lambda m, t: 4 * t * (1 - t))
    m.t.add(0.5)
    internals.recompute_integral(m.area)
    assert pyo.value(m.area) == 0.5


@pytest.mark.parametrize("name", ["highs", "appsi_highs"])
def test_a_solver_is_recognised_and_starts_afresh(name):
    m, solver = model(), pyo.SolverFactory(name)
    m.cc = ChanceConstraint(samples=[1], rule=lambda m, d: m.x >= d, risk=0)
    assert m.cc.guard.active
    with pytest.raises(RuntimeError, match="cc is active") as caught:
        solver.solve(m)
    assert "active" in [entry.name for entry in caught.traceback]
    assert solver._model is None


def test_a_presolve_is_recognised():
    m = model()
    m.demand = pyo.Param(initialize=5, mutable=True)
    m.least.set_value(m.x >= m.demand)
    m.cc = ChanceConstraint(uncertain=m.demand, samples=[1], risk=0)
    with pytest.raises(RuntimeError, match="cc is active") as caught:
        pyo.TransformationFactory("contrib.constraints_to_var_bounds").apply_to(m)
    assert "active" in [entry.name for entry in caught.traceback]


def test_fbbt_is_stopped_before_it_tightens_a_bound():
    m = model()
    m.demand = pyo.Param(initialize=5, mutable=True)
    m.least.set_value(m.x >= m.demand)
    m.cc = ChanceConstraint(uncertain=m.demand, samples=[1], risk=0)
    with pytest.raises(RuntimeError, match="cc is active"):
        fbbt(m)
    assert m.x.lb == 0


def test_only_a_blockwise_transformation_sees_the_scenarios():
    def choose(b, d):
        b.either = Disjunction(expr=[[m.x >= d], [m.x <= 0]])

    m = model()
    m.cc = ChanceConstraint(scenarios=[2], block_rule=choose, risk=0)
    assert list(m.component_data_objects(Disjunction)) == []
    pyo.TransformationFactory("gdp.bigm").apply_to(m)
    assert not m.cc.scenario[2].either.active
    assert list(m.component_data_objects(pyo.Block)) == [m.cc]


@pytest.mark.parametrize("method", ["bigm", "hull"])
def test_what_gdp_wrote_is_recognised(method):
    m = model()
    m.either = Disjunction(expr=[[m.x >= 5], [m.x <= 2]])
    pyo.TransformationFactory(f"gdp.{method}").apply_to(m)
    written = m.either.disjuncts[0].transformation_block
    assert (internals.gdp_method(written), internals.gdp_method(m)) == (method, None)
    parts = list(filter(internals.is_disaggregated, m.component_data_objects(pyo.Var)))
    assert len(parts) == (2 if method == "hull" else 0)


def test_results_find_their_variables_and_take_more_values():
    m, results, solution, symbols = model(), SolverResults(), Solution(), pyo.SymbolMap()
    m.y = pyo.Var()
    results.solver.status = SolverStatus.ok
    symbols.addSymbol(m.x, "first")
    solution.variable["first"] = {"Value": 4}
    results.solution.insert(solution)
    internals.attach_symbol_map(results, symbols)
    m.solutions.load_from(results)
    internals.record_values(m.solutions, [m.y], [5])
    m.solutions.select(0)
    assert (m.x.value, m.y.value) == (4, 5)


def test_the_bounds_as_given():
    assert internals.own_bounds(model().x) == (-1, 9)


def test_an_external_function_and_its_gradient():
    m = model()
    m.plain = pyo.ExternalFunction(abs)
    m.smooth = pyo.ExternalFunction(abs, lambda args, fixed: [1])
    m.joint = pyo.ExternalFunction(fgh=lambda args, fgh, fixed: (args[0], [1], None))
    assert internals.external_function(m.plain(m.x)) is m.plain
    assert list(map(internals.has_gradient, (m.plain, m.smooth, m.joint))) == [False, True, True]
