"""Information gain and its gradient, against closed forms and quadrature."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_close, assert_estimates, assert_misses, normal
from jax.scipy import stats
from scipy import integrate, special

import jaxnest as jn
from jaxnest._inference.laplace import newton
from jaxnest.design import Experiment, Proposal, eig, eig_gradient


@pytest.mark.long
def test_linear_gaussian_from_a_ten_thousandth_to_twenty_nats():
    model = jn.models.linear_gaussian(4)
    x = np.random.default_rng(0).normal(size=(6, 4)).astype(np.float32)
    for scale, nats in ((0.00336, 1e-4), (0.4, 1), (85, 20)):
        gain, slope = jax.value_and_grad(model.gain)(scale * x)
        assert 0.7 * nats < gain < 1.3 * nats
        result = eig(KEY, model, scale * x, 20_000)
        assert_estimates(result, gain, min(0.02, 0.012 * gain**0.5))
        assert result.reliable
        # Along the design itself, whose derivative is not lost in the noise at any scale.
        along = eig_gradient(KEY, _scaled(model, jnp.asarray(scale * x)), 1.0, 20_000)
        assert_estimates(along, (slope * scale * x).sum(), max(0.07 * gain**0.5, 0.2 * (nats > 9)))


def _scaled(model, x):
    return Experiment(
        model.prior,
        lambda key, theta, c: model.simulate(key, theta, c * x),
        lambda y, theta, c: model.log_likelihood(y, theta, c * x),
        model.log_prior,
    )


@pytest.mark.optimised
@pytest.mark.long
def test_two_thousand_observations():
    model = jn.models.linear_gaussian(2)
    x = jnp.asarray(np.random.default_rng(0).normal(size=(2000, 2)))

    def gain(c):
        result = eig(KEY, model, c * x, 2000)
        return result.mean, result

    slope, result = jax.grad(gain, has_aux=True)(1.0)
    assert_estimates(result, model.gain(x), 0.05)
    assert abs(slope - jax.grad(lambda c: model.gain(c * x))(1.0)) < 0.3


@pytest.mark.long
def test_pharmacokinetics_and_its_bounds():
    model = jn.models.pharmacokinetics()
    assert_estimates(eig(KEY, model, model.start, 20_000), 3.771, 0.015, truth_error=0.002)
    options = {"proposal": "prior", "method": jn.NestedMC(32)}
    lower, upper = (
        eig(KEY, model, model.start, 2000, bound=b, **options) for b in ("lower", "upper")
    )
    assert lower.interval()[1] < np.log(33) < 3.771 < upper.interval()[0]
    assert not lower.unbiased
    assert_misses(upper, 3.771)


@pytest.mark.long
def test_death_process_with_jax_binomial():
    def simulate(key, theta, waits):
        chances, (a, b) = -jnp.expm1(-jnp.exp(theta) * waits), jax.random.split(key)
        first = jax.random.binomial(a, 10, chances[0])
        return jnp.stack([first, jax.random.binomial(b, 10 - first, chances[1])])

    model = dataclasses.replace(jn.models.death_process(), simulate=simulate, log_prior=None)

    def gain(waits):
        result = eig(KEY, model, waits, 30_000)
        return result.mean, result

    slope, result = jax.grad(gain, has_aux=True)(jnp.ones(2))
    assert_estimates(result, 0.923187, 0.01)
    assert abs(slope - np.array([-0.10101, 0.05411])).max() < 0.04


@pytest.mark.long
def test_death_process_gradient_with_its_error():
    model = jn.models.death_process()
    result = eig_gradient(KEY, model, model.start, 100_000)
    assert_estimates(result, np.array([-0.10101, 0.05411]), 0.008)


def _noisy(key, theta, x):
    return theta * x + normal(key)


def _normal_likelihood(y, theta, x):
    return stats.norm.logpdf(y, theta * x)


def _gain_by_quadrature(density, mean):
    """Of y = mean(theta) + N(0, 1)."""
    theta, y = np.linspace(-8, 8, 4000), np.linspace(-40, 40, 2001)
    weights = density(theta) / density(theta).sum()
    marginal = np.exp(-((y[:, None] - mean(theta)[None]) ** 2) / 2) @ weights / (2 * np.pi) ** 0.5
    return integrate.trapezoid(special.entr(marginal), y) - np.log(2 * np.pi * np.e) / 2


def test_laplace_on_a_bounded_prior_with_two_modes():
    model = Experiment(
        lambda key: jax.random.uniform(key, minval=-1, maxval=1),
        lambda key, theta, x: _noisy(key, theta**2, x),
        lambda y, theta, x: _normal_likelihood(y, theta**2, x) + 0 * jnp.sqrt(1 - theta**2),
        lambda theta: stats.uniform.logpdf(theta, -1, 2),
    )
    truth = _gain_by_quadrature(lambda t: 1.0 * (abs(t) < 1), lambda t: 8 * t**2)
    assert_estimates(eig(KEY, model, 8.0, 50_000, proposal="laplace"), truth, 0.01)


@pytest.mark.long
def test_a_poor_proposal_of_the_users_costs_only_variance():
    model = Experiment(normal, _noisy, _normal_likelihood, stats.norm.logpdf)
    poor = Proposal(
        lambda key, y, x: jax.random.exponential(key),
        lambda theta, y, x: stats.expon.logpdf(theta),
        defensive=0.5,
    )
    gains = jax.vmap(lambda x: eig(KEY, model, x, 30_000, proposal=poor))(jnp.array([0.5, 1.0]))
    assert_estimates(gains, np.log([1.25, 2]) / 2, 0.02)


def test_nuisance_parameters_in_pytrees():
    def prior(key):
        return dict(zip("ab", normal(key, (2,)), strict=True))

    model = Experiment(
        prior,
        lambda key, t, d: {"y": d["x"] * t["a"] + t["b"] + normal(key)},
        lambda y, t, d: stats.norm.logpdf(y["y"], d["x"] * t["a"] + t["b"]),
        nuisance=lambda key, theta: theta | {"b": normal(key)},
    )

    def gain(design):
        result = eig(KEY, model, design, 30_000)
        return result.mean, result

    slope, result = jax.grad(gain, has_aux=True)({"x": 2.0})
    assert_estimates(result, np.log(3) / 2, 0.01)
    assert_close(slope, {"x": 1 / 3}, 0.02)


@pytest.mark.long
def test_inner_draws_with_zero_likelihood():
    # A detector that cannot fire for half the thetas. The log's own derivative there is NaN.
    def chance(theta, x):
        return x * (theta > 0)

    def log_likelihood(y, theta, x):
        return jnp.log(jnp.where(y, chance(theta, x), 1 - chance(theta, x)))

    def truth(x):
        return sum(
            jax.scipy.special.entr(jnp.array([x / 2, 1 - x / 2, x, 1 - x]))
            * np.array([1, 1, -0.5, -0.5])
        )

    model = Experiment(
        normal, lambda key, t, x: jax.random.bernoulli(key, chance(t, x)), log_likelihood
    )
    assert_estimates(eig_gradient(KEY, model, 0.7, 30_000), jax.grad(truth)(0.7), 0.01)


def test_bad_experiments():
    with pytest.raises(ValueError, match=r"log_likelihood must return a scalar, got shape \(2,\)"):
        eig(KEY, Experiment(normal, _noisy, _normal_likelihood), jnp.ones(2), 10)
    with pytest.raises(TypeError, match=r"simulate must take \(key, theta, design\)"):
        Experiment(normal, lambda key, theta: theta, _normal_likelihood)
    model = Experiment(
        normal, _noisy, lambda y, theta, x: stats.uniform.logpdf(y, theta * x - 2, 4)
    )
    with pytest.raises(ValueError, match="calls them impossible"):
        eig(KEY, model, 1.0, 1000)
    with pytest.raises(ValueError, match="log_prior"):
        eig(KEY, model, 1.0, 10, proposal="laplace")
    with pytest.raises(ValueError, match="NestedMC"):
        eig(KEY, model, 1.0, 10, bound="lower", method=jn.READ())


@pytest.mark.parametrize("size", [1, 5, newton._MAX_BY_ELIMINATION + 1])
def test_the_laplace_factors_are_choleskys(size):
    x = np.random.default_rng(size).normal(size=(size, 3 * size))
    root = np.linalg.cholesky(x @ x.T)
    factorised = jax.jit(newton.factorised)
    assert_close(factorised(x @ x.T), (root, np.linalg.inv(root)))
    assert not np.isfinite(factorised(x @ x.T - np.trace(x @ x.T) * 1.1 * np.eye(size))[1].sum())


def test_a_problem_keeps_the_model_that_it_was_given():
    problems = []
    for spread in 0.5, 5.0:
        model = jn.design.Experiment(
            lambda key: spread * jax.random.normal(key),  # noqa: B023
            lambda key, theta, x: x * theta + jax.random.normal(key),
            lambda y, theta, x: -((y - x * theta) ** 2) / 2,
            lambda theta: -((theta / spread) ** 2) / 2,  # noqa: B023
        )
        problems.append(jn.design.problem(model, 1.0))
    assert_estimates(jn.estimate(KEY, problems[0], 4000), np.log(1.25) / 2, 0.01)
