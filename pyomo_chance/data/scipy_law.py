"""A SciPy distribution: its draws, and the closed forms that agree with them."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.data.copies import faithful_copy
from pyomo_chance.data.inputs import xarray_as_pandas
from pyomo_chance.data.laws import Family, Marginal, is_discrete, root_of

# A copy of a law must repeat this many of its draws.
_TRIAL_DRAWS = 8
# The distribution function is compared with this many draws.
_CHECKED_DRAWS = 1000
# It is evaluated at only this many of them, from the least to the largest, as it can be slow.
_CHECKED_RANKS = 7
# An order statistic that is less likely than this refutes the distribution function.
_IMPOSSIBLE = 1e-12
# SciPy wraps the draws of these around a circle. Once shifted, their quantiles are not wrapped, and
# the difference can lie too far in the tail for draws to show it.
_CIRCULAR = ("vonmises", "vonmises_line", "wrapcauchy")


class SciPy:
    """A private copy of a SciPy distribution. `shape` is that of one draw."""

    def __init__(self, law: Any, title: str) -> None:
        self.title, self._labels = title, _labels(law, title)
        try:
            self.given, self._packing = faithful_copy(law, _trial)
            trial = _trial(self.given)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"nothing can be drawn from {title}. Check its parameters. SciPy says: {error}"
            ) from error
        if np.isnan(trial).any():
            raise ValueError(f"{title} gives NaN. Check its parameters.")
        self.shape: tuple[int, ...] = trial.shape[1:]
        self.width = math.prod(self.shape)
        # Only a frozen univariate law keeps its parameters as they were given.
        self.discards_labels = not hasattr(law, "kwds")
        if self._labels is not None and self.shape != tuple(map(len, self._labels)):
            self._labels, self.discards_labels = None, True  # They were broadcast to more axes.

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "given": self._packing(self.given)}

    def draw(self, rng: np.random.Generator, count: int) -> Any:
        # SciPy drops the axes of length 1 from some draws.
        table = _draw(self.given, self.shape, rng, count).reshape(count, *self.shape)
        if self._labels is None:
            return table
        import pandas

        rows, *columns = self._labels
        labels = pandas.MultiIndex.from_product(self._labels) if columns else rows
        return pandas.DataFrame(table.reshape(count, -1), columns=labels, copy=False)

    def families(self, entries: Array) -> list[Family] | None:
        """The families of these entries of a draw, or None if they have no closed form."""
        from scipy import stats

        law, normal = self.given, Marginal(stats.norm)
        if isinstance(law, type(stats.multivariate_normal())):
            root = root_of(law.cov[np.ix_(entries, entries)])
            return [Family("normal", entries, law.mean[entries], root, normal)]
        if isinstance(law, type(stats.multivariate_t(df=1))):
            root = root_of(law.shape[np.ix_(entries, entries)])
            return [Family("t", entries, law.loc[entries], root, Marginal(stats.t, (law.df,)))]
        if (parameters := _normal_parameters(law)) is not None:
            mean, deviation = (np.ravel(p)[entries] * 1.0 for p in np.broadcast_arrays(*parameters))
            return [
                Family("normal", entries, mean, sp.diags_array(deviation, format="csr"), normal)
            ]
        if not _is_elementwise(law) or self.contradicts_draws(entries):
            return None
        return [
            Family("marginal", np.array([entry]), np.zeros(1), None, self._marginal(entry))
            for entry in entries.tolist()
        ]

    def contradicts_draws(self, entries: Array) -> bool:
        """Whether the distribution function of one of these entries is not that of its draws."""
        return _is_elementwise(self.given) and bool(self._contradicted[entries].any())

    @cached_property
    def _contradicted(self) -> Array:
        """For each entry, whether its draws' order statistics refute its distribution function."""
        from scipy.special import betainc

        law = self.given
        if _normal_parameters(law) is not None:
            return np.zeros(self.width, dtype=bool)
        ranks = np.linspace(1, _CHECKED_DRAWS, _CHECKED_RANKS).astype(int)
        drawn = _draw(law, self.shape, np.random.default_rng(0), _CHECKED_DRAWS)
        values = np.sort(drawn.reshape(-1, *self.shape), axis=0)[ranks - 1].astype(float)
        with np.errstate(all="ignore"):
            if is_discrete(law):
                at_most, mass = law.cdf(values), law.pmf(values)
                below, wrong = at_most - mass, mass == 0
            else:
                at_most, below = (law.cdf(np.nextafter(values, end)) for end in (np.inf, -np.inf))
                wrong = np.zeros(values.shape, dtype=bool)
        # The distribution function at an order statistic has a beta distribution.
        lower = ranks.reshape(-1, *[1] * len(self.shape))
        upper = _CHECKED_DRAWS + 1 - lower
        wrong |= betainc(lower, upper, np.clip(at_most, 0, 1)) < _IMPOSSIBLE
        wrong |= betainc(upper, lower, np.clip(1 - below, 0, 1)) < _IMPOSSIBLE
        if getattr(getattr(law, "dist", None), "name", None) in _CIRCULAR:
            location, scale = _location_and_scale(law)
            wrong |= (location != 0) | (scale != 1)
        return wrong.any(axis=0).ravel()

    def _marginal(self, entry: int) -> Marginal:
        """The law of one entry. It gets only its own parameters if possible, which is faster."""
        law = self.given
        # The last axis of the parameter of poisson_binom belongs to one entry.
        if not self.shape or not hasattr(law, "kwds") or law.dist.name == "poisson_binom":
            return Marginal(law, dimensions=len(self.shape), entry=entry)
        given = [np.asarray(parameter) for parameter in (*law.args, *law.kwds.values())]
        own = [np.broadcast_to(parameter, self.shape).flat[entry] for parameter in given]
        count = len(law.args)
        return Marginal(law.dist, tuple(own[:count]), dict(zip(law.kwds, own[count:])))


def is_scipy(given: Any) -> bool:
    inherits = any(kind.__module__.startswith("scipy.stats") for kind in type(given).__mro__)
    return inherits and any(hasattr(given, name) for name in ("rvs", "sample", "resample"))


def _is_elementwise(law: Any) -> bool:
    """Whether it is univariate, so that the entries of a draw are independent."""
    return hasattr(law, "median")


def _trial(law: Any) -> Array:
    """A few draws, from the same random numbers at each call."""
    with np.errstate(invalid="ignore"):  # A scale of zero can be drawn from.
        shape = np.shape(law.median()) if hasattr(law, "rvs") and _is_elementwise(law) else ()
    return _draw(law, shape, np.random.default_rng(0), _TRIAL_DRAWS)


def _draw(law: Any, shape: tuple[int, ...], rng: np.random.Generator, count: int) -> Array:
    """Draws by any of SciPy's three interfaces. `shape` is that of one univariate draw."""
    if hasattr(law, "sample"):
        return np.asarray(law.sample(count, rng=rng))
    if hasattr(law, "resample"):
        table = law.resample(count, seed=rng).T
        return table[:, 0] if table.shape[1] == 1 else table
    size = (count, *shape) if _is_elementwise(law) else count
    return np.asarray(law.rvs(size=size, random_state=rng))


def _location_and_scale(law: Any) -> tuple[Array, Array]:
    """The `loc` and `scale` of a frozen univariate law."""
    given = dict(zip(("loc", "scale"), law.args[law.dist.numargs :])) | law.kwds
    return np.asarray(given.get("loc", 0.0)), np.asarray(given.get("scale", 1.0))


def _normal_parameters(law: Any) -> tuple[Any, Any] | None:
    """The mean and the standard deviation of a univariate law that is normal."""
    from scipy import stats

    if type(getattr(law, "dist", None)) is type(stats.norm):
        return _location_and_scale(law)  # Its own mean() and std() are NaN for a scale of zero.
    newer: Any = getattr(stats, "Normal", ())  # SciPy has it from 1.15 on.
    if isinstance(law, newer):
        return law.mean(), law.standard_deviation()
    return None


def _labels(law: Any, title: str) -> Any:
    """The axes of the parameters that are pandas objects, which SciPy itself pairs by position."""
    parameters = [*getattr(law, "args", ()), *getattr(law, "kwds", {}).values()]
    labelled = [p for p in map(xarray_as_pandas, parameters) if hasattr(p, "iloc")]
    axes = sorted((p.axes for p in labelled), key=len, reverse=True)
    # NumPy aligns the last axes.
    if any(not a.equals(b) for own in axes for a, b in zip(own[::-1], axes[0][::-1])):
        raise ValueError(
            f"the parameters of {title} are Series or tables with different indexes, and SciPy"
            " pairs them by position. Put them in the same order."
        )
    return axes[0] if axes else None
