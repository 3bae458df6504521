"""What a policy leaves behind, without bias, as a branching process.

With reward `g` and the optimal continuation value `C`, a state's regret is `(C - g)^+` where the
policy stops and `(g - C)^+` where it goes on. The optimal value is the policy's, plus the mean sum
of the regrets along its path. So is `C`, from any state, which makes the regrets a nested
expectation as deep as there are dates.

Regret is rare. So a path marks one of its states, and only some paths have the regret of that state
estimated and reweighted. A state's estimate is READ's, from blocks of paths that each mark a state
in turn. Every state that can have a regret has a chance of a visit, so a poor policy costs only
variance. That chance has two parts:

- A score, which is large near the policy's boundary. That is where a good policy has its regret.
- The state's regret in hindsight: by how much the rest of this one path beat the decision. Its mean
  is at least the true regret, by Jensen's inequality. So if `n` paths are visited at `rate` times
  their hindsight, a total regret `R` gets about `n rate R` visits, wherever it lies. A few
  cheap paths first screen out the states whose hindsight was only luck.

A visit is at a later date than its parent. So the dates are swept forwards to draw all the paths,
with one compiled loop, and backwards to add the estimates up.
"""

import dataclasses
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest._settings import fixed_key
from jaxnest._toolkit import Law, Ragged, Words
from jaxnest._tracing.randomness import check_draws_from_key
from jaxnest._trees import PyTree, size_of, tree_where
from jaxnest.stopping._policy import Policy
from jaxnest.stopping._process import Process

_LAW = Law(0.6, head=(0.25,))
_MAX_LANES = 2**19  # on the host at once, which bounds memory
# The score of a state far from the boundary. Less gives its regret a huge weight; more wastes
# visits on states that have none.
_LEAST_SCORE = 1e-3
SCREENING_PATHS = 64  # from a state that hindsight chose; fewer miss a small regret, more cost time
# The share of its chance by hindsight that a state keeps if it passes those. With less, a regret
# that they missed gets a large weight; with more, the screening saves little.
_UNSUSPECTED = 1 / 32
# Expected visits by hindsight from one block. A rare state may have a large regret at every date,
# and a visit to each of its paths would make a tree that no memory holds.
_MAX_FAR_VISITS = 1.0
_EVEN = 0.05  # is added to a score when a state is marked, so that a far one is marked often too


class Mark(NamedTuple):
    """A state on a path, or with a last axis on many."""

    state: PyTree
    date: Any
    reward: Any
    stops: Any
    guess: Any  # the policy's continuation value
    score: Any

    def taken(self, index: np.ndarray) -> "Mark":
        """Returns the marks at these places."""
        return jax.tree.map(lambda x: x[..., index], self)  # type: ignore[no-any-return]


class Paths(NamedTuple):
    """Paths under the policy."""

    cash: Any
    later: Any  # the best reward after the policy stopped
    total: Any  # of the weights with which their states competed for the mark
    mark: Mark
    below_floor: Any  # whether a reward was below the policy's floor

    @property
    def mark_chance(self) -> np.ndarray:
        """The chance that the marked state had of the mark, or 1 on a path with none."""
        weight = self.mark.score.astype(float) + _EVEN
        return weight / np.maximum(self.total, weight)

    @property
    def hindsight(self) -> np.ndarray:
        """What the other decision at the marked state could have gained on this path."""
        mark = self.mark
        gain = np.where(mark.stops, self.later - mark.reward, mark.reward - self.cash)
        return np.where(self.total > 0, np.maximum(gain, 0), 0).astype(float)


class Rates(NamedTuple):
    """A state's chance of a visit, for each unit of its score and of its regret in hindsight."""

    score: float
    hindsight: float


class Tuning(NamedTuple):
    """The sizes and rates of the visits. None of them changes the mean."""

    width: float  # of the band around the boundary, in units of reward
    base: int  # paths in a block
    rates: Rates
    ordinary: float  # a regret in hindsight that few states exceed


@dataclasses.dataclass
class Counts:
    """Counts of what was drawn."""

    paths: int = 0
    nodes: int = 0
    capped: int = 0  # nodes at the largest level
    below_floor: int = 0

    def __add__(self, other: "Counts") -> "Counts":
        return Counts(*map(operator.add, dataclasses.astuple(self), dataclasses.astuple(other)))


class Regrets:
    """The compiled paths of a process under a policy. Any thread may call it."""

    def __init__(self, process: Process, policy: Policy) -> None:
        self.dates, self.dtype = process.dates, np.asarray(policy._floor).dtype.type
        self.rests_on_the_floor = bool(policy._resting > 1e-3)
        check_draws_from_key("step", process.after_first_step, fixed_key())
        self._first = Ragged("step", lambda key, _: process.after_first_step(key), None)

        def follow(key: Array, state: PyTree, date: Array, width: Array) -> Paths:
            """Follows the policy after `date`. For 0, `state` is already that of date 1."""

            def advance(t: Array, carry: PyTree) -> PyTree:
                state, stopped, paths = carry
                stepped = process.step(jax.random.fold_in(key, t), state, t)
                state = tree_where(t == 1, state, stepped)
                now = process.reward(state, t).astype(width.dtype)
                stops, guess = policy._decision(state, t, now)
                near = lax.rsqrt(1 + ((now - guess) / width) ** 2) ** 3
                # Stopping for the least reward that there is cannot be better than going on.
                counts = ~stopped & (t < process.dates) & (now != policy._floor)
                raised = _LEAST_SCORE + jnp.nan_to_num(near)
                score = jnp.where(counts, raised, 0).astype(width.dtype)
                weight = jnp.where(counts, score + _EVEN, 0)
                total = paths.total + weight
                is_marked = _coin(seed, t) * total < weight
                here = Mark(state, t, now, stops, guess.astype(now.dtype), score)
                mark = tree_where(is_marked, here, paths.mark)
                cash = jnp.where(stopped, paths.cash, now)
                below_floor = paths.below_floor | (now < policy._floor)
                later = jnp.where(stopped, jnp.fmax(paths.later, now), paths.later)
                return state, stopped | stops, Paths(cash, later, total, mark, below_floor)

            seed = jax.random.bits(jax.random.fold_in(key, 0), dtype=np.uint32)
            zero, no = jnp.zeros_like(width), jnp.bool_(False)
            blank = Paths(zero, zero - np.inf, zero, Mark(state, date, zero, no, zero, zero), no)
            return lax.fori_loop(date + 1, process.dates + 1, advance, (state, no, blank))[2]  # type: ignore[no-any-return]

        self._follow = Ragged("step", follow, self._first.result, np.int32(0), self.dtype(1))
        size = size_of(self._first.result)
        self.lanes = int(np.clip(2**23 // max(size, 1), 256, _MAX_LANES))

    def from_the_start(self, rng: np.random.Generator, n: int, width: float) -> Paths:
        """Draws `n` new paths from date 0."""
        return self.after(rng, self._first(rng, None, np.zeros(n, int)), np.arange(n), 0, width)

    def after(
        self, rng: np.random.Generator, states: PyTree, index: np.ndarray, date: int, width: float
    ) -> Paths:
        """Draws one path from each of the states that `index` picks."""
        paths: Paths = self._follow(rng, states, index, np.int32(date), self.dtype(width))
        if not np.isfinite(paths.cash).all():
            raise ValueError("reward gave NaN or infinity on a path. Check step and reward.")
        return paths

    def visited(
        self, rng: np.random.Generator, paths: Paths, tuning: Tuning, *, screens: bool = False
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns the paths that get a visit, their weights, and whether hindsight chose each.

        An ordinary hindsight is mostly luck, and counts only if the state is screened. Paths that
        are not screened come in whole blocks.
        """
        rates, hindsight, marked = tuning.rates, paths.hindsight, paths.mark_chance
        is_ordinary = hindsight <= tuning.ordinary
        near, far = rates.score * paths.mark.score.astype(float), rates.hindsight * hindsight
        coins = rng.random(len(near)) * marked
        if screens:
            index = np.flatnonzero(is_ordinary & (coins < near + far))
            is_suspect = self._seem_wrong(rng, paths.mark.taken(index), tuning.width)
            far[index] *= np.where(is_suspect, 1, _UNSUSPECTED)
        else:
            far = np.where(is_ordinary, 0, np.minimum(far, marked))
            visits = (far / marked).reshape(-1, tuning.base).sum(1)
            far /= np.repeat(np.maximum(visits / _MAX_FAR_VISITS, 1), tuning.base)
        chosen = np.flatnonzero(coins < near + far)
        return chosen, 1 / np.minimum(near + far, marked)[chosen], (far > near)[chosen]

    def _seem_wrong(self, rng: np.random.Generator, marks: Mark, width: float) -> np.ndarray:
        """Returns whether a few paths from each state favour the policy's other decision."""
        found = np.zeros(len(marks.date), bool)
        for date in np.unique(marks.date):
            index = np.flatnonzero(marks.date == date)
            for part in np.array_split(index, -(-len(index) * SCREENING_PATHS // self.lanes)):
                paths = self.after(rng, marks.state, np.repeat(part, SCREENING_PATHS), date, width)
                gains = paths.cash.reshape(len(part), -1) - marks.reward[part, None].astype(float)
                error = gains.std(1) / np.sqrt(SCREENING_PATHS)
                found[part] = np.where(marks.stops[part], 1, -1) * gains.mean(1) > error
        return found

    def estimates(
        self, rng: np.random.Generator, marks: Mark, tuning: Tuning, counts: Counts
    ) -> np.ndarray:
        """Returns an unbiased estimate of the regret of each marked state."""
        # A visit is its mark, its weight, and the block that it adds to: a date, and a place there.
        count = len(marks.date)
        waiting: list[list[PyTree]] = [[] for _ in range(self.dates)]
        _post(waiting, (marks, np.ones(count), np.zeros(count, int), np.arange(count)))
        blocks, done = {0: np.zeros(count)}, []
        for date in (t for t in range(1, self.dates) if waiting[t]):
            mark, *target = jax.tree.map(lambda *x: np.concatenate(x, -1), *waiting[date])
            waiting[date] = []
            bits = Words(*rng.integers(2**32, size=(2, len(mark.date)), dtype=np.uint32))
            level = _LAW.draw(bits)
            owner, sums = np.repeat(np.arange(len(level)), 1 << level), []
            for start in range(0, len(owner), step := max(self.lanes // tuning.base, 1)):
                index = np.repeat(owner[start : start + step], tuning.base)
                paths = self.after(rng, mark.state, index, date, tuning.width)
                sums.append(paths.cash.reshape(-1, tuning.base).sum(1, float))
                chosen, weight, _ = self.visited(rng, paths, tuning)
                place = np.full(len(chosen), date), start + chosen // tuning.base
                _post(waiting, (paths.mark.taken(chosen), weight, *place))
                counts.below_floor += int(paths.below_floor.sum())
            blocks[date] = np.concatenate(sums)
            done.append((date, mark._replace(state=None), level, owner, *target))
            counts.paths += len(owner) * tuning.base
            counts.nodes += len(level)
            counts.capped += int((level == _LAW.top).sum())
        for date, mark, level, owner, weight, parent_date, place in reversed(done):
            found = weight * _multilevel(mark, level, owner, blocks[date] / tuning.base)
            for parent in np.unique(parent_date):
                added = found[parent_date == parent]
                np.add.at(blocks[parent], place[parent_date == parent], added)
        return blocks[0]


def _coin(seed: Array, t: Array) -> Array:
    """Returns a uniform number for each date by MurmurHash3's mixer, far cheaper than a key."""
    x = seed + t.astype(np.uint32) * np.uint32(0x9E3779B9)
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return ((x ^ (x >> 16)) >> 8).astype(np.float32) * np.float32(2.0**-24)


def _post(waiting: list[list[PyTree]], visits: PyTree) -> None:
    for date in np.unique(dates := visits[0].date):
        index = np.flatnonzero(dates == date)
        waiting[date].append(jax.tree.map(lambda x, index=index: x[..., index], visits))


def _multilevel(mark: Mark, level: np.ndarray, owner: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Returns each node's mean regret over its blocks, plus its level's antithetic difference."""
    size, blocks = len(level), 2.0**level
    gains = np.where(mark.stops, 1, -1)[owner] * (means - mark.reward[owner])
    base = np.bincount(owner, np.maximum(gains, 0), size) / blocks
    halves = np.bincount(2 * owner + np.arange(len(owner)) % 2, gains, 2 * size).reshape(-1, 2).T
    difference = (np.maximum(halves.sum(0), 0) - np.maximum(halves, 0).sum(0)) / blocks
    return base + difference / _LAW.probabilities[level]
