"""Experiments on people's preferences. A design has a row for each question."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special, stats

from jaxnest.models._experiments import ReferenceExperiment

Theta = dict[str, Array]

_END = math.log(2**22 - 1)  # the logit of the slider's last position


def constant_elasticity() -> ReferenceExperiment:
    """Which of two baskets of three goods is better, and by how much (Foster et al. 2019).

    A design is `(rounds, 2, 3)` amounts in [0.01, 100]. The answer is a slider's position, which is
    censored at 2^-22 from either end. The outcome is its logit, which has the same gain and keeps
    its precision in float32. Theta holds the elasticity `rho`, the goods' weights `alpha`, which
    sum to 1, and the log of the slider's sensitivity, `log_u`.
    """

    def prior(key: Array) -> Theta:
        rho_key, alpha_key, u_key = jax.random.split(key, 3)
        weights = -jnp.log(jax.random.uniform(alpha_key, (3,), minval=1e-12))
        return {
            "rho": jax.random.uniform(rho_key, minval=0.01),
            "alpha": weights / weights.sum(),
            "log_u": 1 + 3 * jax.random.normal(u_key),
        }

    def log_prior(theta: Theta) -> Array:
        inside = (theta["alpha"] > 0).all() & (theta["rho"] >= 0.01) & (theta["rho"] <= 1)
        log_density = math.log(2 / 0.99) + stats.norm.logpdf(theta["log_u"], 1, 3)
        return jnp.where(inside, log_density, -np.inf)

    def moments(theta: Theta, baskets: Array) -> tuple[Array, Array]:
        rho, sensitivity = theta["rho"], jnp.exp(theta["log_u"])
        # As differences from 1, or a small rho would leave no digits.
        mixed = (theta["alpha"][None, None] * jnp.expm1(rho * jnp.log(baskets / 50))).sum(-1)
        utility = 50 * jnp.exp(jnp.log1p(mixed) / rho)
        distance = jnp.sqrt(((baskets[:, 0] - baskets[:, 1]) ** 2).sum(-1) + 1e-12)
        return sensitivity * (utility[:, 0] - utility[:, 1]), 0.005 * sensitivity * (1 + distance)

    def simulate(key: Array, theta: Theta, baskets: Array) -> Array:
        mean, spread = moments(theta, baskets)
        return jnp.clip(mean + spread * jax.random.normal(key, mean.shape), -_END, _END)

    def log_likelihood(y: Array, theta: Theta, baskets: Array) -> Array:
        mean, spread = moments(theta, baskets)
        beyond = special.log_ndtr((jnp.sign(y) * mean - _END) / spread)
        return jnp.where(jnp.abs(y) < _END, stats.norm.logpdf(y, mean, spread), beyond).sum()

    start = np.array([[[80.0, 10, 10], [10, 80, 10]], [[50, 50, 5], [20, 20, 60]]])
    return ReferenceExperiment(prior, simulate, log_likelihood, log_prior, start=start)


def temporal_discounting() -> ReferenceExperiment:
    """Some money now, or 100 after a delay (Foster et al. 2021). The outcome is whether one waits.

    A design is `(rounds, 2)`: the amount now, and the delay in days. Theta holds the log of the
    hyperbolic discount rate, `log_k`, and the noise of the choice, `alpha`.
    """

    def prior(key: Array) -> Theta:
        rate, noise = jax.random.normal(key, (2,))
        return {"log_k": -4.25 + 1.5 * rate, "alpha": 2 * jnp.abs(noise)}

    def log_prior(theta: Theta) -> Array:
        log_density = stats.norm.logpdf(theta["log_k"], -4.25, 1.5) + math.log(2)
        log_density += stats.norm.logpdf(theta["alpha"], 0, 2)
        return jnp.where(theta["alpha"] > 0, log_density, -np.inf)

    def chance(theta: Theta, offers: Array) -> Array:
        later = 100 / (1 + jnp.exp(theta["log_k"]) * offers[:, 1])
        return 0.01 + 0.98 * special.ndtr((later - offers[:, 0]) / theta["alpha"])

    def log_likelihood(y: Array, theta: Theta, offers: Array) -> Array:
        waits = chance(theta, offers)
        return jnp.log(jnp.where(y, waits, 1 - waits)).sum()

    return ReferenceExperiment(
        prior,
        lambda key, theta, offers: jax.random.bernoulli(key, chance(theta, offers)),
        log_likelihood,
        log_prior,
        start=np.array([[30.0, 70], [50, 70], [70, 70]]),
    )
