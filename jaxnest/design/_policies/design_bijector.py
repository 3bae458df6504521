"""Coordinates for designs, in which any numbers give one within the bounds, and 0 gives the start.

A box is straight in its middle, so that a design can follow a parameter exactly, and logarithmic
near its ends. A number with one bound is logarithmic throughout.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest._trees import Numbers, namespace

# Half the middle of a box, and the scale of its ends. A box is 4 wide, so they must add up to 2.
# With shorter ends, the gradient vanishes sooner near a bound.
_STRAIGHT, _TAIL = 1.5, 0.5
_MOST_IN_A_BOX = 5.5  # which is 4e-5 of the box from its end; much nearer, float32 rounds onto it
_MOST_IN_LOGS = 12.0  # a factor of 160,000 from the start; much more may overflow the model
_MOST = 1e6  # without bounds; it keeps a stray design and its square finite


class DesignBijector(NamedTuple):
    """Maps coordinates to designs. Its arrays run over the flattened design, and lanes are last."""

    low: np.ndarray
    high: np.ndarray
    start: np.ndarray
    size: np.ndarray  # of each number's leaf, and at least 1

    def design(self, u: Array) -> Array:
        """Returns the flat designs at these coordinates."""
        box, side, centre, unit, origin = self._parts()
        v = self.clipped(u) + origin
        beyond = jnp.maximum(jnp.abs(v) - _STRAIGHT, 0)
        bent = jnp.sign(v) * (_STRAIGHT + _TAIL - _TAIL * jnp.exp(-beyond / _TAIL))
        v = jnp.where(box & (beyond > 0), bent, v)
        return centre + unit * jnp.where(side != 0, side * jnp.exp(side * v), v)

    def coordinates(self, x: Array) -> Array:
        """Inverts `design`."""
        box, side, centre, unit, origin = self._parts()
        v = (x - centre) / np.where(unit > 0, unit, np.inf)
        v = jnp.where(side != 0, side * jnp.log(jnp.maximum(side * v, 1e-30)), v)
        return self.clipped(jnp.where(box, _unbent(v), v) - origin)

    def allows(self, x: np.ndarray) -> np.ndarray:
        """Returns which rows of flat designs are within the bounds, up to rounding."""
        sizes = np.abs(np.nan_to_num(self[:3], posinf=0, neginf=0))
        slack = 1e-5 * sizes.max(0)
        return ((x >= (self.low - slack)[None]) & (x <= (self.high + slack)[None])).all(1)

    def clipped(self, u: Array) -> Array:
        """Returns the coordinates as `coordinates` would find them from their design."""
        box, side, _, unit, origin = self._parts()
        most = np.select([box, side != 0], [_MOST_IN_A_BOX, _MOST_IN_LOGS], _MOST) * (unit > 0)
        return jnp.clip(u, (-most - origin).astype(u.dtype), (most - origin).astype(u.dtype))

    def _parts(self) -> tuple[np.ndarray, ...]:
        low, high, start, size = (x[:, None] for x in self)
        above, below = np.isfinite(low), np.isfinite(high)
        box, side = above & below, above.astype(start.dtype) - below
        low, high = np.where(above, low, start), np.where(below, high, start)
        centre = np.select([box, above, below], [(low + high) / 2, low, high], start)
        reach = np.abs(start - centre)
        unit = np.where(box, (high - low) / 4, np.where(reach > 0, reach, size))
        origin = np.clip(_unbent((start - centre) / np.where(unit > 0, unit, np.inf)), -2, 2)
        return box, side, centre, unit, (origin * box).astype(start.dtype)


def _unbent(v: Any) -> Numbers:
    xp = namespace(v)
    left = xp.clip((_STRAIGHT + _TAIL - abs(v)) / _TAIL, 1e-30, 1)
    return xp.where(left < 1, xp.sign(v) * (_STRAIGHT - _TAIL * xp.log(left)), v)
