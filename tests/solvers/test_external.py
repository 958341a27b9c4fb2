"""`solver=` with mock solvers, and with each real one that is installed."""

import pyomo.environ as pyo
import pytest
from pyomo.contrib.appsi.solvers import Highs
from pyomo.opt import SolverResults, SolverStatus, TerminationCondition

from tests.models import blend, ended, solve, stock

REAL = ("cbc", "glpk", "gurobi_direct", "gurobi_persistent", "cplex_persistent", "xpress")


class Mock:
    """Records its keywords, and answers without a point."""

    def __init__(self, name, condition="maxTimeLimit", status="ok", bound=None):
        self.name, self.options, self.calls, self.results = name, {}, [], SolverResults()
        self.results.solver.termination_condition = TerminationCondition(condition)
        self.results.solver.status = SolverStatus(status)
        self.results.problem.lower_bound = bound

    def solve(self, model, **keywords):
        self.calls.append(keywords)
        return self.results


def endless(total):
    """Its relaxation is unbounded. Stamps of 6, 10 and 15 make 31, but not 29."""
    m = stock()
    m.free, m.stamps = pyo.Var(), pyo.Var([6, 10, 15], within=pyo.Integers, bounds=(0, 9))
    m.postage = pyo.Constraint(expr=sum(k * m.stamps[k] for k in m.stamps) == total)
    m.above = pyo.Constraint(expr=m.free >= m.x)
    m.cost.expr -= m.free
    return m


@pytest.mark.filterwarnings("ignore:Using the Community license")
@pytest.mark.parametrize("name", [*REAL, "highs", "appsi_highs", "scip_direct"])
def test_real_solvers_prove_what_is_true(name):
    solver = pyo.SolverFactory(name)
    if not solver.available(exception_flag=False):
        pytest.skip(f"{name} is not installed")
    results = solve(blend(), "ccp_bigm", solver=solver, timelimit=60)
    assert ended(results) == "optimal"
    assert results.chance.objective == pytest.approx(solve(blend(), "ccp_bigm").chance.objective)
    for total, ending in ((29, "infeasible"), (31, "unbounded")):
        assert ended(solve(endless(total), "ccp_bigm", solver=solver, warm_start=False)) == ending
    assert not dict(solver.options)


@pytest.mark.parametrize(
    ("name", "option"),
    [("gurobi_direct", "TimeLimit"), ("cplex_direct", "timelimit"), ("xpress", "timelimit")],
)
def test_the_time_limit_goes_by_the_solvers_own_option(name, option):
    solver = Mock(name)
    solve(blend(), "ccp_bigm", solver=solver, timelimit=1000)
    assert 500 < solver.calls[0]["options"][option] < 1000
    solver.options[option.upper()] = 7
    solve(blend(), "ccp_bigm", solver=solver, timelimit=1000)
    assert solver.calls[-1]["options"][option.upper()] == 7
    assert option not in solver.calls[-1]["options"]


def test_a_limit_of_xpress_keeps_its_bound():
    results = solve(blend(), "ccp_bigm", solver=Mock("xpress", "error", "aborted", bound=0.0))
    assert (ended(results), results.chance.bound) == ("feasible", 0)


def test_a_crash_keeps_the_warm_start_and_is_reported():
    solver = Mock("other")
    solver.solve = lambda model, **keywords: 1 / 0
    results = solve(m := blend(), "ccp_bigm", solver=solver)
    assert ended(results) == "feasible"
    assert m.cc.reliability() >= 0.9
    assert "ZeroDivisionError" in results.solver.message


def test_a_solver_object_keeps_its_own_settings():
    solver = pyo.SolverFactory("highs")
    solver.options["random_seed"] = 3
    solve(blend(), "ccp_bigm", solver=solver, timelimit=60, gap=0.5)
    assert dict(solver.options) == {"random_seed": 3}
    assert (solver.config.time_limit, solver.config.load_solutions) == (None, True)


def test_an_appsi_object_gets_the_gap():
    solver = pyo.SolverFactory("appsi_highs")
    solve(blend(), "ccp_bigm", solver=solver, gap=0.25)
    assert solver._solver_model.getOptionValue("mip_rel_gap")[1] == 0.25
    with pytest.raises(ValueError, match="SolverFactory"):
        solve(blend(), "ccp_bigm", solver=Highs())
