"""Pairs of nearby thetas, on which the checks of a likelihood and of its gradient are made."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest._inference.batching import each
from jaxnest._trees import PyTree, is_float, is_key, size_of

_MAX_NUMBERS = 2**24  # in the thetas of one test
_MAX_FEATURES = 32  # which keeps a test to about a thousand statistics


def features(tree: PyTree) -> Array:
    """Returns the numbers of a tree as one vector of floats, thinned evenly if there are many."""
    leaves = [jnp.ravel(jnp.real(x) if jnp.iscomplexobj(x) else x) for x in jax.tree.leaves(tree)]
    flat = jnp.concatenate([jnp.zeros(0), *(x for x in leaves if not is_key(x))])
    if flat.size <= _MAX_FEATURES:
        return flat
    return flat[np.linspace(0, flat.size - 1, _MAX_FEATURES).astype(int)]


def neighbours(
    key: Array, prior: Callable[[Array], PyTree], n: int
) -> tuple[Array, PyTree, PyTree]:
    """Returns keys, thetas, and a rival for each, from 0.001 to 1 prior's width away.

    However much an outcome says, some rivals are then hard to tell from their theta. There are
    fewer than `n` if theta is very large.
    """
    n = min(n, max(_MAX_NUMBERS // max(size_of(jax.eval_shape(prior, key)), 1), 256))
    prior_key, key = jax.random.split(key)
    thetas = each(prior, jax.random.split(prior_key, 2 * n))
    share = np.where(np.arange(n) % 2, 1, np.geomspace(1e-3, 0.3, n))

    def rival(x: Array) -> Array:
        own, far = x[:n], x[n:]
        step = np.expand_dims(share, tuple(range(1, x.ndim)))
        if not is_float(x):
            return jnp.where(step == 1, far, own)
        discrete = (own[:256] == far[:256]).any(0, keepdims=True)
        near = jnp.where(discrete, own, own + step.astype(x.dtype) * (far - own))
        return jnp.where(step == 1, far, near)

    firsts = jax.tree.map(lambda x: x[:n], thetas)
    return (jax.random.split(key, n), firsts, jax.tree.map(rival, thetas))
