"""Assign new samples, a new distribution, probabilities or confidence to a chance constraint."""

from dataclasses import replace
from typing import Any

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.component import construction, rules
from pyomo_chance.component.changes import require_own_variables
from pyomo_chance.component.data_warnings import warn_of_declaration
from pyomo_chance.component.views import forget_views
from pyomo_chance.data import inputs
from pyomo_chance.data.samples import Samples
from pyomo_chance.declaration.declaration import Declaration, Keywords
from pyomo_chance.declaration.template import Survey, stand_in, traced_template
from pyomo_chance.internals import first_entry

_DATA = ("samples", "distribution")
ASSIGNABLE = (*_DATA, "probabilities", "confidence")
_DECLARE_AGAIN = "Delete the chance constraint with del_component(), and declare it again."
# The other keywords, and what to do instead of assigning them.
REMEDIES = {
    "reliability": "Assign its risk, which is 1 minus the reliability.",
    "scenarios": f"Only a Pyomo Set of them can change, by add() and remove(). {_DECLARE_AGAIN}",
    **dict.fromkeys(("rule", "block_rule", "model_rule"), _DECLARE_AGAIN),
    **dict.fromkeys(("uncertain", "constraints", "recourse", "first_stage"), _DECLARE_AGAIN),
}


def assign(component: Any, name: str, value: Any) -> None:
    """Give all indices the new value of a keyword, or raise and change nothing."""
    old: Keywords = component.keywords
    new = replace(old, **{**dict.fromkeys(_DATA if name in _DATA else ()), name: value})
    if not component.is_constructed():
        component.keywords = new
        return
    component.follow_changes()
    # The first entry goes first, because the others share its probabilities.
    chances = sorted(component.values(), key=lambda chance: chance is not first_entry(component))
    before = [chance.declaration for chance in chances]
    try:
        with inputs.naming(lambda: component.name):
            _check(name, value, old, before)
            if name in _DATA:
                _prepare(new, chances)
            else:
                construction.check_probabilities(new)
            component.keywords = new
            for chance in chances:
                chance.declaration = _revised(chance, new, name)
            if name in _DATA:
                _check_columns(chances, old.samples)
        if name in _DATA:
            component.warned = set()
            warn_of_declaration(component)
    except BaseException:
        component.keywords = old
        for chance, declaration in zip(chances, before):
            chance.declaration = declaration
        raise
    for chance in chances if name in _DATA else ():
        forget_views(chance)


def _check(name: str, value: Any, old: Keywords, declarations: list[Declaration]) -> None:
    if any(declaration.is_transformed for declaration in declarations):
        raise ValueError(
            f"a transformation has written its rows, which cannot follow new {name}. Keep the"
            " model as declared, and transform a copy each time with create_using()."
        )
    if name in _DATA and old.scenarios is not None:
        raise ValueError(
            f"it was declared with scenarios=, so its rule holds the data and it takes no {name}."
            f" {_DECLARE_AGAIN}"
        )
    if name in _DATA and value is None:
        raise ValueError(
            f"{name} cannot be None. Assigning samples replaces a distribution, and the reverse."
        )


def _prepare(keywords: Keywords, chances: list[Any]) -> None:
    """Copy or draw the new samples. Unlabelled ones of the old shape stand for the old columns."""
    construction.prepare(keywords)
    if keywords.distribution is None and chances:
        own, new = chances[0].declaration.samples, keywords.samples
        if new.names is None and own.names is not None and new.shape == own.shape:
            keywords.samples = stand_in(chances[0], new.table)


def _revised(chance: Any, keywords: Keywords, name: str) -> Declaration:
    """A checked copy of one index's declaration, with the new value of the keyword `name`."""
    old = chance.declaration
    new = replace(old, confidence=construction.confidence_of(chance.parent_component()))
    if name in _DATA:
        new.samples, new.distribution = keywords.samples, keywords.distribution
        new.labels, new.returned = keywords.samples.labels, dict(old.returned)
        if not len(new.labels):
            raise ValueError("there are no scenarios.")
        new.solution = _carried_over(old, new)
    if name == "confidence":
        new.check_certifiable(new.risk, inputs.probability_values(new.probabilities, new.labels))
        return new
    try:
        construction.set_probabilities(new, chance)
    except ValueError as error:
        if name == "probabilities" or keywords.probabilities is None:
            raise
        raise ValueError(
            f"{error} Assign None to its probabilities first, and the new ones after the samples."
        ) from None
    return new


def _carried_over(old: Declaration, new: Declaration) -> tuple[list[Any], Array] | None:
    """A start for each new sample's recourse: that of its label, or else of the last old sample."""
    if old.solution is None or new.distribution is not None:
        return None
    variables, values = old.solution
    positions = {label: position for position, label in enumerate(old.labels)}
    return variables, values[[positions.get(label, -1) for label in new.labels]]


def _check_columns(chances: list[Any], old: Samples) -> None:
    """Raise unless each column that a row uses exists and holds numbers. May call the rule."""
    if not chances:
        return
    new = chances[0].declaration.samples
    if chances[0].declaration.uncertain:
        used = construction.matched_columns(chances[0])
        try:
            for position in used:
                new.column(position, position)
        except ValueError:
            # A bad column is an error only if a row uses it, which takes a scan of the model.
            survey = Survey.around(chances[0])
            for chance in chances:
                survey.template(chance).numbers(chance, new, survey)
        return
    for chance in chances:
        declaration = chance.declaration
        # A rule may loop over its row, so other columns can mean other rows.
        if new.shape != old.shape or new.names != old.names:
            declaration.traced = _traced_again(chance)
        traced_template(declaration.traced).numbers(chance, new)


def _traced_again(chance: Any) -> list[tuple[Any, Any]]:
    try:
        traced = rules.traced_rows(chance)
    except (LookupError, AttributeError) as error:
        raise ValueError(f"the new samples do not suit its rule: {error}") from error
    require_own_variables(chance, [relation for _, relation in traced])
    return traced
