"""Chooses the size of the tiles at each depth."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, jaxpr_as_fun

from jaxnest._settings import default_device, on_cpu
from jaxnest._tracing.flow import varying_eqns
from jaxnest._tracing.jaxprs import inner_jaxprs, isolated, marks_inside
from jaxnest._trees import split_floats

MAX_CAP = 2**22  # the largest tile that a user may ask for, since a cap overrides the memory limits
_MAX_LINE = 2**28  # expected blocks under one tile; positions on the line are int32


class TileLimits(NamedTuple):
    """What a kind of device wants from a tile."""

    lanes: int  # enough to hide the cost of starting a kernel
    elements: int  # of the largest array; a cache on the CPU, memory elsewhere
    stored: int  # elements that reverse mode may keep for one tile


CPU = TileLimits(lanes=2**16, elements=2**18, stored=2**25)
ACCELERATOR = TileLimits(lanes=2**24, elements=2**26, stored=2**30)
_ROOMY = 10 * 2**30  # bytes of a device that has room for that; JAX takes 11 GiB of a T4
_TURNS = 4  # on a CPU, tiles of children for each tile of parents; half a tile is padding
_LEAST_ROOTS = 256  # lanes


def _tile_limits() -> TileLimits:
    if on_cpu():
        return CPU
    memory = (default_device().memory_stats() or {}).get("bytes_limit", _ROOMY)
    share = 2.0 ** min(math.floor(math.log2(memory / _ROOMY)), 0)
    share /= jnp.result_type(float).itemsize / 4
    return TileLimits(*(int(x * share) for x in ACCELERATOR))


def root_class(n: int, parts: int = 1) -> int:
    """Returns a stand-in for a part of `n` that gives tiles as good.

    Large parts share compiled code.
    """
    size = math.ceil(n / parts)
    if size >= (16 * CPU.lanes if on_cpu() else ACCELERATOR.lanes):
        return 2**40
    return size if parts == 1 else 2 ** round(math.log2(size))


def tile_widths(
    n: int,
    cap: int | None,
    footprints: Sequence[int],
    blocks: Sequence[int],
    mean_blocks: Sequence[float],
    residuals: Sequence[int] = (),
    worst_blocks: Sequence[float] = (),
) -> list[int]:
    """Returns the lanes in a tile of roots, then the blocks in a tile under each depth.

    Args:
        n: The number of roots.
        cap: The most lanes in a tile, or None to fit the device. A tile holds at least a block.
        footprints: The largest array of one node, at each depth.
        blocks: The children in a block, at each depth but the last.
        mean_blocks: The mean number of blocks of a node, likewise.
        residuals: In reverse mode, the numbers that one node stores, at each depth.
        worst_blocks: What `mean_blocks` could be, if the nodes decide it.
    """
    tile_limits = _tile_limits()
    limits = [
        cap
        or min(
            tile_limits.lanes,
            max(1, tile_limits.elements // max(size, 1), min(32, 2**22 // max(size, 1))),
        )
        for size in footprints
    ]
    for depth, size in enumerate(residuals):
        limits[depth] = cap or max(1, min(limits[depth], tile_limits.stored // max(size, 1)))
    for depth, mean in enumerate(worst_blocks or mean_blocks):
        limits[depth] = max(1, min(limits[depth], int(_MAX_LINE / mean)))
    if not on_cpu():
        return _accelerator_widths(n, limits, blocks, mean_blocks)

    lanes = _round_up(math.ceil(n / math.ceil(n / limits[0])), limits[0])
    widths = [lanes]
    for limit, block, mean in zip(limits[1:], blocks, mean_blocks, strict=True):
        most = max(1, limit // block)
        expected = lanes * mean
        # Small tiles waste fewer lanes, until their fixed cost outweighs that.
        floor = min(expected / 2, most / 8)
        widths.append(_round_up(math.ceil(max(expected / _TURNS, floor, 4)), most))
        lanes = widths[-1] * block
    return widths


def _accelerator_widths(
    n: int, limits: Sequence[int], blocks: Sequence[int], mean_blocks: Sequence[float]
) -> list[int]:
    """Gives as many roots as leave room in one tile for their likely descendants at each depth."""

    def likely(roots: float) -> list[float]:
        loads, nodes, margin = [], roots, 0.0
        for block, mean in zip(blocks, mean_blocks, strict=True):
            # A sum of the usual level law strays by about this share. A fixed size does not.
            margin += 0 if isinstance(mean, int) else 1.5 * nodes**-0.24
            loads.append(nodes * mean * (1 + min(margin, 1)))
            nodes *= mean * block
        return loads

    roots = min(n, limits[0])
    while roots > _LEAST_ROOTS and any(
        load * block > limit
        for load, block, limit in zip(likely(roots), blocks, limits[1:], strict=True)
    ):
        roots = int(0.95 * roots)
    widths, turns = [_round_up(math.ceil(n / math.ceil(n / roots)), limits[0])], 1
    for load, block, limit in zip(likely(widths[0]), blocks, limits[1:], strict=True):
        most = max(1, limit // block)
        more = math.ceil(load / turns / most)
        widths.append(_round_up(math.ceil(load / turns / more), most))
        turns *= more
    return widths


def _round_up(width: int, limit: int) -> int:
    """Rounds a width up to whole vectors, where that costs little."""
    if min(width, limit) < 128:
        return min(width, limit)
    return 16 * min(-(-width // 16), limit // 16)


_CHECKPOINTS = (
    90  # copies of its state that a solve by Diffrax keeps, with its default limit of steps
)


def residual_size(jaxpr: Jaxpr, marked: Sequence[bool]) -> int:
    """Bounds the numbers that reverse mode stores for a lane, by counting all that it computes."""
    total = 0
    for eqn, inputs in varying_eqns(jaxpr, marked):
        name = eqn.primitive.name
        total += sum(math.prod(getattr(var.aval, "shape", ())) for var in eqn.outvars)
        if name == "custom_vjp_call":
            total += _saved_by_rule(jaxpr, eqn)
        for body in inner_jaxprs(list(eqn.params.values())):
            size = residual_size(body, marks_inside(eqn, body, inputs))
            total += size * (eqn.params["length"] if name == "scan" else 1)
    return total


def _saved_by_rule(jaxpr: Jaxpr, eqn: JaxprEqn) -> int:
    """Returns what a `custom_vjp` keeps, such as a solver's checkpoints."""
    if eqn.params["symbolic_zeros"]:
        # Such a rule may refuse a derivative in all its operands, and JAX would then fail on the
        # real derivative of the same trace too.
        return _CHECKPOINTS * sum(math.prod(getattr(x.aval, "shape", ())) for x in eqn.outvars)
    closed = isolated(jaxpr, eqn)

    def saved(*operands: jax.Array) -> list[jax.Array]:
        floats, with_floats = split_floats(list(operands))
        return jax.tree.leaves(jax.vjp(lambda x: jaxpr_as_fun(closed)(*with_floats(x)), floats)[1])

    try:
        return sum(aval.size for aval in jax.make_jaxpr(saved)(*closed.in_avals).out_avals)
    except Exception:  # the rule refuses an operand, which the real derivative may never ask for
        return 0
