"""Chooses the size of the tiles at each depth."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
from jax.extend.core import Jaxpr, JaxprEqn, jaxpr_as_fun

from jaxnest._settings import on_cpu
from jaxnest._tracing.jaxprs import inner_jaxprs, isolated, marks_inside, varying_eqns
from jaxnest._trees import split_floats

MAX_CAP = 2**22
_MAX_LINE = 2**28  # expected blocks under one tile; positions on the line are int32


class Budget(NamedTuple):
    """What a kind of device wants from a tile."""

    lanes: int  # enough to hide the cost of starting a kernel
    elements: int  # of the largest array; a cache on the CPU, memory elsewhere
    turns: int  # tiles of children for each tile of parents; half a tile is padding
    stored: int  # elements that reverse mode may keep for one tile


CPU = Budget(lanes=2**16, elements=2**18, turns=4, stored=2**25)
ACCELERATOR = Budget(lanes=2**19, elements=2**25, turns=3, stored=2**27)


def root_class(n: int, parts: int = 1) -> int:
    """A stand-in for a part of `n` that gives tiles as good. Large parts share compiled code."""
    size = math.ceil(n / parts)
    if size >= 16 * (CPU if on_cpu() else ACCELERATOR).lanes:
        return 2**40
    return size if parts == 1 else 2 ** round(math.log2(size))


def tile_widths(
    n: int,
    cap: int | None,
    footprints: Sequence[int],
    blocks: Sequence[int],
    mean_blocks: Sequence[float],
    residuals: Sequence[int] = (),
) -> list[int]:
    """The lanes in a tile of roots, then the blocks in a tile under each depth.

    Args:
        n: The number of roots.
        cap: The most lanes in a tile, or None to fit the device. A tile holds at least a block.
        footprints: The largest array of one node, at each depth.
        blocks: The children in a block, at each depth but the last.
        mean_blocks: The mean number of blocks of a node, likewise.
        residuals: In reverse mode, the numbers that one node stores, at each depth.
    """
    budget = CPU if on_cpu() else ACCELERATOR
    limits = [
        cap
        or min(
            budget.lanes, max(1, budget.elements // max(size, 1), min(32, 2**22 // max(size, 1)))
        )
        for size in footprints
    ]
    for depth, size in enumerate(residuals):
        limits[depth] = cap or max(1, min(limits[depth], budget.stored // max(size, 1)))
    for depth, mean in enumerate(mean_blocks):
        limits[depth] = max(1, min(limits[depth], int(_MAX_LINE / mean)))

    lanes = _round_up(math.ceil(n / math.ceil(n / limits[0])), limits[0])
    widths = [lanes]
    for limit, block, mean in zip(limits[1:], blocks, mean_blocks, strict=True):
        most = max(1, limit // block)
        expected = lanes * mean
        # Small tiles waste fewer lanes, until their fixed cost outweighs that.
        floor = min(expected / 2, most / 8)
        widths.append(_round_up(math.ceil(max(expected / budget.turns, floor, 4)), most))
        lanes = widths[-1] * block
    return widths


def _round_up(width: int, limit: int) -> int:
    """To whole vectors, where that costs little."""
    if min(width, limit) < 128:
        return min(width, limit)
    return 16 * min(-(-width // 16), limit // 16)


def residual_size(jaxpr: Jaxpr, marked: Sequence[bool]) -> int:
    """A bound on the numbers that reverse mode stores for a lane: all it computes, in any turn."""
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
    """What a `custom_vjp` keeps, such as a solver's checkpoints."""
    closed = isolated(jaxpr, eqn)

    def saved(*operands: jax.Array) -> list[jax.Array]:
        floats, with_floats = split_floats(list(operands))
        return jax.tree.leaves(jax.vjp(lambda x: jaxpr_as_fun(closed)(*with_floats(x)), floats)[1])

    try:
        return sum(aval.size for aval in jax.make_jaxpr(saved)(*closed.in_avals).out_avals)
    except Exception:  # the rule refuses an operand, which the real derivative may never ask for
        return 0
