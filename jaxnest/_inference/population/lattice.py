"""Points for the integral over one subject's effects: a shifted lattice, with heavy tails.

Point `k` of `m` is `frac(shift + k g / m)` for a vector `g` of whole numbers: a rank-1
lattice. With a uniform shift every point is uniform, so the mean is unbiased.
Each coordinate then goes through the quantile function of a law that is close to the standard
normal in the middle and has polynomial tails. The importance weights therefore fall smoothly to 0
at the faces of the cube, and on such a periodic function a lattice's error falls very fast.

A posterior may have a long shoulder, as that of an absorption rate has if the drug is absorbed
before the first sample. A point that lands there would have a huge weight. So each half of each
axis is stretched to suit the fall of the posterior along it, after Geweke (1989).
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest._inference.laplace.newton import Normal, matvec
from jaxnest._inference.linearisation.bend import Bend

# A point is `_SCALE * sinh(_TAIL * logit(u)) / _TAIL`, whose tails are those of Student's t with
# `1 / _TAIL` degrees of freedom. Both values are empirical.
_SCALE, _TAIL = 0.75, 0.2
_EDGE = 2.0**-24  # how near a float32 uniform comes to 1
# Standard deviations, at which the fall is measured, and those that it is taken to be worth at
# least. A nearer probe misses a shoulder, and a longer stretch leaves the middle without points.
_PROBE, _LEAST_FALL = 4.0, 1.5


class PlacedLattice(NamedTuple):
    """Where a lattice lies. Its point `x` goes to `x + c x |x|` deviations of a bent normal law."""

    normal: Normal
    stretch: Array | None = None  # `c`, for the upper and then the lower half of each axis
    bend: Bend | None = None

    def at(self, offset: Array) -> Array:
        """Returns the coordinates that are so many deviations from the mode."""
        z = self.normal.mean + matvec(self.normal.inverse_root.T, offset)
        return z if self.bend is None else z + self.bend.at(z)

    def stretched(self, log_density: Callable[[Array], Array]) -> "PlacedLattice":
        """Returns it stretched wherever a density falls more slowly than the normal law."""
        axes = np.eye(self.normal.mean.size, dtype=self.normal.mean.dtype)
        probes = _PROBE * np.concatenate([axes, -axes, 0 * axes[:1]])
        values = jax.vmap(lambda x: log_density(self.at(x)))(probes).astype(axes.dtype)
        squares = jnp.nan_to_num(2 * (values[-1] - values[:-1]), nan=np.inf)
        x = jnp.sqrt(jnp.clip(squares, _LEAST_FALL**2, _PROBE**2))
        return self._replace(stretch=((_PROBE - x) / x**2).reshape(2, -1))

    def moved(self, step: Array) -> "PlacedLattice":
        """Returns it with its mode moved."""
        return self._replace(normal=self.normal._replace(mean=self.normal.mean + step))

    def offsets(self, shift: Array, counts: Sequence[int]) -> tuple[Array, Array]:
        """Returns the points of lattices of these sizes, in deviations, and their log densities."""
        x, log_q = map(jnp.concatenate, zip(*(_points(shift, n) for n in counts), strict=True))
        if self.stretch is None:
            return x, log_q
        more = jnp.where(x > 0, self.stretch[:1], self.stretch[1:]) * jnp.abs(x)
        return x * (1 + more), log_q - jnp.log((1 + 2 * more).prod(1))

    def shift_through(self, z: Array) -> Array:
        """Returns the shift whose first point is `z`."""
        z = z if self.bend is None else z - self.bend.at(z)
        x = matvec(self.normal.root.T, z - self.normal.mean)
        if self.stretch is not None:
            x *= 2 / (
                1
                + jnp.sqrt(1 + 4 * jnp.where(x > 0, self.stretch[0], self.stretch[1]) * jnp.abs(x))
            )
        return jax.nn.sigmoid(jnp.arcsinh(_TAIL / _SCALE * x) / _TAIL)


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


def _points(shift: Array, count: int) -> tuple[Array, Array]:
    """Returns a power of two of points, as rows, and the log density of each."""
    cube = shift[None] + _lattice(count, shift.size).astype(shift.dtype)
    cube = jnp.clip(cube - jnp.floor(cube), _EDGE, 1 - _EDGE)
    growth = jnp.exp(_TAIL * jnp.log(cube / (1 - cube)))
    density = cube * (1 - cube) / (growth + 1 / growth) * (2 / _SCALE)
    return _SCALE / (2 * _TAIL) * (growth - 1 / growth), jnp.log(density).sum(1)


def fixed_shifts(rows: int, size: int) -> np.ndarray:
    """Returns evenly spread shifts, by an additive recurrence, so that subjects' errors cancel."""
    ratio = 2.0
    for _ in range(32):
        ratio = math.pow(1 + ratio, 1 / (size + 1))
    return (0.3 + np.outer(np.arange(rows), ratio ** -np.arange(1.0, size + 1))) % 1
