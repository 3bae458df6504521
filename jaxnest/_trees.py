"""Helpers for pytrees of arrays."""

import numbers
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

PyTree = Any
Numbers = Array | np.ndarray  # on a device or on the host


def zeros(shapes: PyTree, dtype: DTypeLike | None = None) -> PyTree:
    """Returns zeros with the shapes of a tree, and by default its dtypes."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, dtype or leaf.dtype), shapes)


def tree_where(condition: Array, a: PyTree, b: PyTree) -> PyTree:
    """Returns one of two trees, by a boolean scalar."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def taken(tree: PyTree, index: Any) -> PyTree:
    """Returns the same rows of each leaf."""
    return jax.tree.map(lambda x: x[index], tree)


def stacked(trees: Sequence[PyTree]) -> PyTree:
    """Returns one tree, whose leaves have a row for each of the trees."""
    return jax.tree.map(lambda *x: jnp.stack(x), *trees)


def is_concrete(tree: PyTree) -> bool:
    """Returns whether no leaf is being traced."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_float(leaf: Any) -> bool:
    """Returns whether an array has a derivative."""
    return bool(jax.dtypes.issubdtype(leaf.dtype, jnp.inexact))


def is_key(leaf: object) -> bool:
    """Returns whether a value is an array of typed random keys."""
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def split(
    tree: PyTree, wanted: Callable[[object], bool], is_leaf: Callable[[object], bool] | None = None
) -> tuple[list[Any], Callable[..., PyTree]]:
    """Returns the wanted leaves of `tree`, and a function that puts others in their place."""
    leaves, structure = jax.tree.flatten(tree, is_leaf=is_leaf)

    def rebuild(new: Sequence[Any], others: bool = True) -> PyTree:
        supply = iter(new)
        mixed = [next(supply) if wanted(x) else x if others else None for x in leaves]
        return jax.tree.unflatten(structure, mixed)

    return [leaf for leaf in leaves if wanted(leaf)], rebuild


def split_floats(tree: PyTree) -> tuple[list[Array], Callable[..., PyTree]]:
    """Applies `split` to the leaves that have derivatives."""
    return split(tree, is_float)


def _as_array(leaf: object) -> Array:
    """Does as `jnp.asarray`, which would compile and keep a program for each shape from NumPy."""
    placed = jax.device_put(leaf.copy()) if type(leaf) is np.ndarray else leaf
    return jnp.asarray(placed if is_concrete(placed) else leaf)


def as_arrays(name: str, tree: PyTree) -> PyTree:
    """Returns `tree` with JAX arrays for leaves."""

    def convert(leaf: object) -> Array:
        try:
            return leaf if isinstance(leaf, Array) else _as_array(leaf)
        except TypeError:
            raise TypeError(
                f"{name} must be a pytree of arrays and numbers, but it holds {leaf!r}. "
                "Close over anything else."
            ) from None

    return jax.tree.map(convert, tree)


def array_parts(tree: PyTree) -> tuple[PyTree, Callable[[PyTree], PyTree]]:
    """Returns the numbers of a tree as arrays, with None for its other leaves, and the way back.

    A network may hold functions, flags and keys beside its weights.
    """

    def is_number(leaf: object) -> bool:
        numeric = isinstance(leaf, numbers.Number) or hasattr(leaf, "__array__")
        return (numeric or isinstance(leaf, Array)) and not (isinstance(leaf, bool) or is_key(leaf))

    leaves, rebuild = split(tree, is_number)
    arrays = rebuild(list(map(_as_array, leaves)), others=False)
    return arrays, lambda x: rebuild(jax.tree.leaves(x))


def as_float(number: ArrayLike) -> Array:
    """Returns an array of at least single precision."""
    array = jnp.asarray(number)
    if not jnp.issubdtype(array.dtype, jnp.floating):
        return array.astype(jnp.result_type(float))
    return lax.convert_element_type(array, jnp.promote_types(array.dtype, jnp.float32))


def as_constant(number: ArrayLike) -> Array:
    """Returns a number as one of the trace's constants, so that a new value needs no new code.

    JAX writes a scalar into the operations that use it, and holds any larger array apart.
    """
    return jnp.asarray(namespace(number).reshape(number, 1))[0]


def namespace(tree: PyTree) -> ModuleType:
    """Gives NumPy for a tree that is all on the host, where it keeps float64, and otherwise JAX."""
    return jnp if any(isinstance(leaf, Array) for leaf in jax.tree.leaves(tree)) else np


def flattened(tree: PyTree) -> Array:
    """Returns all the numbers of a tree as one vector of floats."""
    leaves = [jnp.ravel(as_float(leaf)) for leaf in jax.tree.leaves(tree)]
    return jnp.concatenate(leaves) if leaves else jnp.zeros(0)


def unflattened(flat: Array | np.ndarray, like: PyTree) -> PyTree:
    """Inverts `flattened`, for a tree with the shapes and types of `like`."""
    leaves, structure = jax.tree.flatten(like)
    parts = namespace(flat).split(flat, np.cumsum([leaf.size for leaf in leaves])[:-1].tolist())
    return jax.tree.unflatten(
        structure,
        [x.reshape(leaf.shape).astype(leaf.dtype) for x, leaf in zip(parts, leaves, strict=True)],
    )


def inserted(flat: Array, mask: np.ndarray, values: Array) -> Array:
    """Returns `flat` with `values` in the places of a fixed mask, with no scatter operation."""
    return jnp.where(mask, values[np.maximum(np.cumsum(mask) - 1, 0)], flat)


def size_of(tree: PyTree) -> int:
    """Returns how many numbers a tree of arrays or of shapes holds."""
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def number_names(tree: PyTree, root: str) -> list[str]:
    """Returns a name for each number of the flattened tree. A dictionary's keys replace `root`."""
    names = []
    for path, leaf in jax.tree.leaves_with_path(tree):
        is_named = path and not isinstance(path[0], jax.tree_util.SequenceKey)
        stem = jax.tree_util.keystr(path, simple=True, separator=".")
        stem = stem if is_named else root + jax.tree_util.keystr(path)
        names += [f"{stem}{list(index) or ''}" for index in np.ndindex(leaf.shape)]
    return names
