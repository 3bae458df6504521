"""A mixture over continuous and discrete coordinates. The components' axis is always the last.

In one component, the continuous coordinates follow the law of `tails` with a full precision factor.
Given them, each discrete one is a rounded logistic, whose centre they move linearly.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest._inference.mixtures import tails

_EVEN = 0.3  # of the weight is shared evenly. A component with none would stop learning.
_LEAST_HEAVY = 0.01  # the least share of either kind of tail; normal tails alone give huge weights
_MAX_LOG_SCALE = 14.0  # about a millionfold, near what float32 resolves


class DiscreteCells(NamedTuple):
    """For each discrete coordinate, half the width of a cell, and the first and the last centre."""

    half: np.ndarray
    first: np.ndarray
    last: np.ndarray


class HeavyTailedMixture(NamedTuple):
    """A mixture of `k` components over `c` continuous coordinates and `d` discrete ones."""

    log_weight: Array  # (k,)
    heavy: Array  # (k,), the share of the heavy tails
    mean: Array  # (c, k)
    factor: Array  # (c, c, k), upper triangular; it whitens
    log_determinant: Array  # (k,), of that
    place: Array  # (d, k)
    sharpness: Array  # (d, k)
    pull: Array  # (d, c, k), of the whitened coordinates on the place

    @staticmethod
    def rows(c: int, d: int) -> list[int]:
        """Returns how many numbers each part of a component takes."""
        return [1, 1, c, c * c, d, d, d * c]

    @staticmethod
    def of(raw: Array, c: int, d: int) -> "HeavyTailedMixture":
        """Builds a mixture from any numbers `(sum(rows), k)`.

        Zeros give about the standard normal law.
        """
        parts = jnp.split(raw, np.cumsum(HeavyTailedMixture.rows(c, d))[:-1].tolist())
        weight, heavy, mean, factor, place, sharpness, pull = parts
        k, identity = raw.shape[-1], np.eye(c, dtype=raw.dtype)[..., None]
        factor, upper = factor.reshape(c, c, k), np.triu(np.ones((c, c), raw.dtype), 1)[..., None]
        log_scale = _bounded((factor * identity).sum(1))
        return HeavyTailedMixture(
            jnp.log((1 - _EVEN) * jax.nn.softmax(weight[0]) + _EVEN / k),
            _LEAST_HEAVY + (1 - 2 * _LEAST_HEAVY) * jax.nn.sigmoid(heavy[0] - 1),
            mean,
            jnp.exp(log_scale)[:, None] * (identity + upper * factor),
            log_scale.sum(0),
            place,
            2 * jnp.exp(_bounded(sharpness)),
            pull.reshape(d, c, k),
        )

    def log_prob(self, x: Array, rounded: Array, cells: DiscreteCells) -> Array:
        """Returns the joint log density of the continuous coordinates `x` and the others."""
        white = (self.factor * (x[:, None] - self.mean)[None]).sum(1)
        each = self.log_weight + self.log_determinant
        if rounded.size:
            each += self._log_chances(white, rounded, cells).sum(0)
        return tails.log_mixture(each, (white**2).sum(0), x.size, self.heavy)

    def _log_chances(self, white: Array, rounded: Array, cells: DiscreteCells) -> Array:
        half, first, last = (x[:, None] for x in cells)
        rounded = rounded[:, None]
        pulled = (self.pull * jnp.tanh(white / 4)[None]).sum(1) * 4
        distance = self.sharpness * (rounded - self.place - pulled)
        reach = self.sharpness * half
        is_first, is_last = rounded < first + half, rounded > last - half
        # sigmoid(a) - sigmoid(b) = sigmoid(a) sigmoid(-b) (1 - exp(b - a))
        return (
            jnp.where(is_last, 0, jax.nn.log_sigmoid(distance + reach))
            + jnp.where(is_first, 0, jax.nn.log_sigmoid(reach - distance))
            + jnp.where(is_first | is_last, 0, jnp.log(-jnp.expm1(-2 * reach)))
        )

    def inverse_factor(self) -> Array:
        """Returns the inverse of `factor`, by back substitution."""
        size = len(self.mean)
        identity = jnp.eye(size, dtype=self.mean.dtype)[..., None]

        def solve(inverse: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
            factor, unit = row
            solved = (unit - (factor[:, None] * inverse).sum(0)) / (factor * unit).sum(0)[None]
            return inverse + unit[:, None] * solved[None], None

        zeros = jnp.zeros_like(self.factor)
        return lax.scan(solve, zeros, (self.factor, identity), reverse=True)[0]

    def sample(self, key: Array, inverse_factor: Array) -> tuple[Array, Array]:
        """Draws the continuous coordinates, and the discrete ones before they are rounded."""
        key, uniform_key = jax.random.split(key)
        k, dtype = self.log_weight.size, self.mean.dtype
        uniform = jax.random.uniform(uniform_key, (1 + len(self.place),), dtype, 1e-8)
        before = np.tri(k - 1, k, dtype=dtype) * jnp.exp(self.log_weight)[None]
        chosen = (before.sum(1) < uniform[0]).sum() == np.arange(k)

        def own(x: Array) -> Array:
            return jnp.where(chosen.reshape((1,) * (x.ndim - 1) + (k,)), x, 0).sum(-1)

        white = tails.noise(key, len(self.mean), own(self.heavy), dtype)
        x = own(self.mean + (inverse_factor * white[None, :, None]).sum(1))
        place = own(self.place + (self.pull * jnp.tanh(white / 4)[None, :, None]).sum(1) * 4)
        return x, place + (jnp.log(uniform[1:]) - jnp.log1p(-uniform[1:])) / own(self.sharpness)


def _bounded(x: Array) -> Array:
    return _MAX_LOG_SCALE * jnp.tanh(x / _MAX_LOG_SCALE)
