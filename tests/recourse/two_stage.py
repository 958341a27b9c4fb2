"""Small random two-stage problems, and their optima by enumeration with SciPy."""

import itertools
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import identify_variables
from scipy.linalg import block_diag
from scipy.optimize import Bounds, LinearConstraint, milp

from pyomo_chance import ChanceConstraint
from tests.instances import checked_results


@dataclass
class TwoStage:
    """Scenario s holds if some y within `y_bounds[s]` has `low[s] <= T[s] x + W[s] y <= high[s]`.

    `allowed` is the weight that may fail.
    """

    cost: np.ndarray
    x_bounds: np.ndarray
    x_integer: np.ndarray
    T: np.ndarray
    W: np.ndarray
    low: np.ndarray
    high: np.ndarray
    y_bounds: np.ndarray
    y_integer: np.ndarray
    weights: np.ndarray
    allowed: float


def draw(seed, integers=True, integer_recourse=False):
    """Each of T, W and the bounds of y is random in a third of the problems."""
    random = np.random.default_rng(seed)
    count, width, own, rows = random.integers([3, 1, 1, 2], [8, 4, 4, 5])

    def table(low, high, shape, varies, zeros=0.0):
        values = random.integers(low, high + 1, (count if varies else 1, *shape))
        values = values * (random.random(shape) >= zeros)
        return np.broadcast_to(values, (count, *shape)).astype(float)

    T = table(-3, 3, (rows, width), random.random() < 0.35, 0.2)
    W = table(-2, 2, (rows, own), random.random() < 0.35, 0.1)
    limit, kind = table(-3, 7, (rows,), True), random.random(rows)
    low = np.where(kind < 0.15, limit, np.where(kind < 0.3, limit - 6, -np.inf))
    varies = random.random() < 0.35
    y_bounds = np.stack([table(-2, 0, (own,), varies), table(0, 5, (own,), varies)], axis=2)
    x_bounds = np.c_[random.integers(-6, 1, width), random.integers(1, 7, width)].astype(float)
    x_integer = (random.random(width) < 0.7) & (integers and random.random() < 0.35)
    if not integer_recourse:
        y_bounds[:, random.random(own) < 0.3, 1] = np.inf
        y_bounds[:, random.random(own) < 0.1, 0] = -np.inf
    if random.random() < 0.2 and not x_integer.any() and not integer_recourse:
        x_bounds[:, 1] = np.inf
    weights = random.integers(1, 5, count) if random.random() < 0.5 else np.ones(count, dtype=int)
    y_integer = (random.random(own) < 0.7) & integer_recourse
    cost, allowed = random.integers(-3, 4, width), int(random.uniform(0.1, 0.5) * weights.sum())
    return TwoStage(
        cost, x_bounds, x_integer, T, W, low, limit, y_bounds, y_integer, weights, allowed
    )


def build(p):
    m = pyo.ConcreteModel()

    def variables(bounds, integer):
        return pyo.Var(
            range(len(integer)),
            bounds=lambda _, i: tuple(bounds[i].tolist()),
            domain=lambda _, i: pyo.Integers if integer[i] else pyo.Reals,
        )

    def dot(coefficients, variable):
        return sum(c * v for c, v in zip(coefficients.tolist(), variable.values()))

    def scenario(b, s):
        b.y, b.rows = variables(p.y_bounds[s], p.y_integer), pyo.ConstraintList()
        for T, W, low, high in zip(p.T[s], p.W[s], p.low[s].tolist(), p.high[s].tolist()):
            body = dot(T, m.x) + dot(W, b.y)
            b.rows.add(body == high if low == high else (low, body, high))

    m.x = variables(p.x_bounds, p.x_integer)
    m.cost = pyo.Objective(expr=dot(p.cost, m.x))
    m.cc = ChanceConstraint(
        scenarios=range(len(p.weights)),
        block_rule=scenario,
        probabilities=(p.weights / p.weights.sum()).tolist(),
        risk=p.allowed / p.weights.sum(),
    )
    return m


def least(p, kept, x_bounds=None, slack=0.0):
    """The optimum with these scenarios enforced: inf if there is none, -inf if it is unbounded."""
    bounds = np.vstack([p.x_bounds if x_bounds is None else x_bounds, *p.y_bounds[kept]])
    matrix = np.hstack([np.vstack(p.T[kept]), block_diag(*p.W[kept])])
    rows = LinearConstraint(matrix, p.low[kept].ravel() - slack, p.high[kept].ravel() + slack)
    integer = np.concatenate([p.x_integer & (x_bounds is None), *[p.y_integer] * len(kept)])
    cost = np.pad(p.cost, (0, len(bounds) - len(p.cost)))
    given = {"constraints": rows, "bounds": Bounds(*bounds.T), "integrality": integer}
    if _milp(0 * cost, **given).status != 0:
        return np.inf
    result = _milp(cost, **given)
    return result.fun if result.status == 0 else -np.inf


def _milp(cost, **given):
    """Presolve can misjudge feasibility, so it is used only after a solve error."""
    for presolve in (False, True):
        result = milp(cost, **given, options={"presolve": presolve, "mip_rel_gap": 0})
        if result.status != 4:
            break
    return result


def optimum(p):
    count, best = len(p.weights), np.inf
    for dropped in map(np.array, itertools.product([False, True], repeat=count)):
        room = p.allowed - p.weights[dropped].sum()
        if room >= 0 and (p.weights[~dropped] > room).all():
            best = min(best, least(p, np.flatnonzero(~dropped)))
    return best


def cvar_optimum(p):
    """The columns are x, each y, the level, and the overshoots. NaN without an optimum."""
    count, rows, _ = p.W.shape
    body = np.hstack([np.vstack(p.T), block_diag(*p.W)])
    relief = np.c_[np.ones(count * rows), np.kron(np.eye(count), np.ones((rows, 1)))]
    mean = np.r_[np.zeros(body.shape[1]), p.allowed, p.weights]
    constraints = [
        LinearConstraint(np.c_[body, -relief], ub=p.high.ravel()),
        LinearConstraint(np.c_[body, relief], lb=p.low.ravel()),
        LinearConstraint(mean, ub=0),
    ]
    bounds = np.vstack([p.x_bounds, *p.y_bounds, [-np.inf, 0], *[[0, np.inf]] * count])
    cost, integer = (np.pad(part, (0, len(bounds) - len(part))) for part in (p.cost, p.x_integer))
    result = milp(cost, constraints=constraints, bounds=Bounds(*bounds.T), integrality=integer)
    return result.fun if result.status == 0 else np.nan


def holding(p, x):
    """Which scenarios have some recourse at x."""
    return np.array([least(p, [s], np.c_[x, x], 1e-5) < np.inf for s in range(len(p.weights))])


def judge(p, solver, /, **options):
    """Solve, assert that nothing false was said, and return the condition and the optimum."""
    m, best = build(p), optimum(p)
    results = checked_results(m, solver, p.x_bounds, best, **options)
    if results is None:
        return "refused", best
    ended, chance = str(results.solver.termination_condition), results.chance
    assert "engine failed" not in results.solver.message
    if chance.objective is not None:
        assert chance.objective >= best - 1e-3
        assert ended != "optimal" or chance.objective <= best + 1e-4
        blocks = m.cc.scenario.values()
        loaded = np.array([all(map(_holds, b.rows.values())) for b in blocks])
        assert p.weights[~loaded].sum() <= p.allowed
        x = np.array([v.value or 0.0 for v in m.x.values()])
        assert (loaded == holding(p, x))[loaded | (solver != "ccp_cvar")].all()
    return ended, best


def _holds(row):
    for variable in identify_variables(row.body):
        if variable.value is None:  # It has no coefficient anywhere.
            variable.set_value(np.clip(0, *(np.nan_to_num(np.array(variable.bounds, float)))))
    return min(row.lslack(), row.uslack()) >= -1e-4
