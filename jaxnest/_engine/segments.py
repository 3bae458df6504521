"""Segment sums for accelerators: a few kernels, and no two threads write one place.

A segment is a stretch of lanes with one owner. A lane adds up the rest of its segment within its
chunk. What lies beyond is the heads of whole chunks, which form segments again, on a line that is
shorter by the size of a chunk. Nothing is subtracted, so a sum is accurate, and a NaN stays in its
own segment.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest._engine import sums
from jaxnest._trees import PyTree

_PAIRS = 4  # in a first chunk; so few terms fuse with what reads their sum
_CHUNK = 16  # lanes in any other; its work is their square, and fewer take more kernels
_SHORT = 1024  # lanes, up to which a line is one chunk; its work is their square


def add_segments(totals: PyTree, tree: PyTree, slot: Array, live: Array) -> PyTree:
    """Adds the live lanes of `tree` at `slot`. A slot owns every other lane of one segment."""
    tree, label = _chunked(tree, jnp.where(live, slot, -1), 2 * _PAIRS)
    grid, labels = jax.tree.map(lambda x: x.reshape(*x.shape[:-1], _PAIRS, 2), (tree, label))

    def from_pair(index: int, own: Array, first: Any) -> PyTree:
        pair, theirs = jax.tree.map(lambda x: x[..., index : index + 1, :], (grid, labels))
        return _masked((own == theirs) & (first <= index), pair)

    def within(own: Array, first: Any) -> PyTree:
        return functools.reduce(sums.add, [from_pair(i, own, first) for i in range(_PAIRS)])

    heads = within(labels[:, :1], 0), labels[:, :1]
    beyond = _following(*jax.tree.map(lambda x: jnp.swapaxes(x[..., 0, :], -1, -2), heads))
    beyond, theirs = jax.tree.map(lambda x: jnp.swapaxes(x, -1, -2)[..., None, :], beyond)
    total = within(labels, lax.iota(np.int32, _PAIRS)[None, :, None])
    total = sums.add(total, _masked(labels == theirs, beyond))
    tree, label = jax.tree.map(lambda x: _flat(_flat(x)), (total, labels))
    is_first = (label >= 0) & (label != jnp.pad(label, (2, 0), constant_values=-1)[:-2])
    target = jnp.where(is_first, label, -1 - lax.iota(label.dtype, label.size))

    def add(into: Any, new: Any) -> Any:
        if not sums.is_scaled(into):
            return into.at[..., target].add(new, **sums.DISTINCT)
        old = jax.tree.map(lambda x: sums.take(x, jnp.maximum(label, 0)), into)
        summed = sums.add(old, new)
        return jax.tree.map(lambda a, x: a.at[..., target].set(x, **sums.DISTINCT), into, summed)

    return jax.tree.map(add, totals, tree, is_leaf=sums.is_scaled)


def _following(heads: PyTree, label: Array) -> tuple[PyTree, Array]:
    """Returns each chunk's part of the segment that the next one starts in, and its label."""
    return jax.tree.map(lambda x: _padded(x[..., 1:], 1, -1), (_onward(heads, label), label))


def _onward(tree: PyTree, label: Array) -> PyTree:
    """Returns, for each lane, the sum over itself and the later lanes of its segment."""
    size = label.shape[-1]
    if size <= _SHORT:
        return _within(tree, label, label)
    tree, label = _chunked(tree, label, _CHUNK)
    heads = jax.tree.map(lambda x: x[..., 0], (_within(tree, label, label[..., :1]), label))
    beyond, theirs = jax.tree.map(lambda x: x[..., None], _following(*heads))
    total = sums.add(_within(tree, label, label), _masked(label == theirs, beyond))
    return jax.tree.map(lambda x: _flat(x)[..., :size], total)


def _within(tree: PyTree, label: Array, own: Array) -> PyTree:
    """Does as `_onward` along the last axis, for the first lanes, whose labels are `own`."""
    size, count = label.shape[-1], own.shape[-1]
    later = lax.iota(np.int32, count)[:, None] <= lax.iota(np.int32, size)[None]
    joins = own[..., None] == label[..., None, :]
    mask = joins & lax.broadcast_to_rank(later, joins.ndim)
    terms = _masked(mask, jax.tree.map(lambda x: x[..., None, :], tree))
    terms = sums.rescale(terms, lambda scale: scale.max(-1, keepdims=True))
    return sums.map_scales(lambda x: x[..., 0], sums.map_linear(lambda x: x.sum(-1), terms))


def _masked(mask: Array, tree: PyTree) -> PyTree:
    return sums.where(mask, tree, sums.nothing(tree))


def _chunked(tree: PyTree, label: Array, chunk: int) -> tuple[PyTree, Array]:
    """Splits the last axis into chunks.

    It is padded with lanes of label -1, which are never read.
    """
    count = -(-label.shape[-1] // chunk)
    return jax.tree.map(
        lambda x: _padded(x, count * chunk - x.shape[-1], -1).reshape(*x.shape[:-1], count, chunk),
        (tree, label),
    )


def _padded(x: Array, lanes: int, value: int) -> Array:
    return lax.pad(x, np.array(value).astype(x.dtype), [(0, 0, 0)] * (x.ndim - 1) + [(0, lanes, 0)])


def _flat(x: Array) -> Array:
    return x.reshape(*x.shape[:-2], x.shape[-2] * x.shape[-1])
