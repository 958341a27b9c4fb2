"""The paper's trust-region method on the exact penalty function of the smoothed quantiles."""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.core.point import HUGE
from pyomo_chance.core.run import Run
from pyomo_chance.methods.quantile.minimax import Prices, Step, minimax_step
from pyomo_chance.methods.quantile.model import QuantileModel
from pyomo_chance.methods.quantile.smoothing import Window, row_factors, windows_at
from pyomo_chance.problem.program import Program
from pyomo_chance.problem.scenarios import Scenarios
from pyomo_chance.subproblems.selection import objective_noise
from pyomo_chance.subproblems.subproblem import evaluation_work

# A step is taken if it achieves this share of the gain that the model predicts.
_ACCEPTED = 1e-2
# If it achieves this share, the radius may grow.
_TRUSTED = 0.5
# The factor by which the radius grows after a good step, and shrinks after a bad one.
_RADIUS_FACTOR = 3
# A gain is negligible below this share of what the quantiles' standard errors are worth.
_SHARE_OF_ERROR = 0.05
# The penalties change from step to step, so steps can cycle. Progress is judged over this many.
_MEMORY = 8
# The ceiling of a price is this multiple of the last step's multiplier.
_HEADROOM = 4
# A price this many times what the slopes suggest means that the quantile cannot reach zero.
_PRICE_RANGE = 1e5
# A variable's scale is at least this share of the largest, so the trust region bounds them all.
_LEAST_SCALE = 1e-4
# If a row's factor has changed by this share on the way, the method converges a second time.
_STALE_FACTORS = 0.5


@dataclass(frozen=True, eq=False)
class _Iterate:
    """A point on one sample. The windows are those of the rows' `excess` times their `factors`."""

    x: Array
    objective: float
    excess: Array
    factors: Array
    windows: list[Window]

    @property
    def quantiles(self) -> Array:
        return np.array([window.quantile for window in self.windows])


class TrustRegion:
    """The point `x`, with the radius and the prices that carry over from sample to sample.

    The region is the box `abs(step) * scales <= radius`, so the radius is in the rows' units. A
    window holds `share` times the scenarios that may fail.
    """

    def __init__(self, run: Run, program: Program, x: Array, share: float, steps: int) -> None:
        self.x, self.steps_left = x, steps
        self._run, self._program, self._share, self._engine = run, program, share, run.engine()
        self._radius, self._scales = 0.0, np.zeros(len(x))
        self._prices: Prices | None = None
        self._live = np.empty(0, dtype=int)

    def converge(self, scenarios: Scenarios, recorded: bool) -> Array:
        """Step until the gain is lost in the sampling error. Returns each scenario's value.

        With `recorded` the iterates go into the history, which costs each a pass over the table.
        """
        self._report(recorded=False)
        current = self._descend(scenarios, self._at(scenarios, self.x), recorded)
        # New factors change the function, so steps could cycle if they came before convergence.
        if not np.allclose(row_factors(scenarios, current.excess), current.factors, _STALE_FACTORS):
            current = self._descend(scenarios, self._at(scenarios, self.x), recorded)
        return scenarios.worst(current.factors * current.excess)

    def _descend(self, scenarios: Scenarios, current: _Iterate, recorded: bool) -> _Iterate:
        """Take steps with the rows' present factors, for as long as they gain."""
        past = []
        while abs(current.x).max(initial=0.0) < HUGE:
            past.append((current.objective, current.quantiles))
            moved = self._step(scenarios, current)
            if moved is None:
                break
            current, self.x = moved, moved.x
            self._report(recorded)
            if len(past) >= _MEMORY:
                gain = self._merit(*past[-_MEMORY]) - self._merit(moved.objective, moved.quantiles)
                if gain <= _MEMORY * self._negligible(moved):
                    break
        return current

    def _step(self, scenarios: Scenarios, current: _Iterate) -> _Iterate | None:
        """Shrink the region until a step is good enough; None if none is worth taking."""
        # A constraint without a window can afford to lose all its rows, or has too many undefined.
        live = np.flatnonzero(np.isfinite(current.quantiles))
        if not len(live) or np.inf in current.quantiles:
            return None
        windows, factors = [current.windows[k] for k in live], current.factors
        model = QuantileModel(scenarios, factors, current.x, factors * current.excess, windows)
        guess, scales = self._guess(model), self._rescale(model)
        if self._prices is None or not np.array_equal(live, self._live):
            self._prices, self._live = Prices(guess, 0 * guess, _HEADROOM * guess), live
            sizes = [*abs(scales * current.x), *abs(model.quantiles), *(w.decay for w in windows)]
            self._radius = max(sizes)
        while self.steps_left:
            self.steps_left -= 1
            reach, negligible = self._radius / scales, self._negligible(current)
            step = minimax_step(self._engine, self._program, model, reach, self._prices, negligible)
            if step is None:
                return None
            too_cheap = _too_cheap(model, step, windows)
            self._prices = _with_new_ceilings(step.prices, too_cheap, guess / _PRICE_RANGE)
            if (self._prices.ceilings > _PRICE_RANGE * guess)[too_cheap].any():
                return None
            if too_cheap.any():
                continue
            if abs(step.gain) <= self._negligible(current):
                return None
            length, ratio = abs(scales * (step.x - current.x)).max(), 0.0
            if step.gain > 0:
                trial = self._at(scenarios, step.x, factors)
                before, after = (self._merit(p.objective, p.quantiles) for p in (current, trial))
                ratio = (before - after) / step.gain
            if ratio > _TRUSTED:
                self._radius = max(self._radius, _RADIUS_FACTOR * length)
            if ratio > _ACCEPTED:
                return trial
            self._radius = min(length, self._radius) / _RADIUS_FACTOR
        return None

    def _report(self, recorded: bool) -> None:
        self._run.latest = self.x[: len(self._run.problem.variables)]
        if recorded:
            self._run.record(self.x, radius=self._radius)

    def _at(self, scenarios: Scenarios, x: Array, factors: Array | None = None) -> _Iterate:
        self._run.clock.check()
        self._run.tally.work += evaluation_work(scenarios)
        excess = scenarios.excess(x)
        factors = row_factors(scenarios, excess) if factors is None else factors
        windows = windows_at(scenarios, factors * excess, self._share)
        return _Iterate(x, self._program.objective.value(x), excess, factors, windows)

    def _merit(self, objective: float, quantiles: Array) -> float:
        assert self._prices is not None
        if np.inf in quantiles:
            return np.inf
        return self._prices.merit(objective, quantiles[self._live])

    def _negligible(self, current: _Iterate) -> float:
        """The largest gain in merit that is lost in the sampling error, or in the engine's."""
        assert self._prices is not None
        errors = np.array([current.windows[k].error for k in self._live])
        noise = _SHARE_OF_ERROR * float(np.linalg.norm(self._prices.multipliers * errors))
        return max(noise, objective_noise(current.objective))

    def _rescale(self, model: QuantileModel) -> Array:
        """The largest effect that each variable has had on the rows."""
        self._scales = np.maximum(self._scales, model.sensitivities)
        return np.maximum(self._scales, _LEAST_SCALE * (self._scales.max() or 1.0))

    def _guess(self, model: QuantileModel) -> Array:
        """The multiplier that each quantile would have if it alone held the objective back."""
        cost = float(np.linalg.norm(self._program.objective.gradient(model.x)))
        slopes = np.sqrt(model.gradients.power(2).sum(axis=1))
        return (cost if 0 < cost < np.inf else 1.0) / np.where(slopes > 0, slopes, 1.0)


def _too_cheap(model: QuantileModel, step: Step, windows: list[Window]) -> Array:
    """The quantiles that the step leaves above zero because their penalty is too low.

    With a sufficient penalty, much of what the step gains in feasibility is left after its cost.
    """
    relief = np.maximum(model.quantiles, 0) - np.maximum(step.quantiles, 0)
    costly = (relief <= 0) | (step.gain < step.prices.penalties @ relief / _HEADROOM)
    violated = step.quantiles > _SHARE_OF_ERROR * np.array([window.error for window in windows])
    return step.prices.at_ceiling & costly & violated


def _with_new_ceilings(prices: Prices, too_cheap: Array, least: Array) -> Prices:
    """Keep the ceilings well above the multipliers, but raise one that binds only if it must."""
    ceilings = np.maximum(_HEADROOM * prices.multipliers, np.maximum(prices.ceilings / 2, least))
    kept = prices.at_ceiling & ~too_cheap
    return replace(prices, ceilings=np.where(kept, prices.ceilings, ceilings))
