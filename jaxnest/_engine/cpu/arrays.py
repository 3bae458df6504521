"""Gathers and running sums, in forms that vectorise on the CPU."""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest._engine.cpu.fences import fenced, opaque_true, written
from jaxnest._engine.lanes import along_lanes
from jaxnest._settings import on_cpu
from jaxnest._tracing.bounded import helper_jit
from jaxnest._trees import is_key


@helper_jit(inline=True)
def take(array: Array, index: Array) -> Array:
    """Returns the lanes `index` of an array. They must be in range."""
    if is_key(array) or array.size == 0:
        return array[..., index]
    # XLA would give a gather along the last axis a layout with the lanes first.
    rows = lax.iota(index.dtype, array.size // array.shape[-1]).reshape(*array.shape[:-1], 1)
    flat = rows * array.shape[-1] + along_lanes(index, rows)
    return array.reshape(-1).at[flat].get(mode="promise_in_bounds", wrap_negative_indices=False)


def running_count(marks: Array, first: Array | int) -> Array:
    """Returns `first` plus the number of set bits up to each bit of some words, low bits first."""

    def by_bit(marks: Array, before: Array) -> Array:
        bit = lax.iota(np.uint32, 32 * marks.size)
        marks, before = take(marks, bit >> 5), take(before, bit >> 5)
        return before + lax.population_count(marks << (31 - (bit & 31))).astype(np.int32)

    counts = lax.population_count(marks).astype(np.int32)
    before = first + running_sum(counts) - counts
    if not on_cpu():  # where a broadcast fuses, and a gather may not
        shifted = marks[:, None] << (31 - lax.iota(np.uint32, 32))[None]
        return (before[:, None] + lax.population_count(shifted).astype(np.int32)).ravel()
    return fenced(opaque_true(marks), by_bit, marks, before)


def running_sum(counts: Array) -> Array:
    """Gives `cumsum`, four elements at a time: on the CPU, XLA's own is three times slower."""
    if counts.size <= 4096 or not on_cpu():
        return jnp.cumsum(counts, dtype=np.int32)
    fours = jnp.pad(counts, (0, -counts.size % 4)).reshape(-1, 4)
    partial = list(itertools.accumulate(fours[:, i] for i in range(4)))
    totals = written(opaque_true(counts), partial[-1])
    before = running_sum(totals) - totals
    return jnp.stack([before + x for x in partial], 1).reshape(-1)[: counts.size]
