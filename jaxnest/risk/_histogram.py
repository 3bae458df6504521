"""The law of the loss near a threshold, as histograms with signed weights.

The bins only organise the sums. Each keeps the least and the largest loss that fell into it, so a
quantile is known to lie between two losses that occurred, and their distance counts as an error.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jaxnest._toolkit import GROUPS
from jaxnest._trees import PyTree

# The top levels, whose antithetic differences are kept. Fewer bound the bias more loosely, and each
# one more doubles the least value of `Allocation.most`. The loop's test for an atom assumes 5.
DIFFERENCES = 5
# Bins on each side of the centre, and in one unit next to it. With fewer on a side, or more in a
# unit, the bins end nearer the centre. With fewer in a unit, a quantile is coarser.
_SIDE, _FINENESS = 96, 10
BINS = 2 * _SIDE
MAX_KEPT = 1024  # scenarios near the threshold that a histogram keeps; fewer miss light atoms


class Grid(NamedTuple):
    """Bins that widen away from `centre`, which is an edge. Each holds its upper edge."""

    centre: float
    unit: float

    @property
    def first_above(self) -> int:
        """The first bin whose losses exceed the centre."""
        return _SIDE

    def bins(self, loss: np.ndarray) -> np.ndarray:
        """Returns the bin of each loss. The two outermost bins have no end."""
        with np.errstate(over="ignore"):
            scaled = ((loss - self.centre) / self.unit).astype(np.float32)
        place = np.ceil(np.arcsinh(scaled) * np.float32(_FINENESS))
        return np.clip(place + (_SIDE - 1), 0, BINS - 1).astype(np.intp)

    def table(
        self, group: np.ndarray, bins: np.ndarray, loss: np.ndarray, weight: np.ndarray
    ) -> np.ndarray:
        """Gives `(2, groups, bins)`: the sums of the weights and of those times `loss - centre`."""
        cell, terms = group * BINS + bins, (weight, weight * (loss - self.centre))
        return np.stack([np.bincount(cell, x, GROUPS * BINS) for x in terms]).reshape(2, GROUPS, -1)


class Near(NamedTuple):
    """The noisy scenarios whose mean is within a standard error of the threshold."""

    counts: np.ndarray  # at each of the top levels, the top one first
    deviations: np.ndarray  # of one draw, for some of those at the top level
    scenarios: PyTree  # some of those too, along the last axis
    # Over the top level, the sums of |a - b| and of a + b, where a and b are the sample variances
    # of the two halves of a scenario's draws.
    variances: np.ndarray

    def joined(self, other: "Near") -> "Near":
        """Returns the scenarios of both."""
        deviations, scenarios = jax.tree.map(
            lambda a, b: np.concatenate([a, b], -1)[..., :MAX_KEPT], self[1:3], other[1:3]
        )
        counts, variances = self.counts + other.counts, self.variances + other.variances
        return Near(counts, deviations, scenarios, variances)


@dataclasses.dataclass(frozen=True)
class Histogram:
    """Sums over `n` scenarios, on one grid."""

    grid: Grid
    n: int
    draws: int
    tables: np.ndarray  # that of the top level, then those of the differences, the top one first
    lows: np.ndarray  # the least loss in each bin of the first table, or infinity
    highs: np.ndarray
    rounded: float  # the weight within two floats of the centre, but not on it
    near: Near

    def __add__(self, other: "Histogram") -> "Histogram":
        return Histogram(
            self.grid,
            self.n + other.n,
            self.draws + other.draws,
            self.tables + other.tables,
            np.minimum(self.lows, other.lows),
            np.maximum(self.highs, other.highs),
            self.rounded + other.rounded,
            self.near.joined(other.near),
        )

    def tails(self) -> np.ndarray:
        """Gives each group's means over a bin and all above it, `(tables, 2, groups, bins + 1)`."""
        sums = np.cumsum(self.tables[..., ::-1], -1)[..., ::-1] * (GROUPS / self.n)
        return np.pad(sums, [(0, 0)] * 3 + [(0, 1)])
