"""A model for Pyomo's command line: pyomo solve --solver=ccp_penaltydc examples/newsvendor.py"""

import pyomo.environ as pyo

from pyomo_chance import ChanceConstraint

demand = [52, 61, 48, 75, 57, 66, 90, 59, 63, 70]

model = pyo.ConcreteModel()
model.order = pyo.Var(within=pyo.NonNegativeIntegers)
model.cost = pyo.Objective(expr=3 * model.order)
model.in_stock = ChanceConstraint(samples=demand, rule=lambda m, d: m.order >= d, risk=0.2)

if __name__ == "__main__":
    pyo.SolverFactory("ccp").solve(model)
    print(f"order {model.order.value:g}, reliability {model.in_stock.reliability()}")
