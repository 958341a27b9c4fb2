"""A distribution of which only the mean and the covariance are known."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.data.inputs import xarray_as_pandas
from pyomo_chance.data.labels import Labels, listed
from pyomo_chance.data.laws import Cantelli, Family, correlation_of, root_of
from pyomo_chance.data.matrix import Table
from pyomo_chance.data.tables import name_of

# The asymmetry, or the negative eigenvalue, that rounding can give a correlation matrix.
_ROUNDING = 1e-8
# Stand-in rows lie this many standard deviations from the mean: they differ, as samples do, and
# stay within the domain of any function of the data.
_STAND_IN_SPREAD = 1e-3


class Moments:
    """A value for `distribution=`: the risk is met for every distribution with these moments.

    The rows must be affine in the data. The guarantee is Cantelli's inequality, so a risk of 5%
    costs a margin of 4.36 standard deviations, where a normal distribution needs 1.64.

    Args:
        mean: A number, an array, or with labels a Series or a dict.
        covariance: A matrix, or with labels a DataFrame or a dict of dicts. A number, a vector, a
            Series or a dict gives the variances of entries that are uncorrelated.
    """

    def __init__(self, mean: Any, covariance: Any) -> None:
        labels, values = _split(mean)
        self._mean = _numbers(values, "mean")
        if labels is not None and self._mean.ndim != 1:
            raise ValueError("Moments: a mean with labels must hold one number for each label.")
        self._labels = labels if labels is not None else _split(covariance)[0]
        self._covariance = self._checked(_numbers(self._aligned(covariance), "covariance"))

    def __repr__(self) -> str:
        return f"Moments(mean={self._mean!r}, covariance={self._covariance!r})"

    @property
    def width(self) -> int:
        """The number of entries."""
        return self._mean.size

    def families(self, entries: Array) -> list[Family]:
        """The closed form of these entries."""
        covariance = self._covariance
        own = covariance[entries] if covariance.ndim == 1 else covariance[np.ix_(entries, entries)]
        return [Family("moments", entries, self._mean.ravel()[entries], root_of(own), Cantelli())]

    def stand_in(self, rng: np.random.Generator, count: int) -> Table:
        """Rows that show the layout of a sample. They are no draws."""
        covariance = self._covariance
        deviation = np.sqrt(covariance if covariance.ndim == 1 else covariance.diagonal())
        noise = _STAND_IN_SPREAD * deviation[:, None] * rng.standard_normal((self.width, count))
        shape = self._mean.shape if self._labels is None else (self.width,)
        return Table(self._mean.reshape(-1, 1) + noise, range(count), shape, self._labels)

    def _aligned(self, given: Any) -> Any:
        """The values in the order of the mean's labels, along each axis that has labels."""
        labels, values = _split(given)
        if labels is None or self._labels is None:
            return values
        own = Labels(labels)
        positions = [own.find(label) for label in self._labels]
        missing = [label for label, found in zip(self._labels, positions) if found is None]
        if missing:
            raise ValueError(f"Moments: the covariance has no entry for {listed(missing)}.")
        return [self._aligned(values[position]) for position in positions]

    def _checked(self, covariance: Array) -> Array:
        """The matrix, or the vector of the variances."""
        width = self.width
        if self._labels is not None and len(self._labels) != width:
            raise ValueError(
                f"Moments: the mean has {width} entries, and the covariance {len(self._labels)}."
            )
        if covariance.shape in ((), (width,), self._mean.shape):
            covariance = variances = np.broadcast_to(covariance.ravel(), width)
        elif covariance.shape == (width, width):
            variances = covariance.diagonal()
        else:
            raise ValueError(
                f"Moments: the mean has {width} entries, so the covariance must be a {width} by"
                f" {width} matrix or {width} variances, but its shape is {covariance.shape}."
            )
        if (variances < 0).any():
            raise ValueError(f"Moments: a variance is negative ({variances.min():g}).")
        if covariance.ndim == 1:
            return covariance
        correlation = correlation_of(covariance)
        if abs(correlation - correlation.T).max() > _ROUNDING:
            raise ValueError("Moments: the covariance is not symmetric.")
        if np.linalg.eigvalsh(correlation)[0] < -_ROUNDING or covariance[variances == 0].any():
            raise ValueError(
                "Moments: the covariance is not positive semidefinite, so no distribution has it."
                " If it comes from a table with gaps, drop the incomplete rows first."
            )
        return covariance


def _split(given: Any) -> tuple[list[Any] | None, Any]:
    """The labels along the first axis, if there are any, and the values."""
    given = xarray_as_pandas(given)
    if hasattr(given, "iloc"):
        rows = [row for _, row in given.iterrows()] if given.ndim == 2 else given.to_numpy()
        return list(given.index), rows
    if isinstance(given, Mapping):
        return [name_of(key) for key in given], list(given.values())
    if hasattr(given, "_fields"):
        return list(given._fields), list(given)
    if hasattr(given, "parent_component") or hasattr(given, "columns"):
        raise ValueError(
            "Moments takes numbers, arrays, dicts and pandas objects, not a"
            f" {type(given).__name__}. For a Param, pass its value() or its extract_values()."
        )
    return None, given


def _numbers(values: Any, title: str) -> Array:
    try:
        found: Array = np.ma.filled(np.ma.array(values, dtype=float, copy=True), np.nan)
    except (TypeError, ValueError):
        raise ValueError(
            f"Moments: the {title} must hold numbers, in rows of one length."
        ) from None
    if not found.size or not np.isfinite(found).all():
        raise ValueError(f"Moments: the {title} must hold finite numbers.")
    return np.asarray(found)
