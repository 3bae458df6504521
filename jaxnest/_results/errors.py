"""The standard error of a summary's mean. It works on NumPy or JAX arrays, with any batch axes.

With independent replicates it is their standard deviation over `sqrt(n)`. With Sobol points only
the scramblings are independent, and it comes from the spread of their sums.
"""

from typing import Any

import numpy as np
from scipy import special

from jaxnest._results.summary import Summary
from jaxnest._trees import namespace

ROUNDINGS = 32  # a difference this close to the precision of its terms is noise
# A float32 normal has 23 random bits, which shift its mean by 2.6 times the precision.
_UNIFORM_ROUNDINGS = 4
# These values are empirical. `benchmarks/calibration.py` measures their effect.
_TIED = 0.03  # of a jump: many scramblings' sums are this close if the values are discrete
_UNSEEN_JUMPS = 2.0  # so that an interval covers four jumps that no scrambling happened to make


def standard_error(summary: Summary, precision: float) -> Any:
    """Returns the sampling error of each component, raised to what its floats allow."""
    return namespace(summary).maximum(sampling_error(summary), rounding_error(summary, precision))


def sampling_error(summary: Summary) -> Any:
    """Returns the standard error of each component, as it would be with exact arithmetic."""
    xp, n = namespace(summary), _as_float(summary.n, summary)
    count = _as_float(independent_parts(summary), summary)
    with np.errstate(all="ignore"):
        if not summary.is_scrambled:
            return xp.where(count > 1, summary.spread / xp.sqrt(n - 1), np.inf)
        squares = (summary.group_sums / _unit(summary)[..., None]) ** 2
        error = summary.spread * (xp.sqrt(squares.sum(-1) * count / (count - 1)) / n)
        return xp.where(count > 1, xp.maximum(error, _error_if_tied(summary)), np.inf)


def least_error(summary: Summary, precision: float) -> Any:
    """Returns the standard error that scramblings have, however well they agree."""
    return np.maximum(_error_if_tied(summary), rounding_error(summary, precision))


def _error_if_tied(summary: Summary) -> Any:
    """Returns the error of a few draws more or less, if many scramblings have the same sum.

    The points fall so evenly that every scrambling may count the same number of draws beyond a
    step, although that number is not exact. The step's height is about `spread * sqrt(kurtosis)`.
    """
    xp, n = namespace(summary), _as_float(summary.n, summary)
    jump, totals = xp.sqrt(summary.kurtosis), summary.group_sums / _unit(summary)[..., None]
    # If the sums take two values, at least half of all pairs are equal.
    pairs = xp.abs(totals[..., 1:] - totals[..., :-1]) < _TIED * jump[..., None]
    is_tied = (pairs.sum(-1) > pairs.shape[-1] // 3) & (n >= 2 * totals.shape[-1])
    return xp.where(is_tied, summary.spread * (_UNSEEN_JUMPS * jump / n), 0)


def _unit(summary: Summary) -> Any:
    return namespace(summary).where(summary.spread > 0, summary.spread, 1)


def effective_spread(summary: Summary) -> Any:
    """Returns the spread of independent replicates that would have the same sampling error."""
    if not summary.is_scrambled or summary.n < 2:
        return summary.spread
    return sampling_error(summary) * np.sqrt(summary.n - 1)


def rounding_error(summary: Summary, precision: float) -> Any:
    """Returns the error that floats of this precision may leave, however many draws there are."""
    xp, mean, spread = namespace(summary), summary.mean, summary.spread
    of_mean = xp.abs(mean) * (precision / 2)
    if summary.is_scrambled:
        return xp.where(spread > 0, xp.hypot(of_mean, _UNIFORM_ROUNDINGS * precision * spread), 0)
    return xp.where((spread > 0) & is_within_rounding(spread, mean, precision), of_mean, 0)


def is_within_rounding(spread: Any, mean: Any, precision: float) -> Any:
    """Returns whether draws differ by so few floats that they may be one constant, rounded."""
    return spread <= ROUNDINGS * precision * namespace(mean).abs(mean)


def independent_parts(summary: Summary) -> Any:
    """Returns how many independent replicates or scramblings there are."""
    return (summary.group_sizes > 0).sum(-1) if summary.is_scrambled else summary.n


def quantile(summary: Summary | None, level: float) -> float:
    """Returns the standard errors in half an interval: Student's t for scramblings, else normal."""
    if summary is None or not summary.is_scrambled:
        return float(special.ndtri((1 + level) / 2))
    return float(special.stdtrit(summary.group_sizes.shape[-1] - 1, (1 + level) / 2))


def _as_float(count: Any, summary: Summary) -> Any:
    return namespace(summary).asarray(count, summary.spread.dtype)[..., None]
