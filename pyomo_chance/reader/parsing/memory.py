"""Refuse scenario rows that would exhaust the memory, before they are stored."""

from pyomo_chance.data.matrix import MOST_NUMBERS

# Beside its coefficients, a row has its limit, its tolerance and two indices.
NUMBERS_PER_ROW = 4


def require_room(numbers: int) -> None:
    if numbers > MOST_NUMBERS:
        raise ValueError(
            f"the scenario rows would take {numbers:,} numbers or more for these samples. To stay"
            f" within memory, the limit is {MOST_NUMBERS:,}. Use fewer samples, and check the"
            " answer with validate()."
        )
