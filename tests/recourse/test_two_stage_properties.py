"""Two-stage problems against enumeration. PYOMO_CHANCE_EXAMPLES=1000 runs a large batch."""

import os
from dataclasses import replace

import numpy as np
import pytest

from tests.models import CONTINUOUS_ONLY, NAMES, ended, solve
from tests.recourse.two_stage import build, cvar_optimum, draw, judge, optimum

EXAMPLES = int(os.environ.get("PYOMO_CHANCE_EXAMPLES", 12))


def assert_proven(problem, solver, /, **options):
    ending, best = judge(problem, solver, **options)
    assert ending in ("refused", {np.inf: "infeasible", -np.inf: "unbounded"}.get(best, "optimal"))


@pytest.mark.parametrize("seed", [*range(2 * EXAMPLES), 243])
def test_the_branch_and_cut_finds_the_optimum_or_proves_that_there_is_none(seed):
    assert_proven(draw(seed), "ccp_bigm", warm_start=bool(seed % 2))


@pytest.mark.parametrize("seed", [*range(EXAMPLES // 3), 13])
def test_rows_without_data_give_valid_cuts_too(seed):
    """The first two rows are the same in all scenarios, as capacities and balances are."""
    p = draw(80_000 + seed)
    for table in (p.T, p.W, p.low, p.high):
        table[:, :2] = table[0, :2]
    p.W[:] = p.W[0]
    assert_proven(p, "ccp_bigm", warm_start=bool(seed % 2))


@pytest.mark.parametrize("seed", range(EXAMPLES // 4))
def test_no_selection_may_exceed_the_risk_by_an_engines_tolerance(seed):
    p = draw(90_000 + seed)
    weights = np.arange(len(p.weights)) % 2 + 1
    assert_proven(replace(p, weights=weights, allowed=3 - 1e-8), "ccp_bigm")


@pytest.mark.parametrize("seed", range(EXAMPLES // 2))
def test_units_of_rows_and_of_recourse_change_no_optimum(seed):
    p, random = draw(60_000 + seed), np.random.default_rng(seed)
    rows, own = (10.0 ** random.integers(-3, 4, size) for size in p.W.shape[1:])
    scaled = replace(p, T=p.T * rows[:, None], W=p.W * rows[:, None] * own)
    scaled = replace(
        scaled, low=p.low * rows, high=p.high * rows, y_bounds=p.y_bounds / own[:, None]
    )
    # Without bounds, a proof may be refused for lack of an M.
    p, scaled = (replace(q, x_bounds=np.minimum(p.x_bounds, 50)) for q in (p, scaled))
    best, results = optimum(p), solve(build(scaled), "ccp_bigm")
    if best == np.inf:
        assert (ended(results), results.chance.objective) == ("infeasible", None)
    else:
        assert results.chance.objective == pytest.approx(best, abs=1e-3)


@pytest.mark.parametrize("seed", range(EXAMPLES // 2))
def test_ccp_and_an_outside_solver_prove_it_too(seed):
    problem = draw(10_000 + seed)
    assert_proven(problem, "ccp_bigm", solver="highs")
    if np.isfinite(problem.x_bounds).all():
        assert_proven(problem, "ccp")


@pytest.mark.parametrize("seed", range(EXAMPLES))
def test_no_local_method_says_anything_false(seed):
    solver = NAMES[2:][seed % len(NAMES[2:])]
    judge(draw(20_000 + seed, integers=solver not in CONTINUOUS_ONLY), solver)


@pytest.mark.parametrize("seed", range(EXAMPLES))
def test_cvar_is_as_good_as_its_linear_program_with_all_recourse(seed):
    problem = draw(50_000 + seed)
    results = solve(build(problem), "ccp_cvar")
    found, best, exact = results.chance.objective, cvar_optimum(problem), optimum(problem)
    if np.isfinite(best):
        # It does better where it leaves out a row without variables, or a hopeless scenario.
        assert exact - 1e-4 <= found <= best + 1e-4
    elif found is None:
        assert ended(results) != "infeasible" or exact == np.inf
        assert ended(results) != "unbounded" or exact == -np.inf
        assert ended(results) not in ("optimal", "locallyOptimal", "feasible")
    else:
        assert exact - 1e-4 <= found


@pytest.mark.parametrize("seed", range(EXAMPLES // 3))
def test_integer_recourse_is_never_relaxed(seed):
    problem = draw(30_003 + seed, integer_recourse=True)
    assert_proven(problem, "ccp_bigm")
    judge(problem, "ccp_penaltydc")


@pytest.mark.parametrize("seed", range(EXAMPLES))
def test_no_good_cuts_settle_a_binary_first_stage_with_integer_recourse(seed):
    p, random = draw(70_000 + seed, integer_recourse=True), np.random.default_rng(seed)
    # The first two of the five binaries only loosen rows, as sites do.
    T = random.integers(-3, 3, (len(p.weights), p.W.shape[1], 5)).astype(float)
    T[:, :, :2] = -abs(T[:, :, :2])
    sites = {"x_bounds": np.tile([0.0, 1.0], (5, 1)), "x_integer": np.ones(5, dtype=bool)}
    p = replace(p, T=T, cost=random.integers(-2, 9, 5), y_integer=p.y_integer | True, **sites)
    assert_proven(p, "ccp")
