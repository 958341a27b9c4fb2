"""Local searches, which improve a feasible point."""
