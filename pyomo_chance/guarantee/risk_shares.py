"""Share a risk among several random numbers, by piecewise-linear bounds on what each one spends.

A number with the threshold t and the tail probability S(t) spends `-log(1 - S(t))` if the numbers
are independent, and else `S(t)`, by Boole's inequality. Costs are in units of the whole budget.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.data.laws import Law
from pyomo_chance.problem.tolerances import MIP_ERROR
from pyomo_chance.reader.known_laws import KnownRows

# Neighbouring breakpoints differ in their probability by this factor. A chord between them then
# overstates a share by about 2%.
_RATIO = 1.5
# The first breakpoints reach down to this part of an even share, so slack rows waste at most 1%.
_LEAST_SHARE = 0.01
# A segment is split into this many parts, to refine it and to test its convexity.
_PARTS = 8
# A cost that rises above a chord by less than this is convex but for rounding.
_CONCAVITY = 1e-9
# The share of the budget that is left unspent, so that an engine's error does not exceed it.
RESERVE = 1e-7


@dataclass(frozen=True, eq=False)
class Choices:
    """Breakpoints, each with a weight in a program. The weights of one event sum to 1.

    They give its threshold and its cost, and all costs together must stay within `budget`.
    """

    event: Array
    threshold: Array
    cost: Array
    is_binary: Array
    budget: float


@dataclass(frozen=True, eq=False)
class _Curve:
    """The cost of one random number at ascending thresholds `points`."""

    law: Law
    risk: float
    is_product: bool
    points: Array

    def cost(self, thresholds: Array) -> Array:
        tail = self.law.above(thresholds)
        return np.log1p(-tail) / np.log1p(-self.risk) if self.is_product else tail / self.risk

    @cached_property
    def upper(self) -> Array:
        """The costs at the breakpoints, whose chords overstate a convex cost."""
        return self.cost(self.points)

    @cached_property
    def _inside(self) -> tuple[Array, Array]:
        """Thresholds that split each segment evenly, a row for each, and their costs."""
        thresholds = np.linspace(self.points[:-1], self.points[1:], _PARTS + 1, axis=1)
        return thresholds, self.cost(thresholds.ravel()).reshape(thresholds.shape)

    @cached_property
    def is_convex(self) -> bool:
        """Whether chords lie above the cost. Otherwise a program must pick one breakpoint."""
        if len(self.points) == 1 or self.law.step:
            return len(self.points) == 1
        thresholds, first = np.unique(self._inside[0], return_index=True)
        costs, steps = self._inside[1].ravel()[first], np.diff(thresholds)
        chords = (costs[:-2] * steps[1:] + costs[2:] * steps[:-1]) / (steps[1:] + steps[:-1])
        return bool((costs[1:-1] <= chords + _CONCAVITY).all())

    @cached_property
    def lower(self) -> Array:
        """Costs at the breakpoints that understate the true cost, and so give a relaxation."""
        if len(self.points) == 1:
            return np.zeros(1)
        if not self.is_convex:  # The cost falls, so it is least just before the next breakpoint.
            return np.append(self.cost(np.nextafter(self.points[1:], -np.inf)), 0.0)
        # A convex function lies at most twice as far below a chord as it does at the middle.
        chords = (self.upper[:-1] + self.upper[1:]) / 2
        gaps = 2 * np.maximum(chords - self._inside[1][:, _PARTS // 2], 0.0)
        # The last point stands for all higher thresholds, and also ends the last lowered chord.
        last = min(self.upper[-1] - gaps[-1], 0.0)
        return np.append(self.upper[:-1] - np.maximum(gaps, np.append(0.0, gaps[:-1])), last)

    def refined(self, used: Array) -> "_Curve":
        """With more breakpoints on both sides of those of the mask."""
        beside = used[:-1] | used[1:]
        new = self._inside[0][beside, 1:-1].ravel()
        if self.law.step and len(new):
            new = self.law.quantile(self.law.above(new))  # the steps at or below them
        if used[-1]:
            further = self.law.above(self.points[-1]) / _RATIO ** np.arange(1, 2 * _PARTS)
            new = np.append(new, self.law.quantile(further))
        points = np.union1d(self.points, new[np.isfinite(new) & (new > self.points[0])])
        return _Curve(self.law, self.risk, self.is_product, points)


class Shares:
    """The breakpoints of all random numbers of a joint form, which a solve refines.

    Without `binaries`, a number whose cost is not convex keeps an even share.
    """

    def __init__(self, rows: KnownRows, risk: float, binaries: bool) -> None:
        count, is_product = len(rows.laws), rows.is_independent
        self._reserve = 0.0 if all(law.step for law in rows.laws) else RESERVE
        even = -np.expm1(np.log1p(-risk) / count) if is_product else risk / count
        self.even = rows.thresholds(even * (1 - self._reserve))
        steps = np.arange(np.log(count / _LEAST_SHARE) / np.log(_RATIO))
        risks = np.append(risk / _RATIO**steps, even * (1 - 2 * self._reserve))
        curves: dict[Law, _Curve] = {}
        for law in dict.fromkeys(rows.laws):
            points = np.append(law.quantile(risks), law.quantile(0.0))
            curve = _Curve(law, risk, is_product, np.unique(points[np.isfinite(points)]))
            if not binaries and not curve.is_convex:
                curve = _Curve(law, risk, is_product, points[-2:-1])
            curves[law] = curve
        self._curves = [curves[law] for law in rows.laws]

    def __len__(self) -> int:
        """The number of breakpoints."""
        return sum(len(curve.points) for curve in self._curves)

    def choices(self, relaxed: bool = False) -> Choices:
        """Choices that each meet the risk, or with `relaxed` ones that include all that do."""
        curves, sizes = self._curves, [len(curve.points) for curve in self._curves]
        return Choices(
            np.repeat(np.arange(len(curves)), sizes),
            np.concatenate([curve.points for curve in curves]),
            np.concatenate([curve.lower if relaxed else curve.upper for curve in curves]),
            np.repeat([not curve.is_convex for curve in curves], sizes),
            1.0 if relaxed else 1 - self._reserve,
        )

    def thresholds(self, weights: Array) -> Array:
        """Thresholds that cost no more than the weights do, even if those should be binary."""
        found = []
        for curve, own in zip(self._curves, self._split(weights)):
            found.append(
                own @ curve.points if curve.is_convex else curve.points[own > MIP_ERROR][-1]
            )
        return np.array(found)

    def refine(self, weights: Array) -> None:
        """Add breakpoints around those that have a weight."""
        pairs = zip(self._curves, self._split(weights))
        self._curves = [curve.refined(own > MIP_ERROR) for curve, own in pairs]

    def _split(self, weights: Array) -> list[Array]:
        return np.split(weights, np.cumsum([len(curve.points) for curve in self._curves])[:-1])
