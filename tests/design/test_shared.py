"""Gains from solves that outcomes and designs share."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import posteriors
import pytest
from helpers import KEY, assert_estimates, keys

import jaxnest as jn
from jaxnest.design import compare, eig

MODEL = jn.models.log_normals()


@pytest.mark.optimised
def test_differences_are_more_precise_than_gains():
    candidates = jnp.array([0.5, 1.05, 1.5])
    found, truth = compare(KEY, MODEL, candidates, 8000), jax.vmap(MODEL.gain)(candidates)
    assert found.best == 1
    assert_estimates(found.gain, truth, 0.012)
    assert_estimates(found.behind, truth[1] - truth, 0.005)


@pytest.mark.optimised
@pytest.mark.long
def test_the_standard_error_allows_for_the_sharing():
    model, design, truth = posteriors.mirror(0.1)
    found = [eig(key, model, design, 2000, proposal="shared") for key in keys(60)]
    scores = np.array([(x.mean - truth) / x.stderr for x in found])
    assert abs(scores.mean()) < 4.5 / 60**0.5
    assert 0.6 < scores.std() < 1.4


def test_solves_are_shared():
    solves = []

    def solve(theta):
        solves.append(theta.size)
        return theta

    def mean(theta, x):
        like = jax.ShapeDtypeStruct((), theta.dtype)
        return x * jax.pure_callback(solve, like, theta, vmap_method="expand_dims")

    model = posteriors.noisy(mean, 1.0, jax.random.normal, None)
    compare(KEY, model, jnp.ones(1), 2048)  # and the checks, which are made once
    solves.clear()
    found = compare(KEY, model, jnp.ones(1), 2048)
    assert_estimates(found.gain, np.log(2) / 2, 0.02)
    assert sum(solves) <= 4 * 2048


@pytest.mark.optimised
def test_too_many_nats_are_flagged():
    model = jn.models.linear_gaussian(3, noise=0.01)
    result = eig(
        KEY, dataclasses.replace(model, log_prior=None), model.start, 500, proposal="shared"
    )
    assert "too much for a shared pool" in result.reasons[0]


def test_bad_input():
    with pytest.raises(ValueError, match="Stack the candidates"):
        compare(KEY, MODEL, 1.0, 100)
    with pytest.raises(ValueError, match="nuisance"):
        compare(KEY, posteriors.beside_a_nuisance(1.0)[0], jnp.ones(2), 100, proposal="shared")
    with pytest.raises(ValueError, match="only the value of the gain"):
        jn.design.eig_gradient(KEY, MODEL, 1.0, 100, proposal="shared")
