"""Refuse to expand samples into more explicit rows than the memory can hold."""

import numpy as np

from pyomo_chance.problem.presolve import quantile_limits
from pyomo_chance.reader.reading import Reading

# As Pyomo objects, or in a branch and bound, this number of rows takes about a gigabyte.
MOST_ROWS = 250_000
# This number of coefficients takes about a gigabyte too.
MOST_COEFFICIENTS = 2_000_000


def refuse_expansion(name: str, user: str, rows: int, coefficients: int) -> None:
    if rows > MOST_ROWS or coefficients > MOST_COEFFICIENTS:
        raise ValueError(
            f"{name}: {user} would expand its samples into {rows:,} rows with {coefficients:,} "
            f"coefficients. To stay within memory, the limit is {MOST_ROWS:,} rows and "
            f"{MOST_COEFFICIENTS:,} coefficients. Use ccp_penaltydc, which does not expand them, "
            "or fewer samples."
        )


def refuse_large_samples(reading: Reading, user: str) -> None:
    """Refuse samples that give big-M too many rows, not counting those a quantile bound removes."""
    scenarios = reading.problem.scenarios
    if all(block.declaration.samples is None for block in reading.chances):
        return
    needed = scenarios.limit < quantile_limits(scenarios)[scenarios.body]
    sizes = np.diff(scenarios.bodies.lifted.indptr) / np.maximum(scenarios.sharing, 1)
    for block, chance in zip(reading.chances, scenarios.chances):
        if block.declaration.samples is not None:
            rows = slice(scenarios.starts[chance.first], scenarios.starts[chance.last])
            bodies = scenarios.body[rows][needed[rows]]
            refuse_expansion(block.name, user, len(bodies), int(sizes[bodies].sum()))
