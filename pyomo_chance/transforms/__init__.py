"""Reformulations from Pyomo to Pyomo, one a file. Importing them registers them."""

from pyomo_chance.transforms import bigm, cvar, mpcc, regularized, relaxed, robust

__all__ = ["bigm", "cvar", "mpcc", "regularized", "relaxed", "robust"]
