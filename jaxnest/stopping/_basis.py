"""The functions that a continuation value is regressed on.

A basis has two parts: a few inputs, which are stored for every fitting path and standardised at
each date, and the terms that are built from them.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxnest._trees import PyTree, is_key

Features = Callable[[PyTree, Any], PyTree]

_MAX_FOR_PRODUCTS = 6  # coordinates; their products add about half their square in terms
_MAX_FOR_LINEAR = 32  # coordinates; each adds a term, and is stored for every fitting path


def inputs(features: Features | None, state: PyTree, t: Array, reward: Array) -> Array:
    """Returns the user's features, or else the reward, the state's summaries and a small state."""
    leaves = jax.tree.leaves(state if features is None else features(state, t))
    flat = [jnp.ravel(leaf).astype(reward.dtype) for leaf in leaves if not is_key(leaf)]
    x = jnp.concatenate(flat)
    if features is not None:
        return x
    if x.size == 1:
        return jnp.stack([reward, x[0]])
    largest = x.max()
    second = jnp.where(x == largest, x.min(), x).max()
    summaries = jnp.stack([reward, largest, second, x.mean()])
    return jnp.concatenate([summaries, x]) if x.size <= _MAX_FOR_LINEAR else summaries


def terms(features: Features | None, z: Array) -> list[Array]:
    """Returns a constant and the user's features, or polynomials in the default inputs."""
    values = list(z)
    if features is not None:
        return [jnp.ones_like(values[0]), *values]
    if len(values) == 2:
        return [*_monomials(values[1:], 5), values[0]]
    reward, largest, second, mean, *coordinates = values
    degree = 2 if len(coordinates) <= _MAX_FOR_PRODUCTS else 1
    return [
        *_monomials([reward, largest, second], 3),
        *(mean * other for other in (1, mean, reward, largest)),
        *_monomials(coordinates, degree)[1:],
    ]


def _monomials(values: list[Array], degree: int) -> list[Array]:
    one = jnp.ones_like(values[0]) if values else jnp.ones(())
    choices = (itertools.combinations_with_replacement(values, k) for k in range(degree + 1))
    return [math.prod(factors, start=one) for factors in itertools.chain(*choices)]
