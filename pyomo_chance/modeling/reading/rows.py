"""Turn relations into rows: a body, and limits that hold the constants."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from pyomo.core.expr import EqualityExpression

from pyomo_chance.algebra.arrays import Array, no_indices
from pyomo_chance.modeling.reading.assembly import Layout, Table
from pyomo_chance.modeling.reading.forms import Form, add, require_finite, scaled
from pyomo_chance.modeling.reading.walker import Walker
from pyomo_chance.problem.program import Constraints
from pyomo_chance.problem.tolerances import constant_tolerance

# A solve takes about 40 bytes for each.
_MOST_NUMBERS = 300_000_000


def ordered_sides(relation: Any) -> list[tuple[Any, Any]]:
    """The pairs (left, right) for which the relation says `left <= right`."""
    sides = relation.args
    if len(sides) == 3:
        return [
            pair for pair in (sides[:2], sides[1:]) if pair[0] is not None and pair[1] is not None
        ]
    if isinstance(relation, EqualityExpression):
        return [sides, sides[::-1]]
    return [sides] if sides[0] is not None and sides[1] is not None else []


def _difference(left: Form, right: Form) -> Form:
    """The variable part of `left - right`."""
    if not right.coefficients:
        return Form(left.coefficients, 0.0, left.count)
    body = scaled(Form(right.coefficients, 0.0, right.count), -1.0)
    add(body, Form(left.coefficients, 0.0, left.count))
    return body


def _limit(left: Form, right: Form, walker: Walker) -> Any:
    """What the variable part may reach. Infinity means that the row always holds."""
    limit = right.constant - left.constant
    if limit.__class__ is not float or not limit > -math.inf:
        require_finite(Form({}, -limit), walker.samples)
    if not left.coefficients and not right.coefficients and np.all(limit < math.inf):
        # No coefficient is left to give this row a scale, so its two sides do.
        close = abs(limit) <= constant_tolerance(
            np.maximum(abs(left.constant), abs(right.constant))
        )
        limit = limit * ~close
    return limit


class OrdinaryRows:
    def __init__(self, walker: Walker) -> None:
        self.table, self._walker = Table(), walker
        self._bounds: list[tuple[float, float]] = []

    def add(self, relation: Any) -> None:
        equality = isinstance(relation, EqualityExpression)
        for sides in ordered_sides(relation)[: 1 if equality else 2]:
            left, right = map(self._walker.read, sides)
            body, limit = _difference(left, right), _limit(left, right, self._walker)
            require_finite(Form(body.coefficients, limit if equality else 0.0), None)
            if limit < math.inf:
                self.table.add(body)
                self._bounds.append((limit if equality else -math.inf, limit))

    def constraints(self, layout: Layout) -> Constraints:
        lower, upper = np.array(self._bounds, dtype=float).reshape(-1, 2).T.copy()
        return Constraints(self.table.functions(layout), lower, upper)


class ScenarioRows:
    """The rows of all scenarios. `keys` tells which of the user's relations each row is from."""

    def __init__(self, walker: Walker) -> None:
        self.table, self._walker = Table(), walker
        self._bodies: dict[tuple[Form | None, Form | None], int] = {}
        self._body, self._limit, self._sizes = [no_indices()], [np.empty(0)], [no_indices()]
        self._open: tuple[list[int], list[float], list[int]] = ([], [], [])

    def add_scenario(self, constraints: list[Any], sources: list[Any]) -> None:
        """Append the constraint behind each row to `sources`."""
        bodies, limits, sizes = self._open
        before, walker = len(bodies), self._walker
        read = walker.read
        for walker.source in constraints:
            for left, right in ordered_sides(walker.source.expr):
                left, right = read(left), read(right)
                if (limit := _limit(left, right, walker)) < math.inf:
                    bodies.append(self._shared_body(left, right))
                    limits.append(limit)
                    sources.append(walker.source)
        sizes.append(len(bodies) - before)

    def add_samples(self, traced: list[tuple[Any, Any]], count: int, sources: list[Any]) -> None:
        """Append the key behind each row of one sample to `sources`."""
        self._close()
        bodies: list[Array] = [np.empty((count, 0), dtype=int)]
        limits: list[Array] = [np.empty((count, 0))]
        sides = list(self._traced_sides(traced))
        size = count * sum(
            4 + sum(len(f.coefficients) for f in pair) * any(f.count for f in pair)
            for _, *pair in sides
        )
        if size > _MOST_NUMBERS:
            raise ValueError(
                f"its rows would take {size:,} numbers for these samples. To stay within memory,"
                f" the limit is {_MOST_NUMBERS:,}. Use fewer samples, and check the answer with"
                " validate()."
            )
        for key, left, right in sides:
            if np.all((limit := _limit(left, right, self._walker)) < math.inf):
                step = bool(left.count or right.count)
                bodies.append(self._shared_body(left, right) + step * np.arange(count))
                limits.append(np.broadcast_to(limit, count))
                sources.append(key)
        self._body.append(np.column_stack(bodies).ravel())
        self._limit.append(np.column_stack(limits).ravel())
        self._sizes.append(np.full(count, len(bodies) - 1))

    def arrays(self) -> tuple[Array, Array, Array]:
        """The body and limit of each row, and where each scenario's rows start."""
        self._close()
        starts = np.concatenate([[0], np.cumsum(np.concatenate(self._sizes))])
        return np.concatenate(self._body), np.concatenate(self._limit), starts

    def _traced_sides(self, traced: list[tuple[Any, Any]]) -> Iterator[tuple[Any, Form, Form]]:
        for key, relation in traced:
            for left, right in ordered_sides(relation):
                yield key, self._walker.read(left), self._walker.read(right)

    def _shared_body(self, left: Form, right: Form) -> int:
        # A variable or a named Expression is the same form each time, and is found at once.
        key = (left if left.coefficients else None, right if right.coefficients else None)
        if (body := self._bodies.get(key)) is None:
            form = _difference(left, right)
            require_finite(form, self._walker.samples)
            rows = self.table.rows
            body = self.table.share(form)
            if body >= rows or len(self._bodies) < 2 * rows:
                self._bodies[key] = body
        return body

    def _close(self) -> None:
        for done, values in zip((self._body, self._limit, self._sizes), self._open):
            done.append(np.array(values, dtype=done[0].dtype))
        self._open = ([], [], [])
