"""Linear algebra on trees of lane arrays, some of which are held in log scale."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnest._engine.backend import PyTree, fold, on_cpu
from jaxnest._engine.lanes import along_lanes, select


class Scaled(NamedTuple):
    """The numbers `exp(log_scale) * mantissa`.

    The scale is finite and carries no derivative, so sums stay linear in the mantissa, which
    may be negative. It broadcasts against the trailing axes of each leaf of the mantissa.
    """

    log_scale: Array
    mantissa: PyTree


def is_scaled(node: Any) -> bool:
    """Whether a node of a tree is `Scaled`."""
    return isinstance(node, Scaled)


def lowest(like: Array) -> Array:
    """The scale of a zero."""
    return jnp.full_like(like, jnp.finfo(like.dtype).min)


def map_linear(fn: Callable[..., Any], tree: PyTree, *rest: PyTree) -> PyTree:
    """Maps over plain leaves and mantissas, and keeps the scales of `tree`."""

    def visit(node: Any, *others: Any) -> Any:
        if not is_scaled(node):
            return fn(node, *others)
        mantissas = (other.mantissa for other in others)
        return Scaled(node.log_scale, jax.tree.map(fn, node.mantissa, *mantissas))

    return jax.tree.map(visit, tree, *rest, is_leaf=is_scaled)


def linear_leaves(tree: PyTree) -> list[Array]:
    """The plain leaves and the mantissas."""
    nodes = jax.tree.leaves(tree, is_leaf=is_scaled)
    return jax.tree.leaves([node.mantissa if is_scaled(node) else node for node in nodes])


def rescale(tree: PyTree, new_scale: Callable[..., Array], *rest: PyTree) -> PyTree:
    """The same numbers at the scales `new_scale(own scale, scales of rest...)`."""

    def visit(node: Any, *others: Any) -> Any:
        if not is_scaled(node):
            return node
        log_scale = lax.stop_gradient(new_scale(node.log_scale, *(o.log_scale for o in others)))
        factor = jnp.exp(lax.stop_gradient(node.log_scale) - log_scale)
        return Scaled(log_scale, jax.tree.map(lambda x: x * along_lanes(factor, x), node.mantissa))

    return jax.tree.map(visit, tree, *rest, is_leaf=is_scaled)


def _map_scales(fn: Callable[[Array], Array], tree: PyTree) -> PyTree:
    return jax.tree.map(
        lambda node: node._replace(log_scale=fn(node.log_scale)) if is_scaled(node) else node,
        tree,
        is_leaf=is_scaled,
    )


def nothing(like: PyTree) -> PyTree:
    """An empty sum."""
    return _map_scales(lowest, jax.tree.map(jnp.zeros_like, like))


def add(a: PyTree, b: PyTree) -> PyTree:
    """`a + b`."""
    return map_linear(jnp.add, rescale(a, jnp.maximum, b), rescale(b, jnp.maximum, a))


def times(tree: PyTree, factor: Array | float) -> PyTree:
    """`tree * factor`, for a number or a factor for each lane."""
    return map_linear(lambda x: x * along_lanes(jnp.asarray(factor, x.dtype), x), tree)


def where(mask: Array, chosen: PyTree, other: PyTree) -> PyTree:
    """`chosen` in the lanes of `mask`, and `other` in the rest."""
    return jax.tree.map(lambda a, b: select(mask, a, b), chosen, other)


def sum_rows(tree: PyTree, rows: int, true: Array) -> PyTree:
    """Adds up `rows * columns` lanes, laid out row by row, into `columns` lanes."""
    if rows == 1:
        return tree
    tree = jax.tree.map(lambda x: x.reshape(*x.shape[:-1], rows, x.shape[-1] // rows), tree)

    def over_rows(combine: Callable[[Array, Array], Array], x: Array) -> Array:
        return fold(combine, jnp.moveaxis(x, -2, 0), true)

    tree = rescale(tree, lambda scale: over_rows(jnp.maximum, scale)[..., None, :])
    return _map_scales(lambda x: x[..., 0, :], map_linear(lambda x: over_rows(jnp.add, x), tree))


def take(array: Array, index: Array) -> Array:
    """The lanes `index`, which must be in range."""
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key) or array.size == 0:
        return array[..., index]
    # XLA would give a gather along the last axis a layout with the lanes first.
    rows = lax.iota(index.dtype, array.size // array.shape[-1]).reshape(*array.shape[:-1], 1)
    flat = rows * array.shape[-1] + along_lanes(index, rows)
    return array.reshape(-1).at[flat].get(mode="promise_in_bounds", wrap_negative_indices=False)


def sum_halves(tree: PyTree, slot: Array, live: Array) -> PyTree:
    """Adds up the live lanes by their `Tile.slot`, into twice as many lanes.

    A lane that is not live is skipped, not multiplied by zero, so it may hold anything.
    """
    width = slot.size
    slot = jnp.where(live, slot, 2 * width)
    if not on_cpu():
        return _sum_by_doubling(tree, slot)

    def empty(x: Array) -> Array:
        return jnp.zeros_like(x, shape=(*x.shape[:-1], 2 * width))

    def peak(scale: Array) -> Array:
        return lowest(empty(scale)).at[..., slot].max(lax.stop_gradient(scale), mode="drop")

    def total(x: Array) -> Array:
        return empty(x).at[..., slot].add(x, mode="drop", wrap_negative_indices=False)

    peaks = _map_scales(peak, tree)
    own_slot = jnp.minimum(slot, 2 * width - 1)
    tree = rescale(tree, lambda own, top: jnp.maximum(own, take(top, own_slot)), peaks)
    return map_linear(lambda _, x: total(x), peaks, tree)


def _sum_by_doubling(tree: PyTree, slot: Array) -> PyTree:
    """A segmented sum with no colliding writes, which are slow and unordered on a GPU."""
    width = slot.size
    lane = jnp.arange(width)
    distance = 2  # lanes of one slot are two apart
    while distance < width:
        joins = (lane >= distance) & (jnp.roll(slot, distance) == slot)
        earlier = jax.tree.map(lambda x, d=distance: jnp.roll(x, d, -1), tree)
        tree = where(joins, add(tree, earlier), tree)
        distance *= 2
    last = ((lane + 2 >= width) | (jnp.roll(slot, -2) != slot)) & (slot < 2 * width)
    target = jnp.where(last, slot, 2 * width + lane)
    empty = nothing(jax.tree.map(lambda x: jnp.concatenate([x, x], -1), tree))
    return jax.tree.map(
        lambda into, x: into.at[..., target].set(x, mode="drop", unique_indices=True), empty, tree
    )
