"""Benchmarks of pyomo_chance. Run them with `python -m benchmarks`."""
