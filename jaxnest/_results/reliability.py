"""Decides whether an estimate's interval should be believed.

Everything here works on NumPy or JAX arrays, with any leading batch axes. The thresholds were
set on the problems of `benchmarks/calibration.py`.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike

from jaxnest._estimators.layers import MAX_COLUMNS
from jaxnest._estimators.levels import Law, variance_limit
from jaxnest._estimators.scheme import Scheme
from jaxnest._reasons import Code, Reason, out_of_precision
from jaxnest._results.errors import ROUNDINGS, is_within_rounding, mean_extremes
from jaxnest._results.summary import GROUPS, Summary
from jaxnest._trees import Numbers, namespace

_MIN_DRAWS = 30  # the usual least for the central limit theorem
_MIN_EFFECTIVE_DRAWS = 8.0  # n / kurtosis: about how many draws carry the variance
_LONG_TAIL, _MIN_EFFECTIVE_IN_A_TAIL = 100.0, 32.0  # for Sobol points: a kurtosis, and that least
_STEEP = 1.8  # the second extreme over the fourth: 1.55 for exp(Z) at n = 4,096, 1.9 for exp(1.5 Z)
_MAX_TAIL = 2.5  # the standard deviation over that of the bulk
_FITTED_LEVELS = 6  # the highest ones, since the decay is asymptotic
_MIN_EFFECTIVE_NODES = 4.0  # that carry a level's second moment
_MATERIAL_SHARE = 1e-3  # of a depth's variance; smaller corrections cannot spoil an interval


_NONFINITE = "Stage {} gave NaN or infinity in {{:,.0f}} draws."
_OVERFLOW = Reason(
    Code.nonfinite, "The sum of the draws overflowed.", "Rescale the values, or enable float64."
)
_FEW = Reason(Code.too_few_draws, "{:.0f} draws are too few.", f"Use at least {_MIN_DRAWS}.")
_BINARY = Reason(
    Code.no_variation,
    "Every draw is 0, or every draw is 1, so the standard error of 0 says nothing about events "
    "too rare to have been drawn.",
    "Unless the quantity is constant, use more draws or importance sampling.",
)
_CONSTANT = Reason(
    Code.no_variation,
    "Every draw is the same, although the value depends on the key. Either it differs only in "
    "events too rare to have been drawn, or the floats have run out and rounded its noise away.",
    "Unless the quantity is constant, use more draws, or subtract its typical value.",
)
_HEAVY = "The draws are heavy-tailed: about {:.1f} of them carry the whole variance."
_LARGER_BASE = "a larger base, such as method=READ.default(base=64)"


class Fault(NamedTuple):
    """A reason not to believe an interval, whether it applies, and a figure for its text."""

    present: Any
    reason: Reason
    figure: ArrayLike | None = None


class Decay(NamedTuple):
    """The fit `E[delta^2] ~ 2^(-rate * level)` on the highest well-sampled levels, by column."""

    rate: Numbers
    stderr: Numbers
    fitted: Numbers  # whether there were enough levels, and their corrections matter


def level_columns(table: Any, detailed: bool) -> tuple[Any, list[Any]]:
    """Gives a report's counts, `(..., levels, 1)` and statistics, each `(..., levels, columns)`."""
    statistics = 6 if detailed else 2
    width = (table.shape[-1] - 1) // statistics
    return table[..., :1], [table[..., 1 + i * width :][..., :width] for i in range(statistics)]


def fit_slope(level: ArrayLike, y: Numbers, weight: Numbers) -> tuple[Numbers, Numbers]:
    """Returns the least-squares slope over axis -2, and its error if `weight` is a precision."""
    xp = namespace((y, weight))
    total = xp.maximum(weight.sum(-2, keepdims=True), 1e-30)
    centred = level - (weight * level).sum(-2, keepdims=True) / total
    spread = xp.maximum((weight * centred**2).sum(-2), 1e-30)
    return (weight * centred * y).sum(-2) / spread, spread**-0.5


def fit_decay(table: Any, law: Law, detailed: bool, precision: float) -> Decay:
    """Returns how fast the second moments of one depth's corrections fall."""
    xp = namespace(table)
    count, (absolute, square, *_) = level_columns(table, detailed)
    level = np.arange(law.top + 1.0).reshape((1,) * (table.ndim - 2) + (-1, 1))
    second = square / xp.maximum(count, 1)
    # A kink gives a zero difference in most nodes, so count the nodes that carry the moment.
    effective = absolute * (absolute / xp.where(square > 0, square, 1))
    above_noise = second > (ROUNDINGS * precision) ** 2 * second[..., :1, :]
    usable = (level >= 1) & (effective >= _MIN_EFFECTIVE_NODES) & above_noise
    usable &= xp.flip(xp.cumsum(xp.flip(usable, -2), -2), -2) <= _FITTED_LEVELS

    # The log2 of a second moment from k effective nodes has a variance of roughly 10 / k. The
    # law itself bends between levels, which bounds how much one level may count.
    weight = xp.where(usable, 1 / (10 / xp.maximum(effective, 1) + 0.02), 0)
    slope, stderr = fit_slope(level, xp.log2(xp.where(usable, second, 1)), weight)

    chances = np.maximum(law.probabilities, 1e-30).reshape(level.shape)
    corrections = xp.where(usable, second / chances, 0).sum(-2)
    base = second[..., 0, :] - (absolute[..., 0, :] / xp.maximum(count[..., 0, :], 1)) ** 2
    return Decay(-slope, stderr, (usable.sum(-2) >= 3) & (corrections > _MATERIAL_SHARE * base))


def faults(summary: Summary, scheme: Scheme, precision: float, is_random: bool) -> Iterator[Fault]:
    """Yields the result of every check, whether it found anything or not."""
    xp = namespace(summary)
    broken = ~xp.isfinite(summary.mean).all(-1)
    deeper = xp.zeros_like(broken)
    for depth, report in reversed(list(enumerate(summary.reports))):
        remedy = "Check its sample and value for the states that it can reach."
        if depth < len(scheme.laws):
            remedy = (
                "If its value is undefined at the mean of a small sample (a log, a ratio over "
                f"zero), use {_LARGER_BASE}. Otherwise check its sample and value."
            )
        reason = Reason(Code.nonfinite, _NONFINITE.format(depth), remedy)
        yield Fault((report.nonfinite > 0) & ~deeper, reason, report.nonfinite)
        deeper = deeper | (report.nonfinite > 0)
    overflow = (broken | ~xp.isfinite(summary.spread).all(-1)) & ~deeper
    yield Fault(overflow, _OVERFLOW)

    few = summary.n < _MIN_DRAWS
    sound = ~(few | deeper | overflow)
    yield Fault(few, _FEW, summary.n)
    is_binary = ((summary.spread == 0) & ((summary.mean == 0) | (summary.mean == 1))).all(-1)
    yield Fault(sound & is_binary, _BINARY)
    yield Fault(sound & is_random & ~is_binary & (summary.spread == 0).all(-1), _CONSTANT)
    rounding = xp.abs(summary.mean) * (precision / 2)
    is_finer = summary.spread < rounding * xp.sqrt(summary.n[..., None] * 1.0)
    yield Fault(
        sound & (is_finer & ~is_within_rounding(summary.spread, summary.mean, precision)).any(-1),
        out_of_precision("The mean", np.float32 if precision > 1e-10 else np.float64),
    )
    effective = summary.n[..., None] / xp.maximum(summary.kurtosis, 1)
    heavy = effective < _MIN_EFFECTIVE_DRAWS
    if summary.is_scrambled:
        # Sobol points take away the error of the ordinary draws, and leave that of the tail. But
        # large corrections are judged by their levels, unless they dwarf the ordinary draws. To
        # make up the kurtosis, they need at least a share `1 / sqrt(effective)` of the variance.
        share = _share_of_corrections(summary, scheme)
        is_long = (summary.kurtosis > _LONG_TAIL) & (effective < _MIN_EFFECTIVE_IN_A_TAIL)
        # One lucky draw can make that kurtosis. It cannot make the next extremes fall steeply.
        _, second, *_, last = mean_extremes(summary)
        is_long &= (second >= _STEEP * last).any(-1)
        is_wide = (share > 1 - _MAX_TAIL**-2) | (summary.n[..., None] < GROUPS / 2)
        heavy = xp.where(2 * share * xp.sqrt(effective) > 1, heavy & is_wide, heavy | is_long)
    else:
        # One outlier among many ordinary draws only widens an interval. It is a tail that dwarfs
        # the ordinary draws whose unseen part matters.
        heavy &= summary.spread > _MAX_TAIL * _bulk_spread(summary)
    remedy = f"Use more draws, or {_LARGER_BASE}." if scheme.laws else "Use more draws."
    yield Fault(sound & heavy.any(-1), Reason(Code.heavy_tails, _HEAVY, remedy), effective.min(-1))

    for depth, law in enumerate(scheme.laws):
        table = summary.reports[depth].levels
        if table is not None:
            yield from _level_faults(table, depth, law, scheme, precision)


def _share_of_corrections(summary: Summary, scheme: Scheme) -> Numbers:
    """Returns the share of each component's variance that the first stage's corrections make."""
    xp, table, variance = namespace(summary), summary.reports[0].levels, summary.spread**2
    if table is None or not scheme.laws:
        return xp.zeros_like(variance)
    square = level_columns(table, scheme.detailed)[1][1][..., 1:, :]
    weights = np.maximum(scheme.laws[0].probabilities[1:], 1e-15) ** -2
    total = (square * weights.reshape((1,) * (square.ndim - 2) + (-1, 1))).sum(-2)
    if total.shape != variance.shape:  # many components share a column
        total, variance = (x.sum(-1, keepdims=True) for x in (total, variance))
    return total / (summary.n[..., None] * xp.where(variance > 0, variance, 1))


def _bulk_spread(summary: Summary) -> Numbers:
    """Returns the standard deviation that the middle half of the groups' means implies.

    It is 0 while most groups are empty, so that for few draws the kurtosis alone decides.
    """
    xp = namespace(summary)
    sizes = xp.maximum(summary.group_sizes, 1)[..., None, :]
    ordered = xp.sort(summary.group_sums / sizes, -1)
    quartile_gap = ordered[..., 3 * GROUPS // 4] - ordered[..., GROUPS // 4]
    return quartile_gap / 1.349 * xp.sqrt(sizes.mean(-1))


def _level_faults(
    table: Numbers, depth: int, law: Law, scheme: Scheme, precision: float
) -> Iterator[Fault]:
    xp = namespace(table)
    at_top = table[..., -1, 0]
    cause = (
        f"{{:,.0f}} nodes of stage {depth} reached the largest level, {law.top}, so the levels "
        "beyond it are missing."
    )
    remedy = "Use larger rates, as in method=READ(rates=0.6)."
    yield Fault(at_top > 0, Reason(Code.level_limit, cause, remedy), at_top)

    limit = variance_limit(scheme.smooth[depth])
    count, (_, square, *_) = level_columns(table, scheme.detailed)
    second = square / xp.maximum(count, 1)
    linear = (second[..., 1, :] < (ROUNDINGS * precision) ** 2 * second[..., 0, :]).all(-1)
    yield Fault(
        (law.rate >= limit) & ~(linear & (count[..., 1, 0] >= _MIN_DRAWS)),
        Reason(
            Code.infinite_variance,
            f"The rate {law.rate:g} of stage {depth} is not below {limit:.3f}, so the variance is "
            "infinite.",
            "Use the default rates, or see jaxnest.READ.admissible_rates.",
        ),
    )
    # Costs double with the level, so no law of finite cost has a finite variance at a decay of 1
    # or less. The margin grows with the number of chances to be unlucky.
    decay = fit_decay(table, law, scheme.detailed, precision)
    margin = 1 + 0.4 * np.log(decay.rate.shape[-1] * len(scheme.laws))
    slow = decay.fitted & (decay.rate + margin * decay.stderr < 1)
    is_continuous, needed = _is_continuous(table, scheme.detailed, precision), 1.0
    if scheme.scramblings:  # under which a step's corrections fall at about 1, not at 1/2
        needed = -np.log2(1 - law.rate)
        slow |= decay.fitted & ~is_continuous & (decay.rate < needed)
    yield Fault(
        slow.any(-1),
        Reason(
            Code.slow_decay,
            f"The corrections of stage {depth} fall too slowly, like 2^({{:.2f}} level) in mean "
            f"square, where a finite variance needs an exponent below -{needed:.3g}.",
            "If its value jumps in the inner mean (a step, or the derivative of a max), smooth it. "
            f"Otherwise use fewer stages, or {_LARGER_BASE}.",
        ),
        -xp.where(slow, decay.rate, np.inf).min(-1),
    )
    if scheme.jumps[depth : depth + 1] == (True,):
        yield Fault(
            ~is_continuous.all(-1) & ~slow.any(-1),
            Reason(
                Code.infinite_variance,
                f"The value of stage {depth} compares or rounds its inner mean, and the draws do "
                "not show that it is continuous there. A step has an infinite variance.",
                "Smooth a step. Write a kink with jnp.maximum, or use more draws.",
            ),
        )


def _is_continuous(table: Numbers, detailed: bool, precision: float) -> Numbers:
    """Returns whether each column's corrections are seen to shrink with the level.

    Those of a step grow rarer, but keep their size. Those of a kink shrink like `2^(-level / 2)`.
    The size of the corrections that occur is known from far fewer nodes than their variance is.
    """
    xp = namespace(table)
    count, (absolute, square, *_) = level_columns(table, detailed)
    level = np.arange(table.shape[-2]).reshape((1,) * (table.ndim - 2) + (-1, 1))
    second = square / xp.maximum(count, 1)
    usable = (level >= 1) & (second > (ROUNDINGS * precision) ** 2 * second[..., :1, :])
    size = xp.where(usable, square / xp.where(usable, absolute, 1), 1)
    weight = xp.where(usable, 1 / (2 / xp.maximum(absolute / size, 1) + 0.05), 0)
    slope, stderr = fit_slope(level, xp.log2(size), weight)
    # Corrections that are all exactly 0 show nothing: the step may just not have been met.
    linear = ~usable.any(-2) & (absolute[..., 1:, :] > 0).any(-2)
    padding = (absolute == 0).all(-2) & (absolute.shape[-1] == MAX_COLUMNS)
    return (slope + xp.maximum(stderr, 0.25) < 0) | linear | padding
