"""Two-stage problems: rays of small scenario LPs become rows in the first-stage variables."""
