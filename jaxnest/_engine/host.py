"""The same expansion as `expand`, with NumPy for the packing and the sums.

Only the stages themselves are compiled, so the first answer comes far sooner. The keys, the layers
and therefore the draws are the same. Arrays have their true lengths here, and no lane is masked.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxnest._engine import sobol, sums, threefry
from jaxnest._engine.expand import BRANCH_COUNTER, Layer, Leaves
from jaxnest._engine.lanes import map_lanes, split_lanes
from jaxnest._engine.threefry import Words
from jaxnest._trees import PyTree


@dataclasses.dataclass(frozen=True)
class HostExpansion:
    """The layers from some depth down, and the most blocks in each one's tiles."""

    layers: Sequence[Layer]
    leaves: Leaves
    widths: Sequence[int]

    def __call__(self, keys: Words, parents: PyTree) -> tuple[PyTree, list[PyTree]]:
        """Returns the values of some nodes, and a report for each depth."""
        live = np.ones(keys.low.size, bool)
        if not self.layers:
            value, report = self.leaves.finish(self.leaves.sample(keys, parents), live)
            return value, [report]

        layer = self.layers[0]
        state = layer.sample(keys, parents)
        seeds = threefry.derive(keys, BRANCH_COUNTER, threefry.ZERO)
        counts, choice = layer.branch(seeds, layer.plan(state, seeds.low))
        ends = np.cumsum(counts, dtype=np.int64)
        runs: tuple[list[Any], list[Any]] = [], []
        reports = None
        for start in range(0, ends[-1], self.widths[0]):
            position = np.arange(start, min(start + self.widths[0], ends[-1]))
            owner = _owners(ends, position)
            index = position - (ends - counts)[owner]
            added, below = self._tile(state, seeds, owner, index, counts[owner])
            reports = below if reports is None else jax.tree.map(np.add, reports, below)
            for side in (0, 1):
                alternate = slice((side + start) % 2, None, 2)
                blocks = jax.tree.map(lambda x, part=alternate: x[..., part], added)
                runs[side].append(sums.sum_segments(blocks, owner[alternate]))
        halves = [_by_node(side, added, live.size) for side in runs]
        value, report = layer.finish(state, choice, halves, live)
        return value, [report, *(reports or [])]

    def _tile(
        self, state: PyTree, seeds: Words, owner: np.ndarray, index: np.ndarray, blocks: ArrayLike
    ) -> tuple[PyTree, list[PyTree]]:
        """Returns what block `index` of each owner's `blocks` adds to it.

        Its children are laid out row by row.
        """
        layer = self.layers[0]
        rows = np.arange(layer.block, dtype=np.uint32)[:, None]
        first = seeds.low[owner] + (index * layer.block).astype(np.uint32)
        keys = Words(np.tile(seeds.high[owner], layer.block), (first + rows).ravel())
        own, rebuild = split_lanes(state)
        own = map_lanes(lambda x: np.take(x, owner, -1), own)
        parents = rebuild(map_lanes(lambda x: np.tile(x, layer.block), own))
        parents, index = sobol.for_children(parents, index, blocks, layer.block)
        below = dataclasses.replace(self, layers=self.layers[1:], widths=self.widths[1:])
        values, reports = below(keys, parents)
        totals = sums.sum_rows(values, layer.block, None)
        return layer.collect(rebuild(own), totals, index), reports


def _owners(ends: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Returns the node of each of some consecutive positions."""
    first, last = np.searchsorted(ends, position[[0, -1]], "right")
    bounds = np.minimum(ends[first : last + 1], position[-1] + 1)
    return np.repeat(np.arange(first, last + 1), np.diff(bounds, prepend=position[0]))


def _by_node(runs: list[tuple[PyTree, np.ndarray]], like: PyTree, size: int) -> PyTree:
    """Returns the total of each node, from sums over segments, in the precision of `like`."""
    tree, owner = runs[0]
    if len(runs) > 1:
        tree, owner = sums.sum_segments(*jax.tree.map(lambda *x: np.concatenate(x, -1), *runs))
    empty = sums.nothing(jax.tree.map(lambda x: np.empty((*x.shape[:-1], size), x.dtype), like))

    def place(into: np.ndarray, x: np.ndarray) -> np.ndarray:
        into[..., owner] = x
        return into

    return jax.tree.map(place, empty, tree)
