"""Sparse functions of the variables: values, derivatives and ranges. No Pyomo."""
