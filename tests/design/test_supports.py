"""A prior from draws picks its coordinates, and is cut off at a constraint."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from drawn import normals, reading, seen
from helpers import KEY, SEED, assert_estimates
from scipy import special, stats

from jaxnest.design import Variance, eig, update, utility

long = pytest.mark.long
SHARES = np.random.default_rng(SEED).dirichlet([3, 3, 1.5], 4000)
DRAWS = {"a": SHARES[:, 0], "b": SHARES[:, 1]}


def below_one(theta):
    return theta["a"] + theta["b"] < 1


def root_of_the_rest(theta):
    return jnp.sqrt(1 - theta["a"] - theta["b"])


@long
def test_a_ridge_far_from_zero_is_fitted_as_well_as_one_around_it():
    root = np.linalg.cholesky([[1, -0.998], [-0.998, 1]]) * np.array([[100], [0.05]])
    centred, rows = normals(4000, 2) @ root.T, np.float32([[1, 1990], [1, 2020]])
    truth = np.linalg.slogdet(np.eye(2) + rows @ root @ root.T @ rows.T)[1] / 2
    results = [
        eig(KEY, reading(centred + mean, lambda theta: rows @ theta), 1.0, 4096)
        for mean in (np.zeros(2), np.array([450, -0.22]))
    ]
    for result in results:
        assert_estimates(result, truth, 0.05)
        assert result.reliable
    assert results[1].stderr < 1.5 * results[0].stderr


def test_numbers_that_keep_one_sign_still_do():
    z = normals(2, 4000)
    draws = np.column_stack([3.7 + z[0], -3.7 - z[0] + 0.06 * z[1]])
    draws = draws[(draws[:, 0] > 0) & (draws[:, 1] < 0)]
    theta = jax.vmap(seen(draws).prior)(jax.random.split(KEY, 2**16))
    assert (theta * np.array([[1, -1]]) > 0).all()


def test_a_support_holds_every_draw_and_all_the_mass():
    prior = seen(DRAWS, support=below_one).prior
    assert below_one(prior.draws).all()
    a, b = np.random.default_rng(SEED).random((2, 2**17), np.float32)
    density = np.exp(jax.jit(jax.vmap(prior.log_density))({"a": a, "b": b}))
    assert abs(density.mean() - 1) < 4.5 * stats.sem(density) < 0.03
    assert not density[a + b >= 1].any()


@long
@pytest.mark.parametrize(
    ("concentration", "total", "is_whole"),
    [([1, 1, 1], 1, False), ([0.5] * 4, 1, True), ([3, 3, 3, 3, 1], 100, False)],
)
def test_shares_that_crowd_against_their_total(concentration, total, is_whole):
    shares = total * np.random.default_rng(SEED).dirichlet(concentration, 4000)
    if is_whole:
        prior = seen(shares).prior
    else:
        prior = seen(shares[:, :-1], support=lambda theta: theta.sum() < total).prior
    theta = np.float64(prior.draws)
    rest = theta[:, -1] / total if is_whole else 1 - theta.sum(1) / total
    truth = special.digamma(concentration[-1]) - special.digamma(sum(concentration))
    assert np.log(np.maximum(rest, 1e-7)).mean() == pytest.approx(truth, abs=0.12)


@long
def test_a_model_that_needs_its_support():
    edges = np.linspace(0, 1, 1001)
    chances, y = np.diff(stats.beta.cdf(edges**2, 1.5, 6)), np.linspace(-0.5, 1.5, 2001)
    marginal = stats.norm.pdf(y[:, None], edges[None, 1:] - 5e-4, 0.05) @ chances
    truth = -(marginal * np.log(marginal)).sum() / 1000 - stats.norm.entropy(0, 0.05)
    model = reading(DRAWS, root_of_the_rest, support=below_one)
    result = eig(KEY, model, 0.05, 4096)
    assert_estimates(result, truth, 0.06)
    assert result.reliable
    assert below_one(update(KEY, model, 0.05, 0.15).prior.draws).all()

    unstated = reading(DRAWS, root_of_the_rest)
    assert "support=" in eig(KEY, unstated, 0.05, 4096, proposal="prior").reasons[0]
    with pytest.raises(ValueError, match="support="):
        utility(KEY, unstated, 0.05, 256, objective=Variance(root_of_the_rest))


@pytest.mark.parametrize(
    ("support", "error", "message"),
    [
        (lambda theta: theta["a"] < 0.5, ValueError, "support is false for .* first at index"),
        (lambda theta: theta["a"] + theta["b"], TypeError, "one boolean"),
        (lambda theta: theta["a"] > 0 and theta["b"] > 0, TypeError, "with & and"),
        (lambda a, b: a + b < 1, TypeError, "support"),
    ],
)
def test_a_bad_support(support, error, message):
    with pytest.raises(error, match=message):
        seen(DRAWS, support=support)
