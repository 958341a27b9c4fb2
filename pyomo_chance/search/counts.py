"""Evaluate the tabu search's moves by counting scenarios, without an engine.

A move changes integer variables. A continuous variable can follow it only if it is a *payer* of a
chance constraint: its risk, or a slack that loosens all its rows, as overtime or a value at risk
does. A payer's best value is then the probability of failure, or a quantile.
"""

from dataclasses import replace

import numpy as np

from pyomo_chance.algebra.arrays import Array, per_segment
from pyomo_chance.formulations.dense_rows import (
    WORK_PER_COUNT,
    WORK_PER_ENTRY,
    DenseRows,
    dense_rows,
)
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.tolerances import ENGINE_ERROR
from pyomo_chance.search.tabu_moves import Moves

# Slopes are averaged over the scenarios within about this many standard deviations of a quantile.
_BANDWIDTH = 0.4
# No risk excuses a deterministic row, so its violation counts this many times.
_DETERMINISTIC_WEIGHT = 10
# The work for an entry that is sorted, exponentiated or looked up in a sparse matrix.
_WORK_PER_SLOW_ENTRY = 0.6


def payers(problem: Problem) -> tuple[Array, Array] | None:
    """Each chance constraint's payer or -1, and for each payer the sign of a change that loosens.

    None if the problem has another continuous variable that a move would have to change.
    """
    variables, scenarios, program = problem.variables, problem.scenarios, problem.program
    free = np.flatnonzero(~variables.integer & (variables.lower < variables.upper))
    payer, direction = np.full(len(scenarios.chances), -1), np.zeros(len(variables))
    for number, chance in enumerate(scenarios.chances):
        if chance.risk_variable is not None:
            payer[number], direction[chance.risk_variable] = chance.risk_variable, 1
    rows = scenarios.bodies.linear[:, free][scenarios.body].tocsc()
    rows.eliminate_zeros()
    chance_of_row = scenarios.chance[scenarios.scenario]
    sizes = np.bincount(chance_of_row, minlength=len(payer))
    is_slack = np.zeros(len(variables), dtype=bool)
    for column, first, last in zip(free, rows.indptr, rows.indptr[1:]):
        if first == last:
            continue
        signs = np.unique(np.sign(rows.data[first:last]))
        own = np.unique(chance_of_row[rows.indices[first:last]])
        in_all_rows = sizes[own].sum() == last - first
        if len(signs) > 1 or not in_all_rows or direction[column] or (payer[own] >= 0).any():
            return None
        payer[own], direction[column], is_slack[column] = column, -signs[0], True
    # A payer is set to the least that is needed, so more must be of no use anywhere else.
    deterministic = program.constraints.one_sided().functions.linear
    hessian = program.objective.hessian
    is_useful = (direction * program.objective.cost < 0).any()
    is_useful |= (direction[deterministic.indices] * deterministic.data < 0).any()
    is_useful |= hessian is not None and direction[hessian.indices].any()
    # The estimates of moves cannot follow a payer into other rows, such as a budget of risks.
    is_tied = np.isin(free[~is_slack[free]], deterministic.indices).any()
    if is_useful or is_tied or variables.integer[direction != 0].any():
        return None
    return payer, direction


class Count:
    """One chance constraint with a fixed risk and no payer, at the search's current point.

    `levels` and `slopes` are a linear model of each row's quantile. `violation` is zero if the
    constraint holds. `need` is the value that a payer must reach, in its direction; without a
    payer it is the probability of failure, which breaks ties.
    """

    payer = -1
    # The highest level that is no violation.
    ceiling = 0.0

    def __init__(self, table: DenseRows) -> None:
        self.table, self._has_row = table, np.isfinite(table.limit)
        self._are_equal = bool((table.weights == 1).all())

    def move_to(self, x: Array) -> None:
        """Count at `x`, and estimate the quantiles' slopes there with a Laplace kernel."""
        self._excess = self.table.excess(x)
        worst = self._excess.max(axis=0)
        (self.need,), (self.violation,) = self._judged(worst[None])
        self.levels = self._levels(worst)
        distance = np.where(self._has_row, self._excess - self.levels[:, None], 0.0)
        spread = distance.std(axis=1, where=self._has_row)
        self._width = _BANDWIDTH * np.where(spread > 0, spread, 1.0)
        kernel = np.exp(-abs(distance) / self._width[:, None]) * self._has_row * self.table.weights
        self._mass = np.maximum(kernel.sum(axis=1), np.finfo(float).tiny)
        self.slopes = np.einsum("jrs,rs->jr", self.table.coefficients, kernel) / self._mass

    def after(self, steps: Array) -> tuple[Array, Array]:
        """The need and the violation after each line of `steps` in the table's columns."""
        coefficients = self.table.coefficients
        worst = np.empty((len(steps), len(self.table.weights)))
        for line, step in enumerate(steps):
            excess = self._excess.copy()
            for column in np.flatnonzero(step):
                (np.add if step[column] > 0 else np.subtract)(excess, coefficients[column], excess)
            excess.max(axis=0, out=worst[line])
        return self._judged(worst)

    def estimated_need(self, levels: Array) -> Array:
        """The need at each line of `levels`."""
        return levels.max(axis=1)

    def _judged(self, worst: Array) -> tuple[Array, Array]:
        """The need and the violation for each line of `worst`, the scenarios' largest excesses.

        The violation is the quantile, and up to twice that as more scenarios fail.
        """
        spent, budget = (worst > 0) @ self.table.weights, self.table.chance.budget
        over, violation = spent > budget, np.zeros(len(worst))
        if over.any():
            violation[over] = self._quantiles(worst[over]) * (2 - budget / spent[over])
        return spent / len(self.table.chance), violation

    def _levels(self, worst: Array) -> Array:
        """Each row's largest excess among the scenarios that must hold."""
        kept = worst <= self._quantiles(worst[None])[0]
        levels = self._excess.max(axis=1, where=kept, initial=-np.inf)
        lowest = self._excess.min(where=self._has_row, initial=0)
        return np.where(np.isfinite(levels), levels, lowest)

    def _quantiles(self, worst: Array) -> Array:
        """The largest value in each line that cannot be dropped; minus infinity if all can."""
        weights, budget = self.table.weights, self.table.chance.budget
        if budget >= weights.sum():
            return np.full(len(worst), -np.inf)
        if self._are_equal:
            place = len(weights) - 1 - int(budget)
            return np.partition(worst, place, axis=1)[:, place]
        order = np.argsort(-worst, axis=1)
        dropped = (np.cumsum(weights[order], axis=1)[:, :-1] <= budget).sum(axis=1)
        lines = np.arange(len(worst))
        return worst[lines, order[lines, dropped]]


class _WithSlack(Count):
    """The payer is a slack. The rows are divided by its coefficient, and it is taken out."""

    def __init__(self, table: DenseRows, payer: int, ceiling: float) -> None:
        own = table.columns == payer
        unit = np.where(np.isfinite(table.limit), abs(table.coefficients[own][0]), 1.0)
        coefficients, limit = table.coefficients[~own] / unit, table.limit / unit
        table = replace(table, columns=table.columns[~own], coefficients=coefficients, limit=limit)
        super().__init__(table)
        self.payer, self.ceiling = payer, ceiling

    def _judged(self, worst: Array) -> tuple[Array, Array]:
        need = self._quantiles(worst)
        return need, np.maximum(need - self.ceiling, 0)


class _WithRisk(Count):
    """The risk is a variable, whose need is the probability of the failing scenarios.

    Presolve has taken out those that always fail, whose probability is `given_up`.
    """

    ceiling = np.inf

    def __init__(self, table: DenseRows, payer: int, given_up: float) -> None:
        super().__init__(table)
        self.payer, self._given_up = payer, given_up

    def estimated_need(self, levels: Array) -> Array:
        density = self._mass / (2 * self._width * len(self.table.chance))
        return self.need + levels @ density

    def _judged(self, worst: Array) -> tuple[Array, Array]:
        need, violation = super()._judged(worst)
        return need + self._given_up, violation

    def _levels(self, worst: Array) -> Array:
        return np.zeros(len(self._excess))


class Judge:
    """Evaluates the objective and the total violation of the moves from the current point, `x`.

    `work` is what that has cost so far. `home` has each variable's first chance constraint.
    """

    def __init__(self, problem: Problem) -> None:
        found, variables = payers(problem), problem.variables
        assert found is not None
        self._variables, self._objective = variables, problem.program.objective
        self._direction = found[1]
        self._counts = _counts(problem, *found)
        self._rows = problem.program.constraints.one_sided()
        self._by_variable = self._rows.functions.linear.T.tocsr()
        hessian = self._objective.hessian
        self._hessian = None if hessian is None else hessian.toarray()
        self._paying = np.flatnonzero(self._direction).tolist()
        self._places = np.cumsum([0, *(len(count.table.limit) for count in self._counts)])
        self._ceilings = np.repeat([c.ceiling for c in self._counts], np.diff(self._places))
        self._levels = np.zeros(self._places[-1])
        self._slopes = np.zeros((len(variables), self._places[-1]))
        self._member = np.zeros((len(variables), len(self._counts)), dtype=bool)
        for number, count in enumerate(self._counts):
            self._member[count.table.columns, number] = True
        self.home = np.c_[self._member, np.ones(len(variables), dtype=bool)].argmax(axis=1)
        self.x, self.work = np.full(len(variables), np.nan), 0.0

    def move_to(self, x: Array) -> None:
        """Make `x` the current point, with its paying variables at what is needed."""
        is_first = np.isnan(self.x).all()
        for number in np.flatnonzero(self._member[x != self.x].any(axis=0) | is_first):
            count, own = self._counts[number], slice(*self._places[number : number + 2])
            count.move_to(x)
            self._levels[own], self._slopes[count.table.columns, own] = count.levels, count.slopes
            self._charge(2 * count.table.coefficients.size, count.table.limit.size)
        self.x = self._paid(x[None], np.array([[count.need] for count in self._counts]))[0]

    def estimates(self, moves: Moves) -> tuple[Array, Array]:
        """The objective and the violation after each move, by the linear models."""
        objective, levels = self._objective, moves.matrix @ self._slopes
        levels += self._levels
        values = objective.value(self.x) + moves.matrix @ objective.gradient(self.x)
        if self._hessian is not None:
            values += moves.curvature(self._hessian)
        for payer in self._paying:
            needs = [
                count.estimated_need(levels[:, self._places[k] : self._places[k + 1]])
                for k, count in enumerate(self._counts)
                if count.payer == payer
            ]
            values += objective.cost[payer] * (self._payment(payer, needs) - self.x[payer])
        excess = self._excess(self.x)
        change = moves.matrix @ self._by_variable
        before = excess[change.indices]
        added = np.maximum(before + change.data, 0) - np.maximum(before, 0)
        deterministic = np.maximum(excess, 0).sum() + per_segment(np.add, added, change.indptr, 0.0)
        self._charge(5 * levels.size, change.nnz + moves.column.size)
        violations = np.maximum(levels - self._ceilings, 0).sum(axis=1)
        return values, violations + _DETERMINISTIC_WEIGHT * deterministic

    def counted(self, moves: Moves) -> tuple[Array, Array, Array, Array]:
        """The point after each move, and its exact objective, violation and total need."""
        steps = moves.matrix.toarray()
        needs, violations = np.empty((2, len(self._counts), len(moves)))
        touches = ((moves.sign != 0)[:, :, None] & self._member[moves.column]).any(axis=1)
        for number, (count, touched) in enumerate(zip(self._counts, touches.T)):
            needs[number], violations[number] = count.need, count.violation
            if touched.any():
                own = steps[touched][:, count.table.columns]
                needs[number, touched], violations[number, touched] = count.after(own)
                ranked = own.size + len(own) * len(count.table.weights) // 4
                self._charge(3 * len(own) * count.table.limit.size, ranked)
        points = self._paid(self.x + steps, needs)
        values = np.array([self._objective.value(x) for x in points])
        deterministic = np.maximum(self._excess(points), 0).sum(axis=1)
        violations = violations.sum(axis=0) + _DETERMINISTIC_WEIGHT * deterministic
        return points, values, violations, needs.sum(axis=0)

    def _charge(self, entries: int, slow_entries: int) -> None:
        self.work += WORK_PER_COUNT + WORK_PER_ENTRY * entries + _WORK_PER_SLOW_ENTRY * slow_entries

    def _excess(self, points: Array) -> Array:
        return (self._rows.functions.linear @ points.T).T - self._rows.upper - ENGINE_ERROR

    def _paid(self, points: Array, needs: Array) -> Array:
        """The points with their payers set to the `needs`, which are by constraint and point."""
        points = points.copy()
        for payer in self._paying:
            own = [need for need, count in zip(needs, self._counts) if count.payer == payer]
            points[:, payer] = self._payment(payer, own)
        return points

    def _payment(self, payer: int, needs: list[Array]) -> Array:
        variables, most = self._variables, np.max(needs, axis=0, initial=-np.inf)
        bounds = variables.lower[payer], variables.upper[payer]
        payment = np.clip(self._direction[payer] * most, *bounds)
        return np.where(np.isfinite(payment), payment, np.clip(0.0, *bounds))


def _counts(problem: Problem, payer: Array, direction: Array) -> list[Count]:
    scenarios, variables = problem.scenarios, problem.variables
    has_slack = (payer >= 0) & [chance.risk_variable is None for chance in scenarios.chances]
    # A slack that is set from the count must not use up the tolerance.
    tolerance = np.where(has_slack[scenarios.chance[scenarios.scenario]], 0.0, scenarios.tolerance)
    counts: list[Count] = []
    for table in dense_rows(replace(scenarios, tolerance=tolerance)):
        number = scenarios.chance[table.chance.first]
        column = int(payer[number])
        if has_slack[number]:
            ceiling = variables.upper[column] if direction[column] > 0 else -variables.lower[column]
            counts.append(_WithSlack(table, column, ceiling))
        elif column >= 0:
            given_up = 1 - scenarios.weights[table.chance.span].sum() / len(table.chance)
            counts.append(_WithRisk(table, column, given_up))
        else:
            counts.append(Count(table))
    return counts
