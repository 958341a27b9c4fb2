"""Plans from a deterministic model with safety margins, which are adjusted by counting failures.

Each row of a chance constraint is replaced by its mean over the scenarios, with every random
number moved a few standard deviations to its bad side. Their number is the constraint's *margin*.
The model is no larger for a million scenarios than for ten.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.special import ndtri

from pyomo_chance.algebra.arrays import (
    ACCUMULATED_ERROR,
    Array,
    Sparse,
    scaled_columns,
    scaled_rows,
    with_data,
)
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.core.run import Run
from pyomo_chance.engines.solution import Limits, Solution, Status
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Constraints

# A good plan serves as well as the best, since the margins are only guesses.
_LIMITS = Limits(gap=2e-3, nodes=100, light=True)
# A relative gap that every solution is within.
_ANY_GAP = 1e9
# The share of the remaining time for one solve. Others must follow if its margins were wrong.
_SHARE_OF_TIME = 1 / 3
# Each solve without a solution halves the margins, so after this many little is left of them.
_MOST_MISSES = 4
# A margin whose plan has failed is raised by at least this much, so that the plan cannot return.
_LEAST_RAISE = 0.01


def has_margins(problem: Problem) -> bool:
    """Whether each constraint's scenarios are alike enough to have a mean.

    They must have as many rows each, and share their nonlinear terms.
    """
    scenarios = problem.scenarios
    sizes, chance = np.diff(scenarios.starts), scenarios.chance
    most = np.zeros(len(scenarios.chances), dtype=int)
    np.maximum.at(most, chance, sizes)
    return (
        bool(sizes.any() and ((sizes == most[chance]) | (sizes == 0)).all())
        and len(scenarios.bodies.terms) < len(scenarios)
        and not (problem.has_recourse or problem.has_variable_risk)
    )


class Margins:
    """The deterministic model of the run's problem, on `problem`'s variables and other rows."""

    def __init__(self, run: Run, problem: Problem) -> None:
        self._run, self._program = run, problem.program
        # Presolve removes single rows, after which a row's place no longer tells its family.
        self._scenarios = scenarios = run.problem.scenarios
        _, first, self._family = np.unique(scenarios.family, True, True)
        self._chance = scenarios.chance[scenarios.scenario[first]]
        weights = scenarios.weights[scenarios.scenario]
        totals = np.maximum(np.bincount(self._family, weights), np.finfo(float).tiny)
        shares = sp.csr_array((weights / totals[self._family], (self._family, scenarios.body)))
        shares.resize(len(first), len(scenarios.bodies))
        self._mean, self._spread = _moments(shares, scenarios.bodies.lifted)
        self._limit = np.bincount(self._family, weights * scenarios.limit) / totals
        deviations = (scenarios.limit - self._limit[self._family]) ** 2
        self._limit_spread = np.sqrt(np.bincount(self._family, weights * deviations) / totals)
        sizes = np.array([len(chance) for chance in scenarios.chances])
        rows = np.bincount(self._chance, minlength=len(sizes)).clip(1)
        # Safe for normal data, whatever their correlations.
        self._safe = -ndtri(((scenarios.budgets + 0.5) / sizes / rows).clip(max=0.5))

    def plans(self) -> Iterator[Array]:
        """One solution after another, from the safe side, until the margins have settled.

        A solution may still fail too many scenarios.
        """
        margins = self._safe
        failed = np.full(len(margins), -np.inf)
        x, misses = self._run.problem.starting_point(), 0
        seen: set[bytes] = set()
        while misses < _MOST_MISSES:
            solution = self._solve(margins, x, is_first=not seen)
            if solution.x is None:
                # A search that ran into its limits costs much, and may not be the margins' fault.
                misses += 1 if solution.status is Status.INFEASIBLE else _MOST_MISSES // 2
                margins = (margins + np.maximum(failed, 0)) / 2
                continue
            x = self._program.variables.snapped(solution.x)
            if x.tobytes() in seen:
                return
            seen.add(x.tobytes())
            yield x
            margins, failed = self._moved(margins, failed, x)

    def _solve(self, margins: Array, x: Array, is_first: bool) -> Solution:
        """Solve with these margins. Where a variable may have either sign, that of `x` is used."""
        run, variables = self._run, self._program.variables
        width, signs = len(variables), np.sign(self._with_terms(x))
        signs[:width][variables.lower >= 0], signs[:width][variables.upper <= 0] = 1, -1
        margin = margins[self._chance]
        matrix = self._mean + scaled_rows(scaled_columns(self._spread, signs), margin)
        rows = Functions.of(matrix[:, :width], matrix[:, width:], self._scenarios.bodies.terms)
        limit = self._limit - margin * self._limit_spread
        program = self._program.with_constraints(Constraints.at_most(rows, limit))
        # The first margins are far too safe, so any solution will do.
        limits = replace(_LIMITS, gap=_ANY_GAP, light=False) if is_first else _LIMITS
        limits = replace(limits, seconds=_SHARE_OF_TIME * run.clock.remaining)
        return run.engine().solve(program.started_at(run.x), limits)

    def _moved(self, margins: Array, failed: Array, x: Array) -> tuple[Array, Array]:
        """The next margins, and for each constraint a margin below which a plan has failed.

        The *exact* margin is the one at which the deterministic rows have as much slack at `x` as
        the quantile has. A constraint that holds tries the median of all, if that is lower.
        """
        scenarios, values = self._scenarios, self._with_terms(x)
        spread = self._spread @ abs(values) + self._limit_spread
        excess, is_random = scenarios.excess(x), spread > 0
        spread = np.where(is_random, spread, np.finfo(float).eps)
        room = np.full(len(margins), np.inf)
        room_of_rows = (self._limit - self._mean @ values) / spread
        np.minimum.at(room, self._chance[is_random], room_of_rows[is_random])
        in_deviations = np.where(is_random[self._family], excess, -np.inf) / spread[self._family]
        worst = scenarios.worst(in_deviations)
        critical = scenarios.critical(worst)
        known = (critical >= 0) & np.isfinite(room) & np.isfinite(worst[critical])
        exact = np.where(known, room, margins) + np.where(known, worst[critical], 0.0)
        fails = known & (scenarios.spent(scenarios.failing(excess)) > scenarios.budgets)
        failed = np.where(fails, np.maximum(exact, room + _LEAST_RAISE), failed)
        typical = np.median((exact - self._safe)[known]) if known.any() else 0.0
        return np.maximum(np.minimum(exact, self._safe + typical), failed), failed

    def _with_terms(self, x: Array) -> Array:
        return np.nan_to_num(np.concatenate([x, self._scenarios.bodies.terms.values(x)]))


def _moments(shares: Sparse, matrix: Sparse) -> tuple[Sparse, Sparse]:
    """The mean and the standard deviation of the rows of `matrix`, for each row of `shares`."""
    mean, squares = shares @ matrix, shares @ matrix.power(2)
    variance = sp.csr_array((1 - ACCUMULATED_ERROR) * squares - mean.power(2))
    return mean, with_data(variance, np.sqrt(variance.data.clip(0)))
