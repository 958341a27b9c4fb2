"""Faults that are found in the numbers, and explained with the model's names."""


class NoBigM(ValueError):
    """Names a row by its origin. `variable` is None where no missing bound is to blame."""

    def __init__(self, row: int, variable: int | None, side: str) -> None:
        super().__init__(row, variable, side)
        self.row, self.variable, self.side = row, variable, side
