"""A population pharmacokinetic study."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import stats

from jaxnest.design import Experiment
from jaxnest.models._experiments import ReferenceExperiment, normal_prior

# The logs of the typical clearance, volume and absorption rate, of their variances between
# subjects, and of the variance of the proportional noise.
_TYPICAL = np.log(np.array([0.15, 8, 1, 0.07, 0.02, 0.6, 0.01], np.float32))
_DOSE, _ADDITIVE = 70.0, 0.0025
_TIMES = np.array([0.5, 1, 2, 6, 24, 36, 72, 120])


def warfarin(
    subjects: int | Sequence[int] = 32, *, unknown_variances: bool = False
) -> ReferenceExperiment:
    """A warfarin study, after PopED's examples. The design is eight times in [0, 120] hours.

    A subject's effects are the logs of the clearance, the volume and the absorption rate. They are
    normal around theta, whose prior is normal with a standard deviation of 0.3 around PopED's
    values. The noise has the variance `0.0025 + 0.01 mean^2`. The prior and the 0.0025 are ours:
    PopED's examples add nothing to the proportional noise, or 0.25.

    Args:
        subjects: The number of subjects, or a size for each group.
        unknown_variances: If true, theta also has the logs of the three variances between subjects,
            and that of the proportional noise, with priors of the same width.

    Returns:
        The experiment. It starts from PopED's times.

    Examples:
        >>> import jaxnest as jn
        >>> jn.models.warfarin([16, 16]).start.shape
        (2, 8)
    """
    size = 7 if unknown_variances else 3

    def log_variances(theta: Array) -> Array:
        return theta[3:] if unknown_variances else jnp.asarray(_TYPICAL[3:])

    def individual(key: Array, theta: Array) -> Array:
        return theta[:3] + jnp.exp(log_variances(theta)[:3] / 2) * jax.random.normal(key, (3,))

    def log_individual(effects: Array, theta: Array) -> Array:
        return stats.norm.logpdf(effects, theta[:3], jnp.exp(log_variances(theta)[:3] / 2)).sum()

    def moments(theta: Array, effects: Array, times: Array) -> tuple[Array, Array]:
        clearance, volume, absorption = jnp.exp(effects)
        elimination = clearance / volume
        decay = jnp.exp(-elimination * times) - jnp.exp(-absorption * times)
        mean = _DOSE * absorption / (volume * (absorption - elimination)) * decay
        return mean, _ADDITIVE + jnp.exp(log_variances(theta)[3]) * mean**2

    def simulate(key: Array, theta: Array, effects: Array, times: Array) -> Array:
        mean, variance = moments(theta, effects, times)
        return mean + jnp.sqrt(variance) * jax.random.normal(key, mean.shape)

    def log_likelihood(y: Array, theta: Array, effects: Array, times: Array) -> Array:
        mean, variance = moments(theta, effects, times)
        return -((y - mean) ** 2 / variance + jnp.log(2 * math.pi * variance)).sum() / 2

    study = Experiment.population(
        **normal_prior((size,), _TYPICAL[:size], 0.3),
        individual=individual,
        log_individual=log_individual,
        simulate=simulate,
        log_likelihood=log_likelihood,
        subjects=subjects,
    )
    return ReferenceExperiment(
        study.prior,
        study.simulate,
        study.log_likelihood,
        study.log_prior,
        start=np.broadcast_to(_TIMES, (*np.shape(subjects), 8)).copy(),
        bounds=(0, 120),
    )
