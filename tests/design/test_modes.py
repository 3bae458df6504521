"""The default call is right or flagged, whatever the posterior's shape."""

import jax
import numpy as np
import posteriors
import pytest
from helpers import KEY, assert_estimates

import jaxnest as jn
from jaxnest.design import eig, eig_gradient, optimize

pytestmark = pytest.mark.long


def says_what_to_call(result):
    return not result.reliable and 'proposal="learned"' in str(result)


def misses_a_part(result):
    return any("misses a part" in why for why in result.reasons)


@pytest.mark.parametrize(
    "case",
    [posteriors.folded, lambda: posteriors.swapped(n=500), posteriors.aliased, posteriors.ridge],
    ids=["folded", "swapped", "aliased", "ridge"],
)
def test_a_missed_mode_is_flagged(case):
    model, design, _ = case()
    assert says_what_to_call(eig(KEY, model, design, 4000))


@pytest.mark.optimised
def test_source_location():
    sensors = np.random.default_rng(0).normal(size=(30, 2))
    result = eig(KEY, jn.models.source_location(noise=0.15), sensors, 4000)
    assert says_what_to_call(result)


def test_the_gradient_the_optimum_and_jit_are_flagged_too():
    model, design, _ = posteriors.mirror()
    assert says_what_to_call(eig_gradient(KEY, model, design, 1000))
    found = optimize(KEY, model, design, steps=2, n=64, final_n=1000, bounds=(0.5, 2))
    assert says_what_to_call(found.estimate)
    assert says_what_to_call(jax.jit(lambda x: eig(KEY, model, x, 1000))(design))


def test_a_wide_flat_posterior_is_not_flagged():
    model, design, truth = posteriors.discounting()
    result = eig(KEY, model, design, 10_000)
    assert_estimates(result, truth, 0.015)
    assert not misses_a_part(result)


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("spread", "slope", "n", "stderr"),
    [(10.0, 0.0, 100_000, 0.001), (1e4, 4e3, 10_000, 0.01)],
    ids=["dominant", "9 nats and dependent"],
)
def test_a_nuisance_gets_a_fitted_proposal(spread, slope, n, stderr):
    model, design, truth = posteriors.beside_a_nuisance(spread, slope)
    result = eig(KEY, model, design, n)
    assert_estimates(result, truth, stderr)
    assert not misses_a_part(result)


def test_a_nuisance_without_a_proposal_is_flagged():
    model, design, _ = posteriors.beside_a_nuisance(1e4)
    result = eig(KEY, model, design, 2000, proposal="prior")
    assert any("about the nuisance" in why for why in result.reasons)
