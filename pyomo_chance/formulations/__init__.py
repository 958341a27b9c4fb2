"""Mixed-integer formulations: big-M with its screening, and counting with its cover cuts."""
