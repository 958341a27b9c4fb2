"""`chance.relaxed`: each row is multiplied by its scenario's indicator, which may be fractional."""

from typing import Any

import pyomo.core as pyo

from pyomo_chance.transforms.expansion import Expanding, Expansion


@pyo.TransformationFactory.register(
    "chance.relaxed", doc="Multiply scenario rows by relaxed indicators"
)
class Relaxed(Expanding):
    kind = "relaxed"

    def fill(self, part: Any, expansion: Expansion, **keywords: Any) -> None:
        expansion.add_indicators(part)
        for position, row in expansion.rows():
            part.rows.add(part.holds[position] * row <= 0)
