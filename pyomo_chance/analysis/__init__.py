"""From a solution to a decision that can be trusted: validation, the frontier and plots."""
