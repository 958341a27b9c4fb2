"""Find each scenario's recourse at a given first-stage point, one scenario at a time."""
