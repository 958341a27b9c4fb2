"""Turn a Pyomo model into a numeric problem, and numeric rows back into Pyomo."""
