"""A supply model plans for the mean demand, and then for 95% of the weeks in a table."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pyomo_chance import ChanceConstraint, validate

capacity = {"Leeds": 520, "Bristol": 640}
freight = pd.DataFrame(
    {"York": [1.0, 4.2], "Bath": [4.0, 0.6], "Derby": [1.8, 2.6], "Oxford": [3.4, 1.5]},
    index=list(capacity),
)
random = np.random.default_rng(0)
season = random.normal(1, 0.08, (1300, 1))
weeks = pd.DataFrame(
    season * random.normal([180, 220, 150, 260], 20, (1300, 4)), columns=list(freight)
)
history, future = weeks[:300], weeks[300:]

m = pyo.ConcreteModel()
m.plants, m.towns = pyo.Set(initialize=list(capacity)), pyo.Set(initialize=list(freight))
m.demand = pyo.Param(m.towns, initialize=history.mean().to_dict(), mutable=True)
m.ship = pyo.Var(m.plants, m.towns, within=pyo.NonNegativeReals)
m.cost = pyo.Objective(expr=sum(freight.loc[i, j] * m.ship[i, j] for i, j in m.ship))
m.limit = pyo.Constraint(m.plants, rule=lambda m, i: sum(m.ship[i, :]) <= capacity[i])
m.meet = pyo.Constraint(m.towns, rule=lambda m, j: sum(m.ship[:, j]) >= m.demand[j])
pyo.SolverFactory("highs").solve(m)

m.service = ChanceConstraint(uncertain=m.demand, samples=history, risk=0.05)

print(f"for the mean: cost {m.cost():.0f}, enough in {m.service.reliability():.0%} of the weeks")
pyo.SolverFactory("ccp").solve(m)
print(f"for the table: cost {m.cost():.0f}, reliability {m.service.reliability():.3f}")
print("in the weeks that followed:", validate(m.service, future))
