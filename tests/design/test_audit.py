"""Priors and likelihoods that are not what they claim, and some that only look it."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_estimates, keys, normal
from jax.scipy import special, stats

import jaxnest as jn
from jaxnest._inference.prior.normalisation import check_prior
from jaxnest._toolkit import Effort
from jaxnest.design import Experiment, Proposal, eig
from jaxnest.design._gain.plans import plan_for


def linear(prior, log_prior, *, noise=1.0, shift=0.0):
    def mean(theta, x):
        return x * jnp.ravel(theta)[0]

    return Experiment(
        prior,
        lambda key, theta, x: mean(theta, x) + normal(key),
        lambda y, theta, x: stats.norm.logpdf(y, mean(theta, x) + shift, noise),
        log_prior,
    )


@pytest.mark.long
def test_a_correlated_prior_without_its_constant():
    covariance = 0.98 ** abs(np.subtract.outer(np.arange(20), np.arange(20)))
    root, precision = jnp.linalg.cholesky(covariance), jnp.asarray(np.linalg.inv(covariance))
    model = linear(lambda key: root @ normal(key, (20,)), lambda x: -x @ precision @ x / 2)
    result = eig(KEY, model, 3.0, 5000, proposal="laplace")
    assert_estimates(result, np.log(10) / 2, 0.02)
    assert result.reliable


def _funnel(key):
    z = normal(key, (4,))
    return z.at[1:].multiply(jnp.exp(z[0] / 2))


@pytest.mark.parametrize(
    ("prior", "log_prior", "constant"),
    [
        (normal, lambda x: -(x**2) / 2, np.log(2 * np.pi) / 2),
        (normal, lambda x: stats.norm.logpdf(x) + 0.03, 0.03),
        (lambda k: abs(normal(k)), lambda x: stats.norm.logpdf(x) + jnp.log(x > 0), -np.log(2)),
        (lambda k: jax.random.beta(k, 0.1, 0.1), lambda x: stats.beta.logpdf(x, 0.1, 0.1), None),
        (lambda k: jax.random.cauchy(k, (3,)), lambda x: stats.cauchy.logpdf(x).sum(), None),
        (lambda k: jax.random.uniform(k, (60,)), lambda x: stats.uniform.logpdf(x).sum(), None),
        (
            _funnel,
            lambda x: -(x[0] ** 2 + 3 * x[0] + (x[1:] ** 2).sum() * jnp.exp(-x[0])) / 2,
            2 * np.log(2 * np.pi),
        ),
    ],
    ids=["normal", "nearly", "half normal", "beta", "cauchy", "cube", "funnel"],
)
@pytest.mark.long
def test_the_constant_is_found(prior, log_prior, constant):
    prior_check = check_prior(linear(prior, log_prior))
    assert prior_check.has_density
    if constant is None:
        assert prior_check.log_constant is None
    else:
        assert abs(prior_check.log_constant[0] - constant) < 4.5 * prior_check.error + 1e-4 < 0.01


@pytest.mark.parametrize(
    ("prior", "log_prior"),
    [
        (normal, lambda x: stats.norm.logpdf(x, 0, 1.3)),
        (jax.random.exponential, lambda x: -x),
        (lambda k: jax.random.uniform(k, (5,)), lambda x: 0 * x[0]),
        (lambda k: jnp.sort(normal(k, (2,))), lambda x: stats.norm.logpdf(x).sum()),
        (lambda k: jax.random.dirichlet(k, jnp.full(3, 2.0)), lambda x: jnp.log(x).sum()),
    ],
    ids=["another law", "finite outside", "flat", "ordered", "simplex"],
)
def test_a_log_prior_that_is_no_density_is_not_used(prior, log_prior, caplog):
    model = linear(prior, log_prior)
    with caplog.at_level(logging.WARNING):
        assert not plan_for(model, None, blind=(False, False)).mixtures
    assert "log_prior is not the density" in caplog.text
    with pytest.raises(ValueError, match="not the density"):
        eig(KEY, model, 1.0, 10, proposal="laplace")


def test_a_traced_prior_that_is_not_normalised_is_left_to_the_prior():
    def gain(scale):
        model = linear(lambda key: scale * normal(key), lambda x: -((x / scale) ** 2) / 2)
        return eig(KEY, model, 1.0, 10_000)

    assert_estimates(jax.jit(gain)(2.0), np.log(5) / 2, 0.02)


def test_the_constants_of_a_users_proposal():
    def proposal(extra):
        return Proposal(
            lambda key, y, x: y / 2 + normal(key),
            lambda theta, y, x: stats.norm.logpdf(theta, y / 2) + extra,
        )

    model = linear(normal, lambda x: -(x**2) / 2)
    result = eig(KEY, model, 1.0, 10_000, proposal=proposal(np.zeros(1)[0]))
    assert_estimates(result, np.log(2) / 2, 0.01)
    assert result.reliable
    assert "Proposal's log_prob" in str(eig(KEY, model, 1.0, 100, proposal=proposal(0.5)))


@pytest.mark.parametrize(
    ("model", "design"),
    [
        (linear(normal, None, noise=2.0), 1.0),
        (linear(normal, None, noise=0.7), 1.0),
        (linear(normal, None, shift=0.5), 1.0),
        (linear(normal, stats.norm.logpdf, noise=1.5), 300.0),
        (
            Experiment(
                lambda key: jax.random.bernoulli(key) / 2,
                lambda key, theta, _: theta + jax.random.uniform(key),
                lambda y, theta, _: 0 * y,
            ),
            None,
        ),
        (
            Experiment(
                jax.random.uniform,
                lambda key, theta, x: jax.random.poisson(key, x * (1 + theta)),
                lambda y, theta, x: special.xlogy(y, x * (1 + theta)),
            ),
            5.0,
        ),
    ],
    ids=["wide", "narrow", "shifted", "many nats", "no support", "missing term"],
)
def test_a_likelihood_that_does_not_match_is_flagged(model, design):
    diagnostics = jn.design.problem(model, design)._checks.diagnostics(1.0, 0.1, Effort(1, [], []))
    assert [why[:38] for why, flag in diagnostics.items() if flag] == [
        "log_likelihood does not match simulate"
    ]


def test_the_flag_survives_jit_run_and_merge():
    good, bad = (linear(normal, None, noise=noise) for noise in (1.0, 0.3))
    result = jax.jit(lambda x: eig(KEY, bad, x, 2000))(1.0)
    assert "does not match" in result.reasons[0]
    assert "clearly negative" in result.reasons[1]
    assert "does not match" in str(jn.merge(result))
    assert "does not match" in str(jn.run(KEY, jn.design.problem(bad, 1.0), max_n=100))
    assert jn.merge(*(eig(key, good, 1.0, 5000) for key in keys(2))).reliable


@pytest.mark.parametrize(
    "prior",
    [
        jax.random.bernoulli,
        lambda k: jax.random.bernoulli(k) * 1.0,
        lambda k: jax.random.choice(k, jnp.array([0.25, 0.7])),
        lambda k: jnp.floor(1000 * jax.random.uniform(k)),
    ],
    ids=["boolean", "as a float", "two levels", "a count"],
)
def test_a_discrete_theta_is_no_fault(prior, caplog):
    model = linear(prior, lambda x: jnp.log(0.5) + 0 * x)
    assert not plan_for(model, None, blind=(False, False)).mixtures
    assert not caplog.text
    with pytest.raises(ValueError, match=r'is discrete.*proposal="learned"'):
        eig(KEY, model, 1.0, 10, proposal="laplace")
