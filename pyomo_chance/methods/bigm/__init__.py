"""The exact mixed-integer reformulation, from bounds to M to a proven optimum."""
