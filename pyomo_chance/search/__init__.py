"""Local search: descent, exchanges, and first plans and tabu search for integer models."""
