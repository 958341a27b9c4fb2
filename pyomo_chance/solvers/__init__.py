"""SolverFactory plugins: options in, read, run, recount, results out."""

from pyomo_chance.solvers import plugins as plugins
