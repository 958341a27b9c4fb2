"""Each method on what its paper says of it."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

from pyomo_chance import ChanceConstraint
from pyomo_chance.core.options import Options
from pyomo_chance.core.point import Point
from pyomo_chance.core.run import Run
from pyomo_chance.engines.clock import Clock
from pyomo_chance.engines.engine import Engine
from pyomo_chance.methods.adm import most_valuable
from pyomo_chance.methods.regularized import stationarity
from pyomo_chance.reader.reader import read
from pyomo_chance.subproblems.subproblem import Subproblem
from tests.models import blend, circles, ended, solve, stock, values, yields

POOR = np.array([0.8, 2]) / np.sqrt(4.64) - [0.5, 0]
BEST = np.array([-0.2, 2]) / np.sqrt(4.04) + [0.5, 0]
CORNER = np.array([0, np.sqrt(3) / 2])


def run_of(m):
    return Run(read(m).problem, Options(), Clock(), None)


@pytest.mark.parametrize("convex_start", [True, False])
def test_regularization_leaves_the_poor_local_minimum(convex_start):
    """Example 3.1 of Adam and Branda."""
    m = circles(POOR)
    results = solve(m, "ccp_regularized", polish=False, convex_start=convex_start)
    assert values(m.x) == pytest.approx(BEST, abs=1e-5)
    assert results.chance.findings == {"stationary": True, "selections_checked": 1}


def test_the_relaxed_form_leaves_the_corner_of_the_two_discs():
    """Example 2.1 of Adam and Branda."""
    m = circles(CORNER)
    assert solve(m, "ccp_regularized relaxed", polish=False).chance.findings["stationary"]
    assert min(abs(values(m.x) - minimum).max() for minimum in (POOR, BEST)) < 1e-5


@pytest.mark.parametrize(
    ("x", "stationary"), [(POOR, True), (BEST, True), (CORNER, False), (BEST / 2, False)]
)
def test_stationarity_of_known_points(x, stationary):
    run = run_of(circles())
    assert stationarity.check(run, run.problem, Point.at(run.problem, x)).stationary is stationary


def test_the_stationarity_check_admits_when_ties_are_too_many():
    findings = solve(stock([4] * 40, 0.25), "ccp_regularized").chance.findings
    assert findings == {"stationary": None, "selections_checked": 200}


@pytest.mark.parametrize("seed", range(5))
def test_adm_solves_a_true_knapsack_for_unequal_probabilities(seed):
    draw = np.random.default_rng(seed)
    p, gains = draw.dirichlet(np.ones(9)), draw.random(9)
    scenarios = read(stock(range(9), 0.4, probabilities=p)).problem.scenarios
    masks = np.array(list(itertools.product([0, 1], repeat=9)))
    chosen = most_valuable(scenarios, gains, Engine(Clock()))
    assert p[chosen].sum() <= 0.4
    assert gains[chosen].sum() == pytest.approx((masks @ gains)[masks @ p <= 0.4].max())


def test_cvar_is_the_textbook_linear_program_on_joint_rows_of_different_units():
    first, second, count = yields(50, 3, 1), 100 * yields(50, 3, 2), 50
    m = blend(first)
    m.del_component(m.cc)
    m.cc = ChanceConstraint(
        scenarios=range(count),
        risk=0.13,
        rule=lambda m, s: [
            first[s] @ list(m.x.values()) >= 10,
            second[s] @ list(m.x.values()) >= 950,
        ],
    )
    relief = np.c_[-np.ones(count), -np.eye(count)]
    matrix = np.vstack(
        [
            np.c_[-first, relief],
            np.c_[-second, relief],
            np.r_[0, 0, 0, 0.13 * count, np.ones(count)],
        ]
    )
    limits = np.r_[np.full(count, -10), np.full(count, -950), 0]
    expected = linprog(
        np.r_[1, 1.02, 1.04, np.zeros(count + 1)],
        matrix,
        limits,
        bounds=[(0, 20)] * 3 + [(None, None)] + [(0, None)] * count,
    )
    assert solve(m, "ccp_cvar").chance.objective == pytest.approx(expected.fun)


@pytest.mark.parametrize("solver", ["ccp_cvar", "ccp_dca"])
def test_an_infeasible_approximation_is_not_an_infeasible_problem(solver):
    m = stock()
    m.x.setub(20)
    m.cap = pyo.Constraint(expr=m.x <= 9)
    results = solve(m, solver)
    assert ended(results) == "noSolution"
    assert "CVaR approximation" in results.solver.message
    assert "may have a solution" in results.solver.message


@pytest.mark.parametrize("seed", range(4))
def test_the_band_gives_the_minimum_over_all_rows(seed):
    table, draw = yields(600, 4, seed), np.random.default_rng(seed)
    run = run_of(blend(table, samples=True))
    weights = draw.choice([0, 0.005, 0.02, np.inf], 600, p=[0.1, 0.6, 0.297, 0.003])
    subproblem, problem = Subproblem(run, run.problem), run.problem
    point = subproblem.solve(weights, subproblem.at(np.full(4, 2.0)))
    hard = weights == np.inf
    expected = linprog(
        np.r_[problem.program.objective.cost, np.where(hard, 0, weights)],
        np.c_[problem.scenarios.bodies.linear.toarray(), -np.eye(600)],
        problem.scenarios.limit,
        bounds=[(0, 20)] * 4 + [(0, 0 if h else None) for h in hard],
    )
    assert point.penalised(weights) == pytest.approx(expected.fun)


def test_sqp_escapes_the_poor_minima_of_a_jagged_boundary():
    """Section 5.2 of Curtis, Wächter and Zavala, against a scan of the boundary."""
    xi = np.random.default_rng(1).uniform([-12, -3], [12, 3], (1000, 2))

    def height(t, a, b):
        return t**4 / 4 - t**3 / 3 - t**2 + 0.2 * t - 19.5 + b * t + a * b

    def boundary(t):
        return np.sort(height(t, *xi.T))[-51]

    m = pyo.ConcreteModel()
    m.t, m.h = pyo.Var(initialize=1), pyo.Var(initialize=boundary(1))
    m.cost = pyo.Objective(expr=m.h)
    m.cc = ChanceConstraint(samples=xi, rule=lambda m, row: height(m.t, *row) <= m.h, risk=0.05)
    solve(m, "ccp_sqp", polish=False)
    assert m.h.value == pytest.approx(min(map(boundary, np.linspace(0.5, 3, 2500))), abs=0.02)


@pytest.mark.parametrize(
    "solver", ["ccp_penaltydc", "ccp_sqp", "ccp_adm", "ccp_regularized", "ccp_sqpgs"]
)
def test_a_step_outside_a_domain_is_only_rejected(solver):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=30)
    m.cost = pyo.Objective(expr=m.x - 2 * pyo.log(m.x - 3))
    m.cc = ChanceConstraint(
        scenarios=range(1, 11), rule=lambda m, s: pyo.sqrt(m.x - 3) >= s / 10, risk=0.1
    )
    assert solve(m, solver).chance.objective == pytest.approx(5 - 2 * np.log(2))


def test_the_user_s_values_choose_the_basin():
    for start in (-2, 2):
        m = stock([-9, -8])
        m.x.bounds, m.x.value = (-3, 3), start
        m.cost.set_value((m.x**2 - 1) ** 2)
        solve(m)
        assert m.x.value == pytest.approx(start / 2)


def test_the_iteration_limit_is_reported():
    results = solve(blend(yields(100, 5)), max_iterations=1)
    assert ended(results) == "maxIterations"
    assert results.chance.reliability["cc"] >= 0.9


def test_ccp_explains_itself_bounds_its_answer_and_gains_from_time(capsys):
    table = yields(300, 12)
    short = solve(blend(table), "ccp", timelimit=0.5).chance
    long = solve(blend(table), "ccp", timelimit=4, tee=True).chance
    assert "local method goes first" in capsys.readouterr().out
    assert long.bound <= long.objective <= short.objective + 1e-4
    assert long.gap < 0.2


def test_sca_moves_from_the_cvar_solution_through_feasible_points():
    table = yields(200, 5)
    cvar = solve(blend(table), "ccp_cvar").chance.objective
    history = solve(blend(table), "ccp_sca", polish=False).chance.history
    steps = [step for step in history if step.phase == "sca"]
    objectives = [cvar, *(step.objective for step in steps)]
    assert all(later <= earlier + 1e-7 for earlier, later in itertools.pairwise(objectives))
    assert min(step.reliability for step in steps) >= 0.9
    assert objectives[-1] < 0.96 * cvar


@pytest.mark.parametrize("solver", ["ccp_adm", "ccp_penaltydc", "ccp_regularized"])
def test_a_huge_growth_does_not_overflow(solver):
    m = blend()
    solve(m, solver, growth=1e200)
    assert m.cc.reliability() >= 1 - m.cc.risk
