"""SCIP, for the global solution of quadratic and nonlinear programs, and for branch and cut."""
