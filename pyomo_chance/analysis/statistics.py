"""Exact binomial bounds, and the number of samples that the scenario approach needs."""

import bisect
import math
import numbers
from typing import Any

import numpy as np
from scipy.special import betaincinv, gammaln, logsumexp


def require_fraction(name: str, value: Any) -> None:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, but it is {value!r}.")


def lower_bound(successes: int, trials: int, confidence: float) -> float:
    """The one-sided Clopper-Pearson bound on a probability."""
    return (
        float(betaincinv(successes, trials - successes + 1, 1 - confidence)) if successes else 0.0
    )


def interval(successes: int, trials: int, confidence: float) -> tuple[float, float]:
    each_side = (1 + confidence) / 2
    return lower_bound(successes, trials, each_side), 1 - lower_bound(
        trials - successes, trials, each_side
    )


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
        terms = (
            _log_choose(count, failures)
            + failures * math.log(risk)
            + (count - failures) * math.log1p(-risk)
        )
        return (
            _log_choose(failures[-1], discarded) + logsumexp(terms)
            <= math.log1p(-confidence) + 1e-12
        )

    most = len(failures)
    while not is_enough(most):
        most *= 2
    return bisect.bisect_left(range(most), True, lo=len(failures), key=is_enough)


def _log_choose(n: Any, k: Any) -> Any:
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)
