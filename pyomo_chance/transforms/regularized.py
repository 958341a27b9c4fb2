"""`chance.regularized`: an indicator fades as exp(-t * violation). Exact only as t grows."""

from typing import Any

import pyomo.core as pyo

from pyomo_chance.core.options import POSITIVE
from pyomo_chance.transforms.expansion import Expanding, Expansion


@pyo.TransformationFactory.register(
    "chance.regularized", doc="Smooth chance constraints by exp(-t * violation)"
)
class Regularized(Expanding):
    kind = "regularized"
    keywords = ("t",)

    def fill(self, part: Any, expansion: Expansion, t: Any = 100.0, **keywords: Any) -> None:
        """Write the rows. `t` may be a mutable Param, so that it can be raised between solves."""
        if not POSITIVE.accepts(pyo.value(t) if isinstance(t, pyo.NumericValue) else t):
            raise ValueError(f"The option t must be a positive number, not {t!r}.")
        expansion.add_indicators(part)
        expansion.add_violations(part)
        part.link = pyo.Constraint(
            part.holds.index_set(),
            rule=lambda _, s: part.holds[s] <= pyo.exp(-t * part.violation[s]),
        )
