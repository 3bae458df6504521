"""SOAP (Vyas et al. 2024) as an optax transformation: Adam in each matrix's gradient eigenbases."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxnest._trees import PyTree

_FIRST, _SECOND = 0.95, 0.99  # how slowly the two moments forget; lower is noisier, and higher lags
REFRESH_EVERY = 20  # steps between new eigenbases; more leave them stale, and fewer cost time
_MAX_SIDE = 512  # a longer side of a matrix is not rotated, since its eigenbasis costs its cube


class Moments(NamedTuple):
    """The moments of one array.

    A side that is rotated has a covariance and a basis, and any other None.
    """

    mean: Array
    square: Array  # in the bases
    covariances: list[Array | None]
    bases: list[Array | None]


class SoapState(NamedTuple):
    """The number of steps taken, and the moments of each array of the weights."""

    step: Array
    moments: list[Moments]


def scale_by_soap() -> optax.GradientTransformation:
    """Returns SOAP as an optax transformation. Chain it with a learning rate, as for Adam's."""
    return optax.GradientTransformation(_init, _update)


def _init(weights: PyTree) -> SoapState:
    def moments(x: Array) -> Moments:
        sides = x.shape if x.ndim == 2 else ()
        bases = [np.eye(n, dtype=x.dtype) if 1 < n <= _MAX_SIDE else None for n in sides]
        zero = np.zeros(x.shape, x.dtype)
        return Moments(zero, zero, jax.tree.map(np.zeros_like, bases), bases)  # type: ignore[arg-type]

    return SoapState(np.int32(0), list(map(moments, jax.tree.leaves(weights))))  # type: ignore[arg-type]


def _update(grad: PyTree, state: SoapState, _: PyTree = None) -> tuple[PyTree, SoapState]:
    is_due = (state.step > 0) & (state.step % REFRESH_EVERY == 0)
    moments, count = lax.cond(is_due, _refreshed, lambda x: x, state.moments), state.step + 1

    def one(g: Array, old: Moments) -> tuple[Array, Moments]:
        mean = _FIRST * old.mean + (1 - _FIRST) * g
        square = _SECOND * old.square + (1 - _SECOND) * _rotated(g, old.bases) ** 2
        scale = (jnp.sqrt(square / (1 - _SECOND**count)) + 1e-8) * (1 - _FIRST**count)
        step = _rotated(_rotated(mean, old.bases) / scale, jax.tree.map(jnp.transpose, old.bases))
        covariances = [
            None if x is None else _SECOND * x + (1 - _SECOND) * (g.T @ g if side else g @ g.T)
            for side, x in enumerate(old.covariances)
        ]
        return step.astype(g.dtype), Moments(mean, square, covariances, old.bases)

    leaves, structure = jax.tree.flatten(grad)
    steps, moved = zip(*map(one, leaves, moments), strict=True)
    return jax.tree.unflatten(structure, steps), SoapState(count, list(moved))


def _refreshed(state: list[Moments]) -> list[Moments]:
    """Recomputes the eigenbases, and carries the second moments over to them."""

    def one(old: Moments) -> Moments:
        bases = jax.tree.map(
            lambda x: jnp.linalg.eigh(x + 1e-12 * jnp.eye(len(x), dtype=x.dtype))[1],
            old.covariances,
        )
        overlaps = jax.tree.map(lambda a, b: (a.T @ b) ** 2, old.bases, bases)
        return old._replace(square=_rotated(old.square, overlaps), bases=bases)

    return list(map(one, state))


def _rotated(x: Array, bases: list[Array | None]) -> Array:
    for side, basis in enumerate(bases):
        if basis is not None:
            x = x @ basis if side else basis.T @ x
    return x
