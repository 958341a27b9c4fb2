"""Write special ordered sets as rows, with a binary for each run of members that may be nonzero."""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_chance.declaration.relations import ordered_sides
from pyomo_chance.reader.parsing.forms import Form, difference
from pyomo_chance.reader.parsing.kinks import Piece
from pyomo_chance.reader.parsing.walker import Walker


class SosRows:
    """Writes the rows of sets. A member without a bound gets one from the `relations`."""

    def __init__(self, walker: Walker, relations: Iterable[Any]) -> None:
        self._walker, self._pool, self._relations = walker, walker.pool, relations

    def pieces(self, sos: Any) -> Iterator[Piece]:
        members = [variable for variable, _ in sorted(sos.get_items(), key=lambda item: item[1])]
        level = sos.level
        if len(members) <= level:
            return
        sizes = [abs(variable.value or 0.0) for variable in members]
        runs = range(len(members) - level + 1)
        present = max(runs, key=lambda first: sum(sizes[first : first + level]))
        keys = [self._binary(sos, start=float(first == present)) for first in runs]
        count = self._pool.count(keys[0])
        yield Piece(Form(dict.fromkeys(keys, 1.0), 0.0, count), Form({}, 1.0), auxiliary=True)
        for position, variable in enumerate(members):
            member = self._walker.read(variable)
            covering = keys[max(position - level + 1, 0) : position + 1]
            lower, upper = self._bounds(variable, member)
            if np.any(upper > 0):
                most = Form(dict.fromkeys(covering, np.maximum(upper, 0.0)), 0.0, count)
                yield Piece(member, most, auxiliary=True)
            if np.any(lower < 0):
                least = Form(dict.fromkeys(covering, np.minimum(lower, 0.0)), 0.0, count)
                yield Piece(least, member, auxiliary=True)

    def _binary(self, sos: Any, start: float) -> int:
        extra = self._walker.extra(self._walker.count)
        extra.origin, extra.role = sos, "the binary for the SOSConstraint {}"
        extra.lower, extra.upper, extra.integer, extra.start = 0.0, 1.0, True, start
        return self._pool.key(extra)

    def _bounds(self, variable: Any, member: Form) -> tuple[Any, Any]:
        if not member.coefficients:
            return member.constant, member.constant
        (key,) = member.coefficients
        lower, upper = self._pool.bounds(self._pool.variables[key])
        if not np.all(upper - lower < math.inf):
            for body, limit in self._rows.get(key, ()):
                weight = body.coefficients[key]
                with np.errstate(all="ignore"):
                    reach = (limit - self._least(body, without=key)) / weight
                lower = np.where(weight < 0, np.fmax(lower, reach), lower)[()]
                upper = np.where(weight > 0, np.fmin(upper, reach), upper)[()]
        if not np.all(upper - lower < math.inf):
            raise ValueError(
                f"{self._walker.source.name} is an active SOSConstraint, whose member"
                f" {variable.name} lacks a finite bound. Bound it, or apply chance.bigm and use a"
                " solver that takes such sets."
            )
        return lower, upper

    def _least(self, body: Form, without: int) -> Any:
        total = 0.0
        for key, weight in body.coefficients.items():
            if key != without:
                lower, upper = self._pool.bounds(self._pool.variables[key])
                total = total + weight * np.where(weight > 0, lower, np.where(weight < 0, upper, 0))
        return total

    @cached_property
    def _rows(self) -> dict[int, list[tuple[Form, Any]]]:
        """The linear rows `body <= limit` in which each variable stands."""
        rows: dict[int, list[tuple[Form, Any]]] = {}
        for relation in self._relations:
            for sides in ordered_sides(relation):
                left, right = map(self._walker.read, sides)
                body = difference(left, right)
                for key in body.coefficients if min(body.coefficients, default=0) >= 0 else ():
                    rows.setdefault(key, []).append((body, right.constant - left.constant))
        return rows
