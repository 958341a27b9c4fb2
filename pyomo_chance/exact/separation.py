"""The cuts of the branch and cut: each failure of a scenario becomes a mixing inequality."""

from itertools import islice

import numpy as np

from pyomo_chance.algebra.arrays import Array, Sparse, scaled_columns
from pyomo_chance.algebra.intervals import linear_range
from pyomo_chance.engines.solution import Cut, NoCut
from pyomo_chance.exact.mixing import Mixing
from pyomo_chance.exact.proof import budget_cover
from pyomo_chance.formulations.formulation import Formulation
from pyomo_chance.formulations.pairs import knapsack_maxima
from pyomo_chance.problem.scenarios import Scenarios
from pyomo_chance.recourse.decomposition import Decomposition
from pyomo_chance.subproblems.selection import better_than

# The most cuts that go to SCIP at once, which keeps its LPs small.
_CUTS_AT_ONCE = 10
# A scenario that cannot hold has a maximum of minus infinity. Any higher one is valid too, and this
# many times the size of the row's limit is still low enough to cut off every point of interest.
_DEEPEST = 10.0
# The work of one call of the separation, apart from its LPs.
_WORK_PER_CALL = 2e4


def improves(decomposition: Decomposition, x: Array) -> bool:
    """Whether `x` beats the best plan by more than an engine's noise."""
    run = decomposition.run
    return run.x is None or decomposition.value_at(x) < better_than(run.value)


class Separation:
    """A `Separator` for the program of `formulation`, whose first columns are the first stage.

    `scenarios` gives the weights and the budgets, and `work` counts what the calls have cost.
    Points that are no better than the best plan pass unchecked. So the tree's last point may be
    infeasible, and its bound holds only up to the best plan's objective.
    """

    def __init__(
        self, decomposition: Decomposition, scenarios: Scenarios, formulation: Formulation
    ) -> None:
        self._decomposition, self._checker = decomposition, decomposition.checker
        self._scenarios, self.work, units = scenarios, 0.0, decomposition.units
        variables, width = formulation.program.variables, len(units)
        self._units, self._binary, self._variables = units, formulation.binary, variables
        self._box = (variables.lower[:width], variables.upper[:width])
        self._pool = Mixing(variables, width)
        self._places: dict[tuple[int, int, int], int] = {}

    def __call__(self, point: Array, decide: bool) -> list[Cut]:
        self._decomposition.run.clock.check()
        before = self._checker.work
        cuts = self._cuts(point, decide)
        self.work += self._checker.work - before + _WORK_PER_CALL
        return cuts

    def _cuts(self, point: Array, decide: bool) -> list[Cut]:
        cuts = self._pool.separate(point, _CUTS_AT_ONCE)
        if cuts:
            return cuts
        x = (self._variables.snapped(point) if decide else point)[: len(self._units)] * self._units
        dropped = (self._binary >= 0) & (point[self._binary] > 0.5)
        if decide and not self._scenarios.affordable(dropped):
            return [budget_cover(self._scenarios, self._binary, dropped)]
        if decide and not improves(self._decomposition, x):
            # Whether it holds or not, the tree may prune what is no better than this point.
            return []
        self._checker.move_to(x)
        among = ~dropped if decide else ~dropped & self._checker.failing
        failures = self._checker.failures(among)
        for scenario in failures if decide else islice(failures, _CUTS_AT_ONCE):
            cut = self._pool.cut(self._place(scenario, int(self._checker.cut[scenario])), point)
            if cut is not None:
                return [cut]
        if decide:
            self._decomposition.offer(x)
        return []

    def _place(self, scenario: int, number: int) -> int:
        """The place in the pool of a scenario's Benders cut, which is added if it is new."""
        checker = self._checker
        group = int(checker.stages.places[scenario, 0])
        limits = checker.shared_limits(scenario, number)
        # A cut with the same body in the whole group has one place for all of it.
        key = (group, number, scenario if limits is None else -1)
        if key not in self._places:
            self._places[key] = self._pool.add(*self._chain(scenario, number, limits))
        return self._places[key]

    def _chain(
        self, scenario: int, number: int, limits: Array | None
    ) -> tuple[Sparse, Array, Array]:
        """A cut's body, and the binaries and levels of its mixing inequalities.

        The body's maximum in another scenario follows from the same ray's cut there, or for another
        group from the master's linear rows. `limits` has them if the group shares the body.
        """
        scenarios, checker = self._scenarios, self._checker
        chance = scenarios.chances[scenarios.chance[scenario]]
        members = checker.stages.groups[checker.stages.places[scenario, 0]].scenarios
        functions, (limit,) = checker.rows(np.array([scenario]), np.array([number]))
        body = scaled_columns(functions.linear, self._units)
        maxima = np.full(len(scenarios), np.inf)
        if limits is None:
            same_ray, others = checker.rows(members, np.full(len(members), number))
            limits = self._maxima(body, same_ray.linear, others, limit)
        maxima[members] = limits
        if len(members) < len(chance):
            known = self._decomposition.master.problem.scenarios
            rows = np.arange(known.starts[chance.first], known.starts[chance.last])
            rows = rows[~known.bodies.nonlinear_rows[known.body[rows]]]
            found = self._maxima(body, known.functions(rows).linear, known.limit[rows], limit)
            np.minimum.at(maxima, known.scenario[rows], found)
        maxima[scenario] = min(maxima[scenario], limit)
        order = chance.first + np.argsort(maxima[chance.span], kind="stable")
        count = np.searchsorted(np.cumsum(scenarios.weights[order]), chance.budget, side="right")
        in_box = linear_range(body, self._box)[1][0]
        quantile = maxima[order[count:]].min(initial=in_box)
        if quantile == np.inf:
            raise NoCut
        chain = order[(maxima[order] < quantile) & (self._binary[order] >= 0)]
        return body, self._binary[chain], np.append(maxima[chain], quantile)

    def _maxima(self, body: Sparse, rows: Sparse, limits: Array, own_limit: float) -> Array:
        """The most that `body` can be within the box, where each of the other rows holds."""
        if not body.nnz or not len(limits):
            return np.zeros(len(limits))
        rows, columns = scaled_columns(rows, self._units), body.indices
        low, high = (side.copy() for side in self._box)
        low[columns] = high[columns] = 0.0
        limits = limits - linear_range(rows, (low, high))[0]
        box = (self._box[0][columns], self._box[1][columns])
        maxima = knapsack_maxima(body.data[None], rows[:, columns].toarray(), limits, box)[0]
        size = abs(own_limit) + abs(body.data).max()
        return np.maximum(maxima, own_limit - _DEEPEST * size)
