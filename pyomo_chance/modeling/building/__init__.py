"""Call the rules of a chance constraint, and keep what they built true to the model."""
