"""The exact binomial test, and how many trials it needs."""

import bisect
from collections.abc import Callable

from scipy.special import betainc, betaincinv, ndtri

# The confidence of the decisions that no certificate rests on, such as skipping a safe plan.
SURE = 0.9999
# The same in standard errors: chance rarely moves an estimate further than this.
SURE_ERRORS = float(ndtri(SURE))


def lower_bound(successes: int, trials: int, confidence: float) -> float:
    """The one-sided Clopper-Pearson bound on a probability."""
    if not successes:
        return 0.0
    return float(betaincinv(successes, trials - successes + 1, 1 - confidence))


def passes(failures: int, trials: int, risk: float, confidence: float) -> bool:
    """Whether, at this risk, so few failures have a probability of at most `1 - confidence`."""
    if failures >= trials:
        return False
    return bool(betainc(trials - failures, failures + 1, 1 - risk) <= 1 - confidence)


def allowed_failures(trials: int, risk: float, confidence: float) -> int:
    """The most failures that pass the test; -1 if not even none do."""
    return least_count(lambda failures: not passes(failures, trials, risk, confidence)) - 1


def fewest_trials(failures: int, risk: float, confidence: float) -> int:
    """The fewest trials among which that many failures pass. The risk must be positive."""
    return least_count(lambda trials: passes(failures, trials, risk, confidence))


def least_count(is_reached: Callable[[int], bool]) -> int:
    """The least count that meets a condition which all larger counts then meet too."""
    most = 1
    while not is_reached(most):
        most *= 2
    return bisect.bisect_left(range(most), True, key=is_reached)
