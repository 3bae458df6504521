"""A risk measure with its noise and its bias, from a histogram.

Let `L_N` be a scenario's mean over `N` inner draws. The histogram estimates the law of `L_N`
without bias, and how that law changed with each of the last doublings of `N`.

- For `P(L > c)`, the bias is of order `1 / N` if `L` has a smooth density. Adding the last change
  once more removes that term (Richardson extrapolation), and the earlier changes bound the rest.
- A quantile or a shortfall often sits on an atom, where the bias is of order `1 / sqrt(N)`. The
  change from `N / 4` to `N` draws equals the bias there, and is three times the bias of a smooth
  law. So that change is the bound, and no smoothness is assumed.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxnest._toolkit import Z, is_heavy, mean_and_error
from jaxnest.risk._histogram import Histogram

# The factor by which an exceedance's bias falls with each doubling; in the limit it is 4. With
# more, the bound may understate the bias; with less, it is loose and costs inner draws.
DECAY = 3.5
# Atoms that are under 2.5 standard deviations of a scenario's mean apart blur into a smooth law.
# Its quantile is then off by about this many of those deviations, in root mean square. With less,
# the error of a quantile on such atoms is understated; more costs inner draws.
_BLUR = 0.5
# Standard errors by which a bias must stand out, to be worth more draws. With fewer, noise raises
# the draws; with more, a real bias stays.
_SHOWN = 2.5
# Standard errors of the chance, for a second, steadier measure of a quantile's noise. With fewer,
# it is no steadier than the first; with more, it measures the density far from the quantile.
_WIDE = 3.5


class RiskEstimate(NamedTuple):
    """A measure, and what is known of its error."""

    mean: float
    noise: float  # the standard error of sampling
    bias: float  # a bound on that of the inner draws
    shown_bias: float  # the part of it that stands out from its own noise
    resolution: float  # the error from the width of a bin
    rounding: float  # the error from the spacing of floats
    events: float  # scenarios on the rare side of the threshold
    is_heavy: bool
    threshold: float  # for the other measures, the value at risk
    band: tuple[float, float]  # in which the threshold lies

    @property
    def stderr(self) -> float:
        """The root of the sum of the squares of the errors."""
        return math.hypot(self.noise, self.bias, self.resolution, self.rounding)


def exceedance(histogram: Histogram, atoms: float) -> RiskEstimate:
    """Returns the chance of a loss above the grid's centre.

    `atoms` is the typical mass of one near it.
    """
    threshold = histogram.grid.centre
    top, *differences = histogram.tails()[:, 0, :, histogram.grid.first_above]
    chance, noise = mean_and_error(groups := top + differences[0])
    # What each doubling changed of the extrapolated chance. The bias is a known share of each.
    changes = 2 * np.array(differences[:-1]) - differences[1:]
    sizes, errors = np.abs(list(map(mean_and_error, changes))).T
    sizes, errors = (x / (3 * DECAY ** np.arange(len(changes))) for x in (sizes, errors))
    shown = max(float((sizes - _SHOWN * errors).max()), atoms / 2)
    bias = max(shown, float((sizes + 2 * errors).min()))
    events = histogram.n * min(abs(chance), abs(1 - chance))
    rounding = abs(histogram.rounded) / histogram.n / 8
    errors = noise, bias, shown, 0.0, rounding
    band = (threshold, threshold)
    return RiskEstimate(chance, *errors, events, is_heavy(groups), threshold, band)


def tail_measure(
    histogram: Histogram,
    chance: float,
    start: float,
    blur: float,
    dtype: type,
    *,
    is_shortfall: bool,
) -> RiskEstimate:
    """Returns the loss that is exceeded with this chance, or the mean loss beyond it.

    Args:
        histogram: The scenarios.
        chance: The chance of a larger loss.
        start: Where the inner draws went. Far from there the law is too noisy to be searched.
        blur: The standard deviation of the mean of a scenario near the threshold.
        dtype: The type of a draw of the loss.
        is_shortfall: Whether the mean beyond the quantile is wanted.
    """
    tails = histogram.tails()
    law, change = _TailLaw(histogram, tails[0]), _TailLaw(histogram, tails[1] + tails[2])
    coarse = _TailLaw(histogram, law.tails - change.tails)  # with a quarter of the draws
    place, quantile = law.quantile(chance, start)
    binomial = math.sqrt(chance * (1 - chance) / histogram.n)
    error = max(binomial, min(mean_and_error(law.tails[0, :, place + i])[1] for i in (0, 1)))
    band = law.interval(chance, Z * error, quantile)
    width = float(histogram.highs[place] - histogram.lows[place])
    if is_shortfall:
        mean, groups = law.shortfall(chance, quantile)
        # If the quantile may lie lower, the losses that it would then count add to the noise.
        lower = law.excess(law.quantile(chance + Z * error, quantile)[0]) / chance
        noise = max(mean_and_error(x)[1] for x in (groups, lower))
        moved = abs(coarse.shortfall(chance, quantile)[0] - mean)
        spread = mean_and_error(change.excess(place) / chance)[1]
        bias, shown = (max(moved - z * spread, 0) for z in (1, _SHOWN))
        width *= np.abs(law.chances[place : place + 2] - chance).min() / chance
    else:
        mean, groups = quantile, law.tails[0, :, place]
        low, high = law.interval(chance, _WIDE * error, quantile)
        noise = max((high - low) / (2 * _WIDE), (mean - band[0]) / Z, (band[1] - mean) / Z)
        spread = mean_and_error(change.tails[0, :, place])[1]
        intervals = (coarse.interval(chance, z * spread, quantile) for z in (1, _SHOWN))
        bias, shown = (max(low - mean, mean - high, _BLUR * blur) for low, high in intervals)
    errors = noise, bias, shown, width / math.sqrt(12)
    rounding = abs(mean) * float(np.finfo(dtype).eps) / 2
    events = histogram.n * min(chance, 1 - chance)
    return RiskEstimate(mean, *errors, rounding, events, is_heavy(groups), quantile, band)


class _TailLaw:
    """One table of a histogram, `(2, groups, bins + 1)`, summed from the top bin down."""

    def __init__(self, histogram: Histogram, tails: np.ndarray) -> None:
        self.tails, self.chances, self._tally = tails, tails[0].mean(0), histogram
        self._used = np.flatnonzero(histogram.lows <= histogram.highs)

    def quantile(self, chance: float, start: float) -> tuple[int, float]:
        """Returns the bin and the loss nearest `start` at which the tail falls to `chance`."""
        used, lows, highs = self._used, self._tally.lows, self._tally.highs
        above = self.chances[used]
        beyond = np.append(above[1:], 0)
        found = np.flatnonzero((above > chance) & (beyond <= chance))
        if not found.size:
            return (used[-1], highs[used[-1]]) if chance < 0.5 else (used[0], lows[used[0]])
        share = (above[found] - chance) / (above[found] - beyond[found])
        places = used[found]
        losses = lows[places] + share * (highs[places] - lows[places])
        nearest = np.abs(losses - start).argmin()
        return int(places[nearest]), float(losses[nearest])

    def interval(self, chance: float, error: float, start: float) -> tuple[float, float]:
        """Returns the quantiles at the ends of an interval for the chance (Woodruff 1952)."""
        ends = [self.quantile(chance + side * error, start)[1] for side in (1, 0, -1)]
        return min(ends), max(ends)

    def excess(self, place: int, end: int = 0) -> np.ndarray:
        """Returns each group's mean of `(L - x)^+`, for a bin's least or largest loss `x`."""
        weight, moment = self.tails[:, :, place + end]
        return moment - weight * (self._end(place, end) - self._tally.grid.centre)

    def shortfall(self, chance: float, start: float) -> tuple[float, np.ndarray]:
        """Minimises `x + E[(L - x)^+] / chance` (Rockafellar and Uryasev 2000), also by group."""
        place = self.quantile(chance, start)[0]
        ends = [self._end(place, end) + self.excess(place, end) / chance for end in (0, 1)]
        groups = min(ends, key=np.mean)
        return float(groups.mean()), groups

    def _end(self, place: int, end: int) -> float:
        return float((self._tally.highs if end else self._tally.lows)[place])
