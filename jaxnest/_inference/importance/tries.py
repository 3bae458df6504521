"""Gives each case of a batch as many tries as it needs, with every lane at work.

Most cases need one try, and a few need thousands. Under `vmap`, all would wait for the slowest.
Here each turn shares the lanes among the cases that are still open, and a lane's try counts only if
the case would have needed it. So the result is that of taking the cases one at a time.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest._trees import PyTree, taken


class Tally(NamedTuple):
    """What the tries have come to, with a row for each case."""

    tries: Array
    progress: Array  # their total; a case is settled once it reaches 1
    largest: Array  # of the findings, by their first number; zeros if none of those is positive


def tally_tries(
    attempt: Callable[[PyTree, Array], tuple[Array, Array]],
    cases: PyTree,
    empty: Tally,
    is_live: Array,
    most: Array,
    budget: Array,
) -> tuple[Tally, Array]:
    """Tries each case until it is settled. Returns the tally, and which cases count.

    Args:
        attempt: Takes a case and the number of a try in each lane. It returns their progress, and a
            row of findings for each.
        cases: One for each lane, along axis 0.
        empty: The tally before any try.
        is_live: Which of the cases are wanted.
        most: The tries for one case.
        budget: A case does not count if those before it have taken this many tries.
    """
    lane = np.arange(len(is_live), dtype=np.int32)

    def counted(tally: Tally) -> Array:
        return is_live & (jnp.cumsum(tally.tries) - tally.tries < budget)

    def is_open(tally: Tally) -> Array:
        return counted(tally) & (tally.progress < 1) & (tally.tries < most)

    def turn(tally: Tally) -> Tally:
        ranks = jnp.cumsum(waiting := is_open(tally), dtype=np.int32)
        further, rank = lax.div(lane, ranks[-1]), lax.rem(lane, ranks[-1]) + 1
        serves = waiting[:, None] & (ranks[:, None] == rank[None])  # (cases, lanes)
        owner = serves.argmax(0)
        number = tally.tries[owner] + further
        progress, findings = attempt(taken(cases, owner), number)

        is_earlier = (rank[:, None] == rank[None]) & (further[:, None] > further[None])
        before = tally.progress[owner] + jnp.where(is_earlier, progress[None], 0).sum(1)
        needed = serves & ((before < 1) & (number < most))[None]
        sizes = jnp.where(needed, findings[None, :, 0], 0)
        is_larger = sizes.max(1, keepdims=True) > tally.largest[:, :1]
        return Tally(
            tally.tries + needed.sum(1, dtype=np.int32),
            tally.progress + jnp.where(needed, progress[None], 0).sum(1),
            jnp.where(is_larger, findings[sizes.argmax(1)], tally.largest),
        )

    tally = lax.while_loop(lambda tally: is_open(tally).any(), turn, empty)
    return tally, counted(tally)
