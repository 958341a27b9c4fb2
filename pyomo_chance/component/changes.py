"""Follow the changes that the model's sets undergo after the declaration.

New scenarios and indices are built. The rule is also called again, if it read a changed set.
If it then gives its old rows and more, or fewer, those are taken. Any other difference is an error,
because it may just as well come from a Python variable that has changed since.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import pyomo.core as pyo
from pyomo.core.base.set import SetData

from pyomo_chance.component import construction, rules
from pyomo_chance.component.side_effects import is_probed
from pyomo_chance.component.views import forget_views
from pyomo_chance.component.watching import Watched
from pyomo_chance.data import inputs
from pyomo_chance.declaration.active import declared_in, is_continuous_set
from pyomo_chance.declaration.declaration import Scenario
from pyomo_chance.declaration.expressions import Scanner
from pyomo_chance.declaration.user_rule import Rule
from pyomo_chance.internals import members


def follow(component: Any) -> None:
    """Bring a component up to date with its sets, and with a Param that is its confidence."""
    if isinstance(component.keywords.confidence, pyo.NumericValue):
        for chance in _built(component):
            with inputs.naming(lambda: component.name):
                chance.declaration.confidence = construction.confidence_of(component)
    pairs = [(old, Watched.of(old.set)) for old in component.watched]
    changed = [(old, new) for old, new in pairs if old.members != new.members]
    if not changed:
        return
    names = dict.fromkeys(old.set.name for old, _ in changed)
    change = _Change(
        ", ".join(names),
        only_grown=all(set(old.members) <= set(new.members) for old, new in changed),
        touches_all=all(_is_common(old.set, component) for old, _ in changed),
    )
    _remove_indices(component)
    for chance in _built(component):
        with inputs.naming(chance.name.__str__):
            _follow_rule(chance, change)
        if component.keywords.scenarios is not None:
            _follow_scenarios(chance)
    add_indices(component)
    component.watched = [new for _, new in pairs]


def _built(component: Any) -> list[Any]:
    return [component[index] for index in component.built if index in component]


def _remove_indices(component: Any) -> None:
    """Delete the indices that have left the index set. A transformed one owns live variables."""
    for index in [index for index in component.built if index not in component.index_set()]:
        if index in component:
            if component[index].declaration.is_transformed:
                continue
            del component[index]
        del component.built[index]


def _is_common(given: Any, component: Any) -> bool:
    """Whether all scenarios use a set alike: as their labels, as the index, or as time."""
    is_own = given is component.keywords.scenarios or given is component.index_set()
    return is_own or is_continuous_set(given)


def add_indices(component: Any) -> None:
    """Build the indices that are new. One that the user deleted stays away."""
    for index in [index for index in component.index_set() if index not in component.built]:
        try:
            chance = component[index]
            require_own_variables(chance, _relations(chance))
        except BaseException:
            if index in component:
                del component[index]
            raise
        component.built[index] = None


@dataclass(frozen=True)
class _Change:
    """A change to sets that a rule has read.

    Attributes:
        names: The sets, for messages.
        only_grown: Whether no member was removed.
        touches_all: Whether it affects all scenarios or none, so that a few can stand for all.
    """

    names: str
    only_grown: bool
    touches_all: bool

    def error(self) -> ValueError:
        return ValueError(
            f"the set {self.names} changed after the declaration, and the rule no longer gives the"
            " rows that were built. Declare the chance constraint after that change, or delete it"
            " and declare it again. With uncertain=, the constraints are read at each solve."
        )

    def adopts(self, old: list[str], new: list[str]) -> bool:
        """Whether the new rows differ from the old. Raises unless they only add or take away."""
        before, after = set(old), set(new)
        if before <= after or (after < before and not self.only_grown):
            return before != after
        raise self.error()


def _follow_rule(chance: Any, change: _Change) -> None:
    """Call the rule again, and take the rows that it adds or drops."""
    keywords, declaration = chance.parent_component().keywords, chance.declaration
    rule = keywords.rule or keywords.block_rule or keywords.constraints
    if not isinstance(rule, Rule):
        return
    if rule.is_lost:
        raise change.error()
    if keywords.uncertain is not None:
        items = rules.named_constraints(chance) or []
        if change.adopts([*map(str, declaration.constraints)], [*map(str, items)]):
            declaration.constraints = items
    elif keywords.samples is not None:
        _follow_trace(chance, change)
    else:
        present = set(_present_labels(chance))
        labels = [label for label in declaration.labels if label in present]
        probed = [label for k, label in enumerate(labels) if is_probed(k) or k == len(labels) - 1]
        follow_all = _follow_rows if keywords.rule else _check_blocks
        try:
            unchanged = change.touches_all and not follow_all(chance, probed, change)
        except (AttributeError, LookupError):  # A scenario refers to one that was not probed.
            unchanged = False
        try:
            if not unchanged:
                follow_all(chance, labels, change)
        except LookupError as error:  # The rule's data lacks a new member.
            raise change.error() from error


def _present_labels(chance: Any) -> list[Any]:
    """The current labels of the scenarios. Only those of a Pyomo set can have changed."""
    is_set = isinstance(construction.scenario_set(chance), SetData)
    return construction.scenario_labels(chance) if is_set else list(chance.declaration.labels)


def _texts(keyed: list[tuple[Any, Any]]) -> list[str]:
    return [str(relation) for _, relation in keyed]


def _follow_trace(chance: Any, change: _Change) -> None:
    declaration = chance.declaration
    try:
        traced = rules.traced_rows(chance)
    except LookupError as error:  # The samples have no column for a new member.
        raise change.error() from error
    if change.adopts(_texts(declaration.traced), _texts(traced)):
        require_own_variables(chance, [relation for _, relation in traced])
        declaration.traced = traced
        forget_views(chance)


def _follow_rows(chance: Any, labels: list[Any], change: _Change) -> bool:
    """Update these scenarios' rows, and return whether any changed. Deactivated ones stay so."""
    found = False
    for label in labels:
        scenario, keyed = chance.scenario[label], rules.scenario_rows(chance, label)
        active = {str(row.expr): row.active for row in members(scenario.rows)}
        if change.adopts(list(active), _texts(keyed)):
            require_own_variables(chance, [relation for _, relation in keyed])
            scenario.del_component(scenario.rows)
            rules.set_rows(scenario, keyed)
            for row in members(scenario.rows):
                if not active.get(str(row.expr), True):
                    row.deactivate()
            found = True
    return found


def _check_blocks(chance: Any, labels: list[Any], change: _Change) -> bool:
    """Raise unless each block has what its rule now builds. Transformations may have added more."""
    chance.trial = trial = Scenario(pyo.Any)
    try:
        for label in labels:
            rules.fill(trial[label], label)
            built, fresh = _contents(chance.scenario[label]), _contents(trial[label])
            for name, facts in fresh.items():
                own = built.get(name, set())
                if not facts <= own or (facts != own and not change.only_grown):
                    raise change.error()
    finally:
        chance.del_component(trial)
    return False


def _contents(scenario: Any) -> dict[str, set[Any]]:
    """The rows of each Constraint in a block, and the fixed or bounded entries of each Var."""
    contents: dict[str, set[Any]] = {}
    prefix = scenario.name
    for component in declared_in(scenario):
        facts = contents.setdefault(component.name.removeprefix(prefix), set())
        if component.ctype is pyo.Constraint:
            facts.update(str(row.expr).replace(prefix, "") for row in members(component))
        elif component.ctype is pyo.Var:
            for variable in members(component):
                states = (variable.fixed, variable.lower is not None, variable.upper is not None)
                facts.update((variable.index(), k) for k, state in enumerate(states) if state)
    return contents


def _follow_scenarios(chance: Any) -> None:
    """Build the scenarios that joined the set, and delete those that left it."""
    declaration, blocks = chance.declaration, chance.scenario
    labels, old = _present_labels(chance), set(declaration.labels)
    if set(labels) == old:
        return  # The order of a set means nothing, and a list of probabilities goes by the old one.
    given = chance.parent_component().keywords.probabilities
    with inputs.naming(lambda: f"{chance.name}, whose scenarios changed after the declaration"):
        if not labels:
            raise ValueError("there are no scenarios.")
        if given is not None and not inputs.is_by_label(given):
            raise ValueError("a list of probabilities cannot follow them. Give an indexed Param.")
        probabilities = inputs.probability_entries(given, labels)
    if declaration.samples is not None:
        _read_models_again(chance, labels, probabilities)
        return
    for label in [label for label in labels if label not in old and label not in blocks]:
        _add_scenario(chance, label)
    for label in old.difference(labels):
        declaration.returned.pop(label, None)
        if label in blocks.index_set():
            del blocks[label]
            blocks.index_set().remove(label)
    declaration.labels, declaration.probabilities = labels, probabilities


def _read_models_again(chance: Any, labels: list[Any], probabilities: Any) -> None:
    """Rebuild all models of a `model_rule`, since a new one can change their common template."""
    old, views = chance.declaration, chance.scenario
    chance.declaration = replace(
        old, labels=labels, probabilities=probabilities, shown=[], fresh={}
    )
    chance.del_component(views)
    try:
        construction.read_models(chance)
    except BaseException:
        chance.del_component("scenario")
        chance.declaration, chance.scenario = old, views
        raise


def _add_scenario(chance: Any, label: Any) -> None:
    blocks = chance.scenario
    if label in blocks.index_set():  # The blocks are indexed by the user's set, and have a rule.
        blocks[label]
        return
    blocks.index_set().add(label)
    try:
        construction.fill_watched(blocks[label], label)
        require_own_variables(chance, construction.expressions_in(blocks[label]))
    except BaseException as error:
        del blocks[label]
        blocks.index_set().remove(label)
        if isinstance(error, LookupError):
            raise ValueError(
                f"{chance.name}: the scenario {label} was added after the declaration, and the rule"
                f" finds no data for it: {error!r}."
            ) from error
        raise


def _relations(chance: Any) -> Iterator[Any]:
    yield from (relation for _, relation in chance.declaration.traced)
    for scenario in members(chance.scenario):
        yield from construction.expressions_in(scenario)


def require_own_variables(chance: Any, expressions: Iterable[Any]) -> None:
    """Raise if a rule used a variable of another model, as a closure does in a clone."""
    scanner = Scanner()
    scanner.leaves(expressions)
    for leaf in scanner.seen.values():
        if leaf.is_variable_type() and leaf.model() is not chance.model():
            raise ValueError(
                f"{chance.name}: its rule refers to {leaf.name} of another model. In a clone, a"
                " rule must reach variables through its first argument."
            )
