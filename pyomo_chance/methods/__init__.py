"""One published method a file, and what they share. No Pyomo."""
