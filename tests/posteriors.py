"""Models with hard posteriors, each with a design and a gain that is found without jaxnest."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from scipy import signal, special

import jaxnest as jn
from jaxnest.design import Experiment

normal = jax.random.normal


def standard(*shape):
    return lambda key: normal(key, shape), lambda theta: stats.norm.logpdf(theta).sum()


def uniform(low, high):
    return (
        lambda key: jax.random.uniform(key, minval=low, maxval=high),
        lambda theta: stats.uniform.logpdf(theta, low, high - low),
    )


def noisy(mean, noise, prior, log_prior, **options):
    def simulate(key, theta, design):
        centre = mean(theta, design)
        return centre + noise * normal(key, jnp.shape(centre))

    def log_likelihood(y, theta, design):
        return stats.norm.logpdf(y, mean(theta, design), noise).sum()

    return Experiment(prior, simulate, log_likelihood, log_prior, **options)


def gain_of_a_signal(values, weights, noise):
    """Of one number plus normal noise, by convolution on a fine grid."""
    step = noise / 16
    edges = np.arange(values.min() - 8 * noise, values.max() + 8 * noise, step)
    mass = np.histogram(values, edges, weights=weights / weights.sum())[0]
    kernel = np.exp(-((np.arange(-128, 129) / 16) ** 2) / 2)
    mass = np.maximum(signal.fftconvolve(mass, kernel / kernel.sum()), 0)
    return special.entr(mass).sum() + np.log(step / noise) - np.log(2 * np.pi * np.e) / 2


def gain_on_a_grid(means, weights, noise, n=40_000):
    """Of a vector plus normal noise, with the evidence summed over a grid. It is good to 0.005."""
    rng, weights, means = np.random.default_rng(0), weights / weights.sum(), means / noise
    gains, offsets = [], np.log(weights) - (means**2).sum(1) / 2
    for _ in range(n // 500):
        own = means[rng.choice(len(means), 500, p=weights)]
        y = own + rng.standard_normal(own.shape)
        gains.append((own * (y - own / 2)).sum(1) - special.logsumexp(y @ means.T + offsets, 1))
    return np.mean(gains)


def _normal_grid(points):
    z = np.linspace(-5.5, 5.5, points)
    return z, np.exp(-(z**2) / 2)


@functools.cache
def mirror(noise=0.002):
    z, weights = _normal_grid(4_000_001)
    model = noisy(lambda theta, x: x * theta**2, noise, *standard())
    return model, 1.0, gain_of_a_signal(z**2, weights, noise)


@functools.cache
def swapped(noise=0.03, n=20_000):
    """Two sources on a line, of which only the total effect is seen. The two can be swapped."""

    def mean(theta, places, xp=jnp):
        return xp.tanh(theta[..., None] - places.reshape((1,) * theta.ndim + (-1,))).sum(-2)

    places = np.linspace(-2, 2, 6, dtype=np.float32)
    z, weights = _normal_grid(400)
    i, j = np.triu_indices(len(z))
    keep = weights[i] * weights[j] > 1e-5
    i, j = i[keep], j[keep]
    means = mean(np.stack([z[i], z[j]], 1), places, np)
    truth = gain_on_a_grid(means, weights[i] * weights[j] * (2 - (i == j)), noise, n)
    return noisy(mean, noise, *standard(2)), places, truth


@functools.cache
def aliased(noise=0.1):
    """Whole times cannot tell a frequency from itself plus 2 pi."""
    times, rates = np.arange(1.0, 9, dtype=np.float32), np.linspace(0, 2 * np.pi, 4000, False)
    truth = gain_on_a_grid(np.sin(rates[:, None] * times[None]), np.ones_like(rates), noise)
    return noisy(lambda rate, t: jnp.sin(rate * t), noise, *uniform(0, 6 * np.pi)), times, truth


@functools.cache
def ridge(noise=0.003):
    """Only the product of two parameters is seen."""
    z = np.linspace(-14, 14, 4_000_000)
    model = noisy(lambda theta, x: x * theta[0] * theta[1], noise, *standard(2))
    return model, 1.0, gain_of_a_signal(z, special.k0(abs(z)), noise)


@functools.cache
def folded(noise=0.001):
    """One mode for most outcomes, and two for a tenth of them."""
    z, weights = _normal_grid(4_000_001)
    model = noisy(lambda theta, x: x * jnp.abs(theta + 1.6), noise, *standard())
    return model, 1.0, gain_of_a_signal(abs(z + 1.6), weights, noise)


def beside_a_nuisance(spread, slope=0.0):
    """y = x a + b + N(0, 1), with a ~ N(0, 1) and b ~ N(slope a, spread^2)."""

    def nuisance(key, theta):
        return theta | {"b": slope * theta["a"] + spread * normal(key)}

    def prior(key):
        key, other = jax.random.split(key)
        return nuisance(other, {"a": normal(key)})

    def log_prior(theta):
        return stats.norm.logpdf(theta["a"]) + stats.norm.logpdf(
            theta["b"], slope * theta["a"], spread
        )

    model = noisy(lambda t, x: x * t["a"] + t["b"], 1.0, prior, log_prior, nuisance=nuisance)
    return model, 1.0, np.log1p((1 + slope) ** 2 / (1 + spread**2)) / 2


@functools.cache
def discounting():
    """Three binary choices, summed over their 8 outcomes and a grid of theta."""
    model = jn.models.temporal_discounting()
    z, weights = _normal_grid(1200)
    rate, noise = np.exp(-4.25 + 1.5 * z)[:, None, None], 2 * abs(z)[None, :, None]
    now, delay = model.start.T[:, None, None]
    waits = 0.01 + 0.98 * special.ndtr((100 / (1 + rate * delay) - now) / noise)
    weights = np.outer(weights, weights) / weights.sum() ** 2
    marginal = [
        (weights * np.where(y, waits, 1 - waits).prod(-1)).sum() for y in np.ndindex(2, 2, 2)
    ]
    noise_entropy = (weights * (special.entr(waits) + special.entr(1 - waits)).sum(-1)).sum()
    return model, model.start, special.entr(marginal).sum() - noise_entropy
