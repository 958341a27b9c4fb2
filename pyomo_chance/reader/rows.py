"""Turn relations into rows: a body, and limits that hold the constants."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core.expr import EqualityExpression, InequalityExpression

from pyomo_chance.algebra.arrays import Array, no_indices
from pyomo_chance.algebra.dense import side_by_side
from pyomo_chance.data import inputs
from pyomo_chance.declaration.active import Components, scenario_components
from pyomo_chance.declaration.relations import ordered_sides
from pyomo_chance.declaration.template import Template
from pyomo_chance.internals import members
from pyomo_chance.problem.noise import differing_rows, spreads
from pyomo_chance.problem.program import Constraints, Variables
from pyomo_chance.problem.scenarios import Chance, Scenarios
from pyomo_chance.problem.tolerances import constant_tolerance
from pyomo_chance.reader.assembly import Layout, Table
from pyomo_chance.reader.parsing.forms import NUMBER_TYPES, Form, difference, require_finite, scaled
from pyomo_chance.reader.parsing.kinks import Piece
from pyomo_chance.reader.parsing.memory import NUMBERS_PER_ROW, require_room
from pyomo_chance.reader.parsing.pool import integer_bounds
from pyomo_chance.reader.parsing.sampled import SampleWalker
from pyomo_chance.reader.parsing.sos import SosRows
from pyomo_chance.reader.parsing.walker import Walker

# Where a row comes from: a component or a rule's key, and which of its `ordered_sides` it is. An
# auxiliary row has no side.
Source = tuple[Any, int | None]
Row = tuple[Source, Form, Form]


def _limit(left: Form, right: Form, walker: Walker) -> Any:
    """The right-hand side with all constants moved there. If infinite, the row always holds."""
    plain = left.constant.__class__ is float and left.constant == 0
    limit = right.constant if plain else right.constant - left.constant
    if not (limit > -math.inf if isinstance(limit, float) else np.isfinite(limit).all()):
        require_finite(Form({}, -limit), walker.samples)
    return limit


def _size(left: Form, right: Form) -> Any:
    """The scale of a row without variables, which has no coefficient to give it one."""
    return np.maximum(abs(left.constant), abs(right.constant))


def _rows(walker: Walker, source: Any, relation: Any) -> Iterator[Row]:
    forms: dict[int, Form] = {}  # Two rows of an equality or a range share what was read.
    for side, (low, high) in enumerate(ordered_sides(relation)):
        left = forms[id(low)] = forms.get(id(low)) or walker.read(low)
        right = forms[id(high)] = forms.get(id(high)) or walker.read(high)
        if walker.splitter is None or not walker.pool.has_kinks:
            yield (source, side), left, right
        else:
            yield from _of_pieces(walker.splitter.pieces(left, right), source, side)


def _of_pieces(pieces: Iterable[Piece], source: Any, side: int | None = None) -> Iterator[Row]:
    for left, right, auxiliary in pieces:
        yield (source, None if auxiliary else side), left, right


def _of_sets(walker: Walker, sets: list[Any], relations: Iterable[Any]) -> Iterator[Row]:
    writer = SosRows(walker, relations)
    for walker.source in sets:
        yield from _of_pieces(writer.pieces(walker.source), walker.source)


class DeterministicRows:
    def __init__(self, walker: Walker) -> None:
        self.table, self._walker = Table(), walker
        self.sources: list[Source] = []
        self._bounds: list[tuple[float, float]] = []

    def add(self, constraint: Any) -> None:
        walker, relation = self._walker, constraint.expr
        walker.source = constraint
        if isinstance(relation, EqualityExpression):
            self.add_equality((constraint, 0), *map(walker.read, relation.args))
        else:
            self._add_inequalities(_rows(walker, constraint, relation))

    def add_objective(self, objective: Any, sense: int) -> Form:
        """The cost to minimise. Its convex kinks become variables, whose rows are added here."""
        walker = self._walker
        walker.source = objective
        cost = scaled(walker.read(objective), float(sense))
        require_finite(cost, None)
        if walker.splitter is not None and walker.pool.has_kinks:
            cost, pieces = walker.splitter.epigraph(cost)
            self._add_inequalities(_of_pieces(pieces, objective))
        return cost

    def add_sets(self, sets: list[Any], constraints: list[Any]) -> None:
        self._add_inequalities(_of_sets(self._walker, sets, (c.expr for c in constraints)))

    def add_equality(self, source: Source, left: Form, right: Form) -> None:
        body, limit = difference(left, right), self._limit(left, right)
        require_finite(Form(body.coefficients, limit), None)
        self._append(source, body, limit, limit)

    def _add_inequalities(self, rows: Iterable[Row]) -> None:
        for source, left, right in rows:
            body, limit = difference(left, right), self._limit(left, right)
            require_finite(body, None)
            if limit < math.inf:
                self._append(source, body, -math.inf, limit)

    def _limit(self, left: Form, right: Form) -> float:
        limit = _limit(left, right, self._walker)
        if left.coefficients or right.coefficients or limit == math.inf:
            return limit
        return limit if abs(limit) > constant_tolerance(_size(left, right)) else 0.0

    def _append(self, source: Source, body: Form, lower: float, upper: float) -> None:
        self.table.add(body)
        self.sources.append(source)
        self._bounds.append((lower, upper))

    def constraints(self, layout: Layout) -> Constraints:
        lower, upper = np.array(self._bounds, dtype=float).reshape(-1, 2).T.copy()
        return Constraints(self.table.functions(layout), lower, upper)


class ScenarioRows:
    """Collects the rows of all scenarios.

    `crossed` has the `id` of each scenario's variable whose lower bound is above its upper one.
    """

    def __init__(self) -> None:
        self.table = Table()
        self.crossed: set[int] = set()
        self._bodies: dict[tuple[Form | None, Form | None], int] = {}
        self._body, self._limit, self._sizes = [no_indices()], [np.empty(0)], [no_indices()]
        self._count = self._numbers = 0
        # The rows without variables, and their scales.
        self._constant: list[tuple[Array, Any]] = []
        # For each chance constraint with samples: its first row, and which rows hold data.
        self._marks: list[tuple[int, Array]] = []

    def add_scenarios(self, walker: Walker, chance: Any) -> list[Source]:
        """Add the scenario blocks of a chance constraint, and return where each row is from."""
        bodies, limits, ends, sources = list[int](), list[float](), [0], list[Source]()

        def add(rows: Iterable[Row]) -> None:
            for source, left, right in rows:
                limit = _limit(left, right, walker)
                if limit < math.inf:
                    if not left.coefficients and not right.coefficients:
                        row = np.array([self._count + len(bodies)])
                        self._constant.append((row, _size(left, right)))
                    bodies.append(self._shared_body(walker, left, right))
                    limits.append(limit)
                    sources.append(source)

        label = None
        with inputs.naming(lambda: f"{chance.name}, scenario {label}"):
            for label in chance.declaration.labels:
                walker.pace.step()
                inside = scenario_components(chance.scenario[label])
                for walker.source in inside.constraints:
                    relation = walker.source.expr
                    body, limit = self._known_row(walker, relation)
                    if body is None:
                        add(_rows(walker, walker.source, relation))
                    else:
                        bodies.append(body)
                        limits.append(limit)
                        sources.append((walker.source, 0))
                add(self._of_sets_and_bounds(walker, inside))
                ends.append(len(bodies))
        self._append(np.array(bodies, dtype=int), np.array(limits, dtype=float), np.diff(ends))
        return sources

    def _known_row(self, walker: Walker, relation: Any) -> tuple[int | None, float]:
        """The body and limit of a row that compares a known body with a number, as most rows do.

        This is a fast path. The body is None for any other row.
        """
        if relation.__class__ is not InequalityExpression:
            return None, 0.0
        left, right = relation.args
        is_lower_bound = left.__class__ in NUMBER_TYPES
        form = walker.known(right if is_lower_bound else left)
        if form is None or not (is_lower_bound or right.__class__ in NUMBER_TYPES):
            return None, 0.0
        body = self._bodies.get((None, form) if is_lower_bound else (form, None))
        limit = form.constant - left if is_lower_bound else right - form.constant
        return body if math.isfinite(limit) else None, limit

    def _of_sets_and_bounds(self, walker: Walker, inside: Components) -> Iterator[Row]:
        if inside.sos:
            yield from _of_sets(walker, inside.sos, (c.expr for c in inside.constraints))
        for component in inside.variables:
            for variable in members(component):
                lower, upper, integer = walker.pool.describe(variable)
                if integer and upper - lower < 1:
                    lower, upper = integer_bounds(lower, upper)
                if lower > upper and not variable.fixed:
                    self.crossed.add(id(variable))
                    yield (variable, None), Form({}, float(lower)), Form({}, float(upper))

    def add_samples(self, walker: SampleWalker, template: Template) -> list[Source]:
        """Add all samples, and return where each row of one sample is from."""
        count, pool, sources = walker.count, walker.pool, []
        firsts, steps, limits, marks, sizes = list[int](), [], [], [], {}
        with _naming(lambda: walker.source, walker.chance):
            for source, left, right in _of_template(walker, template):
                limit = _limit(left, right, walker)
                if isinstance(limit, float) and limit == math.inf:
                    continue
                varies = bool(left.count or right.count)
                entries = varies * (len(left.coefficients) + len(right.coefficients))
                self._numbers += count * (NUMBERS_PER_ROW + entries)
                require_room(self._numbers)
                if not left.coefficients and not right.coefficients:
                    sizes[len(firsts)] = _size(left, right)
                firsts.append(self._shared_body(walker, left, right))
                steps.append(varies)
                limits.append(limit)
                marks.append(pool.has_data(left, right))
                sources.append(source)
        self._numbers += walker.numbers_in_terms()
        require_room(self._numbers)
        for place, size in sizes.items():
            self._constant.append((self._count + place + len(firsts) * np.arange(count), size))
        self._marks.append((self._count, np.tile(np.array(marks, dtype=bool), count)))
        body = np.arange(count)[:, None] * np.array(steps, dtype=int) + np.array(firsts, dtype=int)
        self._append(body.ravel(), side_by_side(limits, count).ravel(), np.full(count, len(firsts)))
        return sources

    def scenarios(
        self, layout: Layout, weights: Array, chances: tuple[Chance, ...], variables: Variables
    ) -> Scenarios:
        """All rows, as yet without their tolerances."""
        rows = Scenarios(
            bodies=self.table.functions(layout),
            body=np.concatenate(self._body),
            limit=np.concatenate(self._limit),
            tolerance=np.zeros(self._count),
            origin=np.arange(self._count),
            starts=np.concatenate([[0], np.cumsum(np.concatenate(self._sizes))]),
            weights=weights,
            chances=chances,
        )
        rows = replace(rows, has_data=self._has_data(rows, variables))
        return replace(rows, limit=self._settled_limits(rows, variables))

    def _has_data(self, scenarios: Scenarios, variables: Variables) -> Array:
        """Which rows hold uncertain data. With `scenarios=`, those that differ among scenarios."""
        marks, by_rule = np.zeros(len(scenarios.body), bool), np.ones(len(scenarios.body), bool)
        for first, own in self._marks:
            marks[first : first + len(own)], by_rule[first : first + len(own)] = own, False
        if by_rule.any():
            rows = np.flatnonzero(by_rule)
            differs = differing_rows(scenarios, variables, rows)
            chance = scenarios.chance[scenarios.scenario[rows]]
            # Where nothing differs, as in a single scenario, any row may hold the data.
            marks[rows] = differs | (np.bincount(chance, differs) == 0)[chance]
        return marks

    def _settled_limits(self, scenarios: Scenarios, variables: Variables) -> Array:
        """The limits, with zero where a row has no variables and its sides agree to rounding."""
        limit = scenarios.limit
        if not self._constant:
            return limit
        rows = np.concatenate([own for own, _ in self._constant])
        sizes = np.concatenate([np.broadcast_to(size, len(own)) for own, size in self._constant])
        spread = spreads(scenarios, variables, 1.0)[rows]
        limit = limit.copy()
        limit[rows[abs(limit[rows]) <= constant_tolerance(sizes, spread)]] = 0.0
        return limit

    def _shared_body(self, walker: Walker, left: Form, right: Form) -> int:
        # A variable or a named Expression is the same form each time, and is found at once.
        key = (left if left.coefficients else None, right if right.coefficients else None)
        body = self._bodies.get(key)
        if body is None:
            # Negating the longer side would copy its columns of samples.
            longer = len(right.coefficients) > len(left.coefficients)
            turned = right.count and (longer or not left.count)
            form = difference(right, left) if turned else difference(left, right)
            require_finite(form, walker.samples)
            table, rows = self.table, self.table.rows
            body = table.add(form, -1.0 if turned else 1.0) if form.count else table.share(form)
            # A form that was built for one row never recurs, so bound the size of this cache.
            if body >= rows or len(self._bodies) < 2 * rows:
                self._bodies[key] = body
        return body

    def _append(self, body: Array, limit: Array, sizes: Array) -> None:
        self._body.append(body)
        self._limit.append(limit)
        self._sizes.append(sizes)
        self._count += len(body)


def is_component(key: Any) -> bool:
    return hasattr(key, "parent_component")


@contextmanager
def _naming(source: Callable[[], Any], chance: Any) -> Iterator[None]:
    """Name the source that was being read in a ValueError, unless it is the chance constraint."""
    try:
        yield
    except ValueError:
        if source() is chance:
            raise
        with inputs.naming(lambda: source().name):
            raise


def _of_template(walker: SampleWalker, template: Template) -> Iterator[Row]:
    for key, relation in template.rows:
        walker.source = key if is_component(key) else walker.chance
        walker.pace.step()
        yield from _rows(walker, key, relation)
    yield from _of_sets(walker, template.sos, (relation for _, relation in template.rows))
    for copy in walker.copies:
        crossed = copy.lower > copy.upper
        if crossed is not False and np.any(crossed):
            walker.source = copy.origin
            # Such a scenario fails, and the other scenarios go on.
            lower, upper = copy.lower, copy.upper
            copy.lower = np.minimum(lower, upper)
            yield (copy.origin, None), Form({}, lower), Form({}, upper)
