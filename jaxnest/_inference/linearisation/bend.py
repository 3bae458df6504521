"""Bends a normal proposal along a curved ridge, from a few solves along its longest axes.

Let `t` be a point's place along those axes. The regression's mean leaves its tangent by a quadratic
in `t`, and the other numbers of theta move to make up for that. They move by a function of `t`
alone, so the map keeps volumes, and the bent law's density is exact however well it fits.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest._inference.laplace.newton import Normal, gram, matvec
from jaxnest._inference.linearisation.likelihoods import NormalExpansion

_AXES = 2  # a bend along more takes their square in solves
_DISTANCE = 1.5  # posterior deviations; the large weights of a straight proposal lie about there
_UNINFORMED = 0.01  # a squared change of the mean, in its noise, below which a ratio is rounding


class Bend(NamedTuple):
    """The map `x + shifts @ (t_a t_b for a <= b)`, with `t = axes @ x - origin`."""

    axes: Array
    origin: Array
    shifts: Array

    def at(self, x: Array) -> Array:
        """Returns the displacement, which is the same at a point and at its image."""
        t = matvec(self.axes, x) - self.origin
        products = jnp.stack([t[a] * t[b] for a, b in _pairs(len(t))])
        return matvec(self.shifts, products)


def solves_for_bend(size: int) -> int:
    """Returns how many solves `bend_of` makes."""
    return 2 * len(_pairs(_count(size))) + 2


def bend_of(
    expansion: NormalExpansion, x: Array, normal: Normal, mean_at: Callable[[Array], Array]
) -> tuple[Bend, Array]:
    """Returns the bend of a posterior, and the share of its predicted change that the mean makes.

    That share is small for a steep mean that soon turns back, which says less than its slope does.

    Args:
        expansion: The regression at `x`.
        x: LocalCoordinates near the posterior.
        normal: The fitted law. Only its covariance is used.
        mean_at: The regression's mean at other coordinates, or NaN where it cannot be had.
    """
    _, _, mean, deviation, is_used = expansion.reading
    slopes, inverse = expansion.slopes[:, : mean.size], normal.inverse_root
    axes = _longest_axes(inverse, count := _count(x.size))
    pairs = _pairs(count)
    units = [axes[a] if a == b else (axes[a] + axes[b]) * math.sqrt(0.5) for a, b in pairs]
    units.append(jnp.full_like(x, x.size**-0.5))
    moves = _DISTANCE * jax.vmap(matvec, (None, 0))(inverse.T, jnp.stack(units))
    means = jax.vmap(mean_at)(x[None] + jnp.concatenate([moves, -moves]))
    changes = jnp.where(is_used[None], (means - mean[None]) / deviation[None], 0).astype(x.dtype)
    up, down = jnp.split(changes, 2)

    actual = (up[-1] ** 2 + down[-1] ** 2).sum() / 2 + _UNINFORMED
    predicted = (matvec(slopes.T, moves[-1]) ** 2).sum() + _UNINFORMED

    def shift(residual: Array) -> Array:
        white = -matvec(inverse, matvec(slopes, residual))
        return matvec(inverse.T, white - matvec(axes.T, matvec(axes, white)))

    along = dict(zip(pairs, jax.vmap(shift)((up + down) / (2 * _DISTANCE**2)), strict=False))
    columns = [
        along[a, b] if a == b else 2 * along[a, b] - along[a, a] - along[b, b] for a, b in pairs
    ]
    shifts = jnp.stack(columns, 1)
    axes = jax.vmap(matvec, (None, 0))(normal.root, axes)
    bend = Bend(axes, matvec(axes, x), shifts)
    is_finite = jnp.isfinite(axes).all() & jnp.isfinite(shifts).all()
    bend = jax.tree.map(lambda a: jnp.where(is_finite, a, 0), bend)
    return bend, jnp.where(actual < predicted, actual / predicted, 1)


def _count(size: int) -> int:
    return max(min(_AXES, size - 1), 1)


def _pairs(count: int) -> list[tuple[int, int]]:
    return [(a, b) for a in range(count) for b in range(a, count)]


def _longest_axes(inverse_root: Array, count: int) -> Array:
    """Returns orthonormal whitened directions, about those in which a law reaches furthest."""
    rest, axes = inverse_root, list[Array]()
    for _ in range(count):
        square = gram(rest)
        is_longest = np.arange(len(square)) == jnp.diagonal(square).argmax()
        axis = matvec(square, matvec(square / square.max(), is_longest) / square.max())
        for other in axes:
            axis -= other * (other * axis).sum()
        axes.append(axis := axis / jnp.sqrt((axis**2).sum()))
        rest -= axis[:, None] * matvec(rest.T, axis)[None]
    return jnp.stack(axes)
