"""Write the closed form of a chance constraint with `distribution=`, for any transformation."""

from typing import Any

import numpy as np
import pyomo.core as pyo

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.declaration.template import Survey
from pyomo_chance.reader import export
from pyomo_chance.reader.known_laws import Cone, KnownRows, given_risk, known_rows


def write_exact_forms(block: Any, survey: Survey, chances: list[Any], user: str) -> None:
    """Write each closed form into `block.exact[name]`. Errors call the transformation `user`."""
    if not chances:
        return
    block.exact = pyo.Block([chance.name for chance in chances])
    for chance in chances:
        if chance.declaration.distribution is None:
            raise ValueError(
                f"{chance.name}: confidence= needs a test after the solve, which {user} cannot"
                " write. Solve with a ccp solver, or leave out confidence= and check the answer"
                " with validate()."
            )
        rows, risk = known_rows(chance, survey), given_risk(chance)
        if rows is not None and rows.is_joint and risk > 0:
            raise ValueError(
                f"{chance.name}: its rows share one risk, and only a solve can choose their shares,"
                f" so {user} has nothing to write. Draw samples and pass them as samples=, give"
                " each row a chance constraint of its own, or solve with a ccp solver."
            )
        if rows is None or not rows.has_form_at(risk):
            raise ValueError(
                f"{chance.name}: its probability has no closed form, so {user} has nothing to"
                " write. Draw samples from the distribution and pass them as samples=, or solve"
                " with a ccp solver."
            )
        _fill(block.exact[chance.name], rows, np.append(rows.thresholds(risk), 0.0)[rows.event])


def _fill(part: Any, rows: KnownRows, factors: Array) -> None:
    """Write `part.row`, indexed if there are several rows. At most one of them has a cone."""
    bodies = export.expressions(rows.body, rows.variables)
    for row, cone in rows.cones.items():
        if factors[row] > 0:
            bodies[row] = bodies[row] + float(factors[row]) * _norm(part, cone, rows.variables)
    # Writers differ on a row without any variable.
    if any(isinstance(body, float) for body in bodies):
        part.zero = pyo.Var(bounds=(0, 0))
        bodies = [part.zero if isinstance(body, float) else body for body in bodies]
    limits = (rows.limit - factors * rows.scale).tolist()
    relations = [body <= limit for body, limit in zip(bodies, limits)]
    if len(relations) == 1:
        part.row = pyo.Constraint(expr=relations[0])
    else:
        part.row = pyo.Constraint(range(len(relations)), rule=lambda _, row: relations[row])


def _norm(part: Any, cone: Cone, variables: list[Any]) -> Any:
    """A variable above the norm, by `sum of squares <= deviation**2`, as conic solvers expect."""
    entries = export.expressions(Functions(cone.spread), variables)
    # The cone has no gradient at its tip, so a nonlinear solver must start elsewhere.
    part.deviation = pyo.Var(bounds=(0, None), initialize=1)
    part.entry = pyo.Var(range(len(entries)), initialize=0)
    part.entries = pyo.ConstraintList()
    for variable, entry, offset in zip(part.entry.values(), entries, cone.offset.tolist()):
        part.entries.add(variable == entry + offset)
    squares = pyo.quicksum(variable**2 for variable in part.entry.values())
    part.cone = pyo.Constraint(expr=squares <= part.deviation**2)
    return part.deviation
