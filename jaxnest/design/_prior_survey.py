"""What a few thousand prior draws say: the prior's scale, and whether `log_prior` is its density.

Importance weights are wrong if `log_prior` is not normalised, is finite outside the support, or
is not a density at all, as on a simplex or a lattice. One identity catches all of these. For any
density `g`, and `h = p / (p + g)`, the means `E_g[h]` and `E_p[1 - h]` are equal.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxnest._engine.traced import compiled
from jaxnest.design._experiment import Experiment, log_prior

_DRAWS = 4096


class Survey(NamedTuple):
    """Of the flattened parameters."""

    mean: Array
    spread: Array
    has_density: Array


def survey_prior(experiment: Experiment) -> Survey:
    """The survey. It is concrete, even under `jit`, unless the prior closes over a tracer."""

    def survey(key: Array) -> Survey:
        prior_key, normal_key = jax.random.split(key)
        _, unravel = ravel_pytree(experiment.prior(prior_key))
        drawn = jax.vmap(lambda key: ravel_pytree(experiment.prior(key))[0])(
            jax.random.split(prior_key, _DRAWS)
        )
        mean, spread = drawn.mean(0), drawn.std(0)
        normal = jax.random.normal(normal_key, drawn.shape, drawn.dtype)

        def share(x: Array) -> Array:
            log_p = log_prior(experiment, unravel(x))
            log_g = jax.scipy.stats.norm.logpdf(x, mean, spread).sum()
            return jax.nn.sigmoid(jnp.where(jnp.isnan(log_p), -jnp.inf, log_p) - log_g)

        points = jnp.concatenate([drawn, mean[None] + spread[None] * normal])
        under_p, under_g = jax.vmap(share)(points).reshape(2, _DRAWS)
        gaps = under_g - (1 - under_p)
        agrees = jnp.abs(gaps.mean()) <= 5 * gaps.std() / _DRAWS**0.5 + 1e-3
        # In many dimensions `g` may miss the prior, and the identity says little. Repeated
        # values still show an atom.
        repeats = (drawn[:256, None] == drawn[None, :256]).sum((0, 1)) - 256
        return lax.stop_gradient(Survey(mean, spread, agrees & (repeats < 64).all()))

    with jax.ensure_compile_time_eval():
        key = jax.random.key(0)
    return compiled(survey, key)
