"""The law of a node's level, and the ranges of rates that the theory allows."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest._engine.threefry import Words

MAX_LEVEL = 28  # so that positions on a line of blocks fit in int32
MAX_BASE = 2**12  # which leaves a child's 32-bit index room for 20 levels

# MUSE, section 3.1, measures this as the best rate for `max`. For a smooth outer stage it is
# also just inside the range where the fourth moment is finite, so the standard error is sound.
PRACTICAL_RATE = 0.6


@dataclasses.dataclass(frozen=True)
class Law:
    """A node at level `l` has `base * 2^l` children.

    `head[l]` is the chance to go on from level `l` to the next. Past the head it is `1 - rate`.
    """

    rate: float
    base: int = 1
    head: tuple[float, ...] = ()

    @property
    def top(self) -> int:
        """The largest level. A node that reaches it is reported."""
        return min(MAX_LEVEL, 32 - math.ceil(math.log2(self.base)))

    @functools.cached_property
    def survival(self) -> np.ndarray:
        """`P(level >= l)` for `l = 0..top`, rounded as `draw` compares them."""
        onward = [*self.head, *[1 - self.rate] * self.top][: self.top]
        return np.cumprod([1.0, *onward]).astype(np.float32).astype(np.float64)

    @property
    def probabilities(self) -> np.ndarray:
        """`P(level = l)` for `l = 0..top`."""
        return self.survival - np.append(self.survival[1:], 0.0)

    @property
    def mean_blocks(self) -> float:
        """`E[2^level]`, with the geometric tail summed to infinity as in the paper."""
        reach = np.cumprod([1.0, *self.head])
        within = sum(2**k * (reach[k] - reach[k + 1]) for k in range(len(self.head)))
        return float(within + reach[-1] * 2 ** len(self.head) * self.rate / (2 * self.rate - 1))

    def draw(self, bits: Words, odds: Any = None) -> Any:
        """Draws a level from 64 random bits. A float32 uniform has 23, and would cut the tail.

        `odds` multiplies the chance of every level above 0.
        """
        uniform = bits.high.astype(np.float32) + bits.low.astype(np.float32) * np.float32(2.0**-32)
        uniform = uniform if odds is None else uniform / odds
        limits = np.where(self.survival < 1, self.survival * 2.0**32, np.inf).astype(np.float32)
        if isinstance(uniform, np.ndarray):
            return np.searchsorted(-limits[1:], -uniform).astype(np.int32)
        return _count_above(uniform, limits[1:])


@jax.jit
def _count_above(x: Array, limits: np.ndarray) -> Array:
    return sum(((x < limit).astype(np.int32) for limit in limits), jnp.zeros_like(x, np.int32))


def smooth_limit(depth: int) -> float:
    """Gives the largest rate of READ's Theorem 2.2 for a stage with a bounded second derivative."""
    return 1 - 2 ** -(1 / (1 - 2.0 ** -(depth + 1)))


def lipschitz_limit(depth: int, delta: float) -> float:
    """Returns the largest rate with a finite moment of order `2 - delta` (READ, Theorem 2.4)."""
    t = 2.0**depth
    return 1 - 2 ** -((4 * t - 3 * delta) / (8 * t - 3 * delta) * (2 * t - delta) / (t - delta))


def variance_limit(smooth: bool) -> float:
    """Returns the rate from which a stage's corrections have an infinite variance.

    Their second moments fall like `2^(-2 l)` for a smooth stage, and like `2^(-3 l / 2)` for a
    kink that the inner mean crosses with a bounded density (MUSE, Assumption 4).
    """
    return 1 - 2 ** -(2 if smooth else 1.5)


def default_rate(depth: int, smooth: bool) -> float:
    """Gives a rate near the top of Theorem 2.2's range, or the practical rate of the MUSE paper."""
    if not smooth:
        return PRACTICAL_RATE
    return min(PRACTICAL_RATE, max(0.5 + 0.97 * (smooth_limit(depth) - 0.5), 0.5 + 1e-12))


def default_bases(depth: int) -> list[int]:
    """Returns the base at each depth.

    Their product is a replicate's least cost, so deep ones shrink.
    """
    return [4 if depth == 1 else 3 if depth <= 4 else 2] * depth


def powers_of_two(bases: Sequence[int]) -> list[int]:
    """Rounds bases to powers of two: up, the deepest first, unless that would double the cost."""
    rounded, growth = [], 1.0
    for base in reversed(bases):
        above = 1 << (base - 1).bit_length()
        rounded.append(above if growth * above < 2 * base else above // 2)
        growth *= rounded[-1] / base
    return rounded[::-1]


def default_head(rate: float) -> tuple[float, ...]:
    """Returns a chance to leave level 0 that spends about two fifths of the work on corrections."""
    return (round(min(1 - rate, max(0.05, (2 * rate - 1) / (3 * rate))), 4),)
