"""Linear algebra on trees of lane arrays, some of which are held in log scale."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest._engine.cpu.arrays import take
from jaxnest._engine.cpu.fences import fold
from jaxnest._engine.lanes import along_lanes, select
from jaxnest._trees import PyTree, namespace

_SKIPPING: dict[str, Any] = {"mode": "drop", "wrap_negative_indices": False}  # negative indices
DISTINCT = _SKIPPING | {"unique_indices": True}


class Scaled(NamedTuple):
    """The numbers `exp(log_scale) * mantissa`.

    The scale is finite and carries no derivative, so sums stay linear in the mantissa, which
    may be negative. It broadcasts against the trailing axes of each leaf of the mantissa.
    """

    log_scale: Array
    mantissa: PyTree


def is_scaled(node: object) -> bool:
    """Returns whether a node of a tree is `Scaled`."""
    return isinstance(node, Scaled)


def lowest(like: Array) -> Array:
    """Returns the scale of a zero."""
    return namespace(like).full_like(like, jnp.finfo(like.dtype).min)


def map_linear(fn: Callable[..., Any], tree: PyTree, *rest: PyTree) -> PyTree:
    """Maps over plain leaves and mantissas, and keeps the scales of `tree`."""

    def visit(node: Any, *others: Any) -> Any:
        if not is_scaled(node):
            return fn(node, *others)
        mantissas = (other.mantissa for other in others)
        return Scaled(node.log_scale, jax.tree.map(fn, node.mantissa, *mantissas))

    return jax.tree.map(visit, tree, *rest, is_leaf=is_scaled)


def linear_leaves(tree: PyTree) -> list[Array]:
    """Returns the plain leaves and the mantissas."""
    nodes = jax.tree.leaves(tree, is_leaf=is_scaled)
    return jax.tree.leaves([node.mantissa if is_scaled(node) else node for node in nodes])


def rescale(tree: PyTree, new_scale: Callable[..., Any], *rest: PyTree) -> PyTree:
    """Restates the numbers at the scales `new_scale(own scale, scales of rest...)`."""

    def visit(node: Any, *others: Any) -> Any:
        if not is_scaled(node):
            return node
        log_scale = _fixed(new_scale(node.log_scale, *(o.log_scale for o in others)))
        factor = namespace(log_scale).exp(_fixed(node.log_scale) - log_scale)
        return Scaled(log_scale, jax.tree.map(lambda x: x * along_lanes(factor, x), node.mantissa))

    return jax.tree.map(visit, tree, *rest, is_leaf=is_scaled)


def _fixed(x: Array) -> Array:
    return x if isinstance(x, np.ndarray) else lax.stop_gradient(x)


def map_scales(fn: Callable[[Array], Array], tree: PyTree) -> PyTree:
    """Maps over the scales alone."""
    return jax.tree.map(
        lambda node: node._replace(log_scale=fn(node.log_scale)) if is_scaled(node) else node,
        tree,
        is_leaf=is_scaled,
    )


def nothing(like: PyTree) -> PyTree:
    """Returns an empty sum."""
    return map_scales(lowest, jax.tree.map(namespace(like).zeros_like, like))


def add(a: PyTree, b: PyTree) -> PyTree:
    """Returns `a + b`."""
    xp = namespace((a, b))
    return map_linear(xp.add, rescale(a, xp.maximum, b), rescale(b, xp.maximum, a))


def times(tree: PyTree, factor: Array | float) -> PyTree:
    """Returns `tree * factor`, for a number or a factor for each lane."""
    return map_linear(lambda x: x * along_lanes(namespace(x).asarray(factor, x.dtype), x), tree)


def where(mask: Array, chosen: PyTree, other: PyTree) -> PyTree:
    """Returns `chosen` in the lanes of `mask`, and `other` in the rest."""
    return jax.tree.map(lambda a, b: select(mask, a, b), chosen, other)


def sum_rows(tree: PyTree, rows: int, true: Array | None) -> PyTree:
    """Adds up `rows * columns` lanes, laid out row by row, into `columns` lanes."""
    if rows == 1:
        return tree
    tree = jax.tree.map(lambda x: x.reshape(*x.shape[:-1], rows, x.shape[-1] // rows), tree)

    def over_rows(name: str, x: Array) -> Array:
        if true is None:  # on the host
            return getattr(np, name).reduce(x, -2)
        return fold(getattr(jnp, name), jnp.moveaxis(x, -2, 0), true)

    tree = rescale(tree, lambda scale: over_rows("maximum", scale)[..., None, :])
    return map_scales(lambda x: x[..., 0, :], map_linear(lambda x: over_rows("add", x), tree))


def sum_segments(tree: PyTree, owner: np.ndarray) -> tuple[PyTree, np.ndarray]:
    """Sums each owner's lanes in float64 on the host, and returns the sums and the owners."""
    if not owner.size:
        return tree, owner
    starts = np.flatnonzero(np.append(True, owner[1:] != owner[:-1]))
    lengths = np.append(starts[1:], owner.size) - starts
    tree = rescale(
        tree, lambda scale: np.repeat(np.maximum.reduceat(scale, starts, -1), lengths, -1)
    )
    tree = map_linear(lambda x: np.add.reduceat(x, starts, -1, np.float64), tree)
    return map_scales(lambda scale: scale[..., starts], tree), owner[starts]


def scatter_segments(
    totals: PyTree, tree: PyTree, slot: Array, live: Array, resumed: Array
) -> PyTree:
    """Adds the live lanes of `tree` into the lanes `slot` of `totals`.

    The lanes of one slot are a run of alternate lanes. Only the two slots in `resumed` may hold
    anything yet. Their new terms are first summed in the last two lanes of `totals`, which are
    spare, so that a long sum stays accurate. A lane that is not live is skipped, not multiplied
    by zero, so it may hold anything.
    """
    spare = jax.tree.leaves(totals)[0].shape[-1] - np.array([2, 1], np.int32)
    slot = jnp.where(slot == resumed[0], spare[0], jnp.where(slot == resumed[1], spare[1], slot))
    totals = _scatter(totals, tree, slot, live)

    # One read and one write, or XLA would copy the totals.
    both = jnp.concatenate([resumed, spare])
    read = jax.tree.map(lambda x: take(x, both), totals)
    old, new = (jax.tree.map(lambda x, i=i: x[..., i : i + 2], read) for i in (0, 2))
    return jax.tree.map(
        lambda into, *x: into.at[..., both].set(jnp.concatenate(x, -1), **DISTINCT),
        totals,
        add(old, new),
        nothing(new),
    )


def _scatter(totals: PyTree, tree: PyTree, slot: Array, live: Array) -> PyTree:
    target = jnp.where(live, slot, -1)

    def peak(into: Any, node: Any) -> Any:
        if not is_scaled(into):
            return into
        scale = lax.stop_gradient(node.log_scale)
        return into._replace(log_scale=into.log_scale.at[..., target].max(scale, **_SKIPPING))

    totals = jax.tree.map(peak, totals, tree, is_leaf=is_scaled)
    tree = rescale(tree, lambda own, top: jnp.maximum(own, take(top, slot)), totals)
    return map_linear(lambda into, x: into.at[..., target].add(x, **_SKIPPING), totals, tree)
