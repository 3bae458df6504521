"""A standard normal law with a share of Student's t on 2 degrees of freedom, in any dimension.

The normal part fits a typical posterior closely. The rest tames the weights when it does not.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike


def log_parts(square: Array, size: int) -> tuple[Array, Array]:
    """Returns the log densities of the normal law and of the heavy one, at a squared radius."""
    constant = -size / 2 * math.log(2 * math.pi)
    heavy = math.lgamma(size / 2 + 1) - (size / 2 + 1) * jnp.log(1 + square / 2)
    return constant - square / 2, constant + heavy


def log_mixture(log_weights: Array, squares: Array, size: int, heavy: ArrayLike) -> Array:
    """Returns the log density of a mixture of such laws. The arrays run over its components.

    Args:
        log_weights: Each component's log weight, plus the log determinant of its whitening.
        squares: The squared length of the point, as each component whitens it.
        size: The dimension.
        heavy: Each component's share of Student's t.
    """
    normal, student = (log_weights + part for part in log_parts(squares, size))
    top = jax.lax.stop_gradient(jnp.maximum(normal, student).max())
    top = jnp.where(top == -jnp.inf, 0, top)
    each = (1 - heavy) * jnp.exp(normal - top) + heavy * jnp.exp(student - top)
    return top + jnp.log(each.sum())


def step(key: Array, scale: Array) -> tuple[Array, Array]:
    """Returns a draw from the normal law with a vector of scales, and its log density."""
    z = jax.random.normal(key, scale.shape, scale.dtype)
    return scale * z, log_parts((z**2).sum(), z.size)[0] - jnp.log(scale).sum()


def noise(key: Array, size: int, heavy: ArrayLike, dtype: DTypeLike) -> Array:
    """Returns a draw, which is from the heavy law with the chance `heavy`."""
    key, radius_key = jax.random.split(key)
    coin, uniform = jax.random.uniform(radius_key, (2,), dtype, 1e-7, 1 - 1e-7)
    stretch = jnp.where(coin < heavy, jax.lax.rsqrt(-jnp.log(uniform)), 1)
    return stretch * jax.random.normal(key, (size,), dtype)
