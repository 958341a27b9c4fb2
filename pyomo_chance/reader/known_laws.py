"""Recognise a chance constraint whose rows each have a probability in closed form.

Such a row is affine in a normal or a t vector, or in one with known moments, or else its constant
alone is one random number. docs/closed_forms.md has the guarantees and their proofs.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_chance.algebra.arrays import ROUNDING_ERROR, Array, Sparse, owners, unit_rows
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.data import inputs
from pyomo_chance.data.laws import Cantelli, Family, Law
from pyomo_chance.declaration.template import Survey, template_of
from pyomo_chance.problem.tolerances import (
    ENGINE_ERROR,
    SHARE_OF_SPREAD,
    TOLERANCE,
    row_scales,
    term_sizes,
)
from pyomo_chance.reader.affine_rows import AffineRows, affine_rows, moved

# A cone is at its tip where its norm is this share of what it could be at a point of that size.
_TIP = 1e-6
# Rows whose unit vectors agree to this many digits hold the same random number.
_DIGITS = 13


class Cone(NamedTuple):
    """The scale `norm(spread @ x + offset)` of a row with random coefficients."""

    spread: Sparse
    offset: Array

    def scale(self, x: Array) -> float:
        return float(np.linalg.norm(self.spread @ x + self.offset))

    def is_at_tip(self, x: Array) -> bool:
        reach = abs(self.spread.data).max() * abs(x).max() + np.linalg.norm(self.offset)
        return bool(self.scale(x) <= _TIP * reach)


@dataclass(frozen=True, eq=False)
class KnownRows:
    """The rows `body(x)[i] + scale[i] * number[event[i]] <= limit[i]`.

    Attributes:
        variables: The variables whose values `x` holds.
        scale: Each row's factor. It is 0 for the rows in `cones`, where it depends on `x`.
        event: Each row's random number, or -1. Rows that share one fail in the same direction.
        laws: The law of each random number.
        is_independent: Whether the random numbers are independent.
        is_disjoint: Whether they are one number and its negative, as in a two-sided row.
    """

    variables: list[Any]
    body: Functions
    limit: Array
    scale: Array
    cones: dict[int, Cone]
    event: Array
    laws: list[Law]
    is_independent: bool
    is_disjoint: bool

    @property
    def is_joint(self) -> bool:
        """Whether several random numbers have to share the risk."""
        return len(self.laws) > 1

    @property
    def has_moments(self) -> bool:
        return any(isinstance(law, Cantelli) for law in self.laws)

    @property
    def is_exact(self) -> bool:
        """Whether `failure` is the probability itself, or its worst case, and no mere bound."""
        return self.is_independent or (self.is_disjoint and not self.has_moments)

    def has_form_at(self, risk: float) -> bool:
        """Whether deterministic rows can replace these. Above a risk of 1/2, no cone is convex."""
        if self.is_joint and risk == 0:
            return all(np.isfinite(law.quantile(0.0)) for law in self.laws)
        is_symmetric = [not isinstance(self.laws[self.event[row]], Cantelli) for row in self.cones]
        if risk > 0.5 and any(is_symmetric):
            return False
        return bool(np.isfinite(self.thresholds(risk)).all())

    def thresholds(self, risk: float) -> Array:
        """The least value of each random number that is exceeded with at most this probability."""
        found = np.empty(len(self.laws))
        for law, events in self._by_law:
            found[events] = law.quantile(risk)
        in_cones = self.event[list(self.cones)]
        found[in_cones] = np.maximum(found[in_cones], 0.0)
        return found

    def scales(self, x: Array) -> Array:
        scales = self.scale.copy()
        scales[list(self.cones)] = [cone.scale(x) for cone in self.cones.values()]
        return scales

    def excess(self, x: Array, thresholds: Array) -> Array:
        """By how much each row is violated if the random numbers take these values."""
        return self.scales(x) * np.append(thresholds, 0.0)[self.event] - self._slack(x)

    def holds(self, x: Array, risk: float) -> bool:
        """Whether the rows fail with a probability of at most `risk`, but for an engine's error."""
        return self.failure(x, self._tolerance(x)) <= risk * (1 + TOLERANCE)

    def reliability(self, x: Array, risk: float) -> float:
        """A lower bound on the probability that all rows hold, or with `is_exact` the probability.

        Tolerances lift it no further than `1 - risk`.
        """
        strict = 1 - self.failure(x, self._tolerance(x) * (self.event < 0))
        return 1 - risk if strict < 1 - risk and self.holds(x, risk) else strict

    def failure(self, x: Array, tolerance: Array) -> float:
        """The probability that a row exceeds its tolerance, or Boole's bound on it."""
        slack = self._slack(x) + tolerance + ROUNDING_ERROR * term_sizes(self.body, x)[1]
        scales = self.scales(x)
        is_random = scales > 0
        if np.isnan(slack).any() or (slack[~is_random] < 0).any():
            return 1.0
        least = np.full(len(self.laws), np.inf)
        np.minimum.at(least, self.event[is_random], slack[is_random] / scales[is_random])
        each = np.zeros(len(self.laws))
        for law, events in self._by_law:
            events = events[least[events] < np.inf]
            each[events] = law.above(least[events]) if len(events) else 0.0
        if not self.is_independent or not self.is_joint:
            return min(float(each.sum()), 1.0)
        return 1.0 if (each >= 1).any() else float(-np.expm1(np.log1p(-each).sum()))

    def over(self, variables: list[Any], place: dict[int, int]) -> "KnownRows":
        """The same rows over more variables. `place` has the position of each by its `id`."""
        columns = np.array([place[id(variable)] for variable in self.variables], dtype=int)
        moves = unit_rows(columns, len(variables))
        cones = {row: Cone(spread @ moves, offset) for row, (spread, offset) in self.cones.items()}
        return replace(self, variables=variables, body=moved(self.body, moves), cones=cones)

    @cached_property
    def _by_law(self) -> list[tuple[Law, Array]]:
        groups: dict[Law, list[int]] = {}
        for event, law in enumerate(self.laws):
            groups.setdefault(law, []).append(event)
        return [(law, np.array(events)) for law, events in groups.items()]

    def _slack(self, x: Array) -> Array:
        return self.limit - self.body.values(x)

    def _tolerance(self, x: Array) -> Array:
        """Each row's tolerance. It is zero where the law has a density, which must not be cut."""
        rows, integer = np.arange(len(self.limit)), np.zeros(self.body.width, dtype=bool)
        used = np.unique(self.body.linear.indices)
        integer[used] = [not self.variables[column].is_continuous() for column in used]
        usual = TOLERANCE * row_scales(self.body, rows, self.limit, integer)
        usual = np.maximum(usual, ENGINE_ERROR * term_sizes(self.body, x)[0])
        steps = np.array([*(law.step for law in self.laws), 0.0])[self.event]
        most = np.where(self.event < 0, np.inf, SHARE_OF_SPREAD * steps * self.scale)
        most[[row for row, cone in self.cones.items() if cone.is_at_tip(x)]] = np.inf
        return np.minimum(usual, most)


def given_risk(chance: Any) -> float:
    """The risk of an out-of-sample chance constraint, which must be a number."""
    declaration = chance.declaration
    with inputs.naming(lambda: chance.name):
        declaration.check_certifiable(declaration.risk, np.ones(1))
        return inputs.risk_value(declaration.risk)


def exact_reliability(chance: Any) -> float | None:
    """The reliability at the variables' current values, if it has a closed form.

    For `Moments` it is a lower bound that holds for every distribution with those moments.
    """
    rows = known_rows(chance)
    if rows is None or (chance.declaration.distribution.can_draw and not rows.is_exact):
        return None
    if any(variable.value is None for variable in rows.variables):
        return None
    x = np.array([variable.value for variable in rows.variables], dtype=float)
    return rows.reliability(x, given_risk(chance))


def known_rows(chance: Any, survey: Survey | None = None) -> KnownRows | None:
    """The closed form at the Params' present values, if there is one. `Moments` must have one."""
    distribution = chance.declaration.distribution
    if distribution is None or distribution.is_function:
        return None
    affine = affine_rows(chance, survey or Survey.around(chance))
    families = None if affine is None else distribution.families(affine.positions)
    rows = None if affine is None or families is None else _standardised(affine, families)
    if rows is None and not distribution.can_draw:
        raise ValueError(
            f"{chance.name}: with Moments, each row must be an inequality that is affine in the"
            " data, with factors that are linear in the variables, and must not mix Moments with"
            " other laws. Recourse must be fixed by linear equations. For other rows, give"
            " samples= or a distribution."
        )
    if rows is None:
        _warn_of_contradictions(chance, survey)
    return rows


def _warn_of_contradictions(chance: Any, survey: Survey | None) -> None:
    declaration = chance.declaration
    columns = template_of(chance, survey).columns(chance, declaration.samples, survey)
    for title in declaration.distribution.contradicted(np.unique(list(columns.values()))):
        chance.parent_component().warn_once(
            "draws",
            f"SciPy's draws from {title} disagree with its distribution function, as they do for a"
            " discrete law shifted by a fraction, or a shifted circular one. The risk is met for"
            " the draws. To avoid that, put the shift into the constraint.",
        )


def _standardised(affine: AffineRows, families: list[Family]) -> KnownRows | None:
    """Write each row's random part as a scale times one number with a known law."""
    mean, root, group, laws = _stacked(affine.positions, families)
    count = len(affine.limit)
    # Each row may use one group only: no other sum of random numbers has a known law.
    row_of = [owners(affine.constants.indptr)]
    group_of = [group[affine.constants.indices]]
    for row, slopes in affine.slopes.items():
        group_of.append(group[np.diff(slopes.indptr) > 0])
        row_of.append(np.full(len(group_of[-1]), row))
    own = np.full(count, -1)
    own[np.concatenate(row_of)] = np.concatenate(group_of)
    if (own[np.concatenate(row_of)] != np.concatenate(group_of)).any():
        return None
    if any(laws[own[row]].kind == "marginal" for row in affine.slopes):
        return None
    offsets, cones = sp.csr_array(affine.constants @ root.T), {}
    offsets.eliminate_zeros()
    offsets.sort_indices()
    shifts, supports = sp.lil_array((count, len(affine.variables))), {}
    for row, slopes in affine.slopes.items():
        shifts[[row]] = mean @ slopes
        spread, offset = sp.csr_array(root @ slopes), offsets[[row]].toarray()[0]
        spread.eliminate_zeros()
        if spread.nnz:
            supports[row] = np.flatnonzero((np.diff(spread.indptr) > 0) | (offset != 0))
            cones[row] = Cone(spread[supports[row]], offset[supports[row]])
    events = _Events(offsets, supports, [laws[k] if k >= 0 else None for k in own])
    return KnownRows(
        affine.variables,
        affine.body.plus(sp.csr_array(shifts)) if affine.slopes else affine.body,
        affine.limit - affine.constants @ mean,
        events.scale,
        cones,
        events.of_row,
        events.laws,
        events.are_independent,
        events.are_disjoint,
    )


def _stacked(positions: Array, families: list[Family]) -> tuple[Array, Sparse, Array, list[Family]]:
    """The entries' mean, a root of their covariance, each one's group, and each group's family.

    A sum of independent normals is normal, and moments add up too, so those form one group each.
    """
    mean, group = np.zeros(len(positions)), np.zeros(len(positions), dtype=int)
    groups: dict[Any, tuple[int, Family]] = {}
    parts, height = [(np.empty(0), np.empty(0, dtype=int), np.empty(0, dtype=int))], 0
    for family in families:
        places = np.searchsorted(positions, family.positions)
        key = family.kind if family.kind in ("normal", "moments") else family
        mean[places], group[places] = family.mean, groups.setdefault(key, (len(groups), family))[0]
        if family.root is None:
            parts.append((np.ones(1), np.array([height]), places))
        else:
            own = family.root
            parts.append((own.data, height + owners(own.indptr), places[own.indices]))
        height += 1 if family.root is None else family.root.shape[0]
    data, rows, columns = map(np.concatenate, zip(*parts))
    root = sp.csr_array((data, (rows, columns)), shape=(height, len(positions)))
    return mean, root, group, [family for _, family in groups.values()]


class _Events:
    """Finds the distinct random numbers among the rows, and how they depend on each other.

    A row of `offsets` holds a row's factors on the families' own numbers `z`. For a cone,
    `supports` lists the entries of `z` that it uses.
    """

    def __init__(
        self, offsets: Sparse, supports: dict[int, Array], families: list[Family | None]
    ) -> None:
        self.scale, self.of_row = np.zeros(len(families)), np.full(len(families), -1)
        self.laws: list[Law] = []
        directions: dict[Any, int] = {}
        used: list[Any] = []
        for row, family in enumerate(families):
            span = slice(*offsets.indptr[row : row + 2])
            support, factors = supports.get(row, offsets.indices[span]), offsets.data[span]
            if family is None or not len(support):
                continue
            key: Any = row
            if row not in supports:
                self.scale[row] = np.linalg.norm(factors)
                key = tuple(support), tuple(np.round(factors / self.scale[row], _DIGITS))
            if key not in directions:
                directions[key] = len(self.laws)
                is_mirrored = family.kind == "marginal" and factors[0] < 0
                self.laws.append(family.law.mirror() if is_mirrored else family.law)
                # Uncorrelated entries of a t vector still depend on each other.
                used += [family] if family.kind == "t" else support.tolist()
            self.of_row[row] = directions[key]
        has_moments = any(isinstance(law, Cantelli) for law in self.laws)
        self.are_independent = len(self.laws) < 2 or (
            len(set(used)) == len(used) and not has_moments
        )
        self.are_disjoint = len(directions) == 2 and _are_opposite(*directions)


def _are_opposite(first: Any, second: Any) -> bool:
    if not isinstance(first, tuple) or not isinstance(second, tuple):
        return False
    return first[0] == second[0] and all(a == -b for a, b in zip(first[1], second[1]))
