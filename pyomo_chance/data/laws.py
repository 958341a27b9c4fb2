"""What is known in closed form about random numbers: tail probabilities, quantiles, covariances."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp

from pyomo_chance.algebra.arrays import ROUNDING_ERROR, Array, Sparse

# Probabilities this close, as a share of their size, differ by rounding. A risk of 0.1 must let
# one of ten equally likely values fail.
ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class Marginal:
    """One entry of a univariate SciPy distribution, or with `mirrored` its negative.

    Its methods take a number or a vector. `arguments` and `keywords` are the parameters of a `law`
    that is not frozen. One draw of the law has `dimensions` axes, and `entry` is a flat position.
    """

    law: Any
    arguments: tuple[Any, ...] = ()
    keywords: dict[str, Any] = field(default_factory=dict)
    dimensions: int = 0
    entry: int = 0
    mirrored: bool = False

    def mirror(self) -> "Marginal":
        """The law of the number's negative."""
        return replace(self, mirrored=not self.mirrored)

    @cached_property
    def step(self) -> float:
        """The least distance between two values of a discrete law, and 0 for a continuous one."""
        if self._values is not None and len(self._values) > 1:
            return float(np.diff(self._values).min())
        return float(is_discrete(self.law))

    @property
    def _values(self) -> Array | None:
        """The support of a law that was made by `rv_discrete(values=...)`, or else None."""
        return getattr(getattr(self.law, "dist", self.law), "xk", None)

    def above(self, value: Any) -> Any:
        """The probability of exceeding `value`."""
        if self.mirrored:
            found = self._call("cdf", "cdf", self._floor(np.nextafter(-value, -np.inf)))
        else:
            found = self._call("sf", "ccdf", self._floor(value))
        return np.clip(found, 0.0, 1.0)

    def quantile(self, risk: Any) -> Any:
        """The least value that is exceeded with a probability of at most `risk`."""
        if np.ndim(risk) == 0 and risk == 0:
            ends = self.law.support(*self.arguments, **self.keywords)
            end = np.ravel(-ends[0] if self.mirrored else ends[1])
            return float(end[self.entry if len(end) > 1 else 0])
        if self.mirrored:
            return -self._call("ppf", "icdf", risk * (1 + ROUNDING))
        return self._call("isf", "iccdf", risk * (1 + ROUNDING))

    def _floor(self, value: Any) -> Any:
        """Round down for an integer law, since SciPy may interpolate or give NaN in between."""
        return np.floor(value) if self.step and self._values is None else value

    def _call(self, classic: str, newer: str, values: Any) -> Any:
        """Call the law's method, under its name in SciPy's classic or newer interface."""
        method = getattr(self.law, classic if hasattr(self.law, classic) else newer)
        stacked = np.reshape(values, (-1, *[1] * self.dimensions))
        found = np.reshape(method(stacked, *self.arguments, **self.keywords), (len(stacked), -1))
        return found[:, self.entry] * 1.0 if np.ndim(values) else float(found[0, self.entry])


class Cantelli:
    """Cantelli's bound, as a law: the worst tail of all laws with mean 0 and variance 1."""

    step = 0.0

    def mirror(self) -> "Cantelli":
        return self

    def above(self, value: Any) -> Any:
        with np.errstate(over="ignore"):
            return 1 / (1 + np.square(np.maximum(value, 0.0)))

    def quantile(self, risk: Any) -> Any:
        with np.errstate(divide="ignore"):
            return np.sqrt(np.divide(1 - risk, risk))


Law = Marginal | Cantelli


@dataclass(frozen=True, eq=False)
class Family:
    """Entries of a sample that are `mean + root.T @ z`, independent of all other families.

    A marginal family is the one entry `z`, which has the law `law`. In the other kinds, `u @ z` has
    that law for every unit vector `u`.
    """

    kind: Literal["marginal", "normal", "t", "moments"]
    positions: Array
    mean: Array
    root: Sparse | None
    law: Law


def is_discrete(law: Any) -> bool:
    kinds = {kind.__name__ for kind in type(getattr(law, "dist", law)).__mro__}
    return not kinds.isdisjoint({"rv_discrete", "DiscreteDistribution"})


def correlation_of(covariance: Array) -> Array:
    """The covariance in units of the standard deviations. An entry without variance is unscaled."""
    variances = covariance.diagonal()
    unit = np.sqrt(np.where(variances > 0, variances, 1.0))
    return covariance / unit / unit[:, None]


def root_of(covariance: Array) -> Sparse:
    """A matrix for which `root.T @ root` is the covariance, or the diagonal one of a vector.

    It is triangular where it can be, since its zeros make a solve faster.
    """
    if covariance.ndim == 1:
        return sp.diags_array(np.sqrt(covariance), format="csr")
    deviation = np.sqrt(covariance.diagonal())
    correlation = correlation_of(covariance)
    variances, directions = np.linalg.eigh(correlation)
    # A singular matrix has eigenvalues that are only rounding.
    real = variances > ROUNDING_ERROR * len(variances) * variances.max()
    if real.all():
        return sp.csr_array(np.linalg.cholesky(correlation).T * deviation)
    return sp.csr_array((directions[:, real] * np.sqrt(variances[real])).T * deviation)
