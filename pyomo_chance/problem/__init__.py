"""The frozen numeric problem: scaling, presolve and the recount. No Pyomo."""
