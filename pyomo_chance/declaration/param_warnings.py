"""Notice where a model with `uncertain=` probably does not say what its author means."""

import sys
from collections.abc import Callable, Iterable
from typing import Any

import pyomo.core as pyo

from pyomo_chance.internals import gdp_method

# Chance constraints, each with its template.
Templates = list[tuple[Any, Any]]
# Gives the `id` of each variable and Param in a constraint.
Scan = Callable[[Any], set[int]]

_BAKED_IN = (
    "A number that was computed from it with value(), or copied into another Param, cannot follow"
    " it: write the constraint with {} itself."
)
_IN_OBJECTIVE = (
    "It stands in the objective, which always sees its own value and no sample. To minimise a"
    " quantile of the cost, minimise a new variable t, and add the constraint cost <= t."
)


def warn_of_rows(chance: Any, constraints: list[Any], has_recourse: bool) -> None:
    """Warn of equalities and of estimated Ms among constraints that contain uncertain data."""
    component = chance.parent_component()
    for constraint in constraints:
        if getattr(constraint, "equality", False) and not has_recourse:
            component.warn_once(
                "equality",
                f"{constraint.name} is an equality with uncertain data, which one decision can"
                " hardly meet in many scenarios. Name the variables that adapt to the scenario in"
                " recourse=.",
            )
        if _has_estimated_m(constraint):
            component.warn_once(
                "estimated M",
                f"gdp.bigm estimated the M of {constraint.name} at the Params' own values, and it"
                " may be too small for the samples. Pass it a bigM= that suits them all.",
            )


def refuse_unused(chance: Any, name: str, entries: Iterable[int], in_objective: set[int]) -> None:
    """Raise for an uncertain component that stands in no constraint."""
    which = "active" if chance.declaration.constraints is None else "chosen and active"
    advice = _BAKED_IN.format(name) if in_objective.isdisjoint(entries) else _IN_OBJECTIVE
    raise ValueError(
        f"{chance.parent_component().name}: no {which} constraint contains the uncertain {name}."
        f" {advice}"
    )


def warn_of_unused(chance: Any, unused: list[Any], in_objective: set[int]) -> None:
    """Warn of uncertain entries that stand in no constraint."""
    for is_priced in (False, True):
        entries = [entry for entry in unused if (id(entry) in in_objective) == is_priced]
        if entries:
            first, more = entries[0].name, len(entries) - 1
            names = f"{first} and {more} more entries" if more else first
            chance.parent_component().warn_once(
                "only in objective" if is_priced else "unused",
                f"no active constraint contains the uncertain {names}."
                f" {_IN_OBJECTIVE if is_priced else _BAKED_IN.format(first)} If that is meant, name"
                " only the other entries in uncertain=.",
            )


def warn_of_split_uncertainty(declared: Templates, scan: Scan) -> None:
    """Warn where a constraint contains a Param that only another chance constraint varies."""
    uncertain = {id(s): (chance, s) for chance, template in declared for s in template.symbols}
    for chance, template in declared:
        own = set(map(id, template.symbols))
        for constraint in template.constraints:
            for key in uncertain.keys() & (scan(constraint) - own):
                other, symbol = uncertain[key]
                chance.parent_component().warn_once(
                    "partly uncertain",
                    f"{constraint.name} also contains {symbol.name}, which varies only in"
                    f" {other.name}, and keeps its own value here. For both to vary together, list"
                    " them in one uncertain=.",
                )


def warn_of_unlimited_recourse(declared: Templates, constraints: Iterable[Any], scan: Scan) -> None:
    """Warn where a constraint on a recourse variable holds in no scenario."""
    recourse = {id(v): (chance, v) for chance, template in declared for v in template.recourse}
    claimed = {id(c) for _, template in declared for c in template.model_rows}
    left_out = [c for c in constraints if id(c) not in claimed] if recourse else []
    for constraint in left_out:
        for key in recourse.keys() & scan(constraint):
            chance, variable = recourse[key]
            chance.parent_component().warn_once(
                "recourse left out",
                f"{constraint.name} uses the recourse {variable.name}, but is not among"
                " constraints=. So it limits only the nominal case, and no scenario's copy. Add it"
                " if it should hold in the scenarios.",
            )


def transformed_disjuncts(block: Any) -> list[Any]:
    """The Disjuncts that a GDP transformation has rewritten."""
    if "pyomo.gdp" not in sys.modules:
        return []
    from pyomo.gdp import Disjunct

    every = block.component_data_objects(Disjunct, descend_into=(pyo.Block, Disjunct))
    return [disjunct for disjunct in every if disjunct.transformation_block is not None]


def check_disjuncts(
    chance: Any, disjuncts: list[Any], is_uncertain: Callable[[Any], bool], chosen: list[Any] | None
) -> None:
    """Refuse or warn where a GDP transformation turned an uncertain value into a number.

    `chosen` are the constraints that were named with `constraints=`, if any were.
    """
    blocks = None if chosen is None else {id(c.parent_block()) for c in chosen}
    for disjunct in disjuncts:
        written = disjunct.transformation_block
        if blocks is not None and id(written) not in blocks:
            continue
        method = gdp_method(written)
        for row in disjunct.component_data_objects(pyo.Constraint):
            if method == "hull" and is_uncertain(row.body):
                raise ValueError(
                    f"gdp.hull has put the own value of an uncertain Param into {row.name}. It"
                    " keeps one only as a side by itself, as in x >= demand. Write the row so, or"
                    " use gdp.bigm with a bigM= that suits all samples."
                )
            if method == "mbigm" and is_uncertain(row.expr):
                chance.parent_component().warn_once(
                    "estimated M",
                    f"gdp.mbigm computes the M of {row.name} at the Params' own values, and it may"
                    " be too small for the samples. Pass it a bigM= that suits them all.",
                )


def _has_estimated_m(constraint: Any) -> bool:
    if gdp_method(constraint.parent_block()) != "bigm":
        return False
    bigm = pyo.TransformationFactory("gdp.bigm")
    sides = bigm.get_M_value_src(bigm.get_src_constraint(constraint))
    return any(value is not None and source is None for value, source, _ in sides)
