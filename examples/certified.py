"""A plan that meets its target out of sample, and not only on its table. Draws certified.png.

A depot stocks twelve goods, and none may run out on 95% of days. It has 1,000 days of history.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyomo.environ as pyo

import pyomo_chance as pc

rng = np.random.default_rng(4)
goods = list("ABCDEFGHIJKL")
price = pd.Series(rng.uniform(1, 10, len(goods)), goods)
typical, spread = rng.uniform(20, 100, len(goods)), rng.uniform(0.1, 0.3, len(goods))


def days(count):
    """Draw from the true distribution, which no solve sees. A busy day raises every demand."""
    noise = spread * rng.normal(size=(count, len(goods))) + rng.normal(0, 0.1, (count, 1))
    return pd.DataFrame(typical * np.exp(noise), columns=goods)


def depot(history, **keywords):
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(goods, initialize=history.mean().to_dict(), mutable=True)
    m.stock = pyo.Var(goods, within=pyo.NonNegativeReals)
    m.cost = pyo.Objective(expr=sum(price[g] * m.stock[g] for g in goods))
    m.enough = pyo.Constraint(goods, rule=lambda m, g: m.stock[g] >= m.demand[g])
    m.service = pc.ChanceConstraint(uncertain=m.demand, samples=history, risk=0.05, **keywords)
    return m


history, future = days(1000), days(100_000)
_, ax = plt.subplots(figsize=(6.4, 3.6), layout="constrained")
for label, keywords, colour in (
    ("a plain solve", {}, "C3"),
    ("with confidence=0.99", {"confidence": 0.99}, "C0"),
):
    m = depot(history, **keywords)
    results = pyo.SolverFactory("ccp_penaltydc").solve(m)
    seen, true = m.service.reliability(), pc.validate(m.service, future).reliability
    cost = pyo.value(m.cost)
    print(f"{label}: cost {cost:,.0f}, reliability {seen:.3f} so far and {true:.3f} on new days")
    arrow = {"arrowstyle": "->", "color": colour, "shrinkA": 5, "shrinkB": 5}
    ax.annotate("", (100 * true, cost), (100 * seen, cost), arrowprops=arrow)
    ax.plot(100 * seen, cost, "o", color=colour, fillstyle="none")
    ax.plot(100 * true, cost, "o", color=colour)
    place = {"xytext": (0, 9), "textcoords": "offset points", "ha": "center"}
    ax.annotate(label, (50 * (seen + true), cost), color=colour, **place)
print(results.chance.certificates["service"])

ax.plot([], [], "ko", fillstyle="none", label="on the 1,000 days of history")
ax.plot([], [], "ko", label="on 100,000 new days")
ax.axvline(95, color="gray", linestyle="--", label="the target")
ax.set(xlabel="% of days on which nothing runs out", ylabel="cost of the plan")
ax.margins(0.25)
ax.legend(loc="upper left")
plt.savefig("certified.png")
