"""What a node computes from its children, for each estimator.

With `g` the stage's value, and `A`, `B` the means of alternate blocks of children, the
antithetic difference of a node above level 0 is

    delta = g((A + B) / 2) - (g(A) + g(B)) / 2.

Its means over the levels telescope to the bias of `g` at one block (Blanchet and Glynn 2015).
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest._engine import sums
from jaxnest._engine.cpu.fences import lane_sum, on_cpu, opaque_true, written
from jaxnest._engine.lanes import along_lanes, dense, per_lane
from jaxnest._engine.routes import lanewise
from jaxnest._engine.sharding import true_like, varying
from jaxnest._engine.threefry import Words
from jaxnest._estimators.levels import Law
from jaxnest._problem.lowering import Lowered
from jaxnest._trees import PyTree

MAX_COLUMNS = 16  # components of a value that get level statistics of their own


class Report(NamedTuple):
    """Sums over the nodes at one depth."""

    nodes: Array
    nonfinite: Array
    # (levels, 1 + statistics * columns): the count, then |x| and x^2 for each column and, in
    # detail, x, x^3, x^4 and (g(A) - g(B))^2 / 2. x is the base term at level 0, and the
    # antithetic difference above.
    levels: Array | None = None


@dataclasses.dataclass(frozen=True)
class _Nodes:
    """The nodes of one stage."""

    stage: Lowered

    def sample(self, key: Array, parent: PyTree) -> PyTree:
        return self.stage.sample(key, parent)

    def _value(self, state: PyTree, total: PyTree, count: Array) -> PyTree:
        """The stage's value at the mean `total / count`, in every lane."""
        return dense(lanewise(self.stage.value, state, *_mean(state, total, count)), count.size)

    def _values(self, state: PyTree, totals: list[PyTree], counts: list[Array]) -> list[PyTree]:
        """`_value` at several means, traced once and sharing what depends on the state alone."""
        if not self.stage.stackable:
            return [self._value(state, *pair) for pair in zip(totals, counts, strict=True)]
        means = [_mean(state, *pair) for pair in zip(totals, counts, strict=True)]
        stacked = written(opaque_true(counts[0]), jax.tree.map(lambda *x: jnp.stack(x), *means))
        values = lanewise(jax.vmap(self.stage.value, (None, 0, 0)), state, *stacked)
        values = written(opaque_true(counts[0]), dense(values, counts[0].size))
        return [jax.tree.map(lambda x, i=i: x[i], values) for i in range(len(means))]

    def _reported(self, value: PyTree, live: Array) -> tuple[PyTree, Report]:
        value = written(opaque_true(live), value)
        finite = functools.reduce(
            jnp.logical_and,
            (jnp.isfinite(x).all(range(x.ndim - 1)) for x in sums.linear_leaves(value)),
        )
        nodes, broken = (lane_sum(x.astype(np.int32)) for x in (live, live & ~finite))
        return value, Report(nodes.astype(np.float32), broken.astype(np.float32))


@dataclasses.dataclass(frozen=True)
class Last(_Nodes):
    """The last stage."""

    def finish(self, state: PyTree, live: Array) -> PyTree:
        return self._reported(self._value(state, None, jnp.ones_like(live, np.float32)), live)


@dataclasses.dataclass(frozen=True)
class _Parents(_Nodes):
    """A stage with children."""

    def collect(self, state: PyTree, total: PyTree, index: Array) -> PyTree:
        return total


@dataclasses.dataclass(frozen=True)
class Fixed(_Parents):
    """Nested Monte Carlo: the value at the mean of a fixed number of children."""

    size: int
    per_block: int

    @property
    def block(self) -> int:
        return self.per_block

    @property
    def mean_blocks(self) -> float:
        return self.size // self.per_block

    def branch(self, bits: Words) -> tuple[Array, PyTree]:
        return jnp.full_like(bits.low, self.mean_blocks, np.int32), None

    def finish(self, state: PyTree, choice: PyTree, halves: PyTree, live: Array) -> PyTree:
        count = jnp.full_like(live, self.size, np.float32)
        return self._reported(self._value(state, sums.add(*halves), count), live)


@dataclasses.dataclass(frozen=True)
class SingleTerm(_Parents):
    """READ's Algorithm 1: the term of one random level, over its probability."""

    law: Law
    strict: bool  # a node at the top level gives NaN, for callers that have no report
    detailed: bool

    @property
    def block(self) -> int:
        return self.law.base

    @property
    def mean_blocks(self) -> float:
        return float(self.law.probabilities @ 2.0 ** np.arange(self.law.top + 1))

    def branch(self, bits: Words) -> tuple[Array, PyTree]:
        level = self.law.draw(bits)
        return 1 << level, level

    def finish(self, state: PyTree, choice: PyTree, halves: PyTree, live: Array) -> PyTree:
        whole, delta, gap = self._difference(state, choice, halves)
        term = sums.where(choice == 0, whole, delta)
        return self._with_levels(self._weighted(term, choice), term, gap, choice, live)

    def _difference(self, state: PyTree, level: Array, halves: PyTree) -> PyTree:
        """The value at the mean of all children, the antithetic difference, and g(A) - g(B)."""
        count = (1 << level).astype(np.float32) * self.block
        total = sums.add(*halves)
        # At level 0 one half is empty, and the value at an empty mean might be NaN.
        halves = [sums.where(level == 0, total, half) for half in halves]
        half_count = jnp.maximum(count / 2, self.block)
        whole, left, right = self._values(state, [total, *halves], [count, half_count, half_count])
        delta = sums.add(whole, sums.times(sums.add(left, right), -0.5))
        return whole, delta, sums.add(left, sums.times(right, -1))

    def _weighted(self, term: PyTree, level: Array) -> PyTree:
        chances = self.law.probabilities
        weights = 1 / np.where(chances > 2.0**-100, chances, 1)  # 64 bits cannot draw the rest
        if self.strict:
            weights[-1] = np.nan
        dtype = jnp.result_type(*sums.linear_leaves(term))
        return sums.times(term, sums.take(jnp.asarray(weights, dtype), level))

    def _with_levels(
        self, value: PyTree, term: PyTree, gap: PyTree, level: Array, live: Array
    ) -> PyTree:
        value, report = self._reported(value, live)
        return value, report._replace(
            levels=_by_level(term, gap, level, live, self.law.top + 1, self.detailed)
        )


@dataclasses.dataclass(frozen=True)
class BaseAndCorrection(SingleTerm):
    """The base term in every node, averaged over all its blocks, plus a random correction."""

    def collect(self, state: PyTree, total: PyTree, index: Array) -> PyTree:
        return total, self._value(state, total, jnp.full_like(index, self.block, np.float32))

    def finish(self, state: PyTree, choice: PyTree, halves: PyTree, live: Array) -> PyTree:
        totals, bases = zip(*halves, strict=True)
        base = sums.times(sums.add(*bases), self._share_of_base(choice))
        _, delta, gap = self._difference(state, choice, totals)
        correction = sums.where(choice == 0, sums.nothing(delta), self._weighted(delta, choice))
        term = sums.where(choice == 0, base, delta)
        return self._with_levels(sums.add(base, correction), term, gap, choice, live)

    def _share_of_base(self, level: Array) -> Array:
        return 1 / (1 << level).astype(np.float32)


@dataclasses.dataclass(frozen=True)
class IndependentBase(BaseAndCorrection):
    """Blanchet and Glynn's equation 8: the base term has a block of its own, the first."""

    @property
    def mean_blocks(self) -> float:
        return super().mean_blocks + 1

    def branch(self, bits: Words) -> tuple[Array, PyTree]:
        blocks, level = super().branch(bits)
        return blocks + 1, level

    def collect(self, state: PyTree, total: PyTree, index: Array) -> PyTree:
        both = total, base = super().collect(state, total, index)
        no_total, no_base = sums.nothing(both)
        return sums.where(index == 0, (no_total, base), (total, no_base))

    def _share_of_base(self, level: Array) -> Array:
        return jnp.ones_like(level, np.float32)


def _mean(state: PyTree, total: PyTree, count: Array) -> tuple[PyTree, PyTree]:
    count = varying(count, true_like((state, total)))
    return per_lane((sums.map_linear(lambda x: x / along_lanes(count, x), total), count))


def _columns(tree: PyTree, live: Array) -> Array:
    """The components as rows. Beyond `MAX_COLUMNS`, neighbouring ones are added."""
    x = jnp.concatenate([leaf.reshape(-1, live.size) for leaf in sums.linear_leaves(tree)])
    if len(x) > MAX_COLUMNS:
        x = (
            jnp.pad(x, ((0, -len(x) % MAX_COLUMNS), (0, 0)))
            .reshape(MAX_COLUMNS, -1, live.size)
            .sum(1)
        )
    return written(opaque_true(live), lax.stop_gradient(x))


def _by_level(
    term: PyTree, gap: PyTree, level: Array, live: Array, levels: int, detailed: bool
) -> Array:
    """The table of `Report.levels`."""
    width = live.size
    x = _columns(term, live)
    square = x * x
    detail = (x, square * x, square**2, _columns(gap, live) ** 2 / 2) if detailed else ()
    rows = [jnp.ones_like(x[:1]), jnp.abs(x), square, *detail]
    level = jnp.where(live, level, levels)
    if not on_cpu():
        member = level[None, None] == jnp.arange(levels)[:, None, None]
        return jnp.where(member, jnp.concatenate(rows)[None], 0).sum(-1)

    # Eight copies of each cell, so that an addition need not wait for the one before it.
    cell = 8 * level + (lax.iota(np.int32, width) & 7)

    def tally(rows: Array) -> Array:
        table = jnp.zeros_like(rows, shape=(len(rows), 8 * levels))
        return table.at[:, cell].add(rows, mode="drop", wrap_negative_indices=False)

    return jnp.concatenate([tally(part) for part in rows]).reshape(-1, levels, 8).sum(-1).T
