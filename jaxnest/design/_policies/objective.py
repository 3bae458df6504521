"""What a policy is trained on: the log density of its own posterior at the true theta.

Its mean is a lower bound on the gain, up to a constant (Barber and Agakov 2003), and unlike the
contrastive bound it has no ceiling. Two things change as training goes on.

- Early in training each mixture component has one scale for all coordinates. The policy then cannot
  score well by learning one parameter and ignoring the rest.
- At first all rounds count alike, and later mostly the last.

For another objective, the reward is the objective's loss when a few draws of that posterior stand
in for the true one. It takes over from the log density only after a while. A policy that starts on
it never learns a parameter that matters only together with another, and so never measures that.
"""

import dataclasses
import functools
import math
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest._inference.model import log_likelihood, outcome, theta_shapes
from jaxnest._inference.model import parameters as prior_draw
from jaxnest._toolkit import batched
from jaxnest._trees import PyTree, flattened
from jaxnest.design._gradients.simulator import Simulator
from jaxnest.design._objectives.utility import PosteriorUtility
from jaxnest.design._policies import rao_blackwell
from jaxnest.design._policies.recurrent import RecurrentState
from jaxnest.design._policies.study import AdaptiveStudy, Carry, Parameters

Rule = Literal["pathwise", "score", "jitter"]

# The isotropic law's share, and when in training it falls and ends. With less, or an earlier end,
# the policy may ignore a parameter. A later end leaves little training on the true objective.
_ISOTROPIC = 0.8, 0.35, 0.7
# The last round's own share of the objective, at the end. With less, the policy is greedy; with
# more, the early rounds get little signal.
_LAST = 0.7
# A rollout's derivative, over the geometric mean of them all. With more, one rollout can set a
# step; less biases the gradient.
_CLIP = 3.0
# The factor on a derivative, for each round that it goes back. With less, a design ignores its
# effect on later rounds; with more, derivatives may blow up over many rounds.
_DAMPING = 0.95
_DISCOUNT = 0.8  # of later rounds' rewards, in a score; less ignores them, and more adds noise
# The prior's standard deviations beyond which a component's centre is pulled back. With fewer, it
# cannot follow a theta in the tails; with more, a component that has strayed stays useless.
_FAR = 4.0
# When in training an objective starts to count and when it counts fully, and then the shares that
# are left to the log density and to the earlier rounds. An earlier start leaves parameters
# unlearned. With no share for the log density, nothing sets the posterior's width.
_OBJECTIVE = 0.15, 0.4, 0.03, 0.1
# A design's jitter, in units of its spread, at first and at last. Less gives a noisier score; with
# more, the policy is trained for designs that it will not place.
_JITTER = 0.4, 0.1


def rule_for(study: AdaptiveStudy) -> Rule:
    """Chooses how the derivative reaches through the simulator.

    Without a likelihood, designs jitter.
    """
    experiment, found = study.experiment, []
    silent = dataclasses.replace(experiment, log_likelihood=lambda *_: jnp.zeros(()))
    jax.make_jaxpr(lambda x: found.append(Simulator(silent, study.design(x)).is_continuous))(
        study.bijector.start
    )
    if experiment.gradient == "pathwise" or (found[0] and experiment.gradient == "auto"):
        return "pathwise"
    return "jitter" if experiment.log_likelihood is None else "score"


def loss(
    study: AdaptiveStudy,
    utility: PosteriorUtility | None,
    rule: Rule,
    rollouts: int,
    parameters: Parameters,
    key: Array,
    done: Array,
) -> tuple[Array, Array]:
    """Returns the loss and a rough gain. `done` is the share of the training that is over."""
    recurrent, (prior_key, key) = study.recurrent, jax.random.split(key)
    draw = functools.partial(_drawn, study)
    theta, z, inside, reference = batched(draw, prior_key, jnp.uint32(0), rollouts)

    count = rao_blackwell.count_for(study, rollouts) if rule == "score" and not utility else 0
    thetas, even = rao_blackwell.contrast_thetas(theta, count, rollouts) if count else (None, None)

    def turn(both: tuple[Carry, PyTree], given: PyTree) -> tuple[tuple[Carry, PyTree], PyTree]:
        (carry, log_weight), ((key, noise_key), row) = both, given
        carry = carry._replace(state=_with_clipped_gradient(carry.state))
        placement = study.placement(parameters, carry, row)
        u, score = _finite(placement.u), jnp.zeros_like(placement.u[0])
        if rule == "jitter":
            jitter = _JITTER[0] + (_JITTER[1] - _JITTER[0]) * done
            scale = lax.stop_gradient(placement.spread) * jitter
            noise = jax.random.normal(noise_key, u.shape, u.dtype)
            u, score = lax.stop_gradient(u + scale * noise), (u * noise / scale).sum(0)
        x = study.bijector.design(u)
        simulate = jax.vmap(functools.partial(_outcome, study, rule), -1, -1)
        y, own = simulate(jax.random.split(key, rollouts), theta, x)
        seen = (study.bijector.clipped(u), x, y)
        carry, belief = study.observe(parameters, carry, row, placement, seen)
        # A component that has strayed explains no theta, so nothing else would bring it back.
        strayed = (jnp.maximum(jnp.abs(carry.state.centre) - _FAR, 0) ** 2).sum(0)
        shared: PyTree = 0, 0, 1
        if count:
            log_weight, round_score = rao_blackwell.updated_weights(study, thetas, log_weight, x, y)
            shared = (round_score.grad * x).sum(0), round_score.reward, round_score.alone
        log_q = jax.vmap(recurrent.log_probs, -1, -1)(*belief, z)
        loss = _losses(study, utility, noise_key, theta, belief) if utility else 0
        return (carry, log_weight), (log_q, loss, score + own, strayed, shared)

    given = jax.random.split(key, (study.rounds, 2)), study.rows(parameters)
    first = study.begin(parameters, rollouts), even
    log_q, losses, score, strayed, shared = lax.scan(turn, first, given)[1]
    log_q = jnp.where(inside[None, None], log_q - reference[None, None], 0)
    share = _ISOTROPIC[0] * jnp.clip((_ISOTROPIC[2] - done) / (_ISOTROPIC[2] - _ISOTROPIC[1]), 0, 1)
    value = (1 - share) * log_q[:, 0] + share * log_q[:, 1]
    last, index = _LAST * done, np.arange(study.rounds)
    if utility:
        start, end, density, earlier = _OBJECTIVE
        blend = jnp.clip((done - start) / (end - start), 0, 1)
        value = (1 - (1 - density) * blend) * value - blend * losses
        last = jnp.maximum(last, (1 - earlier) * blend)
    weight = (1 - last) / study.rounds + last * (index == index[-1])
    total = (weight[:, None] * value).sum(0)
    if rule != "pathwise":
        worth = jnp.cumsum(weight[::-1])[::-1, None]
        reward = jnp.diff(value, axis=0, prepend=0) * worth
        ahead = np.triu(_DISCOUNT ** np.abs(index[None] - index[:, None])) @ reward
        averaged, counted, alone = (x.reshape(study.rounds, -1) for x in shared)
        ahead -= worth * counted
        advantage = lax.stop_gradient(alone * (ahead - ahead.mean(1, keepdims=True)))
        total += (advantage * score + worth * averaged).sum(0)
    return 0.1 * strayed.mean() - total.mean(), log_q[-1, 0].mean()


def _losses(
    study: AdaptiveStudy, utility: PosteriorUtility, key: Array, theta: PyTree, belief: PyTree
) -> Array:
    """Returns each rollout's loss, from an opposite pair of draws of each mixture component."""
    key, noise_key = jax.random.split(jax.random.fold_in(key, 1))
    conditional, like = study.recurrent.conditional, theta_shapes(study.experiment)

    def draws(key: Array, *belief: Array) -> tuple[PyTree, Array]:
        parts = study.recurrent.components(*belief)
        noise = jax.random.normal(key, parts.mean.shape, parts.mean.dtype)
        # The width is the log density's to set: an objective would shrink it to nothing.
        step = lax.stop_gradient((parts.inverse_factor() * noise[None]).sum(1))
        z = jnp.concatenate(
            [jnp.concatenate([parts.mean + x, parts.place]) for x in (step, -step)], 1
        )
        blank = jnp.zeros(len(conditional.drawn), z.dtype)
        thetas = jax.vmap(lambda z: conditional.decode(z, blank, like)[0], 1)(
            jnp.clip(z, -_FAR - 1, _FAR + 1)
        )
        return thetas, jnp.tile(parts.log_weight, 2) - math.log(2)

    keys = jax.random.split(noise_key, belief[0].shape[-1])
    rows = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), theta)
    return utility.losses(key, rows, *jax.vmap(draws, -1)(keys, *belief))


def _drawn(study: AdaptiveStudy, key: Array) -> tuple[PyTree, Array, Array, Array]:
    """Draws theta with its coordinates, whether it has any, and their normal log density."""
    theta, conditional = prior_draw(study.experiment, key), study.recurrent.conditional
    z, log_jacobian = (x[conditional.free] for x in conditional.encode(theta))
    constant = np.log(2 * conditional.cells.half).sum() - z.size * math.log(2 * math.pi) / 2
    return theta, z, (log_jacobian > -np.inf).all(), float(constant) - (z**2).sum() / 2


def _outcome(
    study: AdaptiveStudy, rule: Rule, key: Array, theta: PyTree, x: Array
) -> tuple[Array, Array]:
    """Returns the flat outcome, and the log probability whose derivative is its score."""
    experiment, design = study.experiment, study.design(x)
    if rule != "score":
        return flattened(outcome(experiment, key, theta, design)), jnp.zeros((), x.dtype)
    y, score = Simulator(experiment, design).draw(key, theta)
    return flattened(y), log_likelihood(experiment, y, theta, design) if score is None else score


@jax.custom_vjp
def _with_clipped_gradient(state: RecurrentState) -> RecurrentState:
    """Clips each rollout's derivative, since derivatives through many rounds have heavy tails."""
    return state


def _clipped(log_scale: Array, grad: RecurrentState) -> tuple[RecurrentState]:
    natural = grad._replace(centre=grad.centre * jnp.exp(log_scale))
    size = jnp.sqrt(sum((x**2).sum(0, keepdims=True) for x in natural)) + 1e-12
    factor = _DAMPING * jnp.minimum(1, _CLIP * jnp.exp(jnp.log(size).mean()) / size)
    return (jax.tree.map(lambda x: factor * x, grad),)


_with_clipped_gradient.defvjp(lambda state: (state, state.log_scale), _clipped)


@jax.custom_vjp
def _finite(u: Array) -> Array:
    """Zeroes a derivative that is not finite, so that one rollout does not spoil the others."""
    return u


_finite.defvjp(lambda u: (u, None), lambda _, grad: (jnp.where(jnp.isfinite(grad), grad, 0),))
