"""How `ccp` shares its work between the proof and the search."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_chance import ChanceConstraint
from pyomo_chance.engines.engine import Engine
from pyomo_chance.strategy import moves, turns
from tests.models import blend, ended, solve, values, yields


@pytest.fixture(autouse=True)
def no_head_start(monkeypatch):
    monkeypatch.setattr(turns, "_HEAD_START", 0)


@pytest.mark.parametrize("curved", [False, True])
def test_the_search_runs_while_a_single_proof_waits(monkeypatch, curved):
    real, proofs = Engine._dispatch, []

    def dispatch(self, program, search, *arguments):
        proofs.extend([search] if search.watch else [])
        return real(self, program, search, *arguments)

    best = solve(blend(yields(50, 6), curved=curved), "ccp_bigm").chance.objective
    monkeypatch.setattr(Engine, "_dispatch", dispatch)
    results = solve(blend(yields(50, 6), curved=curved), "ccp", timelimit=100)
    assert (ended(results), len(proofs)) == ("optimal", 1)
    assert "search" in results.chance.times
    assert results.chance.objective == pytest.approx(best, rel=2e-4)


@pytest.mark.parametrize("head_start", [0, turns._HEAD_START_IF_TIGHT])
def test_the_search_waits_if_scenarios_differ_only_in_constants(monkeypatch, head_start):
    monkeypatch.setattr(turns, "_HEAD_START_IF_TIGHT", head_start)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(20))
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    m.cc = ChanceConstraint(
        samples=np.random.default_rng(0).normal(100, 20, (200, 20)),
        rule=lambda m, demand: [m.x[j] >= demand[j] for j in m.x],
        risk=0.2,
    )
    results = solve(m, "ccp", timelimit=100)
    assert (ended(results), "search" in results.chance.times) == ("optimal", head_start == 0)


def test_without_a_limit_it_ends_at_the_same_point_each_time():
    first, second = blend(yields(70, 7)), blend(yields(70, 7))
    bounds = [solve(m, "ccp").chance.bound for m in (first, second)]
    assert (values(first.x) == values(second.x)).all()
    assert bounds[0] == bounds[1] <= first.cost()


def test_an_interrupt_in_the_search_passes_through_the_engine(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    for name in ("kick", "restart", "neighbourhood"):
        monkeypatch.setattr(moves, name, interrupt)
    results = solve(blend(yields(50, 6)), "ccp")
    assert (ended(results), results.chance.reliability["cc"]) == ("userInterrupt", 0.9)
