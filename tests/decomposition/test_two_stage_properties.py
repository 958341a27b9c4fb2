"""Two-stage problems against enumeration. PYOMO_CHANCE_EXAMPLES=1000 runs a large batch."""

import os

import numpy as np
import pytest

from tests.decomposition.two_stage import draw, judge
from tests.models import CONTINUOUS_ONLY, NAMES

EXAMPLES = int(os.environ.get("PYOMO_CHANCE_EXAMPLES", 12))


def assert_proven(problem, solver, /, **options):
    ended, best = judge(problem, solver, **options)
    assert ended in ("refused", {np.inf: "infeasible", -np.inf: "unbounded"}.get(best, "optimal"))


@pytest.mark.parametrize("seed", range(3 * EXAMPLES))
def test_the_branch_and_cut_finds_the_optimum_or_proves_that_there_is_none(seed):
    assert_proven(draw(seed), "ccp_bigm", warm_start=bool(seed % 2))


@pytest.mark.parametrize("seed", range(EXAMPLES))
def test_ccp_and_an_outside_solver_prove_it_too(seed):
    problem = draw(10_000 + seed)
    assert_proven(problem, "ccp_bigm", solver="highs")
    if np.isfinite(problem.x_bounds).all():
        assert_proven(problem, "ccp")


@pytest.mark.parametrize("seed", range(2 * EXAMPLES))
def test_no_local_method_says_anything_false(seed):
    solver = NAMES[2:][seed % len(NAMES[2:])]
    judge(draw(20_000 + seed, integers=solver not in CONTINUOUS_ONLY), solver)


@pytest.mark.parametrize("seed", range(EXAMPLES // 2))
def test_integer_recourse_is_never_relaxed(seed):
    problem = draw(30_000 + seed, integer_recourse=True)
    assert_proven(problem, "ccp_bigm")
    judge(problem, "ccp_penaltydc")
