"""A feasible region with a jagged boundary, and the path of ccp_sqp through it: jagged.png.

After section 5.2 of Curtis, Wächter and Zavala, "A Sequential Algorithm for Solving Nonlinear
Optimization Problems with Chance Constraints".
"""

import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo

from pyomo_chance import ChanceConstraint

samples = np.random.default_rng(0).uniform([-12, -3], [12, 3], (2000, 2))


def height(t, a, b):
    return t**4 / 4 - t**3 / 3 - t**2 + 0.2 * t - 19.5 + b * t + a * b


def boundary(t):
    return np.quantile(height(t, *samples.T), 0.95, method="lower")


m = pyo.ConcreteModel()
m.t, m.h = pyo.Var(), pyo.Var()
m.low = pyo.Objective(expr=m.h)
m.above = ChanceConstraint(samples=samples, rule=lambda m, xi: height(m.t, *xi) <= m.h, risk=0.05)

_, ax = plt.subplots(layout="constrained")
grid = np.linspace(-2, 3, 1500)
edge = np.array([boundary(t) for t in grid])
ax.fill_between(grid, edge, edge.max(), color="0.85", label="feasible region")
for start in (-1.7, 0.7, 2.7):
    m.t.value, m.h.value = start, boundary(start)
    chance = pyo.SolverFactory("ccp_sqp").solve(m).chance
    path = dict(zip(chance.variables, np.array([iteration.x for iteration in chance.history]).T))
    (line,) = ax.plot(path["t"], path["h"], "o-", markersize=4, label=f"from t = {start}")
    ax.plot(m.t.value, m.h.value, "*", color=line.get_color(), markersize=14)
    print(
        f"from t = {start}: h = {m.h.value:.3f} at t = {m.t.value:.3f}, reliability"
        f" {m.above.reliability()}"
    )
ax.set(xlabel="t", ylabel="h", ylim=(edge.min() - 0.5, edge.max()))
ax.legend()
plt.savefig("jagged.png")
