"""The exact binomial interval, and the number of samples that the scenario approach needs."""

import math
import numbers
from typing import Any

import numpy as np
from scipy.special import gammaln, logsumexp

from pyomo_chance.algebra.arrays import ACCUMULATED_ERROR
from pyomo_chance.guarantee.binomial import least_count, lower_bound


def require_fraction(name: str, value: Any) -> None:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, but it is {value!r}.")


def interval(successes: int, trials: int, confidence: float) -> tuple[float, float]:
    """The two-sided Clopper-Pearson interval for a probability."""
    each_side = (1 + confidence) / 2
    least_failing = lower_bound(trials - successes, trials, each_side)
    return lower_bound(successes, trials, each_side), 1 - least_failing


def sample_size(risk: float, confidence: float, variables: int, discarded: int = 0) -> int:
    """The fewest samples that make a solution's true risk at most `risk`, with that confidence.

    This is the bound of Campi and Garatti, "A sampling-and-discarding approach to
    chance-constrained optimization: feasibility and optimality". It assumes independent samples
    and a convex problem: a convex objective, feasible set and scenario rows, with no integer
    variables, and a unique solution that violates each of the discarded samples.

    Args:
        risk: The probability of violation to be guaranteed on new data.
        confidence: The probability, over the draw of the samples, that the guarantee holds.
        variables: The number of decision variables.
        discarded: The number of samples that the solution may violate.
    """
    require_fraction("risk", risk)
    require_fraction("confidence", confidence)
    for name, value, least in (("variables", variables, 1), ("discarded", discarded, 0)):
        if not isinstance(value, numbers.Integral) or value < least:
            raise ValueError(
                f"{name} must be a whole number of at least {least}, but it is {value!r}."
            )
    failures = np.arange(discarded + variables)

    def is_enough(count: int) -> bool:
        if count < len(failures):
            return False
        terms = (
            _log_choose(count, failures)
            + failures * math.log(risk)
            + (count - failures) * math.log1p(-risk)
        )
        log_bound = _log_choose(failures[-1], discarded) + logsumexp(terms)
        return bool(log_bound <= math.log1p(-confidence) + ACCUMULATED_ERROR)

    return least_count(is_enough)


def _log_choose(n: Any, k: Any) -> Any:
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)
