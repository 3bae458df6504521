"""The three depth-2 problems of the READ paper (Syed and Wang 2023)."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxnest import Stage
from jaxnest.models._reference import Reference


def _walk(key: Array, y: Array) -> Array:
    return y + jax.random.normal(key)


def _noncentral_t(key: Array, _: Array) -> Array:
    normal_key, chi_key = jax.random.split(key)
    chi_square = 2 * jax.random.exponential(chi_key, (5,)).sum()  # 10 degrees of freedom
    return (jax.random.normal(normal_key) + 0.5) / jnp.sqrt(chi_square / 10)


_SINES: tuple[Callable[..., Array], ...] = (
    lambda y, z: jnp.sin(y + z),
    lambda y, z: jnp.sin(y - z),
    lambda y: y,
)
_SIGMOIDS: tuple[Callable[..., Array], ...] = (
    *[lambda y, z: jax.nn.sigmoid(y + z)] * 2,
    jax.nn.sigmoid,
)


def sine() -> Reference:
    """Section 3.1: nested sines of a Gaussian random walk from pi/2. The value is exp(-1/2)."""
    return Reference([Stage(_walk, g) for g in _SINES], math.pi / 2, truth=math.exp(-0.5))


def noncentral_t() -> Reference:
    """Section 3.2: the same sines of independent noncentral t(10, 0.5) draws."""
    return Reference([Stage(_noncentral_t, g) for g in _SINES], truth=0.261114)


def sigmoid() -> Reference:
    """Appendix F: nested sigmoids of a Gaussian random walk from 0."""
    return Reference([Stage(_walk, g) for g in _SIGMOIDS], 0.0, truth=0.612179)
