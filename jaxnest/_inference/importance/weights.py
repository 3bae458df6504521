"""An importance-weight diagnostic, which measures how much of the posterior a proposal misses.

The theta that made an outcome is a draw from its posterior. Let `r` be its importance weight over
the mean weight, under a proposal that has not seen it. About `r` inner draws are needed to meet
that part of the posterior, and each doubling short of them loses about `log 2`. So the histogram of
`r` gives the bias that is left at the levels which a run does reach.

The Laplace proposal starts from that very theta, so it always covers it, and its `r` says nothing.
The diagnostic therefore starts Newton's method from draws of the prior instead, and weighs each fit
by its mass. If the posterior has one mode, every start ends on the same fit.
"""

import contextlib
import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest._inference.batching import drawn, each
from jaxnest._inference.importance.integrals import FittedProposal, Integral
from jaxnest._inference.model import joint
from jaxnest._settings import fixed_key, key_of, on_the_host
from jaxnest._toolkit import Effort, time_of
from jaxnest._tracing.compiled import Duration, compiled
from jaxnest._tracing.traced import trace
from jaxnest._trees import PyTree, is_concrete, namespace, tree_where

# These values are empirical. `benchmarks/modes.py` measures their effect.
RATIOS = 2.0 ** (np.arange(40) + 0.5)  # the middles of the bins of `r`
_MAX_LOSS = 3.0  # nats for one outcome; beyond it, `r` is a guess
_MAX_OUTCOMES = 2**14  # that are examined
_LEAST_DRAWS = 32  # inner ones, as in the default base
_DRAWS = 128  # in one try of a blind proposal
_POOL = 64  # prior draws, of which a search starts from the likeliest
_SEARCHES = 16  # for one outcome
_EVALUATIONS = 1000  # of the model in a search, roughly
_FOUND = -3.0  # the log of a mass, over that of the outer theta's mode, which ends them
_UNFOUND = 0.25  # the weight of an outcome whose searches all fail


class WeightHistogram(NamedTuple):
    """The law of the relative weight `r`, estimated from some outcomes."""

    shares: Any  # for each of `RATIOS`
    outcomes: Any

    def bias(self, effort: Effort) -> Any:
        """Returns roughly what a run leaves out, in nats.

        No single outcome can make it positive.
        """
        xp = namespace(self)
        missed = 1.0 * (RATIOS[None] > 2 * np.array(effort.children[:-1])[:, None])
        # A level counts once a few of its nodes hold such an outcome.
        unseen = xp.exp(-np.array(effort.nodes[1:]) * (missed * self.shares[None]).sum(1) / 2)
        loss = xp.minimum(math.log(2) * (unseen[:, None] * missed).sum(0), _MAX_LOSS)
        return (self.shares * loss).sum() - _MAX_LOSS / self.outcomes

    @property
    def gain(self) -> Any:
        """The mean of `log r`. With the prior as the proposal, it is roughly the gain."""
        return (self.shares * np.log(RATIOS / RATIOS[0])).sum()

    def gap(self, draws: float) -> float:
        """Gives roughly the gap between the two contrastive bounds, with this many inner draws."""
        return float(self.shares @ np.minimum(np.log1p((RATIOS - 1) / draws), _MAX_LOSS))


def gap(counts: list[WeightHistogram], draws: int) -> float:
    """Returns roughly the gap between the bounds, summed over the inner means."""
    return sum(x.gap(draws) for x in counts)


def draws_for(counts: list[WeightHistogram], nats: float, most: int) -> int:
    """Returns the power of 2 at which the bounds should be this close, or `most`."""
    draws = _LEAST_DRAWS
    while draws < most and gap(counts, draws) > nats:
        draws *= 2
    return draws


def sizes_for(effort: Effort) -> tuple[int, int]:
    """Returns the outcomes and the inner draws that it takes to see a bias of a standard error."""
    outcomes = int(np.clip(4 * math.sqrt(effort.n), 64, _MAX_OUTCOMES))
    return outcomes, int(np.dot(effort.children, effort.nodes) / 2)


def weight_histogram(
    integral: Integral, design: PyTree, outcomes: int, draws: int
) -> WeightHistogram:
    """Estimates the law of `r` from this many outcomes, or fewer if they are hard.

    `draws` limits the inner draws of a proposal that has not seen the outer theta.
    """
    if integral.keeps_theta:  # so that no part of a posterior can be missed
        return WeightHistogram(np.zeros(len(RATIOS), np.float32), np.float32(np.inf))
    if integral.mixture is not None and (fit := integral.mixture.blind_fit):
        integral = dataclasses.replace(integral, mixture=integral.mixture._replace(fit=fit))
    sighted = integral.mixture is not None and integral.mixture.search is not None
    examine = _searched if sighted else _sampled
    tries = 3 * outcomes if sighted else np.clip(draws // _DRAWS, 2 * outcomes, 2**30)

    def outer(key: Array) -> PyTree:
        key, inner_key = jax.random.split(key)
        return joint(integral.model, key, design), jax.random.key_data(inner_key)

    def count(outcomes: Array, tries: Array) -> WeightHistogram:
        def turn(state: PyTree) -> PyTree:
            done, used, counts = state
            one = drawn(outer, fixed_key(0x9B05688C), 1, done)
            (theta, y), words = jax.tree.map(lambda x: x[0], one)
            key = key_of(words)
            spent, log_ratio, weight = examine(key, integral, y, theta, design, tries // 16 + 1)
            place = jnp.clip(jnp.floor(log_ratio / math.log(2)), 0, len(RATIOS) - 1)
            found = jnp.where(place == np.arange(len(RATIOS)), weight, 0)
            return done + 1, used + spent, counts + found.astype(counts.dtype)

        first = jnp.int32(0), jnp.int32(0), jnp.zeros(len(RATIOS), np.float32)
        done, _, counts = lax.while_loop(lambda x: (x[0] < outcomes) & (x[1] < tries), turn, first)
        return WeightHistogram(counts / done, done)

    # For a small model, a search compiles for far longer than it runs.
    traced, constants = trace(outer, fixed_key())
    nanoseconds = outcomes * _EVALUATIONS * time_of(traced.jaxpr, [False] * len(constants) + [True])
    runs_for: Duration = "a moment" if sighted and nanoseconds < 3e8 else "seconds"
    with on_the_host() if is_concrete((constants, design)) else contextlib.nullcontext():
        return compiled(count, np.int32(outcomes), np.int32(tries), runs_for=runs_for)


def _sampled(
    key: Array, integral: Integral, y: PyTree, theta: PyTree, design: PyTree, most: Array
) -> tuple[Array, Array, float]:
    """Returns the tries taken, `log r` and its weight. It draws until there are about `r` draws."""
    fit = integral.fit(y, theta, design)
    own = integral.log_weight(theta, fit, design) + integral.log_factor(y, theta, design)

    def log_weight(key: Array) -> Array:
        x, log_weight = integral.draw(key, theta, fit, design)
        return log_weight + integral.log_factor(y, x, design) - own

    def more(state: tuple[Array, Array]) -> tuple[Array, Array]:
        log_weights = drawn(log_weight, key, _DRAWS, _DRAWS * state[0])
        log_sum = jnp.logaddexp(state[1], jax.nn.logsumexp(log_weights))
        return state[0] + 1, log_sum.astype(own.dtype)

    first = (jnp.int32(0), jnp.full_like(own, -np.inf))
    tries, log_sum = lax.while_loop(lambda state: (state[1] < -1) & (state[0] < most), more, first)
    return tries, jnp.log(_DRAWS * tries) - log_sum, 1.0


def _searched(
    key: Array, integral: Integral, y: PyTree, theta: PyTree, design: PyTree, _: Array
) -> tuple[Array, Array, Array]:
    """Does as `_sampled`, by searches that go on until one finds a mode that matters."""
    assert integral.mixture is not None
    search = integral.mixture.search
    assert search is not None

    def from_pool(pool: PyTree, log_factors: Array) -> tuple[Array, Array]:
        best = jnp.argmax(jnp.nan_to_num(log_factors, nan=-np.inf))
        share, fitted, log_mass = search(y, jax.tree.map(lambda x: x[best], pool), design)
        return log_mass, integral.log_weight(theta, FittedProposal(share, fitted), design)

    def loss(log_ratio: Array, weight: Array) -> Array:
        return weight * jnp.clip(log_ratio - 4, 1e-3, _MAX_LOSS)

    def once(state: PyTree) -> PyTree:
        tries, _, worst = state
        # The first pool is the outer theta, so that one compiled search finds its mode too.
        others = drawn(lambda key: integral.unfitted(key, theta), key, 3 * _POOL, 3 * _POOL * tries)
        pools = jax.vmap(tree_where, (0, None, 0))(jnp.arange(3 * _POOL) < _POOL, theta, others)
        pools = pools, each(lambda x: integral.log_factor(y, x, design), pools)
        pools = jax.tree.map(lambda x: x.reshape(3, _POOL, *x.shape[1:]), pools)
        log_mass, log_weight = jax.vmap(from_pool)(*pools)
        own, log_mass = pools[1][0, 0], jnp.nan_to_num(log_mass, nan=-np.inf, neginf=-np.inf)
        # Laplace's mass can be far too small for a wide, flat posterior, which the pools do meet.
        pooled = jax.nn.logsumexp(jnp.nan_to_num(pools[1][1:], nan=-np.inf)) - math.log(2 * _POOL)
        log_ratio = own + log_weight - jnp.maximum(log_mass, jnp.maximum(log_mass[0], pooled))
        relative = jnp.nan_to_num(log_mass - log_mass[0], nan=0)
        found = relative[1:].max() > _FOUND
        weight = jnp.exp(jnp.minimum(relative, 0))
        weight = jnp.where(found | (tries < _SEARCHES - 1), weight, jnp.maximum(weight, _UNFOUND))
        for lane in range(3):
            trial = tuple(x[lane].astype(np.float32) for x in (log_ratio, weight))
            worst = tree_where(loss(*trial) > loss(*worst), trial, worst)
        return tries + 1, found, worst

    first = jnp.int32(0), jnp.bool_(False), (jnp.float32(0), jnp.float32(0))
    tries, _, worst = lax.while_loop(lambda x: ~x[1] & (x[0] < _SEARCHES), once, first)
    return tries, *worst
