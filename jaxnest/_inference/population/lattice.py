"""Points for the integral over one subject's effects: a shifted lattice, with heavy tails.

Point `k` of `m` is `frac(shift + k g / m)` for a vector `g` of whole numbers: a rank-1
lattice. With a uniform shift every point is uniform, so the mean is unbiased.
Each coordinate then goes through the quantile function of a law that is close to the standard
normal in the middle and has polynomial tails. The importance weights therefore fall smoothly to 0
at the faces of the cube, and on such a periodic function a lattice's error falls very fast.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# A point is `_SCALE * sinh(_TAIL * logit(u)) / _TAIL`, whose tails are those of Student's t with
# `1 / _TAIL` degrees of freedom. Both values are empirical.
_SCALE, _TAIL = 0.75, 0.2
_EDGE = 2.0**-24  # how near a float32 uniform comes to 1


@functools.cache
def _lattice(count: int, size: int) -> np.ndarray:
    """Builds `g` one component at a time, for the least worst-case error."""
    columns = np.outer(np.arange(1, count, 2), np.arange(count)) % count / count
    factors = 1 + 2 * (columns**2 - columns + 1 / 6)
    chosen, product = [], np.ones(count)
    for _ in range(size):
        chosen.append(int(np.argmin(np.round(factors @ product, 9))))
        product *= factors[chosen[-1]]
    return columns[chosen].T


def points(shift: Array, count: int) -> tuple[Array, Array]:
    """Returns a power of two of points, as rows, and the log density of each."""
    cube = shift[None] + _lattice(count, shift.size).astype(shift.dtype)
    cube = jnp.clip(cube - jnp.floor(cube), _EDGE, 1 - _EDGE)
    growth = jnp.exp(_TAIL * jnp.log(cube / (1 - cube)))
    density = cube * (1 - cube) / (growth + 1 / growth) * (2 / _SCALE)
    return _SCALE / (2 * _TAIL) * (growth - 1 / growth), jnp.log(density).sum(1)


def shift_through(point: Array) -> Array:
    """Returns the shift whose first point is this one."""
    return jax.nn.sigmoid(jnp.arcsinh(_TAIL / _SCALE * point) / _TAIL)


def fixed_shifts(rows: int, size: int) -> np.ndarray:
    """Returns evenly spread shifts, by an additive recurrence, so that subjects' errors cancel."""
    ratio = 2.0
    for _ in range(32):
        ratio = math.pow(1 + ratio, 1 / (size + 1))
    return (0.3 + np.outer(np.arange(rows), ratio ** -np.arange(1.0, size + 1))) % 1
