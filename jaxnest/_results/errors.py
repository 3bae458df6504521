"""The standard error of a summary's mean. It works on NumPy or JAX arrays, with any batch axes.

With independent replicates it is their standard deviation over `sqrt(n)`. With Sobol points only
the scramblings are independent, and it comes from the spread of their sums.

Sobol points take away the noise of the ordinary draws. What is left of a scrambling's error is
mostly that of its few most extreme draws, so for a skewed value the sums are very skewed too. A run
that lacks its share of large draws then has both a low mean and a small spread. The extremes of the
scramblings show how long the tail is, and the error is widened for that.
"""

from typing import Any

import numpy as np
from scipy import special

from jaxnest._estimators.scheme import SCRAMBLINGS
from jaxnest._results.summary import RANKS, Summary
from jaxnest._trees import Numbers, namespace

ROUNDINGS = 32  # a difference this close to the precision of its terms is noise
# The grid's bias, in precisions: up to 1 times the largest draw, and 2.6 deviations for a normal.
_GRID_EXTREMES, _GRID_SPREADS = 1.5, 4
# A share of a jump: many scramblings' sums are this close if the values are discrete. With more,
# continuous values pass for discrete and get too large an error; with less, slight noise hides the
# ties.
_TIED = 0.03
_UNSEEN_JUMPS = 2.0  # so that an interval covers four jumps that no scrambling happened to make
# A tail's shape is the gap between its first two extremes over that from the second to the last. It
# is 0.5 for a bounded value, 1.6 for an exponential one, and 2.7 for a Pareto one of index 3. Each
# row is two shapes, and the share of the tail's range that is added to the error between them. With
# smaller shares, a skewed value's interval covers too seldom; larger ones cost more draws.
_WIDENINGS = (0.6, 0.8, 0.26), (1.65, 3.5, 1.9)


def standard_error(summary: Summary, precision: float) -> Numbers:
    """Returns the sampling error of each component, raised to what its floats allow."""
    return namespace(summary).maximum(sampling_error(summary), rounding_error(summary, precision))


def sampling_error(summary: Summary) -> Numbers:
    """Returns the standard error of each component, as it would be with exact arithmetic."""
    xp, n = namespace(summary), _as_float(summary.n, summary)
    count = _as_float(independent_parts(summary), summary)
    with np.errstate(all="ignore"):
        if not summary.is_scrambled:
            return xp.where(count > 1, summary.spread / xp.sqrt(n - 1), np.inf)
        error = _error_of_sums(summary)
        error = xp.hypot(error, _error_of_tail(summary, error))
        return xp.where(count > 1, xp.maximum(error, _error_of_jumps(summary)), np.inf)


def least_error(summary: Summary, precision: float) -> Numbers:
    """Returns the standard error that scramblings have, however well they agree."""
    with np.errstate(all="ignore"):
        tail = _error_of_tail(summary, _error_of_sums(summary))
        return np.max([tail, _error_of_jumps(summary), rounding_error(summary, precision)], 0)


def mean_extremes(summary: Summary) -> Numbers:
    """Returns the scramblings' mean extreme of each rank, `(RANKS, ..., components, 2)`.

    They are in standard deviations, and all 0 if some scrambling lacks one.
    """
    xp = namespace(summary)
    if summary.extremes is None:
        return np.zeros((RANKS, *np.shape(summary.mean), 2), summary.mean.dtype)
    means = (summary.extremes / _unit(summary)[..., None, None, None]).mean(-2)
    return xp.moveaxis(xp.where(xp.isfinite(means[..., -1:]), means, 0), -1, 0)


def _error_of_sums(summary: Summary) -> Numbers:
    xp, n = namespace(summary), _as_float(summary.n, summary)
    count = _as_float(independent_parts(summary), summary)
    squares = (summary.group_sums / _unit(summary)[..., None]) ** 2
    return summary.spread * (xp.sqrt(squares.sum(-1) * count / (count - 1)) / n)


def _error_of_tail(summary: Summary, error: Numbers) -> Numbers:
    """Returns what a long tail adds to the `error` of the sums, as far as it makes that error.

    Two equal tails leave no skewness, and add nothing.
    """
    xp, n = namespace(summary), _as_float(summary.n, summary)
    first, second, *_, last = mean_extremes(summary)
    shape = (first - second) / xp.maximum(second - last, 1e-6)
    own = (first - last) * (SCRAMBLINGS**0.5 / n[..., None])
    share = own / xp.maximum(xp.maximum(own, (error / _unit(summary))[..., None]), 1e-30)
    ramps = (xp.clip((shape - low) / (high - low), 0, 1) * rise for low, high, rise in _WIDENINGS)
    up, down = xp.moveaxis(own * share * sum(ramps), -1, 0)
    return summary.spread * xp.sqrt(xp.abs(up - down)) * xp.sqrt(up + down)


def _error_of_jumps(summary: Summary) -> Numbers:
    """Returns the error of a few draws more or less beyond a step in the value.

    The points fall so evenly that every scrambling may count the same number of draws beyond a
    step, although that number is not exact. If the step is all that varies, many scramblings have
    the same sum, and its height is about `spread * sqrt(kurtosis)`. Amid other noise its height is
    the fourth cumulant over the third, and it moves the extremes of one side as far.
    """
    xp, n = namespace(summary), _as_float(summary.n, summary)
    jump, totals = xp.sqrt(summary.kurtosis), summary.group_sums / _unit(summary)[..., None]
    # If the sums take two values, at least half of all pairs are equal.
    pairs = xp.abs(totals[..., 1:] - totals[..., :-1]) < _TIED * jump[..., None]
    is_tied = (pairs.sum(-1) > pairs.shape[-1] // 3) & (n >= 2 * totals.shape[-1])
    first = mean_extremes(summary)[0]
    by_cumulants = (summary.kurtosis - 3) / xp.maximum(xp.abs(summary.skewness), 1e-6)
    amid_noise = xp.clip(by_cumulants, 0, xp.abs(first[..., 0] - first[..., 1]))
    return summary.spread * (_UNSEEN_JUMPS * xp.where(is_tied, jump, amid_noise) / n)


def _unit(summary: Summary) -> Numbers:
    return namespace(summary).where(summary.spread > 0, summary.spread, 1)


def effective_spread(summary: Summary) -> Any:
    """Returns the spread of independent replicates that would have the same sampling error."""
    if not summary.is_scrambled or summary.n < 2:
        return summary.spread
    return sampling_error(summary) * np.sqrt(summary.n - 1)


def rounding_error(summary: Summary, precision: float) -> Numbers:
    """Returns the error that floats of this precision may leave, however many draws there are."""
    xp, mean, spread = namespace(summary), summary.mean, summary.spread
    of_mean = xp.abs(mean) * (precision / 2)
    is_shared = summary.is_scrambled | is_within_rounding(spread, mean, precision)
    error = xp.hypot(xp.where(is_shared, of_mean, 0), grid_error(summary, precision))
    return xp.where(spread > 0, error, 0)


def grid_error(summary: Summary, precision: float) -> Numbers:
    """Returns the error from the grid on which uniform draws lie, whose step is the precision.

    A long run converges to the mean over that grid. It lacks the tail beyond the last point, and
    gives an event the chance of a whole number of points. Either is worth about one step times the
    largest draw, which a run has met by the time that this matters.
    """
    xp = namespace(summary)
    return precision * xp.maximum(_GRID_SPREADS * summary.spread, _GRID_EXTREMES * reach(summary))


def reach(summary: Summary) -> Numbers:
    """Returns the largest distance of a replicate from the mean, or a guess if it was not kept."""
    if summary.extremes is None:
        return summary.spread * np.sqrt(summary.kurtosis)
    return summary.extremes[..., 0].max((-2, -1))


def is_within_rounding(spread: Numbers, mean: Numbers, precision: float) -> Numbers:
    """Returns whether draws differ by so few floats that they may be one constant, rounded."""
    return spread <= ROUNDINGS * precision * namespace(mean).abs(mean)


def independent_parts(summary: Summary) -> Numbers:
    """Returns how many independent replicates or scramblings there are."""
    return (summary.group_sizes > 0).sum(-1) if summary.is_scrambled else summary.n


def quantile(summary: Summary | None, level: float) -> float:
    """Returns the standard errors in half an interval: Student's t for scramblings, else normal."""
    if summary is None or not summary.is_scrambled:
        return float(special.ndtri((1 + level) / 2))
    return float(special.stdtrit(summary.group_sizes.shape[-1] - 1, (1 + level) / 2))


def _as_float(count: Numbers, summary: Summary) -> Numbers:
    return namespace(summary).asarray(count, summary.spread.dtype)[..., None]
