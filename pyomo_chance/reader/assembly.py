"""Pack forms and terms into the arrays of the numeric problem."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_chance.algebra.arrays import Array, Sparse, no_indices, widened
from pyomo_chance.algebra.dense import SMALLEST_BLOCK, Block, DenseFunctions, side_by_side, view_of
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.algebra.intervals import DOMAINS
from pyomo_chance.algebra.shape import External, Shape, Step
from pyomo_chance.algebra.terms import Group, Terms
from pyomo_chance.reader.columns import Columns
from pyomo_chance.reader.parsing.forms import Form, Term, mixed


@dataclass(frozen=True)
class Layout:
    """The place of each key among the `width` variables followed by the `terms`.

    In sample s it is `first[key] + stride[key] * s`. A term's negative key counts from the end.
    """

    width: int
    terms: Terms
    first: Array
    stride: Array


class Table:
    """Collects forms as the rows of a matrix. A form with a `count` gives that many rows."""

    def __init__(self) -> None:
        self.forms: list[Form] = []
        self._signs: list[float] = []
        self._known: dict[Any, int] = {}
        self.rows = 0

    def add(self, form: Form, sign: float = 1.0) -> int:
        """Add the form times `sign`, and return its first row."""
        self.forms.append(form)
        self._signs.append(sign)
        first, self.rows = self.rows, self.rows + (form.count or 1)
        return first

    def share(self, form: Form) -> int:
        """Return the row that has this form's coefficients, and add it only if there is none."""
        key = (*form.coefficients, *form.coefficients.values())
        row = self._known.setdefault(key, self.rows)
        return self.add(form) if row == self.rows else row

    def used_terms(self) -> set[int]:
        keys = set[int]().union(*(form.coefficients for form in self.forms))
        return {~key for key in keys if key < 0}

    def functions(self, layout: Layout) -> Functions:
        if not len(layout.terms) or not self.used_terms():
            blocks = self._blocks(layout)
            matrix = widened(self.matrix(layout, list(blocks)), layout.width)
            return DenseFunctions(matrix, list(blocks.values())) if blocks else Functions(matrix)
        matrix = self.matrix(layout)
        return Functions.of(matrix[:, : layout.width], matrix[:, layout.width :], layout.terms)

    def matrix(self, layout: Layout, left_empty: Sequence[int] = ()) -> Sparse:
        """All rows, with no entries for the forms at the positions `left_empty`."""
        forms, signs = list(self.forms), np.array(self._signs)
        for position in left_empty:
            forms[position] = Form({}, 0.0, forms[position].count)
        counts = np.array([form.count for form in forms], dtype=int)
        firsts = _starts(np.maximum(counts, 1))
        parts, places = [], []
        for count in np.unique(counts).tolist() or [0]:
            own = np.flatnonzero(counts == count)
            parts.append(_by_sample([forms[k] for k in own.tolist()], signs[own], count, layout))
            samples = np.arange(count or 1, dtype=firsts.dtype)
            places.append((samples[:, None] + firsts[own]).ravel())
        matrix = parts.pop() if len(parts) == 1 else sp.vstack(parts, format="csr")
        del parts
        place = np.concatenate(places)
        if (np.diff(place) < 0).any():
            order = np.empty_like(place)
            order[place] = np.arange(len(place))
            matrix = matrix[order]
        matrix.eliminate_zeros()
        matrix.sort_indices()
        return matrix

    def _blocks(self, layout: Layout) -> dict[int, Block]:
        """The linear forms with large tables of coefficients, by their positions."""
        blocks, first = {}, 0
        for position, form in enumerate(self.forms):
            if form.count * len(form.coefficients) >= SMALLEST_BLOCK:
                block = _block(first, form, self._signs[position], layout)
                if block is not None:
                    blocks[position] = block
            first += form.count or 1
        return blocks


def _block(first: int, form: Form, sign: float, layout: Layout) -> Block | None:
    """The form as a dense block, unless it has recourse variables or few coefficients vary."""
    varying = {key: n for key, n in form.coefficients.items() if n.__class__ is np.ndarray}
    shared = {key: n for key, n in form.coefficients.items() if key not in varying}
    # In the order in which they lie in memory, the columns of a table need no copy.
    own = sorted(varying, key=lambda key: varying[key].ctypes.data)
    table = view_of([varying[key] for key in own]) if own else None
    own = list(varying) if table is None else own
    keys = np.array([*own, *shared], dtype=int)
    if form.count * len(own) < SMALLEST_BLOCK or layout.stride[keys].any():
        return None
    if table is None:
        table = np.stack(list(varying.values())).T
    weights = sign * np.array([*np.ones(len(own)), *shared.values()])
    return Block(first, table, layout.first[keys], weights)


def _starts(sizes: Array) -> Array:
    # SciPy widens all index arrays to the widest one, which would double their memory.
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int32 if sizes.sum() < 2**31 else int)


def _by_sample(forms: list[Form], signs: Array, count: int, layout: Layout) -> Sparse:
    """The rows of forms of one `count`: all of the first sample, then all of the second, ..."""
    listed: list[int] = []
    numbers: list[Any] = []
    for form in forms:
        listed += form.coefficients
        numbers += form.coefficients.values()
    keys, sizes = np.array(listed, dtype=int), np.array([len(f.coefficients) for f in forms], int)
    columns, signs = layout.first[keys], np.repeat(signs, sizes)
    if count:
        # Sorting one sample's entries here spares sorting those of all samples later.
        order = np.lexsort((columns, np.repeat(np.arange(len(forms)), sizes)))
        data = side_by_side([numbers[k] for k in order.tolist()], count)
        moves = np.arange(count, dtype=np.int32)[:, None] * layout.stride[keys[order]]
        moves += columns[order]
        columns, sizes = moves, np.tile(sizes, count)
    else:
        data = np.array(numbers, dtype=float)
    if (signs < 0).any():
        data *= signs
    shape = (len(sizes), layout.width + len(layout.terms))
    return sp.csr_array((data.ravel(), columns.ravel(), _starts(sizes)), shape=shape)


def lay_out(
    terms: list[Term], tables: list[Table], columns: Columns, check: Callable[[], None]
) -> Layout:
    """Compile the terms that the tables use, and group them by shape."""
    by_shape: dict[Shape, list[tuple[int, _Compiled]]] = {}
    for number in sorted(_used_terms(terms, tables)):
        check()
        compiled = _Compiled(terms, number)
        by_shape.setdefault(compiled.shape, []).append((number, compiled))
    first, stride = (np.pad(part, (0, len(terms))) for part in (columns.first, columns.stride))
    arguments, groups, placed = Table(), [], columns.width
    order, offsets = [no_indices()], [np.empty(0)]
    for shape, members in by_shape.items():
        constants = []
        for number, compiled in members:
            count, forms = terms[number].count, compiled.arguments
            copies = count or 1
            first[~number], stride[~number], placed = placed, count > 0, placed + copies
            rows = [arguments.add(Form(form.coefficients, 0.0, count)) for form in forms]
            order.append((np.arange(copies)[:, None] + rows).ravel())
            offsets.append(side_by_side([form.constant for form in forms], copies).ravel())
            constants.append(side_by_side(compiled.constants, copies))
        groups.append(Group(shape, np.vstack(constants)))
    layout = Layout(columns.width, Terms.none(columns.width), first, stride)
    matrix = arguments.matrix(layout)[np.concatenate(order)]
    return replace(layout, terms=Terms(tuple(groups), matrix, np.concatenate(offsets)))


class _Compiled:
    """A term and the terms inside it, as one shape with affine arguments and constants."""

    def __init__(self, terms: list[Term], root: int) -> None:
        self.arguments: list[Form] = []
        self.constants: list[Any] = []
        # A register is (0, argument), (1, constant) or (2, step) until all three are counted.
        self._steps: list[tuple[Any, list[tuple[int, int]]]] = []
        self._results: dict[int, tuple[int, int]] = {}
        # A term is always created after those inside it, so its number is higher.
        numbers = sorted(_inner_terms(terms, {root}))
        guarded = _guarded_operands(terms, numbers) if terms[root].count else {}
        for number in numbers:
            operands = map(self._register, guarded.get(number, terms[number].operands))
            self._results[number] = self._step(terms[number].operation, *operands)
        firsts = (0, len(self.arguments), len(self.arguments) + len(self.constants))
        steps = (
            Step(operation, tuple(firsts[kind] + i for kind, i in operands))
            for operation, operands in self._steps
        )
        self.shape = Shape(len(self.arguments), len(self.constants), tuple(steps))

    def _register(self, form: Form) -> tuple[int, int]:
        affine = {key: number for key, number in form.coefficients.items() if key >= 0}
        parts = []
        if affine:
            self.arguments.append(Form(affine, form.constant))
            parts.append((0, len(self.arguments) - 1))
        elif not form.coefficients or np.count_nonzero(form.constant):
            parts.append(self._constant(form.constant))
        for key, number in form.coefficients.items():
            if key < 0:
                result = self._results[~key]
                plain = number.__class__ is not np.ndarray and number == 1
                parts.append(result if plain else self._step("mul", self._constant(number), result))
        total = parts[0]
        for part in parts[1:]:
            total = self._step("add", total, part)
        return total

    def _constant(self, number: Any) -> tuple[int, int]:
        self.constants.append(number)
        return 1, len(self.constants) - 1

    def _step(self, operation: Any, *operands: tuple[int, int]) -> tuple[int, int]:
        self._steps.append((operation, list(operands)))
        return 2, len(self._steps) - 1


def _guarded_operands(terms: list[Term], numbers: list[int]) -> dict[int, list[Form]]:
    """Safe operands for the inner terms that may be undefined in a sample that does not use them.

    In `exp(Expr_if(d > 0, log(d * x), 0))` the logarithm has a weight of 0 where d <= 0, but 0
    times NaN is NaN. So in those samples it gets a constant inside its domain. `numbers` are those
    of a term and all terms inside it, in ascending order.
    """
    partial = {n for n in numbers[:-1] if (name := terms[n].operation) in DOMAINS or name == "div"}
    used: dict[int, Any] = {numbers[-1]: True}
    guarded = {}
    for number in reversed(numbers) if partial else ():
        term, samples = terms[number], used[number]
        if number in partial and samples.__class__ is np.ndarray and not samples.all():
            inside = Form({}, DOMAINS.get(str(term.operation), (0,))[0] + 0.5)
            guarded[number] = [mixed(samples, form, inside) for form in term.operands]
        for form in term.operands:
            for key, weight in form.coefficients.items():
                if key < 0:
                    used[~key] = used.get(~key, False) | (samples & (weight != 0))
    return guarded


def first_uses(terms: list[Term], tables: list[Table]) -> dict[str | External, Any]:
    """For each operation that the tables use, the first component in which it occurs."""
    uses: dict[str | External, Any] = {}
    for number in sorted(_inner_terms(terms, _used_terms(terms, tables))):
        uses.setdefault(terms[number].operation, terms[number].source)
    return uses


def _used_terms(terms: list[Term], tables: list[Table]) -> set[int]:
    return set().union(*(table.used_terms() for table in tables if terms))


def _inner_terms(terms: list[Term], roots: set[int]) -> set[int]:
    found, pending = set(roots), list(roots)
    while pending:
        for form in terms[pending.pop()].operands:
            inner = {~key for key in form.coefficients if key < 0} - found
            found |= inner
            pending += inner
    return found
