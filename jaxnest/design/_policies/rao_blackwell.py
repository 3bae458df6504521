"""A Rao-Blackwellised score-function gradient for discrete outcomes (Casella and Robert 1996).

A score is large for the few rollouts whose theta lies on the edge between two answers, and about 0
for the rest. But given a history, any theta of the batch could have made it, with a chance in
proportion to its likelihood. So a round's score is averaged over them all. Once the history has
singled out its own theta, the other thetas say nothing, and the plain score takes over.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest._inference.batching import nanoseconds
from jaxnest._inference.model import joint, log_likelihood
from jaxnest._trees import PyTree, unflattened
from jaxnest.design._gradients.simulator import Simulator
from jaxnest.design._policies.study import AdaptiveStudy

# The time for the other thetas in a round: about what the network takes. More slows every step, and
# less leaves more noise in the score.
_NANOSECONDS = 20_000
_FEWEST = 4  # thetas that are worth averaging over; fewer remove too little noise for their cost


class RoundScore(NamedTuple):
    """What one round contributes to the gradient, for each rollout."""

    grad: Array  # of the round's gain, in the flat design
    reward: Array  # that gain, at the rollout's own theta
    alone: Array  # that theta's weight among them all, before the round


def count_for(study: AdaptiveStudy, rollouts: int) -> int:
    """Returns how many thetas each history is weighed against, its own included, or 0 for none."""
    experiment, found = study.experiment, []
    if experiment.nuisance is not None:  # their gain would be that of all theta
        return 0
    analyse = jax.make_jaxpr(lambda x: found.append(Simulator(experiment, study.design(x)).is_held))
    analyse(study.bijector.start)
    design = study.design(jnp.asarray(study.bijector.start))
    affordable = _NANOSECONDS / max(nanoseconds(lambda key: joint(experiment, key, design)), 1)
    return min(rollouts, int(affordable)) if found[0] and affordable >= _FEWEST else 0


def contrast_thetas(theta: PyTree, count: int, rollouts: int) -> tuple[PyTree, Array]:
    """Returns thetas with last axes `(count, rollouts)`, and log weights.

    Each rollout's own theta comes first.
    """
    index = (np.arange(count)[:, None] + np.arange(rollouts)[None]) % rollouts
    return jax.tree.map(lambda x: x[..., index], theta), jnp.full(index.shape, -math.log(count))


def updated_weights(
    study: AdaptiveStudy, thetas: PyTree, log_weight: Array, x: Array, y: Array
) -> tuple[Array, RoundScore]:
    """Gives the log weights after the flat designs `x` gave `y`, and what that round was worth."""

    def one(x: Array, theta: PyTree, y: Array) -> Array:
        seen = jax.tree.map(
            lambda a, like: a.astype(like.dtype),
            unflattened(y, study.outcome_like),
            study.outcome_like,
        )
        return log_likelihood(study.experiment, seen, theta, study.design(x))

    pairs = jax.vmap(jax.vmap(jax.value_and_grad(one), -1, -1), (None, -2, None))
    log_p, scores = pairs(lax.stop_gradient(x), thetas, y)
    log_p = jnp.where(jnp.isnan(log_p), -np.inf, log_p).astype(log_weight.dtype)
    rewards = log_p - jax.nn.logsumexp(log_weight + log_p, 0)[None]
    weights = jnp.exp(after := log_weight + rewards)
    rewards = jnp.where(weights > 0, rewards, 0)
    centred = weights * (rewards - (weights * rewards).sum(0).mean())
    grad = (centred[:, None] * jnp.where(jnp.isfinite(scores), scores, 0)).sum(0)
    return after, lax.stop_gradient(RoundScore(grad, rewards[0], jnp.exp(log_weight[0])))
