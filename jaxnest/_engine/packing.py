"""Lays the blocks of a tile's nodes end to end, and finds their owners a tile at a time."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest._engine.backend import fenced, on_cpu, opaque_true, written
from jaxnest._engine.sums import take


class Line(NamedTuple):
    """Node `k` owns the positions from `starts[k]` up to `ends[k]`. Nodes with none come last."""

    starts: Array
    ends: Array

    @staticmethod
    def of(counts: Array) -> "Line":
        """The line of nodes with these numbers of blocks."""
        ends = written(opaque_true(counts), running_sum(counts))
        return Line(ends - counts, ends)


class Tile(NamedTuple):
    """A stretch of the line. Masked lanes repeat lane 0, so they compute nothing new."""

    owner: Array  # (width,) each lane's node
    position: Array  # (width,) each lane's place on the line
    live: Array  # (width,)
    following: Array  # () the owner of lane 0 in the next tile


def locate(line: Line, start: Array, first: Array, width: int) -> Tile:
    """The tile of `width` positions from `start`, which node `first` owns."""
    # Every node has a block, so at most `width` nodes end here. One bit marks each end, and a
    # lane's owner is the number of bits up to it: far cheaper than a search or a full cumsum.
    window = min(width, line.ends.size)
    offset = jnp.minimum(first, line.ends.size - window)
    ends = lax.dynamic_slice_in_dim(line.ends, offset, window)
    total = line.ends[-1]
    inside = (ends > start) & (ends < total) & (ends - start <= width)
    size = width // 32 + 1
    place = jnp.where(inside, ends - start, 32 * size)
    marks = jnp.zeros_like(ends, np.uint32, shape=size)
    marks = marks.at[place >> 5].add(
        np.uint32(1) << (place & 31).astype(np.uint32), mode="drop", wrap_negative_indices=False
    )
    owner = running_count(marks, first)
    position = start + lax.iota(np.int32, width)
    live = position < total
    return Tile(
        jnp.where(live, owner[:width], first), jnp.where(live, position, start), live, owner[width]
    )


def running_count(marks: Array, first: Array | int) -> Array:
    """`first` plus the number of set bits up to each bit of some words, low bits first."""

    def by_bit(marks: Array, before: Array) -> Array:
        bit = lax.iota(np.uint32, 32 * marks.size)
        marks, before = take(marks, bit >> 5), take(before, bit >> 5)
        return before + lax.population_count(marks << (31 - (bit & 31))).astype(np.int32)

    counts = lax.population_count(marks).astype(np.int32)
    return fenced(opaque_true(marks), by_bit, marks, first + running_sum(counts) - counts)


def running_sum(counts: Array) -> Array:
    """`cumsum`, four elements at a time: on the CPU, XLA's own is three times slower."""
    if counts.size <= 4096 or not on_cpu():
        return jnp.cumsum(counts, dtype=np.int32)
    fours = jnp.pad(counts, (0, -counts.size % 4)).reshape(-1, 4)
    partial = list(itertools.accumulate(fours[:, i] for i in range(4)))
    totals = written(opaque_true(counts), partial[-1])
    before = running_sum(totals) - totals
    return jnp.stack([before + x for x in partial], 1).reshape(-1)[: counts.size]
