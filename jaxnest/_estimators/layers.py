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
from jaxnest._engine.cpu.fences import lane_sum, stored
from jaxnest._engine.lanes import PerLane, along_lanes, per_lane
from jaxnest._engine.sharding import true_like, varying
from jaxnest._engine.threefry import Words
from jaxnest._estimators.levels import Law
from jaxnest._problem.tiled import OnTiles
from jaxnest._settings import on_cpu
from jaxnest._trees import PyTree, namespace

MAX_COLUMNS = 16  # components of a value that get level statistics of their own


class Report(NamedTuple):
    """Sums over the nodes at one depth."""

    nodes: Array
    nonfinite: Array
    # (levels, 1 + statistics * columns): the count, then |x| and x^2 for each column and, in
    # detail, x, x^3, x^4 and (g(A) - g(B))^2 / 2. x is the base term at level 0, and the
    # antithetic difference above.
    levels: Array | None = None


class Dual(NamedTuple):
    """A value that carries its derivative along."""

    value: Array
    jacobian: Array  # (floats of the parent, *value.shape)


def primal(tree: PyTree) -> PyTree:
    """Returns `tree` without the Jacobians of its duals."""

    def is_dual(node: object) -> bool:
        return isinstance(node, Dual)

    return jax.tree.map(lambda node: node.value if is_dual(node) else node, tree, is_leaf=is_dual)


@dataclasses.dataclass(frozen=True)
class _StageLayer:
    """The nodes of one stage. The arrays are JAX's in a trace, and NumPy's on the host."""

    stage: OnTiles
    duals: int  # if any, the reports are of the values alone

    def sample(self, keys: Words, parents: PyTree) -> PyTree:
        return self.stage.sample(keys, parents)

    def _values(self, state: PyTree, totals: list[PyTree], counts: list[Array]) -> list[PyTree]:
        """Returns the stage's value at each mean `total / count`, in every lane."""
        return self.stage.values(
            state, [_mean(state, *x) for x in zip(totals, counts, strict=True)]
        )

    def _value(self, state: PyTree, total: PyTree, count: int, like: Array) -> PyTree:
        return self._values(state, [total], [namespace(like).full_like(like, count, np.float32)])[0]

    def _reported_leaves(self, tree: PyTree) -> list[Array]:
        return sums.linear_leaves(primal(tree) if self.duals else tree)

    def _is_finite(self, value: PyTree, live: Array) -> Array:
        xp = namespace(live)
        each = (xp.isfinite(x).all(tuple(range(x.ndim - 1))) for x in self._reported_leaves(value))
        return functools.reduce(xp.logical_and, each)

    def _reported(self, value: PyTree, live: Array) -> tuple[PyTree, Report]:
        xp, value = namespace(live), stored(value, live)
        finite = self._is_finite(value, live)
        nodes, broken = (lane_sum(x.astype(np.int32)) for x in (live, live & ~finite))
        dtype = np.float64 if xp is np else np.float32
        return value, Report(nodes.astype(dtype), broken.astype(dtype))


@dataclasses.dataclass(frozen=True)
class Last(_StageLayer):
    """The last stage."""

    def finish(self, state: PyTree, live: Array) -> PyTree:
        return self._reported(self._value(state, None, 1, live), live)


@dataclasses.dataclass(frozen=True)
class _Parents(_StageLayer):
    """A stage with children."""

    @property
    def mean_blocks(self) -> float:
        raise NotImplementedError

    @property
    def worst_blocks(self) -> float:
        """The most that a tile's nodes could have on average."""
        return self.mean_blocks

    def plan(self, state: PyTree, like: Array) -> PyTree:
        return None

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

    def branch(self, bits: Words, plan: PyTree = None) -> tuple[Array, PyTree]:
        return namespace(bits).full_like(bits.low, self.mean_blocks, np.int32), None

    def finish(self, state: PyTree, choice: PyTree, halves: PyTree, live: Array) -> PyTree:
        return self._reported(self._value(state, sums.add(*halves), self.size, live), live)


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

    def plan(self, state: PyTree, like: Array) -> PyTree:
        """Returns the coordinate that draws each node's level, if it has one."""
        return state[2].level

    def branch(self, bits: Words, plan: PyTree = None) -> tuple[Array, PyTree]:
        level = self.law.draw(level_bits(bits, plan))
        return 1 << level, level

    def finish(self, state: PyTree, choice: PyTree, halves: PyTree, live: Array) -> PyTree:
        whole, delta, gap = self._difference(state, choice, halves)
        term = sums.where(choice == 0, whole, delta)
        return self._with_levels(self._weighted(term, choice), term, gap, choice, live)

    def _difference(
        self, state: PyTree, level: Array, halves: PyTree, base: PyTree = None
    ) -> PyTree:
        """Returns g at the mean of all children, the antithetic difference, and g(A) - g(B)."""
        base = self.block if base is None else base
        count = (1 << level).astype(np.float32) * base
        total = sums.add(*halves)
        # At level 0 one half is empty, and the value at an empty mean might be NaN.
        halves = [sums.where(level == 0, total, half) for half in halves]
        half_count = namespace(count).maximum(count / 2, base)
        whole, left, right = self._values(state, [total, *halves], [count, half_count, half_count])
        delta = sums.add(whole, sums.times(sums.add(left, right), -0.5))
        return whole, delta, sums.add(left, sums.times(right, -1))

    def _weighted(self, term: PyTree, level: Array) -> PyTree:
        chances = self.law.probabilities
        weights = 1 / np.where(chances > 2.0**-100, chances, 1)  # 64 bits cannot draw the rest
        if self.strict:
            weights[-1] = np.nan
        dtype = jnp.result_type(*sums.linear_leaves(term))
        if isinstance(level, np.ndarray):
            return sums.times(term, weights[level])
        return sums.times(term, sums.take(jnp.asarray(weights, dtype), level))

    def _with_levels(
        self, value: PyTree, term: PyTree, gap: PyTree, level: Array, live: Array
    ) -> PyTree:
        judged = (term, gap)[: 1 + self.detailed]
        columns = [_columns(self._reported_leaves(x), live) for x in judged]
        rows, levels = _statistics(*columns), self.law.top + 1
        if isinstance(live, np.ndarray) or on_cpu():
            value, report = self._reported(value, live)
            return value, report._replace(levels=_by_level(level, live, levels, rows))
        # One kernel for the whole report. With the levels last, neighbouring threads read one node.
        terms = jnp.concatenate([*rows, ~self._is_finite(value, live)[None]], dtype=rows[0].dtype)
        # Each row has cells of its own, or XLA would write out a mask for the rows to share.
        cells = lax.iota(np.int32, len(terms) * levels).reshape(-1, 1, levels)
        member = cells[..., :1] + jnp.where(live, level, levels)[None, :, None] == cells
        dtype = jnp.promote_types(terms.dtype, np.float32)
        table = jnp.where(member, terms[..., None], 0).sum(1, dtype)
        nodes, broken = (table[i].sum(dtype=np.float32) for i in (0, -1))
        return value, Report(nodes, broken, table[:-1].T)


@dataclasses.dataclass(frozen=True)
class BaseAndCorrection(SingleTerm):
    """The base term in every node, averaged over all its blocks, plus a random correction."""

    def collect(self, state: PyTree, total: PyTree, index: Array) -> PyTree:
        return total, self._value(state, total, self.block, index)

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
class IndependentBaseTerm(BaseAndCorrection):
    """Blanchet and Glynn's equation 8: the base term has a block of its own, the first."""

    @property
    def mean_blocks(self) -> float:
        return super().mean_blocks + 1

    def branch(self, bits: Words, plan: PyTree = None) -> tuple[Array, PyTree]:
        blocks, level = super().branch(bits, plan)
        return blocks + 1, level

    def collect(self, state: PyTree, total: PyTree, index: Array) -> PyTree:
        both = total, base = super().collect(state, total, index)
        no_total, no_base = sums.nothing(both)
        return sums.where(index == 0, (no_total, base), (total, no_base))

    def _share_of_base(self, level: Array) -> Array:
        return namespace(level).ones_like(level, np.float32)


def level_bits(bits: Words, coordinate: PerLane | None) -> Words:
    """Returns the 64 bits that draw a level. A node's coordinate is the first 32, if it has one."""
    return bits if coordinate is None else Words(coordinate.data, bits.low)


def _mean(state: PyTree, total: PyTree, count: Array) -> tuple[PyTree, PyTree]:
    if isinstance(count, Array):
        count = varying(count, true_like((state, total)))
    return per_lane((sums.map_linear(lambda x: x / along_lanes(count, x), total), count))


def _columns(leaves: list[Array], live: Array) -> Array:
    """Returns the components as rows. Beyond `MAX_COLUMNS`, neighbouring ones are added."""
    xp = namespace(live)
    x = xp.concatenate([leaf.reshape(-1, live.size) for leaf in leaves])
    if len(x) > MAX_COLUMNS:
        padded = xp.pad(x, ((0, -len(x) % MAX_COLUMNS), (0, 0)))
        x = padded.reshape(MAX_COLUMNS, -1, live.size).sum(1)
    return x if xp is np else stored(lax.stop_gradient(x), live)


def _statistics(x: Array, gap: Array | None = None) -> list[Array]:
    """Returns what `Report.levels` adds up, in detail if it is given the gaps."""
    xp, square = namespace(x), x * x
    detail = () if gap is None else (x, square * x, square**2, gap**2 / 2)
    return [xp.ones_like(x[:1]), xp.abs(x), square, *detail]


def _by_level(level: Array, live: Array, levels: int, rows: list[Array]) -> Array:
    """Returns the table of `Report.levels`, on a CPU."""
    if isinstance(live, np.ndarray):
        return np.stack([np.bincount(level, row, levels) for row in np.concatenate(rows)], 1)
    level, width = jnp.where(live, level, levels), live.size

    # Eight copies of each cell, so that an addition need not wait for the one before it.
    cell = 8 * level + (lax.iota(np.int32, width) & 7)

    def histogram(rows: Array) -> Array:
        table = jnp.zeros_like(rows, shape=(len(rows), 8 * levels))
        return table.at[:, cell].add(rows, mode="drop", wrap_negative_indices=False)

    return jnp.concatenate([histogram(part) for part in rows]).reshape(-1, levels, 8).sum(-1).T
