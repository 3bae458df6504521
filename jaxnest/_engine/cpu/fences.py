"""Stops XLA's CPU fuser where fusing is slow, and reduces in forms that vectorise."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest._engine.sharding import varying
from jaxnest._settings import on_cpu
from jaxnest._tracing.bounded import helper_jit
from jaxnest._trees import PyTree, size_of, zeros

_FENCE_FROM = 256  # elements; a smaller array is not worth a kernel of its own


@helper_jit(inline=True)
def opaque_true(word: Array) -> Array:
    """Returns a true scalar that XLA cannot fold, and that varies over devices as `word` does."""
    return (lax.stop_gradient(word.reshape(-1)[0]).astype(jnp.int32) | 1) != 0


def fenced(true: Array, fn: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """Returns `fn(*args)`, with its arguments and results written to memory on the CPU.

    XLA's CPU fuser copies cheap producers into every consumer, and the merged loop often
    fails to vectorise. It drops `optimization_barrier` before it fuses (up to JAX 0.10), but
    never fuses across a conditional. On an accelerator a conditional waits for the host, and
    fusion is what one wants, so there this is a plain call.
    """
    if not on_cpu():
        return fn(*args)
    shapes = jax.eval_shape(fn, *args)
    return lax.cond(true, lambda: varying(fn(*args), true), lambda: varying(zeros(shapes), true))


def written(true: Array, tree: PyTree) -> PyTree:
    """Returns `tree`, computed once into memory before anything reads it. See `fenced`.

    Use only the result afterwards. It shares its memory with `tree`, and XLA does not see that: a
    kernel that read both could overwrite the one while it still reads the other.
    """
    if not on_cpu() or size_of(tree) < _FENCE_FROM:
        return tree
    # The barrier only makes the branches differ. Neither has a kernel to compile. One
    # barrier over all the leaves would give each a tangent if any had one.
    barrier = functools.partial(jax.tree.map, lax.optimization_barrier)
    return lax.cond(true, lambda x: x, barrier, varying(tree, true))


def stored(tree: PyTree, lanes: Array) -> PyTree:
    """Applies `written` to a tile that has the array `lanes`. On the host nothing needs doing."""
    return tree if isinstance(lanes, np.ndarray) else written(opaque_true(lanes), tree)


def fold(combine: Callable[[Array, Array], Array], array: Array, true: Array) -> Array:
    """Reduces the first axis by combining slices, eight at a time.

    XLA's CPU backend hands a `reduce`, and its producers, to a library that is many times
    slower than this on tiles. The slices come from `split`, whose transpose is one copy.
    """
    if not on_cpu() and len(array) > 8 and combine in (jnp.add, jnp.maximum):
        return array.sum(0) if combine is jnp.add else array.max(0)
    if len(array) > 8 and array.size >= _FENCE_FROM:  # the caller may go on using `array`
        return fenced(true, lambda x: _fold(combine, x, true), array)  # type: ignore[no-any-return]
    return _fold(combine, array, true)


def _fold(combine: Callable[[Array, Array], Array], array: Array, true: Array) -> Array:
    leftovers: list[Array] = []
    while len(array) > 8:
        size = len(array) // 8
        parts = lax.split(array, [size] * 8 + [1] * (len(array) % 8))
        leftovers.extend(parts[8:])
        array = written(true, functools.reduce(combine, parts[:8]))
    return functools.reduce(combine, [*lax.split(array, [1] * len(array)), *leftovers])[0]


def lane_sum(array: Array) -> Array:
    """Returns the sum over the last axis."""
    width = array.shape[-1]
    if isinstance(array, Array) and on_cpu() and width % 16 == 0 and width > 512:
        array = functools.reduce(jnp.add, jnp.split(array, 16, -1))
    return array.sum(-1)
