"""Expands a tile of nodes into all their descendants, in tiles of fixed shape.

A node's children come in blocks of equal size. The blocks of all the nodes of a tile are laid
end to end, and that line is walked a tile at a time, so only the last tile is padded and a
node larger than a tile simply spans several. A tile of children is a grid: one column for
each block, one row for each child in it.

Child `i` of a node has the key `(high, low + i)`, where `(high, low)` is a hash of the node's
key. It depends on nothing else, so tile sizes change speed and rounding, never the draws, and
the backward pass can replay them. The same holds for its Sobol point, if it has one. Memory is one
tile for each depth.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values

from jaxnest._engine import sobol, sums, threefry
from jaxnest._engine.cpu.fences import fenced, opaque_true, written
from jaxnest._engine.lanes import split_lanes
from jaxnest._engine.packing import Line, Tile, locate
from jaxnest._engine.sharding import varying
from jaxnest._engine.threefry import Words
from jaxnest._trees import PyTree, is_float, zeros

# No sampler counts this high, so a node's own key is free to go to the user's simulator.
BRANCH_COUNTER = np.uint32(0xFFFFFFFF)


class Leaves(Protocol):
    """What the nodes at the last depth do. Arrays have the lanes last."""

    def sample(self, keys: Words, parents: PyTree) -> PyTree:
        """Returns the nodes' states."""

    def finish(self, state: PyTree, live: Any) -> tuple[PyTree, PyTree]:
        """Returns the nodes' values, and a report on the live ones that can be added to others."""


class Layer(Protocol):
    """What the nodes at any other depth do."""

    @property
    def block(self) -> int:
        """The number of children in a block."""

    def sample(self, keys: Words, parents: PyTree) -> PyTree:
        """Returns the nodes' states."""

    def plan(self, state: PyTree, like: Any) -> PyTree:
        """Returns what `branch` needs of the states, for the lanes of `like`."""

    def branch(self, bits: Words, plan: PyTree) -> tuple[Array, PyTree]:
        """Returns each node's number of blocks, at least 1, and whatever `finish` needs to know."""

    def collect(self, state: PyTree, total: PyTree, index: Any) -> PyTree:
        """Returns what block `index` adds to its node, given its children's total."""

    def finish(
        self, state: PyTree, choice: PyTree, halves: PyTree, live: Any
    ) -> tuple[PyTree, PyTree]:
        """Does as `Leaves.finish`.

        `halves` holds the two sums over alternate blocks, in either order.
        """


class Nodes(NamedTuple):
    """A grid of nodes, row by row. The masked columns come last and repeat column 0."""

    keys: Words  # (rows * columns,)
    parents: PyTree
    live: Array  # (columns,)


class ChildLayout(NamedTuple):
    """Where the children of a grid of nodes are. The line takes the nodes column by column."""

    line: Line
    # (rows, columns). The child at `position` in `row` has the key
    # (high, low + position * block + row).
    seeds: Words

    def lane(self, node: Array) -> Array:
        """Returns where a node of the line is in the grid, counting row by row."""
        rows, columns = self.seeds.low.shape
        column = lax.div(node.astype(np.uint32), np.uint32(rows)).astype(np.int32)
        return (node - column * rows) * columns + column

    def slot(self, node: Array, position: Array) -> Array:
        """Returns a block's place in the totals: its node's lane, in the even or the odd half."""
        return self.lane(node) + (position & 1) * self.seeds.low.size


@dataclasses.dataclass(frozen=True)
class Expansion:
    """The layers from some depth down, and the number of blocks in each one's tiles."""

    layers: Sequence[Layer]
    leaves: Leaves
    widths: Sequence[int]
    reversible: bool = False  # differentiable in reverse mode, and not in forward mode

    def __call__(self, nodes: Nodes) -> tuple[PyTree, list[PyTree]]:
        """Returns the values of `nodes`, and a report for each depth."""
        rows = nodes.keys.low.size // nodes.live.size
        live = jnp.tile(nodes.live, rows)
        sample = self.layers[0].sample if self.layers else self.leaves.sample
        state = sample(nodes.keys, nodes.parents)
        true = opaque_true(nodes.keys.low)
        own, rebuild = split_lanes(state)
        state = rebuild(written(true, own))
        if not self.layers:
            value, report = self.leaves.finish(state, live)
            return value, [report]

        layer = self.layers[0]
        bits = threefry.derive(nodes.keys, BRANCH_COUNTER, threefry.ZERO)
        counts, choice = fenced(true, layer.branch, bits, layer.plan(state, bits.low))
        layout = self._child_layout(jnp.where(live, counts, 0), bits, rows)
        walk = self._reversible_walk if self.reversible else self._walk
        totals, reports = walk(state, layout)
        halves = [
            jax.tree.map(functools.partial(_half, side, rows, nodes.live), totals)
            for side in (0, 1)
        ]
        value, report = layer.finish(state, choice, written(true, halves), live)
        return value, [report, *reports]

    def _child_layout(self, counts: Array, bits: Words, rows: int) -> ChildLayout:
        # Column order puts the masked nodes, which get no children, at the end of the line.
        columns = counts.size // rows
        line = Line.of(_transpose(counts, rows))
        starts = _transpose(line.starts, columns).astype(np.uint32)
        seeds = Words(bits.high, bits.low - starts * np.uint32(self.layers[0].block))
        return ChildLayout(line, jax.tree.map(lambda x: x.reshape(rows, columns), seeds))

    def _tile(self, state: PyTree, layout: ChildLayout, tile: Tile) -> tuple[PyTree, list[PyTree]]:
        """Returns what each block of a tile adds to its owner."""
        return self._grown(*self._gathered(state, layout, tile), layout, tile)

    def _gathered(self, state: PyTree, layout: ChildLayout, tile: Tile) -> tuple[PyTree, Words]:
        """Returns each block's owner's state, and the key of the block's first child."""
        own, rebuild = split_lanes(state)

        def gather(own: PyTree, seeds: Words, lane: Array) -> PyTree:
            return jax.tree.map(lambda x: sums.take(x, lane), (own, jax.tree.map(jnp.ravel, seeds)))

        true = opaque_true(layout.seeds.low)
        own, (high, low) = fenced(true, gather, own, layout.seeds, layout.lane(tile.owner))
        low = low + tile.position.astype(np.uint32) * np.uint32(self.layers[0].block)
        return rebuild(own), Words(high, low)

    def _grown(
        self, owners: PyTree, firsts: Words, layout: ChildLayout, tile: Tile
    ) -> tuple[PyTree, list[PyTree]]:
        layer, true = self.layers[0], opaque_true(layout.seeds.low)
        own, rebuild = split_lanes(owners)
        parents, (high, low) = jax.tree.map(lambda x: _repeat(x, layer.block), (own, firsts))
        start, end = (sums.take(x, tile.owner) for x in layout.line)
        moved, index = sobol.for_children(
            rebuild(parents), tile.position - start, end - start, layer.block
        )
        grids = split_lanes(moved)[0], Words(high, low + lax.iota(np.uint32, layer.block)[:, None])
        # Written before they are flattened, or the loop would divide to find each lane's row.
        grids = written(true, grids) if layer.block > 1 else grids
        parents, keys = jax.tree.map(
            lambda x: x.reshape(*x.shape[:-2], x.shape[-2] * x.shape[-1]), grids
        )
        below = dataclasses.replace(self, layers=self.layers[1:], widths=self.widths[1:])
        values, reports = below(Nodes(keys, rebuild(parents), tile.live))
        return layer.collect(owners, sums.sum_rows(values, layer.block, true), index), reports

    def _walk(self, state: PyTree, layout: ChildLayout) -> tuple[PyTree, list[PyTree]]:
        """Returns the sums over each node's alternate blocks, by `ChildLayout.slot`."""
        width = self.widths[0]
        forward = dataclasses.replace(self, reversible=False)
        # Traced once and called twice: tracing it twice would double the work at each depth.
        visit = jax.jit(lambda *args: forward._tile(*args), inline=True)

        def step(tile: Tile, carry: PyTree) -> PyTree:
            totals, reports = carry
            added, new_reports = visit(state, layout, tile)
            totals = self._add(totals, added, layout, tile)
            return totals, jax.tree.map(jnp.add, reports, new_reports)

        size = 2 * layout.line.ends.size + 2
        start = varying(np.int32(0), opaque_true(layout.seeds.low))
        example = locate(layout.line, start, start, width)
        added, reports = zeros(jax.eval_shape(visit, state, layout, example))
        totals = jax.tree.map(lambda x: jnp.zeros((*x.shape[:-1], size), x.dtype), added)
        return self._over_tiles(layout, step, (sums.nothing(totals), reports))

    def _add(self, totals: PyTree, added: PyTree, layout: ChildLayout, tile: Tile) -> PyTree:
        resumed = layout.slot(tile.owner[:1], lax.iota(np.int32, 2))
        slot = layout.slot(tile.owner, tile.position)
        return sums.scatter_segments(totals, added, slot, tile.live, resumed)

    def _reversible_walk(self, state: PyTree, layout: ChildLayout) -> tuple[PyTree, list[PyTree]]:
        """Does as `_walk`, with a backward pass that replays each tile instead of storing it."""
        leaves, structure = jax.tree.flatten(state)

        def plain(leaves: list[Array], layout: ChildLayout) -> tuple[PyTree, list[PyTree]]:
            return self._walk(jax.tree.unflatten(structure, leaves), layout)

        def forward(leaves: list[Any], layout: ChildLayout) -> tuple[PyTree, PyTree]:
            # Only these are differentiated: what reads the others may have no derivative.
            moving = [i for i, x in enumerate(leaves) if x.perturbed and is_float(x.value)]
            leaves, layout = custom_vjp_primal_tree_values((leaves, layout))
            totals, reports = plain(leaves, layout)
            return (totals, reports), (leaves, layout, totals, dict.fromkeys(moving))

        def backward(saved: PyTree, cotangents: PyTree) -> tuple[PyTree, None]:
            leaves, layout, totals, moving = saved
            cotangent = jax.tree.map(
                lambda x, like: jnp.zeros_like(like) if isinstance(x, SymbolicZero) else x,
                cotangents[0],
                totals,
            )

            def pull(
                tile: Tile, blocks: Callable[[PyTree], PyTree], state: PyTree
            ) -> dict[int, Array]:
                slot, inputs = layout.slot(tile.owner, tile.position), jax.tree.leaves(state)
                final, weights = jax.tree.map(lambda x: sums.take(x, slot), (totals, cotangent))

                def added(floats: dict[int, Array]) -> list[Array]:
                    moved = [floats.get(i, leaf) for i, leaf in enumerate(inputs)]
                    terms = blocks(jax.tree.unflatten(structure, moved))
                    return sums.linear_leaves(sums.rescale(terms, lambda _, top: top, final))

                weights = sums.linear_leaves(sums.where(tile.live, weights, sums.nothing(weights)))
                return jax.vjp(added, {i: inputs[i] for i in moving})[1](weights)[0]

            pulled = self._pulled(jax.tree.unflatten(structure, leaves), layout, list(moving), pull)
            return [pulled.get(i) for i in range(len(leaves))], None

        walk = jax.custom_vjp(plain)
        walk.defvjp(forward, backward, symbolic_zeros=True)
        return walk(leaves, layout)

    def _pulled(
        self,
        state: PyTree,
        layout: ChildLayout,
        moving: list[int],
        pull: Callable[..., dict[int, Array]],
    ) -> dict[int, Array]:
        """Returns the cotangents of the state's `moving` leaves.

        `pull` gives those from one tile.
        """

        def step(tile: Tile, pulled: dict[int, Array]) -> dict[int, Array]:
            new = pull(tile, lambda x: self._tile(x, layout, tile)[0], state)
            return jax.tree.map(jnp.add, pulled, new)

        leaves = jax.tree.leaves(state)
        return self._over_tiles(layout, step, zeros({i: leaves[i] for i in moving}))

    @property
    def _fixed_tiles(self) -> int:
        """How many tiles come before the loop, masked where the line is shorter."""
        return 0

    def _over_tiles(self, layout: ChildLayout, step: Callable[..., Any], carry: PyTree) -> PyTree:
        """Folds `step` over the tiles of the line."""
        width = self.widths[0]

        def turn(loop: PyTree) -> PyTree:
            number, first, carry = loop
            tile = locate(layout.line, number * width, first, width)
            return number + 1, tile.following, step(tile, carry)

        # Count in ones: jaxlib 0.10 can skip a loop with a larger stride and constant bounds.
        turns = (layout.line.ends[-1] + width - 1) // width
        loop = varying((np.int32(0), np.int32(0), carry), opaque_true(layout.seeds.low))
        for _ in range(self._fixed_tiles):
            loop = turn(loop)
        with jax.named_scope("overflow" if self._fixed_tiles else "tiles"):
            return lax.while_loop(lambda loop: loop[0] < turns, turn, loop)[2]


def _half(side: int, rows: int, live: Array, totals: Array) -> Array:
    """Returns one of the two sums of each node, with masked columns filled in."""
    shape, size = totals.shape[:-1], rows * live.size
    grid = totals[..., side * size : (side + 1) * size].reshape(*shape, rows, live.size)
    grid = jnp.where(lax.broadcast_to_rank(live, grid.ndim), grid, grid[..., :1])
    return grid.reshape(*shape, size)


def _transpose(array: Array, rows: int) -> Array:
    return array.reshape(rows, array.size // rows).T.ravel()


def _repeat(array: Array, rows: int) -> Array:
    return jnp.broadcast_to(array[..., None, :], (*array.shape[:-1], rows, array.shape[-1]))
