"""What the engine must know about where it runs: XLA's CPU fuser, and `shard_map` types."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

PyTree = Any

_FENCE_FROM = 256  # elements; a smaller array is not worth a kernel of its own


def on_cpu() -> bool:
    """Whether computations go to the CPU by default."""
    return jax.default_backend() == "cpu"


@functools.partial(jax.jit, inline=True)  # traced once for each shape
def opaque_true(word: Array) -> Array:
    """A true scalar that XLA cannot fold, and that varies over devices as `word` does."""
    return (lax.stop_gradient(word.reshape(-1)[0]).astype(jnp.int32) | 1) != 0


def fenced(true: Array, fn: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """`fn(*args)`, with its arguments and results written to memory on the CPU.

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
    """`tree`, computed once into memory before anything reads it. See `fenced`."""
    if not on_cpu() or sum(leaf.size for leaf in jax.tree.leaves(tree)) < _FENCE_FROM:
        return tree
    # The barrier only makes the branches differ. Neither has a kernel to compile. One
    # barrier over all the leaves would give each a tangent if any had one.
    barrier = functools.partial(jax.tree.map, lax.optimization_barrier)
    return lax.cond(true, lambda x: x, barrier, varying(tree, true))


def fold(combine: Callable[[Array, Array], Array], array: Array, true: Array) -> Array:
    """Reduces the first axis by combining slices, eight at a time.

    XLA's CPU backend hands a `reduce`, and its producers, to a library that is many times
    slower than this on tiles. The slices come from `split`, whose transpose is one copy.
    """
    leftovers: list[Array] = []
    if len(array) > 8:
        array = written(true, array)
    while len(array) > 8:
        size = len(array) // 8
        parts = lax.split(array, [size] * 8 + [1] * (len(array) % 8))
        leftovers.extend(parts[8:])
        array = written(true, functools.reduce(combine, parts[:8]))
    return functools.reduce(combine, [*lax.split(array, [1] * len(array)), *leftovers])[0]


def lane_sum(array: Array) -> Array:
    """The sum over the last axis."""
    width = array.shape[-1]
    if on_cpu() and width % 16 == 0 and width > 512:
        array = functools.reduce(jnp.add, jnp.split(array, 16, -1))
    return array.sum(-1)


def zeros(shapes: PyTree, dtype: Any = None) -> PyTree:
    """Zeros with the shapes of a tree, and by default its dtypes."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, dtype or leaf.dtype), shapes)


def tree_where(condition: Array, a: PyTree, b: PyTree) -> PyTree:
    """One of two trees, by a boolean scalar."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def varying(tree: PyTree, true: Array) -> PyTree:
    """`tree`, typed as varying over the devices that `true` varies over.

    A loop carry inside `shard_map` must have this type from the start. `pvary` and `pcast`
    differ between JAX versions; a select, which XLA removes, has the same effect on all.
    """
    if not is_varying(true):
        return tree
    return tree_where(true, tree, tree)


def is_varying(true: Array) -> bool:
    """Whether a boolean scalar is typed as varying over the devices of a `shard_map`."""
    # The attribute that holds this differs by version; the printed type, `bool[]{i}`, does not.
    return "{" in str(jax.typeof(true))


def true_like(tree: PyTree) -> Array:
    """A true scalar that varies over every device axis that a leaf of `tree` varies over."""
    true = jnp.bool_(True)
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.core.Tracer) and "{" in str(jax.typeof(leaf)):
            true = true | jnp.any(leaf == leaf)
    return true


def is_concrete(tree: PyTree) -> bool:
    """Whether no leaf is being traced."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_float(leaf: Any) -> bool:
    """Whether an array has a derivative."""
    return bool(jax.dtypes.issubdtype(leaf.dtype, jnp.inexact))


def is_key(leaf: Any) -> bool:
    """Whether a value is an array of typed random keys."""
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def split(
    tree: PyTree, wanted: Callable[[Any], bool], is_leaf: Callable[[Any], bool] | None = None
) -> tuple[list[Any], Callable[..., PyTree]]:
    """The wanted leaves of `tree`, and a function that puts others in their place."""
    leaves, structure = jax.tree.flatten(tree, is_leaf=is_leaf)

    def rebuild(new: Sequence[Any], others: bool = True) -> PyTree:
        supply = iter(new)
        mixed = [next(supply) if wanted(x) else x if others else None for x in leaves]
        return jax.tree.unflatten(structure, mixed)

    return [leaf for leaf in leaves if wanted(leaf)], rebuild


def split_floats(tree: PyTree) -> tuple[list[Array], Callable[..., PyTree]]:
    """`split` for the leaves that have derivatives."""
    return split(tree, is_float)
