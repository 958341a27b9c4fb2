"""What combines the methods: the first point, the search, bounds and proofs."""
