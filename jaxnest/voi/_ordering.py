"""Sorting and partitioning of long columns, several times faster than XLA's own on a CPU."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest._settings import on_cpu
from jaxnest._toolkit import opaque_true, running_count, running_sum, take, written

_LANES = 128  # rows that are counted at once, each in bins of its own so that none collide
_RADIX_FROM = 4096  # rows
_DIGIT = 8  # bits


def placed(values: Array, where: Array) -> Array:
    """Returns `values` moved to the places `where`, a permutation."""
    options = {"mode": "promise_in_bounds", "unique_indices": True, "wrap_negative_indices": False}
    return jnp.zeros_like(values).at[where].set(values, **options)  # type: ignore[arg-type]


def count_flags(flags: Array) -> Array:
    """Returns how many flags are set up to each place, and at it."""
    true = opaque_true(flags)
    grid = written(true, jnp.pad(flags, (0, -flags.size % 32))).reshape(-1, 32).astype(np.uint32)
    marks = (grid << np.arange(32, dtype=np.uint32)[None]).sum(1, dtype=np.uint32)
    return running_count(written(true, marks), 0)[: flags.size]


def argsort(column: Array) -> Array:
    """Returns a stable `argsort`, by a radix sort in which each lane counts its own stretch."""
    n = len(column)
    if not (on_cpu() and column.dtype == np.float32 and n >= _RADIX_FROM):
        return jnp.argsort(column, stable=True).astype(np.int32)
    rows = -(-n // _LANES)
    bits = lax.bitcast_convert_type(jnp.where(column == 0, 0, column), np.int32)
    keys = (bits ^ ((bits >> 31) | np.int32(-(2**31)))).astype(np.uint32)  # in the floats' order
    keys = jnp.pad(keys, (0, rows * _LANES - n), constant_values=np.uint32(2**32 - 1))

    def by_digit(digit: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        digits = (pair[0] >> (_DIGIT * digit).astype(np.uint32)).astype(np.int32) & (2**_DIGIT - 1)
        bins = digits.reshape(rows, _LANES) * _LANES + lax.iota(np.int32, _LANES)[None]

        def count(counts: Array, bins: Array) -> tuple[Array, Array]:
            counts = counts.at[bins].add(1, mode="promise_in_bounds", wrap_negative_indices=False)
            return counts, take(counts, bins) - 1

        counts, within = lax.scan(count, jnp.zeros(_LANES << _DIGIT, np.int32), bins)
        starts = written(opaque_true(counts), running_sum(counts) - counts)
        place = written(opaque_true(counts), take(starts, bins.ravel()) + within.ravel())
        lane = lax.div(place, np.int32(rows))
        target = (place - lane * rows) * _LANES + lane
        return placed(pair[0], target), placed(pair[1], target)

    keys, order = (x.reshape(_LANES, rows).T.ravel() for x in (keys, lax.iota(np.int32, keys.size)))
    _, order = lax.fori_loop(0, 32 // _DIGIT, by_digit, (keys, order))
    return order.reshape(rows, _LANES).T.ravel()[:n]
