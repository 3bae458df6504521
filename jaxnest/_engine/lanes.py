"""Trees of arrays with the lanes of a tile as their last axis.

Values that are the same in every lane stay unwrapped and are never copied, so parameters and
data travel through a state at no cost.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest._engine import threefry
from jaxnest._engine.threefry import Words
from jaxnest._trees import PyTree, split


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PerLane:
    """An array, or the `Words` of keys, whose last axis runs over the lanes."""

    data: Any


Operand = Array | PerLane  # shared by all lanes, or not


def is_per_lane(node: object) -> bool:
    """Returns whether a node of a tree is a `PerLane`."""
    return isinstance(node, PerLane)


def map_lanes(fn: Callable[[Any], Any], tree: PyTree) -> PyTree:
    """Applies `fn` to the per-lane arrays of `tree`, and leaves the shared ones alone."""
    return jax.tree.map(
        lambda node: jax.tree.map(fn, node) if is_per_lane(node) else node,
        tree,
        is_leaf=is_per_lane,
    )


def split_lanes(tree: PyTree) -> tuple[list[PerLane], Callable[[Sequence[PerLane]], PyTree]]:
    """Returns the per-lane nodes of `tree`, and a function that puts others in their place."""
    return split(tree, is_per_lane, is_leaf=is_per_lane)


def per_lane(tree: PyTree) -> PyTree:
    """Marks every array of `tree` as having the lanes last."""
    return jax.tree.map(wrap, tree)


def dense(tree: PyTree, width: int) -> PyTree:
    """Returns `tree` as plain arrays with `width` lanes last."""
    return jax.tree.map(lambda node: unwrap(spread(node, width)), tree, is_leaf=is_per_lane)


def wrap(array: Array) -> PerLane:
    """Marks an array as having the lanes last."""
    return PerLane(Words.of(array) if threefry.is_threefry(array.dtype) else array)


def unwrap(node: Any) -> Array:
    """Returns the array of a node, per lane or shared."""
    if not is_per_lane(node):
        return node
    return node.data.typed() if isinstance(node.data, Words) else node.data


def spread(node: Any, width: int) -> PerLane:
    """Returns a node, copied to every lane if it was shared."""
    if is_per_lane(node):
        return node
    shape = jnp.shape(node)
    return wrap(lax.broadcast_in_dim(node, (*shape, width), range(len(shape))))


def spread_marked(nodes: Sequence[Any], marks: Sequence[bool], width: int) -> list[Operand]:
    """Applies `spread` to the marked nodes."""
    return [spread(node, width) if mark else node for node, mark in zip(nodes, marks, strict=True)]


def select(mask: Array, chosen: Array, other: Array) -> Array:
    """Applies `where` with a mask over the last axis."""
    xp = np if isinstance(chosen, np.ndarray) else jnp
    return xp.where(along_lanes(mask, chosen), chosen, other)


def along_lanes(array: Array, like: Array) -> Array:
    """Returns `array` with leading axes added, so that it broadcasts against `like`."""
    if isinstance(array, np.ndarray):
        return array
    return lax.broadcast_to_rank(array, like.ndim)
