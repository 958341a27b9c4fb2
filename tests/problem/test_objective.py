import numpy as np
import pytest
import scipy.sparse as sp

from pyomo_chance.algebra.arrays import zeros
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.engines.clock import Clock
from pyomo_chance.engines.engine import Engine
from pyomo_chance.problem.objective import Objective
from pyomo_chance.problem.program import Constraints, Program, Variables


@pytest.mark.parametrize("rank", [1, 5, 30])
def test_square_roots_are_exact_in_each_variables_own_units(rank):
    factors = np.random.default_rng(0).standard_normal((rank, 12)) * np.logspace(-6, 6, 12)
    factors[:, 3] = 0
    hessian = factors.T @ factors
    roots = Objective(np.zeros(12), hessian=sp.csr_array(hessian)).square_roots().toarray()
    assert 2 * roots.T @ roots == pytest.approx(hessian, rel=1e-9, abs=0)


def test_a_matrix_that_is_only_nearly_convex_has_no_square_roots():
    hessian = sp.csr_array(np.ones((12, 12)) - 1e-10 * np.eye(12))
    assert Objective(np.zeros(12), hessian=hessian).square_roots() is None


def test_scip_proves_the_optimum_of_a_dense_quadratic():
    random = np.random.default_rng(0)
    factors, cost = random.standard_normal((8, 12)), 3 * random.standard_normal(12)
    objective = Objective(cost, 7.0, sp.csr_array(factors.T @ factors))
    none = Constraints.at_most(Functions(zeros(0, 12)), 0.0)
    program = Program(Variables.of(12, 0, 1, integer=True), objective, none)
    points = np.arange(2**12)[:, None] >> np.arange(12) & 1
    best = (7 + points @ cost + ((points @ factors.T) ** 2).sum(axis=1) / 2).min()
    solution = Engine(Clock()).solve(program)
    assert (objective.value(solution.x), solution.bound) == pytest.approx((best, best), abs=1e-5)
