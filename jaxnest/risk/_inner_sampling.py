"""Doubles a scenario's inner draws for as long as it might be on either side of the threshold.

The number of draws follows the distance in standard errors, as in Giles and Haji-Ali (2019). But no
scenario is ever dismissed: one that looks settled goes on with some chance, and what its next
doubling changes is divided by that chance. So any function of the means is estimated without bias
for the most draws, whatever the law of the noise.

No scheme of finite cost can go on for ever with a finite variance, since for a step the variance
of a doubling falls only as fast as its cost grows. `_estimators` bounds the bias that is left.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest._checks import check_scalar, check_signature
from jaxnest._settings import fixed_key
from jaxnest._toolkit import GROUPS, Ragged, Words
from jaxnest._tracing.randomness import check_draws_from_key
from jaxnest._trees import PyTree, as_arrays, as_float, size_of, taken
from jaxnest.risk._histogram import BINS, DIFFERENCES, MAX_KEPT, Grid, Histogram, Near

# Standard errors, between which the chance to go on falls. With fewer, scenarios that may yet cross
# the threshold get large weights; with more, settled ones go on taking draws.
_NEAR, _FAR = 1.5, 3.0
# The least chance to go on, however far from the threshold. Less gives large weights; from 1/2 up,
# the cost of a settled scenario no longer falls with each doubling.
_LEAST_CHANCE = 0.25
# Draws' worth of the usual variance, in a scenario's own. With fewer, a scenario whose first draws
# happen to agree looks settled; with more, a quiet one takes needless draws.
_BORROWED = 64
# This share of a block's own noise is added to its mean, or a mean of whole numbers would meet the
# threshold exactly. A scenario without noise stays exact.
_DITHER = 0.15
_IN_A_LANE = 256  # draws, which keeps float32 sums accurate
# Lanes that a call is spread over, or a tile would be mostly padding; and lanes on the host at
# once, which bounds memory.
_LEAST_LANES, _MAX_LANES = 2**15, 2**20
_PILOT = 256, 1024  # scenarios, and draws for each; with fewer, the first round is aimed badly
_OWN_KEYS = np.array([2**32 - 1, 0, 0], np.uint32)


class ScenarioPilot(NamedTuple):
    """A few scenarios, which say where the first inner draws should go."""

    means: np.ndarray
    deviations: np.ndarray  # of one draw
    first: int  # draws, with which a mean is roughly normal

    def noise_near(self, threshold: float) -> float:
        """Returns the typical deviation of a draw, in the scenarios nearest to a threshold."""
        nearest = np.argsort(np.abs(self.means - threshold))[: len(self.means) // 16]
        return float(np.median(self.deviations[nearest]))

    @property
    def spread(self) -> float:
        """The standard deviation of the bulk of the losses, which no outlier changes."""
        blur = np.median(self.deviations) ** 2 / _PILOT[1]
        variance = (np.ptp(np.quantile(self.means, [0.25, 0.75])) / 1.349) ** 2
        return math.sqrt(max(variance - blur, blur / 4))


class Allocation(NamedTuple):
    """How the inner draws are allocated. Only `most` changes what they estimate."""

    band: tuple[float, float]  # in which the threshold lies
    noise: float  # of a draw near it
    most: int  # draws for one scenario
    excess: float = math.inf  # for a shortfall, its distance from the threshold


class InnerSampler:
    """Draws scenarios and their inner means from the compiled model. Any thread may call it."""

    def __init__(
        self, outer: Callable[[Array], PyTree], loss: Callable[[Array, PyTree], Array]
    ) -> None:
        check_signature("outer", outer, "key")
        check_signature("loss", loss, "key", "scenario")
        check_draws_from_key("outer", outer, fixed_key())
        self._outer = Ragged(
            "outer", lambda key, _: as_arrays("The result of outer", outer(key)), None
        )

        def one(key: Array, scenario: PyTree) -> Array:
            value = loss(key, scenario)
            check_scalar("loss", value, "Sum it over the portfolio.")
            return as_float(value)

        def moments(key: Array, scenario: PyTree, count: Array, keys: Array) -> list[Array]:
            """Returns the moments of `count` draws.

            `keys` is a mask for this lane's key, and two words that all lanes mix into it.
            """
            check_draws_from_key("loss", one, key, scenario)
            high, low = ((x & keys[0]) ^ keys[1 + i] for i, x in enumerate(Words.of(key)))

            def add(index: Array, totals: list[Array]) -> list[Array]:
                # Threefry's streams are independent even for consecutive keys (Salmon et al. 2011).
                # `fold_in` would hash once more, which is up to half of the time of a cheap draw.
                x = one(Words(high, low + index.astype(np.uint32)).typed(), scenario)
                # Sums about the first draw lose nothing to the loss's distance from 0.
                first = jnp.where(index == 0, x, totals[0])
                return [first, totals[1] + (x - first), totals[2] + (x - first) ** 2]

            zero = jnp.zeros((), jax.eval_shape(one, key, scenario).dtype)
            first, total, squares = lax.fori_loop(0, count, add, [zero] * 3)
            return [first + total / count, jnp.maximum(squares / count - (total / count) ** 2, 0)]

        self._lanes = Ragged("loss", moments, self._outer.result, np.int32(1), _OWN_KEYS)
        self.dtype = self._lanes.result[0].dtype.type
        size = size_of(self._outer.result)
        self.largest = GROUPS * int(np.clip(2**24 // max(size, 1) // GROUPS, 1, 2**10))

    def pilot(self, rng: np.random.Generator) -> ScenarioPilot:
        """Draws the pilot, which also compiles the model."""
        (n, draws), scenarios = _PILOT, self._outer(rng, None, np.zeros(_PILOT[0], int))
        x = self._drawn(rng, scenarios, np.repeat(np.arange(n), draws), 1)[0].reshape(n, -1)
        deviations = x.std(1)
        scores = (x - x.mean(1, keepdims=True))[deviations > 0] / deviations[deviations > 0, None]
        kurtosis = (scores**4).mean() if scores.size else 1
        first = 2 ** int(np.clip(math.log2(kurtosis / 2), 3, 12))
        return ScenarioPilot(x.mean(1), deviations, first)

    def histogram(
        self, rng: np.random.Generator, n: int, first: int, allocation: Allocation, grid: Grid
    ) -> Histogram:
        """Returns the histogram of `n` new scenarios, which start with `first` draws."""
        scenarios, index = self._outer(rng, None, np.zeros(n, int)), np.arange(n)
        count, draws, weight = first, n * first, np.ones(n)
        mean, variance = self._moments(rng, scenarios, index, first)
        records, near_counts = [], list[int]()
        differences: list[list[tuple[np.ndarray, ...]]] = []
        while True:
            pooled = (count * variance + _BORROWED * allocation.noise**2) / (count + _BORROWED)
            error = np.sqrt(np.maximum(pooled, variance) / count)  # an outlier stays undecided
            outside = np.maximum(allocation.band[0] - mean, mean - allocation.band[1])
            distance = np.maximum(outside, 0)
            if count << DIFFERENCES > allocation.most:
                is_near = (distance < error) & (variance > 0)
                near_counts.insert(0, is_near.sum())
            if count == allocation.most:
                break
            chance = _chance_to_go_on(allocation, mean, distance, error)
            goes = rng.random(len(index)) < chance
            net, ends = weight * (1 - goes / chance), np.flatnonzero(chance < 1)
            records.append((index[ends], mean[ends], net[ends]))
            kept = np.flatnonzero(goes)
            index, weight, old = index[kept], weight[kept] / chance[kept], mean[kept]
            new, new_variance = self._moments(rng, scenarios, index, count)
            halves = variance[kept], new_variance
            mean, variance = (old + new) / 2, sum(halves) / 2 + ((old - new) / 2) ** 2
            count, draws = 2 * count, draws + count * len(index)
            if count << DIFFERENCES > allocation.most:
                parts = (index, mean, weight), (index, old, -weight / 2), (index, new, -weight / 2)
                differences.insert(0, list(parts))

        deviations = np.sqrt(variance[distance <= error][:MAX_KEPT])
        examples = taken(scenarios, (..., index[is_near][:MAX_KEPT]))
        variances = np.array([np.abs(halves[0] - halves[1]).sum(), np.sum(halves)])
        near = Near(np.array(near_counts), deviations, examples, variances)
        tables, lows, highs = [], np.full(BINS, np.inf), np.full(BINS, -np.inf)
        top: list[tuple[np.ndarray, ...]] = [*records, (index, mean, weight)]
        for part in top, *differences:
            index, mean, weight = map(np.concatenate, zip(*part, strict=True))
            tables.append(grid.table(index % GROUPS, bins := grid.bins(mean), mean, weight))
            if len(tables) == 1:
                np.minimum.at(lows, bins, mean)
                np.maximum.at(highs, bins, mean)
                offsets = np.abs(mean - grid.centre)
                spacing = float(np.spacing(self.dtype(abs(grid.centre))))
                rounded = weight[(offsets > 0) & (offsets <= 2 * spacing)].sum()
        return Histogram(grid, n, draws, np.stack(tables), lows, highs, rounded, near)

    def tied_share(self, rng: np.random.Generator, near: Near) -> float:
        """Returns the chance that two scenarios near the threshold have the very same loss.

        Atoms that the noise blurs into a smooth law still show as ties if all scenarios get the
        same key. Where the draws are discrete and tie in any case, the scenarios are compared.
        """
        leaves = jax.tree.leaves(near.scenarios)
        if not leaves or (n := leaves[0].shape[-1]) < 2:
            return 0.0
        index = np.arange(n)
        if 2 * len(np.unique(self._drawn(rng, near.scenarios, index, _IN_A_LANE)[0])) > n:
            common = np.array([0, *rng.integers(2**32, size=2)], np.uint32)
            leaves = list(self._drawn(rng, near.scenarios, index, _IN_A_LANE, common))
        rows = np.concatenate([x.reshape(-1, n) for x in leaves]).T
        sizes = np.unique([hash(row.tobytes()) for row in rows], return_counts=True)[1]
        return float((sizes * (sizes - 1)).sum() / (n * (n - 1)))

    def _moments(
        self, rng: np.random.Generator, scenarios: PyTree, index: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the mean and variance of `count` new draws of each scenario in `index`."""
        copies = max(count // _IN_A_LANE, 1)
        while copies < count and copies * len(index) < _LEAST_LANES:
            copies *= 2
        found = [np.zeros((2, 0))]
        for start in range(0, len(index), step := max(_MAX_LANES // copies, 1)):
            lanes = np.repeat(index[start : start + step], copies)
            moments = self._drawn(rng, scenarios, lanes, count // copies)
            if copies > 1:
                means, variances = moments.reshape(2, -1, copies)
                moments = np.stack([means.mean(1), variances.mean(1) + means.var(1)])
            found.append(moments)
        mean, variance = np.concatenate(found, 1)
        scale = np.sqrt(variance * (_DITHER**2 / count))
        dither = rng.standard_normal(len(mean), np.float32) * scale
        return mean + dither, variance

    def _drawn(
        self,
        rng: np.random.Generator,
        scenarios: PyTree,
        index: np.ndarray,
        count: int,
        keys: np.ndarray = _OWN_KEYS,
    ) -> np.ndarray:
        """Returns `(2, lanes)`: the mean and the variance of `count` draws in each lane."""
        moments = np.array(self._lanes(rng, scenarios, index, np.int32(count), keys), float)
        if not np.isfinite(moments).all():
            raise ValueError(
                "loss gave NaN or infinity, or its square overflowed. Check it for the scenarios "
                "that outer can give, and state it in units that keep it under 1e18."
            )
        return moments


def _chance_to_go_on(
    allocation: Allocation, mean: np.ndarray, distance: np.ndarray, error: np.ndarray
) -> np.ndarray:
    """Returns the chance to double a scenario's draws.

    It falls with the distance from the threshold.
    """
    z = (distance + 1e-200) / (error + 1e-250)  # a scenario without noise is settled
    chance = np.clip(1 - (1 - _LEAST_CHANCE) * (z - _NEAR) / (_FAR - _NEAR), _LEAST_CHANCE, 1)
    if allocation.excess == math.inf:
        return chance
    # For a shortfall, a doubling changes the result by about `error`, on either side of the
    # threshold. Its variance then halves with each level, which the least chances allow for.
    size = error / allocation.excess
    beyond = (mean > allocation.band[1]) * np.clip(2 * size, 0.4, 1)
    return np.maximum(np.minimum(chance, np.clip(8 * size, 0.7, 1)), beyond)
