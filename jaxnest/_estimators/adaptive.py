"""READ for a stage whose nodes set their own effort.

A node's plan depends on its state alone, and its children's draws do not depend on the plan. So
given the state it is an ordinary node, with another base and another law, and is unbiased as such.
"""

import dataclasses

import numpy as np
from jax import Array

from jaxnest._engine import sums
from jaxnest._engine.lanes import dense, is_per_lane
from jaxnest._engine.threefry import Words
from jaxnest._estimators.layers import SingleTerm, level_bits
from jaxnest._problem.lowering import MAX_EFFORT, NodeEffort, plan_of
from jaxnest._trees import PyTree, namespace

_TYPICAL_EFFORT = 4  # which only sizes the tiles


@dataclasses.dataclass(frozen=True)
class Adaptive(SingleTerm):
    """The value at the mean of a node's first `effort` blocks, plus a random correction."""

    @property
    def mean_blocks(self) -> float:
        return _TYPICAL_EFFORT * super().mean_blocks

    @property
    def worst_blocks(self) -> float:
        return MAX_EFFORT * super().mean_blocks

    def plan(self, state: PyTree, like: Array) -> PyTree:
        """Returns each lane's `NodeEffort`, and the coordinate that draws its level."""
        return self._asked(state, like), super().plan(state, like)

    def _asked(self, state: PyTree, like: Array) -> NodeEffort:
        """Returns the effort that each lane's node asked for, shaped as `like`."""
        plan = plan_of(state[1])
        assert plan is not None
        if isinstance(like, np.ndarray):
            parts = (np.broadcast_to(x.data if is_per_lane(x) else x, like.size) for x in plan)
            plan = NodeEffort(*parts)
        else:
            plan = NodeEffort(*dense(plan, like.size))
        if state[2].rest is None:
            return plan
        # Only a power of two of Sobol points is a net.
        doublings = (2 * plan.effort >= 3 << k for k in range(MAX_EFFORT.bit_length()))
        return plan._replace(effort=1 << sum(x.astype(np.int32) for x in doublings))

    def branch(self, bits: Words, plan: PyTree = None) -> tuple[Array, PyTree]:
        plan, bits = plan[0], level_bits(bits, plan[1])
        xp, usual = namespace(bits), np.float32(self.law.survival[1])
        odds = xp.where(plan.refine > 0, plan.refine / usual, np.float32(1))
        room = sum((plan.effort > 2**k).astype(np.int32) for k in range(MAX_EFFORT.bit_length()))
        level = xp.minimum(self.law.draw(bits, odds), self.law.top - room)
        reported = xp.where(level + room == self.law.top, self.law.top, level)
        return plan.effort << level, (level, reported, plan.effort, odds)

    def collect(self, state: PyTree, total: PyTree, index: Array) -> PyTree:
        return total, sums.where(
            index < self._asked(state, index).effort, total, sums.nothing(total)
        )

    def finish(self, state: PyTree, choice: PyTree, halves: PyTree, live: Array) -> PyTree:
        (level, reported, effort, odds), (totals, firsts) = choice, zip(*halves, strict=True)
        size = effort.astype(np.float32) * self.block
        (base,) = self._values(state, [sums.add(*firsts)], [size])
        _, delta, gap = self._difference(state, level, totals, size)
        weighted = sums.times(self._weighted(delta, reported), 1 / odds)
        correction = sums.where(level == 0, sums.nothing(delta), weighted)
        term = sums.where(level == 0, base, delta)
        return self._with_levels(sums.add(base, correction), term, gap, reported, live)
