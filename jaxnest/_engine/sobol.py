"""Scrambled Sobol points for a tree of nodes.

A point has a coordinate for each quasi-random draw of a node and of one line of its descendants.
Every node gets its point by one rule:

    point = scramble(what its parent left over  XOR  Sobol point j).

For a child, `j` is its number among its siblings. For a root, `j` is its number in its scrambling,
and the parent's part is a uniform random shift. XOR and the scramble are bijections, so each node's
point is uniform, and what it leaves over is independent of what it uses. Both map nets to nets, so
the roots form a net, and so do each node's children.

Coordinates are kept as 32 binary digits with the most significant one in the lowest bit. Integer
sums and products then carry from coarse digits to fine ones, as Owen's (1995) scramble requires
(Laine and Karras 2011; Burley 2020).
"""

import functools
import importlib.resources
import operator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from jaxnest._engine import threefry
from jaxnest._engine.cpu.fences import fenced, opaque_true, stored
from jaxnest._engine.lanes import PerLane
from jaxnest._engine.threefry import Words
from jaxnest._tracing.bounded import helper_jit
from jaxnest._trees import Numbers, PyTree, namespace

MAX_COORDINATES = 512  # the rows of sobol.txt
# No sampler counts this high. `expand` has the counter above them.
_SHIFT_COUNTER, _LOW_WORD_COUNTER = np.uint32(0xFFFFFFFE), np.uint32(0xFFFFFFFD)
_BYTES = np.arange(256, dtype=np.uint32)
# Multipliers that mix bits well: the golden ratio, and the two of MurmurHash3's last step.
_ODD = np.array([0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35], np.uint32)


class Point(NamedTuple):
    """The coordinates that a node has not used, and the seed of its scrambling."""

    seed: PerLane  # (lanes,)
    digits: PerLane  # (coordinates, lanes)


@functools.cache
def _table() -> list[str]:
    text = importlib.resources.files(__package__).joinpath("sobol.txt").read_text("ascii")
    return [line for line in text.splitlines() if not line.startswith("#")]


@functools.cache
def _directions(coordinate: int) -> np.ndarray:
    """Returns the digits of the points 1, 2, 4 and so on, by Sobol's recurrence."""
    polynomial, *m = map(int, _table()[coordinate].split())
    degree = len(m)
    m = m or [1] * 32
    for k in range(len(m), 32):
        m.append(m[k - degree])
        for lag in range(1, degree + 1):
            m[k] ^= (polynomial >> (degree - lag) & 1) * (m[k - lag] << lag)
    return reversed_bits(np.array([x << (31 - k) for k, x in enumerate(m)], np.uint32))


def points(size: int, index: Numbers) -> Numbers:
    """Returns the digits `(size, lanes)` of the unscrambled points with these numbers."""
    directions = np.stack([_directions(coordinate) for coordinate in range(size)], 1)[..., None]
    if not isinstance(index, np.ndarray):
        return fenced(opaque_true(index), _compiled_sum, directions, index)
    # NumPy makes a pass over memory for each operation, so it looks up a byte's worth at a time.
    starts = range(0, max(int(index.max()).bit_length(), 1), 8)
    tables = {k: _sum_of_digits(directions[k : k + 8], _BYTES) for k in starts}
    return functools.reduce(operator.xor, (x.take(index >> k & 255, 1) for k, x in tables.items()))


def _sum_of_digits(directions: Numbers, index: Numbers) -> Numbers:
    """Returns the XOR of the directions that the bits of each number choose."""
    terms = (x * (index[None] >> np.uint32(k) & np.uint32(1)) for k, x in enumerate(directions))
    return functools.reduce(operator.xor, terms)


_compiled_sum = helper_jit()(_sum_of_digits)


def reversed_bits(x: Numbers) -> Any:
    """Turns digits into the bits of a uniform number, and back."""
    for width in (1, 2, 4, 8, 16):
        mask, step = np.uint32(0xFFFFFFFF // (2**width + 1)), np.uint32(width)
        x = (x >> step & mask) | (x & mask) << step
    return x


@helper_jit(static_argnums=(2, 3))
def scrambled(digits: Numbers, seed: Numbers, depth: int, first: int) -> Any:
    """Applies a nested scramble to each coordinate of a depth, from number `first` on.

    A random odd factor and a random term would give every pair of points the law that they have
    under Owen's scramble, and so its variance. Here both come from a hash of the seed. The steps
    between them break the linear patterns that would make an estimate's error heavy-tailed.
    """
    names = np.arange(len(digits), dtype=np.uint32) + np.uint32(first + depth * MAX_COORDINATES)
    word = seed[None] ^ (names * _ODD[0])[:, None]
    for multiplier in _ODD[1:]:
        word = (word ^ word >> np.uint32(16)) * multiplier
    word ^= word >> np.uint32(16)
    for factor, term, multiplier in zip((word, word >> 16), (word >> 8, word), _ODD, strict=False):
        digits ^= digits * (multiplier << np.uint32(1))
        digits = digits * (factor | np.uint32(1)) + term
    return digits


def widened(keys: Words, bits: Numbers, coordinates: np.ndarray) -> Numbers:
    """Extends coordinates to 64 bits, with pseudo-random ones from the nodes' keys."""
    rows = Words(keys.high[None], keys.low[None])
    low = threefry.derive(rows, _LOW_WORD_COUNTER, coordinates.astype(np.uint32)[:, None]).low
    return bits.astype(np.uint64) << np.uint64(32) | low.astype(np.uint64)


def shifts(keys: Words, size: int) -> Point:
    """Returns the seed and the random shift of one scrambling for each key."""
    rows = Words(keys.high[None], keys.low[None])
    words = threefry.derive(rows, _SHIFT_COUNTER, np.arange(size, dtype=np.uint32)[:, None])
    return Point(PerLane(words.high[0]), PerLane(words.low))


def for_roots(scramblings: Point, first: Words, lanes: int) -> Point:
    """Returns the parents' parts XOR the Sobol points, for the replicates from `first` on.

    Of `R` scramblings, a power of two, replicate `i` is point `i // R` in scrambling `i % R`.
    """
    seed, shift = scramblings.seed.data, scramblings.digits.data
    xp, (size, count) = namespace(shift), shift.shape
    start = first.low // np.uint32(count) + first.high * np.uint32(2**32 // count % 2**32)
    rounds = (lanes - 2) // count + 2
    grid = points(size, start + xp.arange(rounds, dtype=np.uint32))[..., None] ^ shift[:, None]
    offset = (first.low % np.uint32(count)).astype(np.int32).reshape(())

    def window(x: Any) -> PerLane:
        if xp is np:
            return PerLane(x[..., offset : offset + lanes])
        return PerLane(lax.dynamic_slice_in_dim(stored(x, seed), offset, lanes, -1))

    return Point(window(xp.tile(seed, rounds)), window(grid.reshape(size, -1)))


def for_children(parents: PyTree, index: Numbers, blocks: Any, rows: int) -> tuple[PyTree, Any]:
    """Applies XOR with each child's Sobol point to its copy of its parent's `Point`, if any.

    The engine's two halves of a node are its even and its odd blocks. They take the first and the
    second half of the sequence, since those are nets, and its even and odd points are not.

    Args:
        parents: The states, copied to a grid of children that may be flattened.
        index: For each column of the grid, the number of the block in its node.
        blocks: For each column, the node's number of blocks, which is a power of two.
        rows: The children in a block, also a power of two.

    Returns:
        The parents, and each block's number in the sequence. With no `Point` that is `index`.
    """
    if not any(map(_is_point, jax.tree.leaves(parents, is_leaf=_is_point))):
        return parents, index
    index = (index >> 1) + (index & 1) * (blocks >> 1)

    def moved(point: Point) -> Point:
        digits = point.digits.data
        first = points(len(digits), index.astype(np.uint32) * np.uint32(rows))
        grid = first[:, None] ^ points(len(digits), np.arange(rows, dtype=np.uint32))[..., None]
        return Point(point.seed, PerLane(digits ^ grid.reshape(digits.shape)))

    parents = jax.tree.map(lambda x: moved(x) if _is_point(x) else x, parents, is_leaf=_is_point)
    return parents, index


def _is_point(node: object) -> bool:
    return isinstance(node, Point)
