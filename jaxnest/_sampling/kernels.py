"""The compiled loops over tiles of replicates."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jaxnest._engine import derivative, threefry
from jaxnest._engine.accelerator import AcceleratorExpansion
from jaxnest._engine.cpu.fences import opaque_true
from jaxnest._engine.expand import Expansion, Nodes
from jaxnest._engine.lanes import PerLane, map_lanes, per_lane, select
from jaxnest._engine.sharding import is_varying, varying
from jaxnest._engine.sizing import residual_size, root_class, tile_widths
from jaxnest._engine.sobol import Point
from jaxnest._engine.threefry import Words
from jaxnest._estimators.layers import Last
from jaxnest._results.accumulator import Accumulator
from jaxnest._results.summary import Summary, by_scrambling
from jaxnest._sampling.job import Job
from jaxnest._settings import on_cpu, ordinary_settings
from jaxnest._tracing.bounded import bounded_jit
from jaxnest._tracing.flow import trace_dependence
from jaxnest._tracing.lapack import in_small_batches, may_deadlock
from jaxnest._trees import PyTree


def expansion_for(
    job: Job, own: Sequence[bool], n: int, *, strict: bool, reverse: bool = False
) -> Expansion:
    """Returns the layers, and the widths of their tiles, the roots' first."""
    stages, traces = job.stages(), job.traces(own)
    layers = job.scheme.layers(stages, strict)
    sizes = [max(trace_dependence(*trace)[1] for trace in pair) for pair in traces]
    for depth in range(len(job.coordinates)):
        sizes[depth] = max(sizes[depth], sum(x.size for x in job.coordinates[depth:]))
    stored = [residual_size(*a) + 3 * residual_size(*b) for a, b in traces] if reverse else []
    blocks = [layer.block for layer in layers]
    means = [layer.mean_blocks for layer in layers]
    worst = [layer.worst_blocks for layer in layers]
    widths = tile_widths(n, job.scheme.cap, sizes, blocks, means, stored, worst)
    kind = Expansion if on_cpu() else AcceleratorExpansion
    return kind(layers, Last(stages[-1], job.scheme.duals), widths)


def largest_tile(job: Job, n: int) -> int:
    """Returns the lanes in the largest tile."""
    expansion = expansion_for(job, (), n, strict=False)
    blocks = [1, *(layer.block for layer in expansion.layers)]
    return max(width * block for width, block in zip(expansion.widths, blocks, strict=True))


def _in_best_mode(job: Job, key: Array, arguments: Sequence[PyTree], compute: Any) -> PyTree:
    """Returns `compute(reverse)`, in the cheaper mode of differentiation that can work."""
    # A derivative rule of the user's may solve a system where its function does not.
    if any(job.rules) or any(may_deadlock(f.primitives) for f in job.program.functions):
        compute = functools.partial(in_small_batches, compute)
    inputs = derivative.count_inputs(arguments, job.active)
    if not inputs or not job.program.repeatable:  # reverse mode replays the draws
        return compute(False)
    # Under shard_map's type checks, the transpose would sum over devices inside loops whose
    # lengths differ between them.
    sharded = is_varying(opaque_true(Words.of(key).low))
    cheaper = derivative.prefers_reverse(inputs, job.program.layout.size) and not sharded
    # Forward mode through a custom_vjp fails only when it is compiled, so it must come second.
    first = cheaper or any("custom_vjp_call" in f.primitives for f in job.program.functions)
    try:
        return compute(first)
    except Exception:  # as for a while_loop in reverse; each library has its own error
        return compute(not first)


def _tile(
    job: Job,
    expansion: Expansion,
    keys: Words,
    points: Point | None,
    live: Array,
    arguments: Sequence[PyTree],
    *,
    reverse: bool,
    summed: bool,
) -> tuple[Array, Array, PyTree]:
    """Gives the values of a tile of roots, `(outputs, lanes)`, their Jacobian, and the reports."""
    layout = job.program.layout
    below = dataclasses.replace(expansion, widths=expansion.widths[1:], reversible=reverse)

    def values(arguments: Sequence[PyTree]) -> tuple[Array, PyTree]:
        tree, reports = below(Nodes(keys, job.program.root(arguments, points), live))
        rows = [leaf.reshape(-1, live.size) for leaf in jax.tree.leaves(tree)]
        return jnp.concatenate(rows, dtype=layout.dtype), reports

    like = jax.ShapeDtypeStruct((layout.size, live.size), layout.dtype)
    return derivative.tile_jacobian(
        values, arguments, job.active, like, reverse=reverse, live=live, summed=summed
    )


def summarise(job: Job, key: Array, arguments: Sequence[Array], n: int) -> tuple[Summary, Array]:
    """Returns the summary of the first `n` replicates, and their mean Jacobian."""
    return _in_turn(job, root_class(n), key, list(arguments), np.uint32(n))


@bounded_jit(2, inline=True)
def _in_turn(job: Job, size: int, key: Array, arguments: list[Array], n: Array) -> PyTree:
    def one(key: Array, arguments: list[Array], n: Array) -> tuple[Summary, Array]:
        return summarise_from(job, size, key, arguments, Words(*np.zeros(2, np.uint32)), n)

    # One estimate fills its tiles, so a batch of them runs in turn, in the memory of one.
    return (one if job.program.has_references else sequential_vmap(one))(key, arguments, n)


@bounded_jit(2)
@ordinary_settings
def summarise_from(
    job: Job, size: int, key: Array, arguments: list[Array], first: Words, n: Array
) -> tuple[Summary, Array]:
    """Does as `summarise` from the 64-bit index `first` on, in tiles that suit `size` replicates.

    Replicate `i` has the key `jax.random.split(key, ...)[i]`.
    """
    true = opaque_true(Words.of(key).low)

    def loop(reverse: bool) -> tuple[Summary, Array]:
        expansion = expansion_for(job, (), size, strict=False, reverse=reverse)
        width = expansion.widths[0]

        @functools.partial(jax.jit, inline=True)
        def tile(done: Array) -> PyTree:
            lane = lax.iota(np.uint32, width)
            live = varying(lane < n - done, true)
            low = first.low + done + jnp.where(live, lane, 0)
            keys = threefry.derive(Words.of(key), first.high + (low < first.low), low)
            start = Words(first.high + (first.low + done < first.low), first.low + done)
            points = job.points(Words.of(key), first.high, start, width)
            points = jax.tree.map(lambda x: select(live, x, x[..., :1]), points)
            values, *others = _tile(
                job, expansion, keys, points, live, arguments, reverse=reverse, summed=True
            )
            return live, values, others

        def turn(number: Array, accumulator: Accumulator) -> Accumulator:
            done = number * np.uint32(width)
            return accumulator.add(first.low + done, number == 0, *tile(done))

        none = jnp.zeros_like(n)
        _, values, others = jax.eval_shape(tile, none)
        empty = varying(Accumulator.empty(values, others), true)
        tiles = (n + np.uint32(width - 1)) // np.uint32(width)
        accumulator = lax.fori_loop(none, tiles, turn, empty)
        summary, jacobian = accumulator.result(first.low, n, others)
        return by_scrambling(summary) if job.scheme.scramblings else summary, jacobian

    return _in_best_mode(job, key, arguments, loop)


@bounded_jit(2)
@ordinary_settings
def draw(
    job: Job, own: tuple[bool, ...], keys: Array, arguments: list[Array]
) -> tuple[Array, Array]:
    """Returns one replicate for each key, `(n, outputs)`, and its Jacobian, `(n, outputs, inputs)`.

    The arguments marked in `own` have a leading axis with an entry for each key.
    """
    n = len(keys)
    pairs = zip(arguments, own, strict=True)
    mixed = [per_lane(jnp.moveaxis(x, 0, -1)) if mine else x for x, mine in pairs]

    def loop(reverse: bool) -> tuple[Array, Array]:
        # In reverse, each lane needs its own copy of what is differentiated.
        sized = [mine or (reverse and i in job.active) for i, mine in enumerate(own)]
        expansion = expansion_for(job, sized, n, strict=True, reverse=reverse)
        width = expansion.widths[0]
        true = opaque_true(Words.of(keys).low)

        def tile(start: Array) -> tuple[Array, Array]:
            index = start + lax.iota(np.int32, width)
            live = varying(index < n, true)
            index = jnp.where(index < n, index, start)
            words, local = map_lanes(lambda x: x[..., index], (PerLane(Words.of(keys)), mixed))
            roots = words.data, job.scramblings(words.data)
            results = _tile(job, expansion, *roots, live, local, reverse=reverse, summed=False)
            return jnp.moveaxis(results[0], -1, 0), jnp.moveaxis(results[1], -1, 0)

        tiles = math.ceil(n / width)
        stacked = lax.map(tile, jnp.arange(tiles, dtype=np.int32) * width)
        return jax.tree.map(lambda x: x.reshape(tiles * width, *x.shape[2:])[:n], stacked)

    return _in_best_mode(job, keys[0], mixed, loop)
