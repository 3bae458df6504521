"""An importance-weight diagnostic, which measures how much of the posterior a proposal misses.

The theta that made an outcome is a draw from its posterior. Let `r` be its importance weight over
the mean weight, under a proposal that has not seen it. About `r` inner draws are needed to meet
that part of the posterior, and each doubling short of them loses about `log 2`. So the histogram of
`r` gives the bias that is left at the levels which a run does reach.

The Laplace proposal starts from that very theta, so it always covers it, and its `r` says nothing.
The diagnostic therefore starts Newton's method from draws of the prior instead, and weighs each fit
by its mass. If the posterior has one mode, every start ends on the same fit.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest._cache import Cache
from jaxnest._inference.batching import drawn, each, lanes_for, mapped
from jaxnest._inference.importance.integrals import FittedProposal, Integral
from jaxnest._inference.importance.tries import Tally, tally_tries
from jaxnest._inference.model import joint
from jaxnest._settings import fixed_key, key_of
from jaxnest._toolkit import Effort, time_of
from jaxnest._tracing.compiled import Compiled, Duration
from jaxnest._tracing.frozen import Frozen
from jaxnest._trees import Numbers, PyTree, namespace, tree_where

RATIOS = 2.0 ** (np.arange(40) + 0.5)  # the middles of the bins of `r`; the last takes any larger
_MAX_LOSS = 3.0  # nats for one outcome; beyond it, `r` is a guess
_MAX_OUTCOMES = 2**14  # that are examined; fewer miss a rare hard outcome, and more cost time
_MAX_LANES = 2**11  # outcomes at a time; sharing the lanes takes their square in work
_LEAST_DRAWS = 32  # inner ones, as in the default base; with fewer, an inner mean is noisy
_DRAWS = 128  # in one try of a blind proposal; fewer take more turns, and more waste draws
_POOL = 64  # prior draws, of which a search starts from the likeliest; fewer give worse starts
_SEARCHES = 16  # for one outcome; fewer miss a mode that few starts lead to, and more cost time
# Modelled nanoseconds of all searches, below which they are not optimised. With fewer, compilation
# is wasted; more leave long searches slow.
_BRIEF = 1e9
# The log of a mass, over that of the outer theta's mode, which ends the searches. If it is lower, a
# negligible mode ends them; if higher, they go on after a mode that matters.
_FOUND = -3.0
# The weight of an outcome whose searches all fail. Less hides a bias; more gives false warnings.
_UNFOUND = 0.25


class WeightHistogram(NamedTuple):
    """The law of the relative weight `r`, estimated from some outcomes."""

    shares: Numbers  # for each of `RATIOS`
    outcomes: Any

    def bias(self, effort: Effort) -> Numbers:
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
    def gain(self) -> Numbers:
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


def sizes_for(effort: Effort, precision: int = 1) -> tuple[int, int]:
    """Returns the outcomes and the inner draws that it takes to see a bias of a standard error.

    `precision` is the factor by which control variates have divided that error.
    """
    outcomes = int(np.clip(4 * precision * math.sqrt(effort.n), 64, _MAX_OUTCOMES))
    return outcomes, int(np.dot(effort.children, effort.nodes) / 2)


def weight_histogram(
    integral: Integral, design: PyTree, outcomes: int, draws: int, kept: Cache | None = None
) -> WeightHistogram:
    """Estimates the law of `r` from this many outcomes, or fewer if they are hard.

    `draws` limits the inner draws of a proposal that has not seen the outer theta. `kept` holds the
    traces for this mean and design, so that a call with other sizes need not make them again.
    """
    if integral.keeps_theta:  # so that no part of a posterior can be missed
        return WeightHistogram(np.zeros(len(RATIOS), np.float32), np.float32(np.inf))
    if integral.mixture is not None and (fit := integral.mixture.blind_fit):
        integral = dataclasses.replace(integral, mixture=integral.mixture._replace(fit=fit))
    sighted = integral.mixture is not None and integral.mixture.search is not None
    tries = 3 * outcomes if sighted else np.clip(draws // _DRAWS, 2 * outcomes, 2**30)

    def outer(key: Array) -> _Case:
        key, inner_key = jax.random.split(key)
        theta, y = joint(integral.model, key, design)
        return _Case(jax.random.key_data(inner_key), y, theta)

    def with_fit(case: _Case) -> _Case:
        fit = integral.fit(case.y, case.theta, design)
        own = integral.log_weight(case.theta, fit, design)
        return case._replace(fit=fit, own=own + integral.log_factor(case.y, case.theta, design))

    def parts() -> tuple[Frozen, Frozen, Frozen]:
        simulate = Frozen.of(outer, fixed_key())
        prepare = Frozen.of((lambda x: x) if sighted else with_fit, simulate.traced.result)
        one_try = functools.partial(_searched if sighted else _sampled, integral, design)
        return simulate, prepare, Frozen.of(one_try, prepare.traced.result, np.int32(0))

    kept = Cache(2) if kept is None else kept
    simulate, prepare, attempt = kept.get("parts", parts)
    lanes = lanes_for([simulate, prepare, attempt], min(outcomes, _MAX_LANES))

    def count(outcomes: Array, tries: Array) -> WeightHistogram:
        def batch(state: PyTree) -> PyTree:
            done, used, counts = state
            cases = mapped(prepare)(drawn(simulate, fixed_key(0x9B05688C), lanes, done))
            zeros = jnp.zeros((lanes, 3), np.float32)
            tally, is_counted = tally_tries(
                mapped(attempt),
                cases,
                Tally(jnp.zeros(lanes, np.int32), zeros[:, 0], zeros),
                done + np.arange(lanes, dtype=np.int32) < outcomes,
                jnp.int32(_SEARCHES) if sighted else tries // 16 + 1,
                tries - used,
            )
            _, log_ratio, weight = tally.largest.T
            if not sighted:
                log_ratio, weight = jnp.log(_DRAWS * math.e * tally.tries / tally.progress), 1.0
            place = jnp.clip(jnp.floor(log_ratio / math.log(2)), 0, len(RATIOS) - 1)
            is_in = (place[None] == np.arange(len(RATIOS))[:, None]) & is_counted[None]
            found = jnp.where(is_in, jnp.broadcast_to(weight, (1, lanes)), 0).sum(1)
            done += is_counted.sum(dtype=np.int32)
            return done, used + tally.tries.sum(dtype=np.int32), counts + found.astype(counts.dtype)

        first = jnp.int32(0), jnp.int32(0), jnp.zeros(len(RATIOS), np.float32)
        done, _, counts = lax.while_loop(lambda x: (x[0] < outcomes) & (x[1] < tries), batch, first)
        return WeightHistogram(counts / done, done)

    # For a small model, a search compiles for far longer than it runs.
    marks = np.arange(len(attempt.traced.jaxpr.invars)) >= len(attempt.constants)
    nanoseconds = outcomes * time_of(attempt.traced.jaxpr, marks.tolist())
    runs_for: Duration = "a moment" if sighted and nanoseconds < _BRIEF else "seconds"
    sizes = np.int32(outcomes), np.int32(tries)
    return kept.get((lanes, runs_for), lambda: Compiled.of(count, *sizes, runs_for=runs_for))(
        *sizes
    )


class _Case(NamedTuple):
    """An outcome, with the theta that made it and the words of a key for its tries."""

    words: Array
    y: PyTree
    theta: PyTree
    fit: Any = None  # of a proposal that has not seen that theta
    own: Array | None = None  # that theta's log weight


def _sampled(integral: Integral, design: PyTree, case: _Case, number: Array) -> tuple[Array, Array]:
    """Makes one try of the proposal. Its progress reaches 1 after about `r` draws."""

    def log_weight(key: Array) -> Array:
        x, log_weight = integral.draw(key, case.theta, case.fit, design)
        return log_weight + integral.log_factor(case.y, x, design) - case.own

    log_weights = drawn(log_weight, key_of(case.words), _DRAWS, _DRAWS * number)
    return jnp.exp(log_weights + 1).sum().astype(np.float32), jnp.zeros(3, np.float32)


def _searched(
    integral: Integral, design: PyTree, case: _Case, number: Array
) -> tuple[Array, Array]:
    """Makes one try by searches, whose progress is 1 if they find a mode that matters.

    It also returns the largest loss among the modes, with its `log r` and its weight.
    """
    assert integral.mixture is not None
    search, (words, y, theta, *_) = integral.mixture.search, case
    assert search is not None

    def from_pool(pool: PyTree, log_factors: Array) -> tuple[Array, Array]:
        best = jnp.argmax(jnp.nan_to_num(log_factors, nan=-np.inf))
        share, fitted, log_mass = search(y, jax.tree.map(lambda x: x[best], pool), design)
        return log_mass, integral.log_weight(theta, FittedProposal(share, fitted), design)

    # The first pool is the outer theta, so that one compiled search finds its mode too.
    size = 3 * _POOL
    others = drawn(lambda key: integral.unfitted(key, theta), key_of(words), size, size * number)
    pools = jax.vmap(tree_where, (0, None, 0))(jnp.arange(size) < _POOL, theta, others)
    log_factor = integral.mixture.searched_likelihood or integral.log_factor
    pools = pools, each(lambda x: log_factor(y, x, design), pools)
    pools = jax.tree.map(lambda x: x.reshape(3, _POOL, *x.shape[1:]), pools)
    log_mass, log_weight = jax.vmap(from_pool)(*pools)
    own, log_mass = pools[1][0, 0], jnp.nan_to_num(log_mass, nan=-np.inf, neginf=-np.inf)
    # Laplace's mass can be far too small for a wide, flat posterior, which the pools do meet.
    pooled = jax.nn.logsumexp(jnp.nan_to_num(pools[1][1:], nan=-np.inf)) - math.log(2 * _POOL)
    log_ratio = own + log_weight - jnp.maximum(log_mass, jnp.maximum(log_mass[0], pooled))
    relative = jnp.nan_to_num(log_mass - log_mass[0], nan=0)
    found = relative[1:].max() > _FOUND
    weight = jnp.exp(jnp.minimum(relative, 0))
    weight = jnp.where(found | (number < _SEARCHES - 1), weight, jnp.maximum(weight, _UNFOUND))
    loss = jnp.nan_to_num(weight * jnp.clip(log_ratio - 4, 1e-3, _MAX_LOSS))
    worst = jnp.stack([loss, log_ratio, weight])[:, loss.argmax()]
    return found.astype(np.float32), worst.astype(np.float32)
