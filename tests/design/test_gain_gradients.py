"""The gradient of the gain through recorded designs, censoring and jumps, against quadrature."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_estimates, assert_misses, normal
from jax.scipy import stats
from scipy import integrate, special
from scipy import stats as laws

import jaxnest as jn
from jaxnest.design import Experiment, eig, eig_gradient, optimize
from jaxnest.design._gradients.simulator import Simulator

CHEAP = jn.READ(base=4)


def slope(fn, x, h=1e-4):
    return (fn(x + h) - fn(x - h)) / (2 * h)


def normal_mean(fn):
    z = np.linspace(-8, 8, 16001)
    return integrate.trapezoid(fn(z) * laws.norm.pdf(z), z)


def _noisy(key, theta, x):
    return theta * x + normal(key)


def _policy(key, theta, x):
    def step(y, key):
        return jnp.tanh(x * y) + jax.random.uniform(key), y

    return jax.lax.scan(step, theta, jax.random.split(key, 3))[1]


@pytest.mark.parametrize(
    ("simulate", "rule"),
    [
        (_noisy, "pathwise"),
        (_policy, "pathwise"),
        (lambda key, t, x: jnp.where(x > t, jnp.abs(x), t) + jax.random.laplace(key), "pathwise"),
        (lambda key, t, x: jax.random.bernoulli(key, t) * x + normal(key), "pathwise"),
        (lambda key, t, x: jax.random.gamma(key, x), "pathwise"),
        (lambda key, t, x: jax.random.binomial(key, 5, x), "score"),
        (lambda key, t, x: jax.random.poisson(key, x).astype(float), "score"),
        (lambda key, t, x: jax.random.bernoulli(key, x).astype(float), "score"),
        (lambda key, t, x: jax.random.categorical(key, jnp.stack([t, x])) + normal(key), "score"),
        (lambda key, t, x: jax.random.randint(key, (), 0, 2**20) < x * 2**20, "score"),
        (lambda key, t, x: jnp.round(_noisy(key, t, x)), "score"),
        (lambda key, t, x: jnp.maximum(_noisy(key, t, x), 0), "score"),
        (lambda key, t, x: jnp.clip(jnp.tanh(_noisy(key, t, x)), -0.9, 0.9), "score"),
        (lambda key, t, x: {"a": _noisy(key, t, x), "b": jnp.sign(_policy(key, t, x))}, "score"),
        (lambda key, t, x: jnp.maximum(t + normal(key), x), "transport"),
        (lambda key, t, x: x * jnp.minimum(normal(key) / x, 1), "transport"),
        (lambda key, t, x: (z := t + normal(key)) * (z < x), "transport"),
    ],
)
def test_the_rule_suits_the_simulator(simulate, rule):
    def censored(y, *_):
        return jnp.where(jax.tree.leaves(y)[0] > 0, 1.0, 2.0).sum()

    found = []
    jax.eval_shape(
        lambda x: found.append(Simulator(Experiment(normal, simulate, censored), x).rule), 0.5
    )
    assert found == [rule]


def recorded_gain(w):
    second = normal_mean(lambda z: np.log(1 + w**2 + np.maximum(w * z, 0) ** 2 * (1 + w**2)))
    return second / 2


def _two_rounds(key, theta, w):
    e1, e2 = normal(key, (2,))
    y1 = w * theta + e1
    x2 = jax.nn.relu(w * y1)
    return y1, x2, x2 * theta + e2


def _reads_record(y, theta, w):
    return stats.norm.logpdf(y[0], w * theta) + stats.norm.logpdf(y[2], y[1] * theta)


def _scanned(key, theta, w):
    """Every design is recorded, in one table, so the likelihood never sees `w`."""

    def step(carry, row):
        (x, table), (t, key) = carry, row
        y = x * theta + normal(key)
        return (jnp.where(y > 0, w * y, 0), table.at[t].set(jnp.stack([x, y]))), None

    rows = jnp.arange(2), jax.random.split(key)
    return jax.lax.scan(step, (w, jnp.zeros((2, 2))), rows)[0][1]


def _reads_table(table, theta, _):
    return stats.norm.logpdf(table[:, 1], table[:, 0] * theta).sum()


@pytest.mark.parametrize(
    "model",
    [
        Experiment(normal, _two_rounds, _reads_record),
        Experiment(normal, _two_rounds, _reads_record, stats.norm.logpdf, gradient="score"),
        Experiment(normal, _scanned, _reads_table, stats.norm.logpdf),
    ],
    ids=["auto", "score", "table"],
)
@pytest.mark.long
def test_a_history_that_records_its_designs(model):
    assert abs(slope(recorded_gain, 1.0) - 0.672) < 1e-3
    result = eig_gradient(KEY, model, 1.0, 80_000)
    assert_estimates(result, slope(recorded_gain, 1.0), 0.02)
    assert not any("biased" in reason for reason in result.reasons)


@pytest.mark.long
def test_optimize_moves_a_recorded_design_with_a_binary_outcome():
    model = Experiment(
        normal,
        lambda key, theta, x: (x, jax.random.bernoulli(key, jax.nn.sigmoid(3 * (theta - x)))),
        lambda y, theta, _: jax.nn.log_sigmoid(jnp.where(y[1], 3, -3) * (theta - y[0])),
    )
    found = optimize(KEY, model, 1.5, steps=150, n=512, final_n=4096)
    assert abs(found.design) < 0.2
    assert found.estimate.reliable


def _rate(key):
    return jnp.where(jax.random.bernoulli(key), 1.0, 3.0)


def _followed(time, c):
    return jnp.minimum(time, c), time < c


def _survival(y, rate, c):
    return jnp.sum(jnp.where(y[1], jnp.log(rate), 0) - rate * y[0])


def censored_gain(law, c, low=0.0):
    """For two equally likely laws, `law(0)` and `law(1)`, seen up to `c`."""

    def information(a, b):
        return special.entr((a + b) / 2) - (special.entr(a) + special.entr(b)) / 2

    seen = integrate.quad(lambda t: information(law(0).pdf(t), law(1).pdf(t)), low, c)[0]
    return seen + information(law(0).sf(c), law(1).sf(c))


FOLLOW_UP = Experiment(
    _rate, lambda key, rate, c: _followed(jax.random.exponential(key) / rate, c), _survival
)


@pytest.mark.optimised
@pytest.mark.long
def test_a_follow_up_time():
    truth = slope(lambda c: censored_gain(lambda i: laws.expon(scale=1 / (1 + 2 * i)), c), 0.3)
    assert abs(truth - 0.1448) < 1e-4
    result = eig_gradient(KEY, FOLLOW_UP, 0.3, 200_000)
    assert_estimates(result, truth, 0.003)
    assert result.reliable
    # The score function misses what crosses the edge, and says so.
    by_score = eig_gradient(KEY, dataclasses.replace(FOLLOW_UP, gradient="score"), 0.3, 200_000)
    assert_misses(by_score, truth)
    assert "gradient is biased" in str(by_score)


@pytest.mark.long
def test_a_follow_up_time_with_gamma_lifetimes_and_no_flag():
    def log_likelihood(y, rate, c):
        return jnp.where(y < c, 2 * jnp.log(rate), jnp.log1p(rate * c)) - rate * y

    model = Experiment(
        _rate,
        lambda key, rate, c: jnp.minimum(jax.random.gamma(key, 2.0) / rate, c),
        log_likelihood,
    )
    truth = slope(lambda c: censored_gain(lambda i: laws.gamma(2, scale=1 / (1 + 2 * i)), c), 0.6)
    result = eig_gradient(KEY, model, 0.6, 40_000)
    assert_estimates(result, truth, 0.006)
    assert result.reliable


@pytest.mark.optimised
@pytest.mark.long
def test_a_cohort_with_dropout_whose_law_the_likelihood_leaves_out():
    def simulate(key, rate, c):
        def subject(_, key):
            event, dropout = jax.random.exponential(key, (2,)) / jnp.stack([rate, 1.0])
            return None, _followed(event, jnp.minimum(dropout, c))

        return jax.lax.scan(subject, None, jax.random.split(key))[1]

    def truth(c):
        """Each subject's outcome is an event or a dropout at some time, or censoring."""
        t, width = special.roots_legendre(40)
        t, width = (t + 1) * c / 2, width * c / 2
        a, b = (
            np.append(np.outer([r, 1], np.exp(-(r + 1) * t) * width), np.exp(-(r + 1) * c))
            for r in (1, 3)
        )
        a, b = np.outer(a, a), np.outer(b, b)
        return (special.entr((a + b) / 2) - (special.entr(a) + special.entr(b)) / 2).sum()

    model = Experiment(_rate, simulate, _survival)
    result = eig_gradient(KEY, model, 0.3, 200_000, method=CHEAP)
    assert_estimates(result, slope(truth, 0.3), 0.007)
    assert result.reliable
    by_grad = jax.grad(lambda c: eig(KEY, model, c, 200_000, method=CHEAP).mean)(0.3)
    np.testing.assert_allclose(by_grad, result.mean, atol=1e-3)


BOUNDED_NOISE = Experiment(
    normal,
    lambda key, theta, x: theta * x + jax.random.uniform(key, minval=-1),
    lambda y, theta, x: stats.uniform.logpdf(y, theta * x - 1.00001, 2.00002),
)
CHANGE_POINT = Experiment(
    normal,
    lambda key, theta, x: 2.0 * (x > theta) + normal(key),
    lambda y, theta, x: stats.norm.logpdf(y, 2.0 * (x > theta)),
)
MISSING_TERM = Experiment(
    normal,
    lambda key, theta, x: jax.random.poisson(key, x * (1 + jax.nn.sigmoid(theta))),
    lambda y, theta, x: y * jnp.log1p(jax.nn.sigmoid(theta)) - x * jax.nn.sigmoid(theta),
)


@pytest.mark.parametrize(
    "model", [BOUNDED_NOISE, CHANGE_POINT, MISSING_TERM], ids=["noise", "change", "term"]
)
def test_a_biased_gradient_is_flagged(model):
    assert "gradient is biased" in str(eig_gradient(KEY, model, 0.8, 1000))


@pytest.mark.long
def test_a_biased_gradient_is_refused_where_it_cannot_be_flagged(caplog):
    def gain(x):
        return eig(KEY, CHANGE_POINT, x, 1000).mean

    with pytest.raises(ValueError, match="gradient is biased"):
        jax.grad(gain)(0.8)
    with pytest.raises(ValueError, match="gradient is biased"):
        jax.grad(gain)(1e-4)
    value, gradient = jax.jit(jax.value_and_grad(gain))(0.8)
    assert np.isfinite(value)
    assert np.isnan(gradient)
    found = optimize(KEY, CHANGE_POINT, 0.8, steps=2, n=64, final_n=1000)
    assert "far from the best" in str(found)
    assert "gradient is biased" in caplog.text


def test_a_lag_that_is_written_with_where_is_no_jump():
    def mean(theta, t):
        return jnp.where(t > theta, 3 * (t - theta), 0)

    model = Experiment(
        normal,
        lambda key, theta, t: mean(theta, t) + normal(key),
        lambda y, theta, t: stats.norm.logpdf(y, mean(theta, t)),
    )
    assert not any("biased" in why for why in eig_gradient(KEY, model, 0.8, 1000).reasons)


def test_a_hyperparameter_of_the_prior_with_a_discrete_outcome():
    def gain(scale):
        model = Experiment(
            lambda key: scale * normal(key),
            lambda key, theta, _: jax.random.bernoulli(key, jax.nn.sigmoid(theta)),
            lambda y, theta, _: jax.nn.log_sigmoid(jnp.where(y, theta, -theta)),
        )
        return eig(KEY, model, None, 50_000).mean

    truth = slope(lambda s: -2 * normal_mean(lambda z: special.entr(special.expit(s * z))), 1.0)
    assert abs(jax.grad(gain)(1.0) - truth) < 0.01
