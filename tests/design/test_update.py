"""`update` against exact posteriors."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import posteriors
import pytest
from helpers import KEY, SEED, assert_estimates, keys, no_compilation, normal
from jax.scipy import stats
from scipy import special

import jaxnest as jn
from jaxnest.design import Experiment, choose, eig, update

pytestmark = pytest.mark.optimised
LINEAR = jn.models.linear_gaussian(2, noise=0.3)


def after(experiment, designs, outcomes, **options):
    words = np.random.default_rng([SEED, len(designs)]).integers(2**32, size=(len(designs), 2))
    for key, design, y in zip(words.astype(np.uint32), designs, outcomes, strict=True):
        experiment = update(key, experiment, design, y, **options)
    return experiment


def linear_data(rounds):
    """Designs and outcomes, and the exact posterior's mean and covariance."""
    rng = np.random.default_rng(SEED)
    x = rng.normal(size=(rounds, 1, 2)).astype(np.float32)
    y = x @ rng.normal(size=2) + 0.3 * rng.normal(size=(rounds, 1))
    covariance = np.linalg.inv(np.eye(2) + x[:, 0].T @ x[:, 0] / 0.09)
    return x, y, covariance @ x[:, 0].T @ y[:, 0] / 0.09, covariance


def assert_normal(belief, mean, covariance):
    spread = np.sqrt(np.diag(covariance))
    assert belief.reliable, belief
    np.testing.assert_allclose((belief.mean - mean) / spread, 0, atol=0.1)
    np.testing.assert_allclose(belief.std, spread, 0.08)
    np.testing.assert_allclose((belief.interval()[1] - mean) / spread, 1.96, atol=0.25)


@pytest.mark.long
def test_fifty_rounds_with_no_new_compilation():
    x, y, mean, covariance = linear_data(50)
    candidates = np.float32([[[0.1, 0]], [[0, 10]], [[0.1, 0.1]]])
    choose(KEY, LINEAR, candidates / 100)
    belief = after(LINEAR, x[:1], y[:1])
    with no_compilation():
        belief = after(belief, x[1:], y[1:])
        choice = choose(KEY, belief, candidates)
    assert_normal(belief, mean, covariance)
    assert (belief.rounds, belief.draws.shape, choice.indices.tolist()) == (50, (4096, 2), [1])
    assert_estimates(choice.estimate, np.log1p(100 * covariance[1, 1] / 0.09) / 2, 0.02)


@pytest.mark.parametrize("log_prior", [LINEAR.log_prior, None], ids=["moving", "weighted"])
def test_a_choice_under_fewer_particles_than_it_draws(log_prior):
    x, y, _, covariance = linear_data(2)
    model = Experiment(LINEAR.prior, LINEAR.simulate, LINEAR.log_likelihood, log_prior)
    belief = after(model, x, y, draws=1500)
    choice = choose(KEY, belief, np.float32([[[0.01, 0]], [[0, 2]]]))
    assert choice.indices.tolist() == [1]
    assert_estimates(choice.estimate, np.log1p(4 * covariance[1, 1] / 0.09) / 2, 0.02)


@pytest.mark.long
def test_a_large_gain_under_a_posterior_and_another_instrument():
    x, y, mean, covariance = linear_data(6)
    coarse = jn.models.linear_gaussian(2, noise=3.0)
    belief = dataclasses.replace(
        after(LINEAR, x[:4], y[:4]), simulate=coarse.simulate, log_likelihood=coarse.log_likelihood
    )
    belief = update(KEY, belief, 10 * x[4:, 0], 10 * y[4:, 0])
    assert_normal(belief, mean, covariance)
    gain = eig(KEY, belief, 3000 * np.eye(2), 4000)
    assert_estimates(gain, np.linalg.slogdet(np.eye(2) + 1e6 * covariance)[1] / 2, 0.03)


def test_a_mode_that_fades_and_comes_back():
    def signal(theta, x):
        return x[0] * theta**2 + x[1] * theta

    model = posteriors.noisy(signal, 1.0, *posteriors.standard())
    belief = update(KEY, model, np.float32([100, 0]), 100.0)
    assert np.mean(belief.draws > 0) == pytest.approx(0.5, abs=0.04)
    # Each of these rounds is worth 4 nats to one sign.
    slope = np.float32([0, 2**0.5])
    belief = after(belief, [slope] * 6, [slope[1]] * 6)
    assert (belief.draws > 0).all()
    belief = after(belief, [slope] * 6, [-slope[1]] * 6)
    assert np.mean(belief.draws > 0) == pytest.approx(0.5, abs=0.04)
    assert belief.reliable


@pytest.mark.long
def test_a_label_a_simplex_and_a_nuisance():
    def shares(key):
        share = jax.random.uniform(key)
        return jnp.stack([share, 1 - share])

    def prior(key):
        key, other = jax.random.split(key)
        return {"label": jax.random.randint(key, (), 0, 3), "shares": shares(other)}

    def log_prior(theta):
        inside = (theta["shares"] >= 0).all() & (theta["label"] >= 0) & (theta["label"] < 3)
        return jnp.where(inside, 0.0, -np.inf)

    model = posteriors.noisy(
        lambda theta, x: x[0] * theta["label"] + x[1] * theta["shares"][0],
        0.1,
        prior,
        log_prior,
        nuisance=lambda key, theta: theta | {"shares": shares(key)},
    )
    belief = update(KEY, model, np.float32([0.5, 1]), 1.05)
    grid = np.linspace(0, 1, 2001)
    table = np.exp(-50 * (0.5 * np.arange(3)[:, None] + grid[None] - 1.05) ** 2)
    found = np.bincount(belief.sample(KEY, 8000)["label"], minlength=3) / 8000
    np.testing.assert_allclose(found, table.sum(1) / table.sum(), atol=0.025)
    np.testing.assert_allclose(belief.draws["shares"].sum(1), 1, 1e-6)
    start = {"label": jnp.int32(1), "shares": jnp.array([0.99, 0.01])}
    redrawn = jax.jit(jax.vmap(belief.nuisance, (0, None)))(keys(4000), start)
    assert (redrawn["label"] == 1).all()
    share = redrawn["shares"][:, 0]
    np.testing.assert_allclose([share.mean(), share.std()], [0.55, 0.1], atol=0.01)


def test_without_a_log_prior_until_it_degenerates(caplog, monkeypatch):
    monkeypatch.setattr("jaxnest.design._updating.beliefs._MAX_DRAWS", 2**18)
    x, y, mean, covariance = linear_data(2)
    belief = after(dataclasses.replace(LINEAR, log_prior=None), x, y)
    assert_normal(belief, mean, covariance)
    belief = update(KEY, belief, 1000 * x[0], 1000 * x[0] @ mean)
    belief = update(KEY, belief, 1000 * x[1], 1000 * x[1] @ mean)
    assert not belief.reliable
    assert "degenerated" in caplog.text
    assert "degenerated" in str(belief)
    assert any("degenerated" in x for x in choose(KEY, belief, x).estimate.reasons)


def test_hard_limits_and_impossible_data():
    model = Experiment(
        normal,
        lambda key, theta, width: theta + width * jax.random.uniform(key, minval=-1),
        lambda y, theta, width: stats.uniform.logpdf(y, theta - width, 2 * width),
        stats.norm.logpdf,
    )
    belief = after(model, [1.0, 1e-3], [1.5, 2.2])
    np.testing.assert_allclose(belief.interval(0.9), [2.1991, 2.2009], atol=1e-4)
    with pytest.raises(ValueError, match="calls y impossible"):
        update(KEY, belief, 1.0, -1.0)
    wide = update(KEY, model, 1.0, 1.5)
    assert special.ndtr(np.median(wide.draws)) == pytest.approx(
        special.ndtr([0.5, 2.5]).mean(), abs=0.012
    )


@pytest.mark.parametrize(
    ("model", "design", "y", "message"),
    [
        (LINEAR, np.eye(2), np.ones(3), r"shaped like simulate's result at this design, \(2,\)"),
        (LINEAR, np.eye(2), np.array([1, np.nan]), "log_likelihood of y is NaN"),
        (LINEAR, np.nan * np.eye(2), np.ones(2), "design must be finite"),
        (jn.models.temporal_discounting(), np.ones((1, 2)), [2], "simulate cannot give"),
        (
            dataclasses.replace(LINEAR, log_likelihood=None),
            np.eye(2),
            np.ones(2),
            "needs a log_lik",
        ),
    ],
)
def test_bad_input(model, design, y, message):
    with pytest.raises(ValueError, match=message):
        update(KEY, model, design, y)
