"""Draws for any number of states, for a loop on the host that decides as it goes which need more.

A stage's depth and effort are fixed before its children are drawn. Where they are not, as in a
sequential test or a branching process, the host keeps the books and this fills the tiles.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest._engine.routes import batched, route_of
from jaxnest._settings import fixed_key, key_of, on_cpu
from jaxnest._tracing.compiled import Compiled
from jaxnest._tracing.flow import trace_dependence
from jaxnest._tracing.jaxprs import always_calls_back
from jaxnest._tracing.randomness import check_callbacks_are_pure
from jaxnest._tracing.traced import trace
from jaxnest._trees import PyTree, is_concrete, is_key

# Lanes, and elements of the largest array. The host pads a tile and sends it, however few it needs.
# So a larger tile wastes more on padding, and a smaller one takes more calls.
_CPU, _ACCELERATOR = (2**13, 2**22), (2**15, 2**24)


class Ragged:
    """`fn(key, state, *shared)`, compiled for one tile.

    On the host, arrays have their lanes last, and a key is held as its words.
    """

    def __init__(self, name: str, fn: Callable[..., PyTree], like: PyTree, *shared: PyTree) -> None:
        """Compiles `fn` for states shaped as `like`. An error calls it by `name`."""
        traced, constants = trace(fn, fixed_key(), like, *shared)
        check_callbacks_are_pure(name, traced)
        if not is_concrete(constants):
            raise TypeError(f"{name} is drawn by a loop on the host, so it cannot be traced.")
        own = [False] * len(constants) + [True] * (1 + len(jax.tree.leaves(like)))
        marks = own + [False] * len(jax.tree.leaves(shared))
        lanes, elements = _CPU if on_cpu() or always_calls_back(traced.jaxpr) else _ACCELERATOR
        lanes = 64 if route_of(traced.primitives) == "in turn" else lanes
        largest = max(trace_dependence(traced.jaxpr, marks)[1], 1)
        self._lanes = min(lanes, 2 ** int(math.log2(max(elements / largest, 4))))
        self.result = traced.result

        def tile(words: Array, first: Array, states: PyTree, *shared: PyTree) -> PyTree:
            def one(key: Array, state: PyTree) -> PyTree:
                return _as_words(traced(constants, key, _as_keys(state, like), *shared))

            return batched(one, key_of(words), first, self._lanes, states)

        wide = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((*x.shape, self._lanes), x.dtype),
            jax.eval_shape(_as_words, like),
        )
        inputs = np.zeros(2, np.uint32), np.uint32(0), wide, *shared
        self._tile = Compiled.of(tile, *inputs, runs_for="minutes")

    def __call__(
        self, rng: np.random.Generator, states: PyTree, index: np.ndarray, *shared: PyTree
    ) -> PyTree:
        """Returns an independent draw for each entry of `index`, which picks from `states`.

        Its key depends on its place in `index`, and not on the size of a tile. So every kind of
        device makes the same draws.
        """
        padded = np.zeros(max(-(-len(index) // self._lanes), 1) * self._lanes, np.intp)
        padded[: len(index)] = index
        words, found = rng.integers(2**32, size=2, dtype=np.uint32), []
        for first in range(0, len(padded), self._lanes):
            part = padded[first : first + self._lanes]
            own = jax.tree.map(lambda x, part=part: np.take(x, part, -1), states)
            found.append(self._tile(words, np.uint32(first), own, *shared))
        found = jax.device_get(found)
        return jax.tree.map(lambda *x: np.concatenate(x, -1)[..., : len(index)], *found)


def _as_words(tree: PyTree) -> PyTree:
    """Returns the tree with each key as its words, which NumPy can hold."""
    return jax.tree.map(lambda x: jax.random.key_data(x) if is_key(x) else x, tree)


def _as_keys(tree: PyTree, like: PyTree) -> PyTree:
    """Inverts `_as_words`, for a tree with the types of `like`."""

    def restored(x: Array, like: jax.ShapeDtypeStruct) -> Array:
        if not is_key(like):
            return x
        return jax.random.wrap_key_data(x, impl=jax.random.key_impl(jnp.zeros((), like.dtype)))

    return jax.tree.map(restored, tree, like)
