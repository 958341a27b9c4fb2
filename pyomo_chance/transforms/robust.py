"""`chance.robust`: every scenario is enforced, whatever the risk."""

from typing import Any

import pyomo.core as pyo

from pyomo_chance.transforms.expansion import Expanding, Expansion, forbid


@pyo.TransformationFactory.register("chance.robust", doc="Enforce every scenario")
class Robust(Expanding):
    kind = "robust"

    def fill(self, part: Any, expansion: Expansion, **keywords: Any) -> None:
        for relations in expansion.relations:
            for relation in relations:
                if any(map(pyo.is_potentially_variable, relation.args)):
                    part.rows.add(relation)
        if any(expansion.doomed):
            forbid(part)
