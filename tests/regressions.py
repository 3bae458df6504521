"""Nonlinear regressions, and their gains by quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
from helpers import normal
from jax.scipy.stats import norm
from scipy import special, stats

from jaxnest import design

GRID = np.linspace(-7, 7, 2801)
WEIGHTS = special.softmax(-(GRID**2) / 2)


def regression(mean, noise, shape=(), **options):
    """Standard normal parameters. `noise` is a deviation, or a function of the mean."""

    def moments(theta, x):
        found = mean(theta, x)
        return found, noise(found) if callable(noise) else noise

    def simulate(key, theta, x):
        centre, deviation = moments(theta, x)
        return centre + deviation * normal(key, jnp.shape(centre))

    return design.Experiment(
        lambda key: normal(key, shape),
        simulate,
        lambda y, theta, x: norm.logpdf(y, *moments(theta, x)).sum(),
        lambda theta: norm.logpdf(theta).sum(),
        **options,
    )


def gain_of_one_reading(means, deviations, weights=WEIGHTS):
    """The entropy of a mixture of normal laws, less that of its parts."""
    deviations = np.broadcast_to(deviations, means.shape)
    y = np.linspace((means - 7 * deviations).min(), (means + 7 * deviations).max(), 6001)
    density = stats.norm.pdf(y[:, None], means, deviations) @ weights
    return special.entr(density).sum() * (y[1] - y[0]) - weights @ stats.norm.entropy(0, deviations)


def gain_of_a_count(rates, most=200):
    table = stats.poisson.pmf(np.arange(most)[:, None], rates)
    return special.entr(table @ WEIGHTS).sum() - special.entr(table).sum(0) @ WEIGHTS


def decayed(rate, time):
    """`exp(-rate * time)`, by Diffrax with its defaults. The time may be an array."""
    import diffrax

    term = diffrax.ODETerm(lambda _, y, speed: -speed * y)
    control = diffrax.PIDController(1e-6, 1e-7)
    ones = jnp.ones_like(speed := rate * time)
    return diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0, 1, None, ones, speed, stepsize_controller=control
    ).ys[0]


def on_host(function, *arrays):
    """An elementwise NumPy function, which has no derivative."""
    like = jax.ShapeDtypeStruct(jnp.broadcast_shapes(*map(jnp.shape, arrays)), arrays[0].dtype)
    arrays = jnp.broadcast_arrays(*arrays)

    def call(*x):
        return function(*map(np.asarray, x)).astype(like.dtype)

    return jax.pure_callback(call, like, *arrays, vmap_method="broadcast_all")


def iterated(value):
    """The identity, as the end of a loop of unknown length."""
    return jax.lax.while_loop(
        lambda state: state[0] < 2, lambda state: (state[0] + 1, (state[1] + value) / 2), (0, value)
    )[1]
