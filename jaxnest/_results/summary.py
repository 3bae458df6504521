"""The statistics of a set of replicates, which can be merged on the device or on the host."""

import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxnest._estimators.layers import Report
from jaxnest._estimators.scheme import SCRAMBLINGS
from jaxnest._trees import Numbers, is_concrete, namespace

GROUPS = 256  # enough for a bootstrap and for quartiles, in a summary of fixed size
RANKS = 4  # extremes of each scrambling: the fewest that give a tail's scale and its shape
_MIN_EFFECTIVE = 6.0  # groups that carry the variance; normal ones give a third of them all


class Summary(NamedTuple):
    """What is kept of `n` replicates, each a vector. Its size does not depend on `n`.

    Moments are standardised, so they neither overflow nor underflow with the scale of a value.
    """

    n: Any
    mean: Any
    spread: Numbers  # the standard deviation, with divisor n
    skewness: Numbers
    kurtosis: Numbers
    group_sizes: Numbers  # (GROUPS,), or (SCRAMBLINGS,); replicate i is in group i modulo that
    group_sums: Any  # (components, groups), of deviations from the mean
    reports: Sequence[Report]  # for each depth
    # (components, 2, SCRAMBLINGS, RANKS): the largest deviations from the mean in each scrambling,
    # upward and then downward, in falling order. A missing one is -inf. Release 0.3 kept none.
    extremes: Numbers | None = None

    @property
    def is_scrambled(self) -> bool:
        """Whether the groups are scramblings of Sobol points. Only they are then independent."""
        return bool(self.group_sizes.shape[-1] == SCRAMBLINGS)


def by_scrambling(summary: Summary) -> Summary:
    """Returns the summary with a group for each scrambling."""
    sizes, totals = (
        x.reshape(*x.shape[:-1], -1, SCRAMBLINGS).sum(-2)
        for x in (summary.group_sizes, summary.group_sums)
    )
    return summary._replace(group_sizes=sizes, group_sums=totals)


def on_host(summary: Summary) -> Summary:
    """Returns the summary in NumPy float64, unless it is being traced."""
    if not is_concrete(summary):
        return summary
    floats = jax.tree.map(lambda x: np.asarray(x, np.float64), summary)
    return floats._replace(n=np.asarray(summary.n, np.int64)[()])


def summary_of(values: np.ndarray, first: int, reports: Sequence[Report]) -> Summary:
    """Summarises `values` on the host.

    They are `(components, replicates)`, from replicate `first` on.
    """
    n = values.shape[1]
    shift = np.where(np.isfinite(values[:, :1]), values[:, :1], 0)  # so a constant has no spread
    mean = shift + (values - shift).mean(1, keepdims=True)
    deviations = values - mean
    scale = np.abs(deviations).max(1)
    x = deviations / np.where(scale > 0, scale, 1)[:, None]
    square = x * x
    powers = square.mean(1), (square * x).mean(1), (square**2).mean(1)
    spread, skewness, kurtosis = standardised(np, scale, *powers)
    ends = first % GROUPS, -(first + n) % GROUPS
    sizes = np.pad(np.ones(n), ends).reshape(-1, GROUPS).sum(0)
    groups = np.pad(deviations, ((0, 0), ends)).reshape(len(values), -1, GROUPS).sum(1)
    ends = first % SCRAMBLINGS, -(first + n) % SCRAMBLINGS + SCRAMBLINGS * RANKS
    signed = np.pad(both_signs(deviations), ((0, 0), (0, 0), ends), constant_values=-np.inf)
    extremes = _largest(signed.reshape(len(values), 2, -1, SCRAMBLINGS).swapaxes(-1, -2))
    return Summary(
        np.int64(n), mean[:, 0], spread, skewness, kurtosis, sizes, groups, reports, extremes
    )


def both_signs(x: Numbers) -> Numbers:
    """Stacks an array and its negative along axis 1, as `Summary.extremes` has them."""
    return namespace(x).stack([x, -x], 1)


def _largest(x: Numbers) -> Numbers:
    return -namespace(x).sort(-x, -1)[..., :RANKS]


def pool(a: Summary, b: Summary) -> Summary:
    """Returns the summary of the replicates of both."""
    xp = namespace((a, b))
    if a.is_scrambled != b.is_scrambled:
        a, b = by_scrambling(a), by_scrambling(b)
    n = a.n + b.n
    with np.errstate(all="ignore"):
        mean = a.mean + (b.n / n) * (b.mean - a.mean)
        scale = xp.maximum(xp.maximum(a.spread, b.spread), xp.abs(b.mean - a.mean))
        scale = xp.where(scale > 0, scale, 1)
        moments = [0, 0, 0]
        groups = 0
        for part in (a, b):
            s, d = part.spread / scale, (part.mean - mean) / scale
            third, fourth = part.skewness * s**3, part.kurtosis * s**4
            own_fourth = fourth + 4 * third * d + 6 * s**2 * d**2 + d**4
            about_mean = (s**2 + d**2, third + 3 * s**2 * d + d**3, own_fourth)
            moments = [m + (part.n / n) * x for m, x in zip(moments, about_mean, strict=True)]
            groups += part.group_sums + (part.mean - mean)[:, None] * part.group_sizes[None]
        spread, skewness, kurtosis = standardised(xp, scale, *moments)
        reports = jax.tree.map(xp.add, list(a.reports), list(b.reports))
        known = [
            part.extremes + both_signs(part.mean - mean)[..., None, None]
            for part in (a, b)
            if part.extremes is not None
        ]
        extremes = _largest(xp.concatenate(known, -1)) if known else None
    sizes = a.group_sizes + b.group_sizes
    return Summary(n, mean, spread, skewness, kurtosis, sizes, groups, reports, extremes)


def pool_apart(a: Summary, b: Summary) -> Summary:
    """Does as `pool` for two runs. Their scramblings are spread over as many groups as can be."""
    if a.is_scrambled or b.is_scrambled:
        xp, used = namespace((a, b)), (a.group_sizes > 0).sum()
        sizes, totals = (xp.roll(x, used, -1) for x in (b.group_sizes, b.group_sums))
        extremes = None if b.extremes is None else xp.roll(b.extremes, used, -2)
        b = b._replace(group_sizes=sizes, group_sums=totals, extremes=extremes)
    return pool(a, b)


def standardised(
    xp: ModuleType, scale: Numbers, second: Any, third: ArrayLike, fourth: ArrayLike
) -> Any:
    """Returns the spread, skewness and kurtosis, from central moments in units of `scale`."""
    variance = xp.where(second > 0, second, 1)
    return scale * xp.sqrt(xp.maximum(second, 0)), third / variance**1.5, fourth / variance**2


def mean_and_error(groups: np.ndarray) -> tuple[float, float]:
    """Returns the mean and its standard error, from the means of `GROUPS` equal groups of draws."""
    return float(groups.mean()), float(groups.std(ddof=1)) / math.sqrt(GROUPS)


def is_heavy(groups: np.ndarray) -> bool:
    """Returns whether a few groups carry the whole variance, so that its unseen part may matter."""
    squares = (groups - groups.mean()) ** 2
    return bool(squares.sum() ** 2 < _MIN_EFFECTIVE * (squares**2).sum())
