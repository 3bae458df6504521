"""Every proposal's density integrates to 1, and is that of its draws, on degenerate models too.

The readings are `rows @ theta` plus standard normal noise, and the design is `rows`. So the mean of
the likelihood over any part of theta is known. A proposal's draws, weighted by the prior's density
over its own, give that mean only if its density is right.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, SEED, assert_estimates, keys, normal
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.stats import norm
from scipy import stats

import jaxnest as jn
from jaxnest._inference.laplace.subspace import orthonormal
from jaxnest._settings import CPU_OPTIONS
from jaxnest.design._gain.preparation import prepared
from jaxnest.design._gain.problems import plan_with_remedy

READINGS, DRAWS = 6, 8192


def linear(size, **options):
    return jn.design.Experiment(
        lambda key: normal(key, (size,)),
        lambda key, theta, rows: rows @ theta + normal(key, (READINGS,)),
        lambda y, theta, rows: norm.logpdf(y, rows @ theta).sum(),
        lambda theta: norm.logpdf(theta).sum(),
        **options,
    )


def designs(size):
    rows = np.random.default_rng(SEED).normal(size=(READINGS, size)) * 3 / size**0.5
    found = {
        "distinct": rows,
        "in two groups": rows[[0, 0, 0, 1, 1, 1]],
        "all of the mean": np.full_like(rows, 3 / size**0.5),
        "all of one number": 3 * np.eye(size)[[0] * READINGS],
        "nearly equal": rows[:1] + 1e-6 * rows,
        "one informative": rows * (np.arange(READINGS) == 2)[:, None],
        "none informative": 0 * rows,
    }
    return {name: np.float32(x) for name, x in found.items()}


def log_weighted(integral, y, theta, rows):
    """Returns the log of the likelihood times the weight, for draws of the proposal alone."""
    mixture = integral.mixture
    fitted = mixture.fit(y, theta, rows)[1]

    def one(key):
        drawn, counts = mixture.sample(key, fitted, rows)
        log_weight = mixture.density.log(drawn) - mixture.log_prob(drawn, fitted, rows)
        return jnp.where(counts, log_weight + integral.log_factor(y, drawn, rows), -np.inf)

    return jax.vmap(one)(keys(DRAWS))


def redraw_all_but_the_first(key, theta):
    return theta.at[1:].set(normal(key, (len(theta) - 1,)))


@pytest.mark.long
@pytest.mark.parametrize(
    ("size", "nuisance", "proposal", "bound"),
    [
        (3, redraw_all_but_the_first, "laplace", None),
        (3, None, "laplace", "lower"),
        (3, redraw_all_but_the_first, "learned", None),
        (300, None, "laplace", None),
        (300, None, "laplace", "lower"),
    ],
)
def test_a_proposal_integrates_to_one(size, nuisance, proposal, bound):
    model, cases = linear(size, nuisance=nuisance), designs(size)
    if proposal == "learned":
        cases = {"in two groups": cases["in two groups"]}  # since it is trained for one design
        proposal = jn.design.fit_proposal(KEY, model, cases["in two groups"], steps=50)
    model = prepared(model, cases["in two groups"], proposal)
    integrals = plan_with_remedy(model, cases["in two groups"], proposal, bound).integrals
    assert len(integrals) == 1 + (nuisance is not None)
    theta = model.prior(jax.random.fold_in(KEY, 1))
    for known, integral in enumerate(integrals):
        draw = jax.jit(functools.partial(log_weighted, integral), compiler_options=CPU_OPTIONS)
        for name, rows in cases.items():
            y = model.simulate(jax.random.fold_in(KEY, 2), theta, rows)
            covariance = np.eye(READINGS) + rows[:, known:] @ rows[:, known:].T
            truth = stats.multivariate_normal.logpdf(y, rows[:, :known] @ theta[:known], covariance)
            ratios = np.exp(draw(y, theta, rows) - truth)
            assert abs(ratios.mean() - 1) < 4.5 * stats.sem(ratios) + 1e-3 < 0.2, name


_orthonormal = jax.jit(orthonormal)


@given(st.lists(st.integers(0, 3), min_size=8, max_size=8), st.sampled_from([0, 1e-8, 1e-6, 1e-3]))
def test_a_basis_is_orthonormal_and_spans_its_rows_whatever_their_rank(picks, noise):
    rng = np.random.default_rng(SEED)
    kinds = np.stack([np.zeros(300), np.ones(300), np.eye(300)[7], rng.normal(size=300)])
    rows = np.float32(kinds[picks] + noise * rng.normal(size=(8, 300)))
    basis = np.asarray(_orthonormal(rows, np.float32(rng.normal(size=(8, 300)))))
    np.testing.assert_allclose(basis @ basis.T, np.eye(8), atol=1e-5)
    np.testing.assert_allclose(rows @ basis.T @ basis, rows, atol=1e-4)


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize("size", [2, 300])
def test_k_readings_tell_as_much_as_one_with_a_kth_of_the_variance(size):
    """The design is the precision of each reading, of a quantity that is not linear in theta."""

    def mean(theta, precisions):
        return jnp.sqrt(precisions) * jnp.sinh(theta.sum() / size**0.5)

    model = jn.design.Experiment(
        lambda key: normal(key, (size,)),
        lambda key, theta, x: mean(theta, x) + normal(key, x.shape),
        lambda y, theta, x: norm.logpdf(y, mean(theta, x)).sum(),
        lambda theta: norm.logpdf(theta).sum(),
    )
    for k in 2, READINGS:
        repeated = jn.design.eig(KEY, model, np.float32(4 * (np.arange(READINGS) < k)), 2048)
        one = np.float32(4 * k * (np.arange(READINGS) == 0))
        single = jn.design.eig(jax.random.fold_in(KEY, 1), model, one, 2048)
        assert_estimates(repeated, single.mean, 0.03, truth_error=single.stderr)
        assert repeated.reliable, repeated
