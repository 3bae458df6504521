"""The reading of a simulator, the Gauss-Newton proposal, and its control variates."""

import dataclasses
import pathlib
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_close, assert_estimates, keys, normal
from jax.scipy.stats import norm, poisson
from jax.scipy.stats import t as student
from regressions import (
    GRID,
    WEIGHTS,
    decayed,
    gain_of_a_count,
    gain_of_one_reading,
    iterated,
    on_host,
    regression,
)
from scipy import stats

import jaxnest as jn
from jaxnest import design
from jaxnest._inference.linearisation.regression import NormalRegression
from jaxnest._inference.model import joint

long = pytest.mark.long
THETA = jnp.array([2.0, 3.0])


def assert_right(result, truth, max_stderr):
    assert result.reliable, result
    assert_estimates(result, truth, max_stderr, truth_error=1e-5)


def two(key):
    return normal(key, (2,))


def rows(key, theta):
    z = normal(key, (2, 2))
    return theta * (1 + 0.3 * z[0]) - 0.4 * z[1]


def named(key, theta):
    first, second = jax.random.split(key)
    return {"a": theta[0] + normal(first), "b": theta[1] - normal(second) / 2}


@pytest.mark.parametrize(
    ("simulate", "mean", "deviation"),
    [
        (lambda key, t: t**2 + 0.1 * two(key), [4, 9], [0.1, 0.1]),
        (jax.jit(lambda key, t: (t - t * two(key)).reshape(2, 1).T), [2, 3], [2, 3]),
        (lambda key, t: -t * jnp.exp(0.2 * two(key)), np.log([2, 3]), [0.2, 0.2]),
        (rows, [2, 3], np.hypot([0.6, 0.9], 0.4)),
        (named, [2, 3], [1, 0.5]),
    ],
)
def test_a_regression_is_read_exactly(simulate, mean, deviation):
    read = NormalRegression.of(simulate, THETA)
    found = read(KEY, THETA)
    assert_close(found.y, simulate(KEY, THETA))
    assert_close((found.mean, found.deviation), (np.array(mean), np.array(deviation)))
    assert_close(read.explaining(found.y, found).noise, found.noise)


@pytest.mark.parametrize(
    "simulate",
    [
        lambda key, t: t + normal(key),  # one draw for two readings
        lambda key, t: (t + two(key), t - two(key)),  # one key twice
        lambda key, t: t + jnp.cumsum(two(key)),
        lambda key, t: jnp.maximum(t + two(key), 0),
        lambda key, t: t + jnp.exp(two(key)),
        lambda key, t: t + jax.random.t(key, 3, (2,)),
        lambda key, t: t + two(key) * jax.random.uniform(jax.random.fold_in(key, 7)),
        lambda key, t: (t + two(key)).astype(jnp.float16),
        lambda key, t: (t + two(key), t),
        lambda key, t: jax.random.poisson(key, t),
    ],
)
def test_other_noise_is_not_taken_for_independent_and_normal(simulate):
    assert NormalRegression.of(simulate, THETA) is None


def banana(theta, x):
    return x * (theta[0] + 0.2 * theta[1] ** 2)


def test_the_control_variates_have_their_means_far_from_linearity():
    model = regression(banana, lambda mean: 0.1 + 0.05 * mean**2, (2,))
    (integral,) = design.problem(model, 1.0)._checks.plan.integrals
    stages = design.problem(model, 1.0).stages

    def both(key):
        key, inner_key = jax.random.split(key)
        outer = stages[0].sample(key, None)
        control = integral.draw_with_control(inner_key, outer.theta, outer.fits[0], 1.0)[2]
        return jnp.stack([outer.controls[0].term, jnp.expm1(control)])

    draws = jax.jit(jax.vmap(both))(keys(2**17))
    assert (draws.std(0) > 0.3).all()
    assert (abs(draws.mean(0)) < 4.5 * draws.std(0) / 2**8.5).all()


FAR_FROM_LINEAR = {
    "cubic": (lambda xp, t, x: x * t**3 / 10, 0.2),
    "saturating": (lambda xp, t, x: xp.tanh(3 * x * t), 0.1),
    "rippled": (lambda xp, t, x: 0.3 * x * xp.sin(20 * t), 1.0),
    "proportional": (lambda xp, t, x: xp.exp(0.3 * x * t), lambda mean: 0.1 + 0.2 * mean),
}


@long
@pytest.mark.parametrize("name", FAR_FROM_LINEAR)
def test_the_gain_and_its_slope_are_unbiased_far_from_linearity(name):
    mean, noise = FAR_FROM_LINEAR[name]

    def truth(x):
        means = mean(np, GRID, x)
        return gain_of_one_reading(means, noise(means) if callable(noise) else noise)

    model = regression(lambda t, x: mean(jnp, t, x), noise)
    assert_right(design.eig(KEY, model, 1.0, 2**16), truth(1), 1.5e-3)
    slope = design.eig_gradient(KEY, model, 1.0, 2**14)
    assert_estimates(slope, (truth(1.001) - truth(0.999)) / 0.002, 0.02)


@long
def test_a_nuisance_has_control_variates_and_no_bias_far_from_linearity():
    def truth(x):  # given the target, the nuisance only adds to the noise
        return gain_of_one_reading(x * GRID**3 / 10, np.hypot(0.1, 0.3 * np.exp(0.3 * GRID)))

    model = regression(
        lambda t, x: x * t[0] ** 3 / 10 + 0.3 * jnp.exp(0.3 * t[0]) * t[1],
        0.1,
        (2,),
        nuisance=lambda key, theta: theta.at[1].set(normal(key)),
    )
    sample = design.problem(model, 1.0).stages[0].sample
    assert len(jax.eval_shape(sample, KEY, None).controls) == 2
    assert_right(design.eig(KEY, model, 1.0, 2**16), truth(1), 2e-3)
    slope = design.eig_gradient(KEY, model, 1.0, 2**14)
    assert_estimates(slope, (truth(1.001) - truth(0.999)) / 0.002, 0.02)


@long
def test_a_curved_ridge():
    # The first parameter and the noise add up to one normal law.
    both = np.hypot(1, 0.005)
    truth = gain_of_one_reading(0.02 * GRID**2, both) + np.log(both / 0.005)
    model = regression(lambda t, x: x * (t[0] + 0.02 * t[1] ** 2), 0.005, (2,))
    assert_right(design.eig(KEY, model, 1.0, 2**14), truth, 2e-3)


def log_normal(model, scale, spread):
    """The same regression, of parameters `scale * exp(spread * z)` that are held as they are."""

    def log_prior(theta):
        density = norm.logpdf(jnp.log(theta / scale), 0, spread) - jnp.log(theta)
        return jnp.where(theta > 0, density, -np.inf).sum()

    def prior(key):
        return scale * jnp.exp(spread * model.prior(key))

    return dataclasses.replace(model, prior=prior, log_prior=log_prior)


@long
def test_a_product_and_a_sum_of_parameters_in_their_own_units():
    product = regression(lambda t, x: x * jnp.log(t[0] * t[1]), 0.01, (2,))
    product = log_normal(product, np.float32([5e8, 2e-9]), 1.0)
    assert_right(design.eig(KEY, product, 1.0, 4096), np.log1p(2e4) / 2, 0.005)

    total = log_normal(regression(lambda t, x: x * t.sum(), 0.01, (2,)), 1.0, 0.4)
    values = np.arange(1, 8000) * 0.002
    chances = np.convolve(*[stats.lognorm.pdf(values, 0.4) * 0.002] * 2)[:4000]
    truth = gain_of_one_reading(values[:4000], 0.01, chances / chances.sum())
    assert_right(design.eig(KEY, total, 1.0, 4096), truth, 0.01)


@long
def test_a_missed_mode_is_flagged_at_the_new_precision():
    model = regression(lambda t, x: t + x * t**2, 0.005)  # whose mean turns back at -1 / (2 x)
    for x in np.float32([0.15, 0.2, 0.25, 0.3, 1]):
        result = design.eig(KEY, model, x, 4096)
        grid = np.linspace(-5, 5, 4001)
        chances = stats.norm.pdf(grid) / stats.norm.pdf(grid).sum()
        error = abs(result.mean - gain_of_one_reading(grid + x * grid**2, 0.005, chances))
        assert error < 4.5 * result.stderr or jn.Code.missed_posterior in result.codes
    assert not result.reliable


@long
def test_a_linear_field_has_almost_no_noise():
    model = jn.models.gaussian_field(300)
    assert_right(design.eig(KEY, model, model.start, 256), model.gain(model.start), 0.01)


@long
def test_a_precise_diffrax_solve_in_awkward_units_with_repeated_times():
    model = regression(lambda t, x: 1e-7 * decayed(2e-4 * jnp.exp(0.3 * t), x), 1e-9)
    result = design.eig(KEY, model, jnp.full(4, 5e3), 1024)
    assert_right(result, gain_of_one_reading(np.exp(-np.exp(0.3 * GRID)), 0.005), 0.01)
    assert result.solves == 8 * result.n + result.cost
    assert design.eig(KEY, model, jnp.full(4, 5e3), 1024, atol=0.1).solves > 0


@long
@pytest.mark.parametrize("exposure", [0.05, 3000])
def test_rare_and_plentiful_counts_from_a_callback(exposure):
    def rate(theta, x):
        return x * on_host(np.exp, 0.2 * theta)

    model = dataclasses.replace(
        regression(rate, 1),
        simulate=lambda key, theta, x: jax.random.poisson(key, rate(theta, x)),
        log_likelihood=jax.jit(lambda y, theta, x: poisson.logpmf(y, rate(theta, x))),
    )
    truth = gain_of_a_count(exposure * np.exp(0.2 * GRID), int(5 * exposure + 10))
    result = design.eig(KEY, model, exposure * 1.0, 2**13 if exposure > 1 else 2**16)
    assert_right(result, truth, 0.02 if exposure > 1 else 3e-4)


@long
def test_a_narrow_posterior_from_a_callback_with_heavy_tailed_noise():
    def mean(theta, x):
        return on_host(np.sinh, x * theta / 3)

    model = dataclasses.replace(
        regression(mean, 1),
        simulate=lambda key, theta, x: mean(theta, x) + 1e-4 * jax.random.t(key, 8),
        log_likelihood=lambda y, theta, x: student.logpdf(y, 8, mean(theta, x), 1e-4),
    )
    entropy = stats.norm.entropy() + WEIGHTS @ np.log(np.cosh(GRID / 3) / 3)
    assert_right(design.eig(KEY, model, 1.0, 4096), entropy - stats.t.entropy(8, 0, 1e-4), 0.03)


@long
def test_a_callback_is_never_asked_outside_the_prior():
    def root(x):
        assert (x >= 0).all()
        return np.sqrt(x)

    model = dataclasses.replace(
        regression(lambda t, x: x * on_host(root, t), 0.05),
        prior=jax.random.uniform,
        log_prior=jax.scipy.stats.uniform.logpdf,
    )
    truth = gain_of_one_reading(np.sqrt((np.arange(2000) + 0.5) / 2000), 0.05, np.full(2000, 5e-4))
    assert_right(design.eig(KEY, model, 1.0, 4096), truth, 0.01)


@long
def test_a_solve_with_a_nuisance_and_with_another_objective():
    model = regression(
        lambda t, x: iterated(x * jnp.array([t[0] + t[1], t[1]])),
        0.01,
        (2,),
        nuisance=lambda key, theta: theta.at[1].set(normal(key)),
    )
    after = np.linalg.inv(np.eye(2) + 1e4 * np.array([[1, 1], [1, 2]]))[0, 0]
    assert_right(design.eig(KEY, model, 1.0, 2048), -np.log(after) / 2, 0.005)
    report = design.precision(KEY, model, 1.0, 2048)
    assert abs(report.after[0] - after**0.5) < 4.5 * report.after_stderr[0] < 1e-3


@long
def test_the_control_variate_has_no_mean_under_a_prior_that_is_not_normal():
    model = dataclasses.replace(
        regression(lambda t, x: jnp.sin(x * t), 1.0),
        prior=jax.random.logistic,
        log_prior=jax.scipy.stats.logistic.logpdf,
    )
    sample = design.problem(model, 1.0).stages[0].sample
    terms = jax.jit(jax.vmap(lambda key: sample(key, None).controls[0].term))(keys(2**22))
    assert abs(terms.mean()) < 4.5 * terms.std() / 2**11 < 0.0015


@long
def test_the_gradient_in_a_prior_and_in_padded_readings():
    mask = np.float32([1, 1, 0])

    def gain(spread, x):
        model = design.Experiment(
            lambda key: spread * normal(key),
            lambda key, theta, x: mask * (theta * x + normal(key, (3,))),
            lambda y, theta, x: (mask * norm.logpdf(y, theta * x)).sum(),
            lambda theta: norm.logpdf(theta, 0, spread),
        )
        return design.eig(KEY, model, x, 2**14).mean

    slopes = jax.grad(gain, (0, 1))(1.0, jnp.ones(3))
    assert_close(slopes, (2 / 3, mask / 3), 0.01)


def test_the_outcomes_are_those_of_simulate():
    model = jn.models.pharmacokinetics()
    outer = jax.jit(design.problem(model, model.start).stages[0].sample)(KEY, None)
    assert_close((outer.theta, outer.y), joint(model, KEY, model.start))


@long
@pytest.mark.parametrize("name", ["gain", "variance"])
def test_a_released_checkpoint_goes_on_without_the_linearisation(name, tmp_path):
    model = regression(lambda t, x: iterated(x * t), 1.0)
    objective = {"gain": None, "variance": design.Variance()}[name]
    stored = pathlib.Path(__file__).parents[1] / "data" / f"checkpoint_v3_solver_{name}.json"
    problem = design.problem(model, 1.0, objective=objective)
    result = jn.run(
        jax.random.key(0), problem, max_n=2048, checkpoint=shutil.copy(stored, tmp_path)
    )
    assert_estimates(result, 0.5 if objective else np.log(2) / 2, 0.03)
