"""Find the leaves of Pyomo expressions: their variables, Params and symbols."""

from collections.abc import Iterable
from itertools import islice
from typing import Any

from pyomo.core.expr import MonomialTermExpression

# The kind of each class of node that has been met. Asking every node would take most of the time.
_KINDS: dict[type, str] = {MonomialTermExpression: "monomial"}


def _kind_of(node: Any) -> str:
    if not hasattr(node, "is_expression_type"):
        return "number"
    if not node.is_expression_type():
        return "leaf"
    return "named" if node.is_named_expression_type() else "operation"


class Scanner:
    """Finds leaves, and scans each named Expression only once.

    `seen` has all leaves and named Expressions that were met, by their `id`.
    """

    def __init__(self) -> None:
        self.seen: dict[int, Any] = {}
        self._order: dict[int, int] = {}
        self._inside: dict[int, set[int]] = {}

    def leaves(self, roots: Iterable[Any]) -> set[int]:
        """The `id` of each variable, parameter and symbol in the expressions."""
        found: set[int] = set()
        named = self._direct(roots, found)
        if not named:
            return found
        # A stack in place of recursion, because named Expressions can form very long chains.
        pending: list[tuple[Any, set[int], list[Any] | None]] = [(e, set(), None) for e in named]
        while pending:
            expression, own, inner = pending.pop()
            if inner is not None:
                self._inside[id(expression)] = own.union(*(self._inside[id(e)] for e in inner))
            elif id(expression) not in self._inside:
                inner = self._direct(expression.args, own)
                pending += [(expression, own, inner), *((e, set(), None) for e in inner)]
        return found.union(*(self._inside[id(expression)] for expression in named))

    def in_order(self, leaves: set[int]) -> list[Any]:
        """The leaves with these `id`s as they were met, which is the same in every run."""
        newest = islice(reversed(self.seen), len(self.seen) - len(self._order))
        self._order.update(zip(newest, range(len(self.seen), 0, -1)))
        return [self.seen[key] for key in sorted(leaves, key=self._order.__getitem__)]

    def named(self) -> list[tuple[Any, set[int]]]:
        """Each named Expression that was met, with its leaves."""
        return [(self.seen[key], leaves) for key, leaves in self._inside.items()]

    def _direct(self, roots: Iterable[Any], found: set[int]) -> list[Any]:
        """Add the leaves outside named Expressions to `found`, and return those Expressions."""
        pending, visited, named, seen = list(roots), set(), [], self.seen
        while pending:
            node = pending.pop()
            kind = _KINDS.get(node.__class__)
            if kind is None:
                kind = _KINDS[node.__class__] = _kind_of(node)
            if kind == "leaf":
                found.add(key := id(node))
                seen[key] = node
            elif kind == "monomial":
                pending += node.args
            elif kind != "number" and (key := id(node)) not in visited:
                visited.add(key)
                if kind == "operation":
                    pending += node.args
                else:
                    named.append(node)
                    seen[key] = node
        return named
