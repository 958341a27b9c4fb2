"""An installation without extras solves a linear and a nonlinear model, on CasADi's Ipopt."""

import math
from importlib.resources import files
from importlib.util import find_spec

import pyomo.environ as pyo

from pyomo_chance import ChanceConstraint

assert not any(map(find_spec, ("cyipopt", "pandas", "matplotlib")))
assert files("pyomo_chance").joinpath("py.typed").is_file()
for solver in ("ccp", "ccp_penaltydc", "ccp_sqp", "ccp_regularized"):
    for supply, optimum in ((lambda x: x, 8), (pyo.exp, math.log(8))):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(bounds=(0, 10))
        m.cost = pyo.Objective(expr=m.x)
        m.supply = pyo.Expression(expr=supply(m.x))
        m.cc = ChanceConstraint(samples=range(1, 11), rule=lambda m, d: m.supply >= d, risk=0.2)
        pyo.SolverFactory(solver).solve(m)
        assert math.isclose(m.x.value, optimum, rel_tol=1e-6), (solver, m.x.value)
print("The installed package works.")
