"""Populations whose gain is known, from a closed form or from a sufficient statistic."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import bernoulli, gamma, norm, poisson
from scipy import special, stats

from jaxnest.design import Experiment

normal = jax.random.normal
BETWEEN, NOISE = np.array([0.7, 0.4], np.float32), 0.5


def growth(subjects, **changes):
    """Each subject has a line of its own, which is measured at the design's times."""
    functions = {
        "prior": lambda key: normal(key, (2,)),
        "log_prior": lambda theta: norm.logpdf(theta).sum(),
        "individual": lambda key, theta: theta + BETWEEN * normal(key, (2,)),
        "log_individual": lambda b, theta: norm.logpdf(b, theta, BETWEEN).sum(),
        "simulate": lambda key, theta, b, t: b[0] + b[1] * t + NOISE * normal(key, t.shape),
        "log_likelihood": lambda y, theta, b, t: norm.logpdf(y, b[0] + b[1] * t, NOISE).sum(),
    }
    return Experiment.population(**functions | changes, subjects=subjects)


def growth_precision(subjects, times):
    """The posterior precision of theta. With groups, `times` has a row for each."""
    total = jnp.eye(2)
    for size, row in zip(np.atleast_1d(subjects), jnp.atleast_2d(times), strict=True):
        x = jnp.stack([jnp.ones_like(row), row], 1)
        covariance = x @ jnp.diag(BETWEEN**2) @ x.T + NOISE**2 * jnp.eye(len(row))
        total += size * x.T @ jnp.linalg.solve(covariance, x)
    return total


def growth_gain(subjects, times):
    return jnp.linalg.slogdet(growth_precision(subjects, times))[1] / 2


_GRID = np.linspace(-6, 6, 601)
_MASS = special.softmax(-(_GRID**2) / 2)


def _information(table):
    """The gain about a standard normal, from a row of the statistic's law for each of `_GRID`."""
    table = table / table.sum(1, keepdims=True)
    return _MASS @ special.rel_entr(table, _MASS @ table).sum(1)


def side_effects(subjects, spread=1.0):
    """A rare binary outcome: by default, about one subject in a hundred has it at a dose of 0."""
    return Experiment.population(
        prior=lambda key: normal(key) - 5.5,
        log_prior=lambda theta: norm.logpdf(theta, -5.5),
        individual=lambda key, theta: theta + spread * normal(key),
        log_individual=lambda b, theta: norm.logpdf(b, theta, spread),
        simulate=lambda key, theta, b, dose: jax.random.bernoulli(key, jax.nn.sigmoid(b + dose)),
        log_likelihood=lambda y, theta, b, dose: bernoulli.logpmf(y, jax.nn.sigmoid(b + dose)),
        subjects=subjects,
    )


def _cases(subjects, dose, spread):
    chance = special.expit(_GRID[:, None] - 5.5 + spread * _GRID[None] + dose) @ _MASS
    return stats.binom.pmf(np.arange(subjects + 1), subjects, chance[:, None])


def side_effects_gain(subjects, dose, spread=1.0):
    return _information(_cases(subjects, dose, spread))


def side_effects_deviation(subjects, dose, spread=1.0):
    """The root of the expected posterior variance."""
    joint = _MASS[:, None] * _cases(subjects, dose, spread)
    return np.sqrt(1 - ((_GRID @ joint) ** 2 / np.maximum(joint.sum(0), 1e-300)).sum())


def failures(subjects):
    """Counts. A pump's rate is gamma, near 1e-7 a second, and the design is in seconds."""

    def scale(theta):
        return 1e-7 * jnp.exp(theta / 2) / 3

    return Experiment.population(
        prior=normal,
        log_prior=norm.logpdf,
        individual=lambda key, theta: scale(theta) * jax.random.gamma(key, 3.0),
        log_individual=lambda rate, theta: gamma.logpdf(rate, 3.0, scale=scale(theta)),
        simulate=lambda key, theta, rate, seconds: jax.random.poisson(key, rate * seconds),
        log_likelihood=lambda y, theta, rate, seconds: poisson.logpmf(y, rate * seconds),
        subjects=subjects,
    )


def failures_gain(subjects, seconds):
    odds = seconds * 1e-7 * np.exp(_GRID[:, None] / 2) / 3
    return _information(stats.nbinom.pmf(np.arange(400 * subjects), 3 * subjects, 1 / (1 + odds)))


def wafers(subjects):
    """Theta is two log spreads: between wafers, and of the gauge. Lengths are near 1e-9."""

    def spreads(theta):
        return 1e-9 * jnp.exp(theta / 2)

    return Experiment.population(
        prior=lambda key: normal(key, (2,)),
        log_prior=lambda theta: norm.logpdf(theta).sum(),
        individual=lambda key, theta: spreads(theta)[0] * normal(key),
        log_individual=lambda b, theta: norm.logpdf(b / spreads(theta)[0]) - theta[0] / 2,
        simulate=lambda key, theta, b, _: b + spreads(theta)[1] * normal(key, (3,)),
        log_likelihood=lambda y, theta, b, _: (
            norm.logpdf((y - b) / spreads(theta)[1]) - theta[1] / 2
        ).sum(),
        subjects=subjects,
    )


def wafers_gain(subjects):
    """The two sums of squares are scaled chi-squares. Their entropy is taken on a grid of logs."""
    between, gauge = np.exp(_GRID[::4, None]), np.exp(_GRID[None, ::4])
    logs, mass = np.linspace(-9, 9, 451), special.softmax(-(_GRID[::4] ** 2) / 2)

    def law(variance, degrees):
        x = degrees * np.exp(logs) / variance[..., None]
        table = stats.chi2.pdf(x, degrees) * x
        return table / table.sum(-1, keepdims=True)

    means, residuals = law(between + gauge / 3, subjects), law(gauge[0], 2 * subjects)
    joint = np.einsum("a,b,abi,bj->ij", mass, mass, means, residuals, optimize=True)
    given = special.entr(means).sum(-1) + special.entr(residuals).sum(-1)
    return special.entr(joint).sum() - mass @ given @ mass


def offset_levels(offsets):
    """Two subjects, whose likelihood reads an array. `tests/data` has a checkpoint of its gain."""
    offsets = np.float32(offsets)
    return Experiment.population(
        prior=normal,
        log_prior=norm.logpdf,
        individual=lambda key, theta: theta + normal(key),
        log_individual=norm.logpdf,
        simulate=lambda key, theta, b, x: offsets + x * b + normal(key, (2,)),
        log_likelihood=lambda y, theta, b, x: norm.logpdf(y, offsets + x * b).sum(),
        subjects=2,
    )


def decay(subjects, solve):
    """`growth` in other words: a level near 1e-7 decays for some seconds, with log-normal noise.

    `solve(rate, time)` gives `exp(-rate * time)`. The gain is that of `growth` at `seconds / 1e4`.
    """

    def level(b, seconds):
        return 1e-7 * jnp.exp(b[0]) * solve(-1e-4 * b[1], seconds)

    return growth(
        subjects,
        simulate=lambda key, _, b, t: level(b, t) * jnp.exp(NOISE * normal(key, t.shape)),
        log_likelihood=lambda y, _, b, t: norm.logpdf(jnp.log(y / level(b, t)), 0, NOISE).sum(),
    )
