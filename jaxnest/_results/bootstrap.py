"""Percentile and BCa bootstrap intervals (Efron 1987), from the groups of a summary."""

import numpy as np
from scipy import special

from jaxnest._results import errors
from jaxnest._results.summary import Summary

_RESAMPLES = 9999  # SciPy's default


def bootstrap_interval(
    summary: Summary, level: float, method: str, precision: float
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the ends of the interval for each component.

    With no more draws than groups, each is a group.
    """
    from scipy import stats  # slow to import

    used = summary.group_sizes > 0
    sizes = summary.group_sizes[used]
    if len(sizes) < 2:
        raise ValueError("A bootstrap interval needs at least 2 replicates. Use a larger n.")
    # A bootstrap of few groups is too narrow, which Hesterberg (2015) mends with a larger level.
    reach, count = errors.quantile(summary, level), len(sizes)
    if summary.is_scrambled:
        level = 2 * special.ndtr(reach * np.sqrt(count / (count - 1))) - 1
    ends = np.stack([summary.mean, summary.mean])
    for component, sums in enumerate(summary.group_sums[:, used]):
        if not np.isfinite(sums).all():
            ends[:, component] = np.nan
        elif np.ptp(sums / sizes) > 0:
            ends[:, component] += stats.bootstrap(
                (sums, sizes),
                lambda sums, sizes, axis: sums.sum(axis) / sizes.sum(axis),
                paired=True,
                n_resamples=_RESAMPLES,
                confidence_level=level,
                method=method,
                rng=np.random.default_rng(0),
            ).confidence_interval
    if summary.is_scrambled:  # which may all agree, on a value that is not exact
        least = reach * errors.least_error(summary, precision)
        return np.minimum(ends[0], summary.mean - least), np.maximum(ends[1], summary.mean + least)
    return ends[0], ends[1]
