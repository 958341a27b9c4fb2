"""Faults that are found in the numbers, and explained with the model's names."""


class NoBigM(ValueError):
    """A scenario row, given by its `origin`, has no finite M.

    `variable` is the one that lacks a bound on this `side`, or None if no bound is to blame.
    """

    def __init__(self, row: int, variable: int | None, side: str) -> None:
        super().__init__(row, variable, side)
        self.row, self.variable, self.side = row, variable, side
