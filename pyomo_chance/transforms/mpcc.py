"""`chance.mpcc`: the lifted form, with complementary violations and indicators."""

from typing import Any

import pyomo.core as pyo

from pyomo_chance.transforms.expansion import Expanding, Expansion


@pyo.TransformationFactory.register(
    "chance.mpcc", doc="Lift chance constraints to complementarity form"
)
class Mpcc(Expanding):
    kind = "mpcc"

    def fill(self, part: Any, expansion: Expansion, **keywords: Any) -> None:
        expansion.add_indicators(part)
        expansion.add_violations(part)
        part.link = pyo.Constraint(
            part.holds.index_set(), rule=lambda _, s: part.holds[s] * part.violation[s] <= 0
        )
