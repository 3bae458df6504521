"""Models of many parameters and few measurements, against closed forms and quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_close, assert_estimates, keys, normal
from jax.scipy import stats
from scipy import special

import jaxnest as jn
from jaxnest import design
from jaxnest._tracing.white_noise import from_white_noise

POINTS = 300
GRID = np.linspace(0, 1, POINTS, dtype=np.float32)
long = pytest.mark.long


def assert_right(result, truth, max_stderr):
    assert_estimates(result, truth, max_stderr)
    assert result.reliable, result


def test_a_linear_field():
    model = jn.models.gaussian_field(POINTS)
    assert_estimates(design.eig(KEY, model, model.start, 512), model.truth, 0.2)


@long
def test_its_gradient():
    model, sensors = jn.models.gaussian_field(POINTS), jnp.array([0.3, 0.36])
    assert_estimates(
        design.eig_gradient(KEY, model, sensors, 1024), jax.grad(model.gain)(sensors), 2
    )


@long
def test_a_correlated_prior_in_pascals_needs_no_log_prior():
    covariance = 4e6 * np.exp(-np.abs(GRID[:, None] - GRID[None]) / 0.3)
    root, read = np.linalg.cholesky(covariance), np.array([20, 150, 160, 290])
    pressure = design.Experiment(
        lambda key: {"pressure": 1e5 + root @ normal(key, (POINTS,))},
        lambda key, theta, noise: theta["pressure"][read] + noise * normal(key, (4,)),
        lambda y, theta, noise: stats.norm.logpdf(y, theta["pressure"][read], noise).sum(),
    )
    truth = np.linalg.slogdet(np.eye(4) + covariance[np.ix_(read, read)] / 50**2)[1] / 2
    assert_right(design.eig(KEY, pressure, 50.0, 1024), truth, 0.1)


def read_with_noise(prior, readings, noise):
    return design.Experiment(
        prior,
        lambda key, theta, x: readings(theta, x) + noise * normal(key, x.shape),
        lambda y, theta, x: stats.norm.logpdf(y, readings(theta, x), noise).sum(),
    )


def linear_gain(rows, noise):
    """Of readings `rows @ z`, where `z` is standard normal."""
    return np.linalg.slogdet(np.eye(len(rows)) + rows @ rows.T / noise**2)[1] / 2


@long
@pytest.mark.optimised
def test_sensors_at_the_same_points():
    rod = read_with_noise(
        lambda key: jnp.cumsum(normal(key, (POINTS,))) / POINTS**0.5,
        lambda theta, x: theta[x],
        0.05,
    )
    for places in np.repeat([149, 299], 5), np.full(10, 299), np.arange(290, 300):
        truth = linear_gain(np.tri(POINTS)[places] / POINTS**0.5, 0.05)
        assert_right(design.eig(KEY, rod, places, 1024), truth, 0.1)


@long
def test_a_solver_with_only_a_reverse_rule():
    sensed = jax.custom_vjp(lambda x: x)
    sensed.defvjp(lambda x: (sensed(x), None), lambda _, g: (g,))
    model = read_with_noise(lambda key: normal(key, (POINTS,)), lambda z, x: sensed(z[x]), 0.05)
    assert_right(design.eig(KEY, model, np.array([7, 7]), 512), np.log(801) / 2, 0.06)


@long
def test_a_field_of_fewer_modes_than_sensors():
    modes = np.sin(np.pi * np.outer(GRID, np.arange(1, 6))).astype(np.float32)
    places = np.linspace(10, 290, 12).astype(int)
    model = read_with_noise(lambda key: modes @ normal(key, (5,)), lambda theta, x: theta[x], 0.2)
    assert_right(design.eig(KEY, model, places, 2048), linear_gain(modes[places], 0.2), 0.04)


@long
@pytest.mark.optimised
def test_readings_that_show_only_their_own_scale():
    """Their sum of squares is the variance times a chi-squared, so the gain is a convolution's."""

    def scale(theta):
        return jnp.exp(theta.sum() / POINTS**0.5)

    model = design.Experiment(
        lambda key: normal(key, (POINTS,)),
        lambda key, theta, _: scale(theta) * normal(key, (20,)),
        lambda y, theta, _: stats.norm.logpdf(y, 0, scale(theta)).sum(),
    )
    x = np.linspace(-16, 16, 3201)
    noise = special.softmax(10 * x - np.exp(x) / 2)  # of the log of the chi-squared
    outcome = np.convolve(noise, special.softmax(-(x**2) / 8))
    truth = special.entr(outcome).sum() - special.entr(noise).sum()
    assert_right(design.eig(KEY, model, 1.0, 1024), truth, 0.06)


@long
def test_rare_counts_from_a_log_normal_intensity():
    """Two traps read independent halves of the field, so the gain is twice a single sum."""

    def rates(theta, effort):
        return effort * jnp.exp(2 * theta.reshape(2, -1).sum(1) / (POINTS / 2) ** 0.5)

    traps = design.Experiment(
        lambda key: normal(key, (POINTS,)),
        lambda key, theta, effort: jax.random.poisson(key, rates(theta, effort)),
        lambda y, theta, effort: stats.poisson.logpmf(y, rates(theta, effort)).sum(),
    )
    z, counts = np.linspace(-6, 6, 601), np.arange(3000)
    mass, means = special.softmax(-(z**2) / 2), 0.01 * np.exp(2 * z[:, None])
    table = np.exp(special.xlogy(counts, means) - means - special.gammaln(counts + 1))
    truth = 2 * mass @ special.rel_entr(table, mass @ table + 1e-300).sum(1)
    assert_estimates(design.eig(KEY, traps, 0.01, 2048), truth, 0.02)


@long
@pytest.mark.optimised
def test_diffusion_agrees_with_the_bounds_from_the_prior():
    model, sensors = jn.models.diffusion(POINTS), jnp.array([0.3, 0.7])
    bounds = design.eig(KEY, model, sensors, 4096, proposal="shared")
    result = design.eig(KEY, model, sensors, 1024)
    assert_estimates(result, bounds.mean, 0.08, truth_error=bounds.stderr)


def test_the_temperature_solves_the_diffusion_equation():
    model, sensors = jn.models.diffusion(), jnp.array([0.25, 0.5])
    readings = jax.vmap(model.simulate, (0, None, None))(keys(4000), jnp.zeros(1000), sensors)
    assert_close(readings.mean(0), 4 * sensors * (1 - sensors), 0.01)


def test_white_noise_gives_the_law_of_a_sampler():
    def sample(key):
        first, second, third = jax.random.split(key, 3)
        scale = jax.random.uniform(first, minval=1, maxval=3)
        return scale * normal(second, (3,)), jax.random.exponential(third)

    transform, size = from_white_noise(sample)
    wide, waits = jax.vmap(transform)(normal(KEY, (20_000, size)))
    assert size == 5
    assert_close((wide.var(), waits.mean(), waits.var()), (13 / 3, 1, 1), 0.05)


@pytest.mark.parametrize(
    "sample",
    [
        lambda key: jax.random.gamma(key, 2.0, (3,)),
        lambda key: normal(key, (3,)) + normal(key, (3,)),
        lambda key: jax.lax.map(normal, jax.random.split(key, 3)),
    ],
    ids=["rejection", "one key twice", "a loop"],
)
def test_other_samplers_are_not_restated(sample):
    assert from_white_noise(sample) is None
