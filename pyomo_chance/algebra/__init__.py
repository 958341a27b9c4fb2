"""Functions of the variables, sparse or dense: values, derivatives and ranges. No Pyomo."""
