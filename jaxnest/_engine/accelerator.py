"""The accelerator backend of the expansion. It avoids colliding writes and waits for the host.

One tile is sized to hold all the children that its parents are likely to have, and further turns
are for overflow. The draws are those of `expand`, whichever turn makes them.
"""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest._engine import segments, sums
from jaxnest._engine.expand import ChildLayout, Expansion
from jaxnest._engine.lanes import is_per_lane
from jaxnest._engine.packing import Tile
from jaxnest._trees import PyTree, zeros

_SMALL = 2**18  # lanes; up to here, a wait for the host takes as long as the tile


@dataclasses.dataclass(frozen=True)
class AcceleratorExpansion(Expansion):
    """An `Expansion` that never adds two numbers to one place at once."""

    @property
    def _fixed_tiles(self) -> int:
        # Only the last depth's code is worth a second copy.
        return int(len(self.layers) == 1 and self.widths[0] * self.layers[0].block <= _SMALL)

    def _add(self, totals: PyTree, added: PyTree, layout: ChildLayout, tile: Tile) -> PyTree:
        slot = layout.slot(tile.owner, tile.position)
        return segments.add_segments(totals, added, slot, tile.live)

    def _pulled(
        self,
        state: PyTree,
        layout: ChildLayout,
        moving: list[int],
        pull: Callable[..., dict[int, Array]],
    ) -> dict[int, Array]:
        """Gathers the owners outside the derivative, whose transpose's writes would collide."""
        marks = jax.tree.map(
            lambda node: jax.tree.map(lambda _: is_per_lane(node), node), state, is_leaf=is_per_lane
        )
        own, leaves = jax.tree.leaves(marks), jax.tree.leaves(state)
        mine = {i: leaves[i] for i in moving if own[i]}
        shared = zeros({i: leaves[i] for i in moving if not own[i]})

        def packed(parts: dict[int, Array]) -> list[Array]:
            """Returns the lanes' own arrays as the rows of one, which takes fewer kernels."""
            rows = [parts[i].reshape(-1, parts[i].shape[-1]) for i in mine]
            return [jnp.concatenate(rows)] if rows else []

        def step(tile: Tile, carry: PyTree) -> PyTree:
            owners, firsts = self._gathered(state, layout, tile)
            new = pull(tile, lambda x: self._grown(x, firsts, layout, tile)[0], owners)
            totals = self._add(carry[0], packed(new), layout, tile)
            return totals, sums.add(carry[1], {i: new[i] for i in shared})

        halves = [jnp.tile(jnp.zeros_like(x), 2) for x in packed(mine)]
        totals, pulled = self._over_tiles(layout, step, (halves, shared))
        for total in totals:
            ends = np.cumsum([math.prod(x.shape[:-1]) for x in mine.values()])
            rows = jnp.split(jnp.add(*jnp.split(total, 2, -1)), ends[:-1])
            for (i, like), x in zip(mine.items(), rows, strict=True):
                pulled[i] = (
                    (x if jnp.iscomplexobj(like) else x.real).reshape(like.shape).astype(like.dtype)
                )
        return pulled  # type: ignore[no-any-return]
