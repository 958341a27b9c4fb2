"""`chance.cvar`: the conservative approximation by the mean of the worst scenarios."""

from typing import Any

import pyomo.core as pyo

from pyomo_chance.transforms.expansion import Expanding, Expansion, forbid


@pyo.TransformationFactory.register(
    "chance.cvar", doc="Replace chance constraints by CVaR constraints"
)
class Cvar(Expanding):
    kind = "cvar"

    def fill(self, part: Any, expansion: Expansion, **keywords: Any) -> None:
        weights = expansion.weights
        lost = sum(weight for weight, doomed in zip(weights, expansion.doomed) if doomed)
        if lost > expansion.chance.budget:
            forbid(part)
        # The bound is redundant at a positive risk. At a risk of 0 it enforces every scenario.
        part.level = pyo.Var(bounds=(None, 0))
        part.overshoot = pyo.Var(range(len(weights)), bounds=(0, None))
        for position, row in expansion.rows():
            part.rows.add(row <= part.level + part.overshoot[position])
        tail = pyo.quicksum(weight * part.overshoot[s] for s, weight in enumerate(weights))
        part.tail = pyo.Constraint(
            expr=max(expansion.chance.allowance - lost, 0) * part.level + tail <= 0
        )
