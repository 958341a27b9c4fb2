"""The ChanceConstraint component, and the reader that turns a model into a numeric problem."""
