"""From price history to a tested portfolio: fit, validate, calibrate, and draw sp500.png.

The data are the daily prices of 20 S&P 500 stocks that ship with skfolio. Trading days are not
independent draws, so the intervals here are a guide and not a guarantee.
"""

import matplotlib.pyplot as plt
import pyomo.environ as pyo
from skfolio.datasets import load_sp500_dataset

import pyomo_chance as pc

returns = load_sp500_dataset().pct_change().dropna()
fit, later, last = returns["2003":"2010"], returns["2011":"2018"], returns["2019":]

m = pyo.ConcreteModel()
m.x = pyo.Var(list(returns.columns), bounds=(0, 0.4))
m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
m.yearly = pyo.Objective(expr=sum(252 * fit[i].mean() * m.x[i] for i in m.x), sense=pyo.maximize)
m.calm = pc.ChanceConstraint(
    samples=fit, rule=lambda m, day: sum(day[i] * m.x[i] for i in m.x) >= -0.02, risk=0.08
)

results = pyo.SolverFactory("ccp_penaltydc").solve(m)
print(
    f"Fitted: a yearly return of {pyo.value(m.yearly):.1%}, reliability {m.calm.reliability():.4f}"
)
print("On 2011 to 2018:", pc.validate(m.calm, later))

calibration = pc.calibrate(m, m.calm, later, 0.96, risks=[r / 100 for r in range(3, 11)])
print(calibration.table, calibration, sep="\n")
# The later years chose the risk, so only years that took no part can judge the choice.
print("From 2019 on:", pc.validate(m.calm, last))

m.calm.risk = calibration.risk
_, axes = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
pc.plot_frontier(calibration.table, ax=axes[0])
pc.plot_slack(m.calm, ax=axes[1])
pc.plot_convergence(results, ax=axes[2])
plt.savefig("sp500.png")
