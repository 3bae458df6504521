"""A function that JAX cannot trace is named, in every role, with what to do about it."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_estimates, normal, square
from jax.scipy.stats import norm
from scipy import stats

import jaxnest as jn
from jaxnest import design, means, risk, stopping, truncation, voi


def noisy(key, x, *_):
    return x + normal(key)


MODEL = design.Experiment(normal, noisy, lambda y, x, _: norm.logpdf(y, x), norm.logpdf)


def in_numpy(*args):
    return np.exp(args[-1] if args[-1] is not None else args[0])


def of_theta(*args):
    return np.exp(args[1])


def eig(**functions):
    return design.eig(KEY, dataclasses.replace(MODEL, **functions), 1.0, 64)


def estimate(problem):
    return jn.estimate(KEY, problem, 64)


def optimize(**options):
    return design.optimize(KEY, MODEL, 1.0, steps=1, proposal="prior", **options)


def population(**functions):
    stated = {
        "prior": normal,
        "individual": noisy,
        "log_individual": norm.logpdf,
        "simulate": lambda key, theta, b, x: noisy(key, b),
        "log_likelihood": lambda y, theta, b, x: norm.logpdf(y, b),
    }
    return design.Experiment.population(**stated | functions, subjects=2)


def assigns(key, theta, x):
    y = np.zeros(2)
    y[0] = theta
    return y


def updates(key, theta, x):
    y = theta * jnp.ones(2)
    y[0] = 0
    return y


class Solver:
    def __call__(self, key, theta, x):
        return math.exp(theta)


def assert_explained(call, name, kind=Exception):
    with pytest.raises(kind, match=rf"^{name} cannot be traced.*pure_callback.*table of its runs"):
        call()


@pytest.mark.parametrize(
    ("simulate", "kind"),
    [
        (of_theta, jax.errors.TracerArrayConversionError),
        (lambda key, theta, x: math.exp(theta), jax.errors.ConcretizationTypeError),
        (lambda key, theta, x: theta if theta > 0 else x, jax.errors.TracerBoolConversionError),
        (lambda key, theta, x: stats.norm.rvs(theta), TypeError),
        (lambda key, theta, x: np.random.default_rng(key).normal(theta), TypeError),
        (lambda rng, theta, x: rng.normal(theta), AttributeError),
        (lambda key, theta, x: x * (y := theta * jnp.ones(2))[y > 0], IndexError),
        (assigns, ValueError),
        (updates, TypeError),
        (jax.jit(of_theta), TypeError),
        (functools.partial(of_theta), TypeError),
        (Solver(), TypeError),
    ],
)
def test_each_way_to_write_it_keeps_its_type_of_error(simulate, kind):
    assert_explained(lambda: eig(simulate=simulate), "simulate", kind)


ROLES = [
    ("prior", lambda: eig(prior=lambda key: np.exp(normal(key)))),
    ("log_likelihood", lambda: eig(log_likelihood=of_theta)),
    ("log_prior", lambda: eig(log_prior=stats.norm.logpdf)),
    ("nuisance", lambda: eig(nuisance=in_numpy)),
    ("individual", lambda: population(individual=in_numpy)),
    ("log_individual", lambda: population(log_individual=in_numpy)),
    ("cost", lambda: optimize(cost=in_numpy)),
    ("projection", lambda: optimize(projection=in_numpy)),
    ("cost", lambda: design.choose(KEY, MODEL, np.ones(2), cost=in_numpy, budget=3)),
    ("target", lambda: design.utility(KEY, MODEL, 1.0, 64, objective=design.Variance(in_numpy))),
    ("simulate", lambda: design.update(KEY, design.Experiment(normal, of_theta, of_theta), 1.0, 0)),
    ("sample", lambda: estimate(jn.Nested([jn.Stage(in_numpy, abs)], 0.0))),
    ("value", lambda: estimate(jn.Nested([jn.Stage(noisy, in_numpy)], 0.0))),
    ("fn", lambda: estimate(jn.of_mean(normal, in_numpy))),
    ("One of your functions", lambda: estimate(jn.of_mean(normal, np.exp))),
    ("make_problem", lambda: estimate(jn.gradient(lambda x: square(math.exp(x)), 1.0))),
    ("loss", lambda: estimate(means.minimum(normal, in_numpy, 0.0))),
    ("loss", lambda: risk.exceedance(KEY, normal, in_numpy, 1.0)),
    ("step", lambda: stopping.value(KEY, of_theta, lambda x, t: x, 0.0, 2)),
    ("reward", lambda: stopping.bracket(KEY, noisy, lambda x, t: max(x, 0), 0.0, 2)),
    ("fn", lambda: estimate(truncation.integral(in_numpy, 4))),
    ("net_benefit", lambda: estimate(voi.problem(normal, in_numpy, noisy, posterior=noisy))),
    ("log_likelihood", lambda: jax.jit(lambda: eig(log_likelihood=of_theta))()),
]


@pytest.mark.parametrize(("name", "call"), ROLES, ids=[name for name, _ in ROLES])
def test_each_role(name, call):
    assert_explained(call, name)


@pytest.mark.parametrize(
    "call",
    [
        lambda: eig(simulate=lambda key, theta, x: theta.rate),
        lambda: eig(simulate=lambda key, theta, x: theta * jnp.ones(2) + jnp.ones(3)),
        lambda: jax.jit(lambda x: optimize(average=x))(0.5),
    ],
    ids=["a misspelt field", "shapes", "a traced argument"],
)
def test_other_errors_are_left_alone(call):
    with pytest.raises((AttributeError, TypeError)) as caught:
        call()
    assert "pure_callback" not in str(caught.value)


def test_the_remedy_works():
    def on_host(words, theta):
        return np.float32(np.random.default_rng(np.asarray(words)).normal(theta))

    def simulate(key, theta, x):
        words = jax.random.key_data(key)
        return jax.pure_callback(on_host, theta, words, theta, vmap_method="sequential")

    model = dataclasses.replace(MODEL, simulate=simulate, log_prior=None)
    assert_estimates(design.eig(KEY, model, 1.0, 256), math.log(2) / 2, 0.08)
