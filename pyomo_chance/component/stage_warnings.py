"""Warn where the split into first stage and recourse is probably not what was meant."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.core.base.var import VarData

from pyomo_chance.algebra.arrays import Array, Sparse, zeros
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.component.construction import expressions_in
from pyomo_chance.declaration import chosen
from pyomo_chance.declaration.declaration import scenario_of
from pyomo_chance.declaration.expressions import Scanner
from pyomo_chance.declaration.places import Places
from pyomo_chance.declaration.template import template_of
from pyomo_chance.problem.problem import Problem
from pyomo_chance.reader.reading import Reading

# The longest chain of constraints through which a slack is followed. Each link takes a pass over
# the rows, and a storage level has a link for every hour.
_SLACK_DEPTH = 10


def warn_of_stages(reading: Reading) -> None:
    """Warn of each component. Most checks need only its first scenario, so they cost little."""
    problem = reading.with_only_declared_recourse()
    if any(c.declaration.samples is None and _declares_recourse(c) for c in reading.chances):
        # A block's variable counts as first stage if the objective or another constraint uses it.
        problem = replace(problem, public=problem.owner < 0)
    starts = problem.scenarios.starts
    pairs = zip(reading.chances, problem.scenarios.chances)
    for _, group in groupby(pairs, key=lambda pair: id(pair[0].parent_component())):
        chances, spans = zip(*group)
        chance, first = chances[0], spans[0].first
        one = _Rows(problem, range(starts[first], starts[first + 1]))
        every = _Rows(problem, range(starts[first], starts[spans[-1].last]))
        if not len(one.rows):
            continue
        if not one.has_first_stage.any() and not every.has_first_stage.any():
            _warn_of_no_first_stage(chances)
        elif _declares_recourse(chance):
            _warn_of_capacity(reading, chance, one)
            # These warnings name the cause of an unlimited recourse better.
            if chance.parent_component().warned.isdisjoint({"capacity", "recourse left out"}):
                _warn_of_slack(reading, chance, one, every)
            if len(spans[0]) > 1 and not chance.declaration.first_stage:
                second = _Rows(problem, range(starts[first + 1], starts[first + 2]))
                _warn_of_accounts(reading, chance, one, second)


def _declares_recourse(chance: Any) -> bool:
    keywords = chance.parent_component().keywords
    return bool(chance.declaration.has_copies or keywords.block_rule or keywords.model_rule)


@dataclass(frozen=True, eq=False)
class _Rows:
    """Consecutive scenario rows, each of the form `functions(x) <= limit`."""

    problem: Problem
    rows: range

    @cached_property
    def functions(self) -> Functions:
        return self.problem.scenarios.functions(np.arange(self.rows.start, self.rows.stop))

    @cached_property
    def limit(self) -> Array:
        return self.problem.scenarios.limit[self.rows.start : self.rows.stop]

    @cached_property
    def matrix(self) -> Sparse:
        matrix = sp.csr_array(self.functions.linear, copy=True)
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def is_first_stage(self) -> Array:
        return np.asarray(self.problem.public)

    @cached_property
    def has_first_stage(self) -> Array:
        return self.functions.support @ (1.0 * self.is_first_stage) != 0

    @cached_property
    def uses(self) -> Array:
        """The number of rows in which each variable stands."""
        return np.bincount(self.functions.support.indices, minlength=self.functions.width)

    @cached_property
    def is_nonlinear(self) -> Array:
        """The variables that stand in nonlinear terms."""
        terms = Functions(zeros(*self.matrix.shape), self.functions.nonlinear)
        return np.bincount(terms.support.indices, minlength=self.functions.width) > 0

    @cached_property
    def partner(self) -> Array:
        """For each side of an equality or a range, the row of the other side; otherwise -1."""
        # Neighbours are opposite functions if a random projection gives them opposite values.
        rng, weights = np.random.default_rng(0), self.functions.weights
        key = self.matrix @ rng.random(self.functions.width) + weights @ rng.random(
            weights.shape[1]
        )
        is_pair = np.isclose(key[:-1], -key[1:], rtol=1e-12, atol=0) & (key[1:] != 0)
        first = np.flatnonzero(is_pair & (self.limit[:-1] + self.limit[1:] >= 0))
        partner = np.full(len(key), -1)
        partner[first], partner[first + 1] = first + 1, first
        return partner


def _warn_of_no_first_stage(chances: tuple[Any, ...]) -> None:
    if not any(map(_has_fixed_first_stage, chances)):
        chances[0].parent_component().warn_once(
            "no first stage",
            "no first-stage variable stands in any scenario's rows, so it restricts no decision."
            " Check that the variables which are decided now are not among the recourse, as they"
            " are inside a Block that recourse= names.",
        )


def _has_fixed_first_stage(chance: Any) -> bool:
    """Whether the rows use a fixed first-stage variable, which the problem holds as a number."""
    scanner, declaration = Scanner(), chance.declaration
    if declaration.samples is None:
        scanner.leaves(expressions_in(chance.scenario[declaration.labels[0]]))
        others = []
    else:
        template = template_of(chance)
        scanner.leaves(relation for _, relation in template.rows)
        others = [*template.symbols, *chosen.variables_in(declaration.recourse, chance)]
    candidates = (scanner.seen[key] for key in scanner.seen.keys() - set(map(id, others)))
    return any(v.is_variable_type() and v.fixed and scenario_of(v) is None for v in candidates)


def _warn_of_slack(reading: Reading, chance: Any, one: _Rows, every: _Rows) -> None:
    slack = _absorbing_slack(one)
    if slack is not None and _absorbing_slack(every) is not None:
        chance.parent_component().warn_once(
            "slack",
            f"every scenario holds at no cost, because the recourse {reading.name(slack)}"
            " has no bound and makes up for any shortfall. Its cost does not count in a scenario."
            " Fix it at zero, or bound it by the shortfall that you accept.",
        )


def _absorbing_slack(rows: _Rows) -> int | None:
    """The column of an unbounded recourse slack that makes the rows hold for free, or None.

    Each row must have such a slack, or else hold with the recourse as near to zero as it can be,
    every capacity at its lower bound, and any values of the other first-stage variables.
    """
    problem, matrix, slack = rows.problem, rows.matrix, _slack_of_each_row(rows)
    variables, is_first = problem.variables, rows.is_first_stage
    rest = np.clip(0.0, variables.lower, variables.upper)
    is_capacity = (problem.program.objective.cost > 0) & np.isfinite(variables.lower)
    is_capacity &= (matrix < 0).T @ (slack < 0)
    lower = np.where(is_first, variables.lower, rest)
    upper = np.where(is_first & ~is_capacity, variables.upper, lower)
    highest = matrix.copy()
    highest.data *= np.where(matrix.data > 0, upper[matrix.indices], lower[matrix.indices])
    holds = (highest.sum(axis=1) <= rows.limit) & ~rows.functions.nonlinear_rows
    # A scenario's model may repeat the deterministic rows of the host.
    has_recourse = rows.functions.support @ (1.0 * ~is_first) != 0
    holds |= ~has_recourse & ~problem.scenarios.uncertain[rows.rows.start : rows.rows.stop]
    if holds.all() or not (holds | (slack >= 0)).all():
        return None
    return int(slack[np.where(holds, -np.inf, matrix @ rest - rows.limit).argmax()])


def _slack_of_each_row(rows: _Rows) -> Array:
    """For each row, a recourse variable that can always satisfy it and harms no other, or -1.

    Such a variable is unbounded, and tightens no row but the other side of this one. A row that
    has one no longer counts, which can free more variables.
    """
    variables, entries = rows.problem.variables, rows.matrix.tocoo()
    row, column, slack = entries.row, entries.col, np.full(len(rows.limit), -1)
    is_plain = ~rows.is_first_stage & ~rows.is_nonlinear
    for _ in range(_SLACK_DEPTH):
        before = np.count_nonzero(slack >= 0)
        for sign, bound in ((1, variables.upper), (-1, variables.lower)):
            counts = (is_plain & np.isinf(bound))[column] & (slack[row] < 0)
            tightens = counts & (sign * entries.data > 0)
            tightened = np.bincount(column[tightens], minlength=len(bound))[column]
            frees = counts & (tightened == 0)
            slack[row[frees]] = column[frees]
            other = rows.partner[row]
            balances = tightens & (tightened == 1) & (other >= 0) & ~variables.integer[column]
            balances &= slack[other] < 0
            slack[other[balances]] = column[balances]
        if np.count_nonzero(slack >= 0) == before:
            break
    return slack


def _warn_of_capacity(reading: Reading, chance: Any, one: _Rows) -> None:
    """Warn of recourse that has a cost and only limits other recourse, as in `out <= size`."""
    if not chance.declaration.has_copies:
        return
    is_limit = (one.limit == 0) & ~one.has_first_stage & (np.diff(one.matrix.indptr) > 1)
    entries = one.matrix.tocoo()
    limiting = np.bincount(
        entries.col[is_limit[entries.row] & (entries.data < 0)], minlength=len(one.uses)
    )
    is_capacity = (limiting > 0) & (limiting == one.uses)
    if not is_capacity.any():
        return
    places, cost = Places(chance.parent_block()), one.problem.program.objective.cost
    priced = {places.of(v) for v, price in zip(reading.variables, cost.tolist()) if price > 0}
    named = set(map(id, chosen.named_variables(chance.declaration.recourse, chance)))
    variables, columns = reading.copies(chance)
    for variable, column in zip(variables, columns[0].tolist()):
        if is_capacity[column] and id(variable) not in named and places.of(variable) in priced:
            chance.parent_component().warn_once(
                "capacity",
                f"{variable.name} looks like a capacity, but it is recourse, so each scenario takes"
                " as much of it as it likes, at no cost. If it is decided now, name it in"
                " first_stage=, or keep it out of the Blocks of recourse=.",
            )


def _warn_of_accounts(reading: Reading, chance: Any, one: _Rows, second: _Rows) -> None:
    """Warn of an account: a first-stage total that an equality defines from the recourse."""
    variables, constraints = one.problem.variables, one.problem.program.constraints
    is_candidate = one.is_first_stage & (one.uses == 2) & (second.uses == 2) & ~one.is_nonlinear
    is_candidate &= np.isinf(variables.upper) & ~variables.integer
    columns = np.flatnonzero(is_candidate[: len(reading.variables)])
    if not len(columns):
        return
    inside, outside = one.matrix.tocsc(), constraints.functions.support.tocsc()
    for column in columns.tolist():
        row, *others = inside.indices[inside.indptr[column] : inside.indptr[column + 1]].tolist()
        if others != [one.partner[row]]:
            continue
        source, _ = reading.source(one.rows[row])
        users = outside.indices[outside.indptr[column] : outside.indptr[column + 1]].tolist()
        variable = reading.variables[column]
        # Another equality may add this account to a larger one.
        elsewhere = {id(c): c for c in (reading.deterministic_sources[user][0] for user in users)}
        is_shared = any(
            c is not source and not _lone_sides(c) - {id(variable)} for c in elsewhere.values()
        )
        if is_shared or not getattr(source, "equality", False):
            continue
        if _adds_up(one, row, column, id(variable) in _lone_sides(source)):
            chance.parent_component().warn_once(
                "account",
                f"{source.name} ties the recourse to {variable.name}, which is first stage and"
                " limits nothing else. So it must come out the same in every scenario."
                " If it only keeps account of the recourse, make it recourse too.",
            )


def _lone_sides(source: Any) -> set[int]:
    """The `id` of each variable that is a whole side of an equality constraint."""
    sides = source.expr.args if getattr(source, "equality", False) else ()
    return {id(side) for side in sides if isinstance(side, VarData)}


def _adds_up(one: _Rows, row: int, column: int, is_a_side: bool) -> bool:
    """Whether an equality defines a variable as a total, and is no balance or state equation."""
    own = one.functions.take(np.array([row]))
    involved = own.support.indices
    recourse = involved[~one.is_first_stage[involved]]
    if not len(recourse) or (one.uses[recourse] == 2).any():  # A slack takes up the difference.
        return False
    weights = dict(zip(own.linear.indices.tolist(), abs(own.linear.data).tolist()))
    has_prices = own.nonlinear is not None or set(weights.values()) != {1}
    cost = abs(one.problem.program.objective.cost[column])
    if is_a_side:
        return has_prices or (len(involved) > 2 and cost in (0, 1))
    is_free = np.isinf(one.problem.variables.lower[column])
    return bool(has_prices and is_free and weights[column] == cost == 1)
