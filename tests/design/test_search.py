"""The search for the global optimum, on designs whose gain is a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_close, assert_estimates, normal
from jax.scipy.stats import norm

import jaxnest as jn
from jaxnest import design
from jaxnest.design._optimization.exchange import exchanges

long = pytest.mark.long


def regression(features, size):
    """Returns a linear model of standard normal parameters, and its gain."""

    def simulate(key, theta, x):
        return features(x) @ theta + normal(key, (len(features(x)),))

    model = design.Experiment(
        lambda key: normal(key, (size,)),
        simulate,
        lambda y, theta, x: norm.logpdf(y, features(x) @ theta).sum(),
        lambda theta: norm.logpdf(theta).sum(),
    )
    return model, lambda x: jnp.log1p(jnp.linalg.svdvals(features(x)) ** 2).sum() / 2


def bump(x, at):
    return jnp.exp(-(((x - at) / 0.15) ** 2))


@long
def test_the_higher_of_two_peaks_in_small_units():
    def features(metres):
        return (2 * bump(metres * 1e6, 0.2) + 3 * bump(metres * 1e6, 0.8)).reshape(1, 1)

    model, gain = regression(features, 1)
    options = {"steps": 100, "bounds": (0, 1e-6), "final_n": 2048}
    local = design.optimize(KEY, model, 3e-7, search="local", **options)
    best = design.optimize(KEY, model, 3e-7, **options)
    assert_close((local.design * 1e6, best.design * 1e6), (0.2, 0.8), 0.02)
    assert local.optima is None
    assert_estimates(best.estimate, gain(best.design), 0.02)
    assert best.optima.design[0] == best.design
    assert best.history.design.shape == (100,)
    assert_close(best.history.design[-1] * 1e6, 0.8, 0.02)
    lower = np.abs(best.optima.design * 1e6 - 0.2).argmin()
    assert_close(best.optima.design[lower] * 1e6, 0.2, 0.03)
    assert_close(best.optima.behind[lower], np.log(2) / 2, 0.05)


@long
def test_a_point_changes_its_cluster_without_any_bounds():
    model, gain = regression(lambda x: 3 * jnp.stack([bump(x, 0.2), bump(x, 0.8)], 1), 2)
    best = design.optimize(KEY, model, jnp.array([0.1, 0.15, 0.2, 0.25, 0.3, 0.7]), steps=150)
    assert gain(best.design) > gain(jnp.repeat(jnp.array([0.2, 0.8]), 3)) - 0.01


def test_exchanges_move_whole_rows():
    start = {"dose": np.array([1.0, 1, 5]), "time": np.array([2.0, 2, 9])}
    moves = {(*x["dose"], *x["time"]) for x in exchanges(start, np.ones(6))}
    assert moves == {(5, 1, 5, 9, 2, 9), (1, 1, 1, 2, 2, 2)}
    assert exchanges(np.arange(4.0), np.ones(4)) == []


@pytest.mark.parametrize(
    ("task", "published"),
    [
        pytest.param(jn.models.pendulum, 2.340, marks=long),
        pytest.param(jn.models.cart_pole, 4.728, marks=long),
        pytest.param(jn.models.double_pendulum, 8.468, marks=long),
    ],
)
def test_random_controls_have_the_published_gain(task, published):
    """The controls are drawn with the outcome. The published values are from TestBED."""
    model = task()

    def simulate(key, theta, _):
        key, control_key = jax.random.split(key)
        low, high = (np.broadcast_to(x, model.start.shape) for x in model.bounds)
        controls = jax.random.uniform(control_key, low.shape, minval=low, maxval=high)
        return model.simulate(key, theta, controls), controls

    def log_likelihood(y, theta, _):
        return model.log_likelihood(y[0], theta, y[1])

    random = design.Experiment(model.prior, simulate, log_likelihood, model.log_prior)
    assert_estimates(design.eig(KEY, random, 0.0, 2048), published, 0.05, truth_error=0.02)


def test_a_bad_search_is_refused():
    with pytest.raises(ValueError, match="search"):
        design.optimize(KEY, jn.models.log_normals(), 0.5, steps=40, search="wide")
