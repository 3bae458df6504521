"""Brackets, and the lower bound of a model without a likelihood."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import posteriors
import pytest
from helpers import KEY, assert_estimates

import jaxnest as jn
from jaxnest.design import Experiment, bracket, eig, optimize


def assert_holds(found, truth):
    assert found.lower.mean - 4.5 * found.lower.stderr < truth, found
    assert truth < found.upper.mean + 4.5 * found.upper.stderr, found


@pytest.mark.optimised
@pytest.mark.long
@pytest.mark.parametrize("name", ["mirror", "nuisance"])
def test_the_bounds_close_on_the_gain(name):
    is_mirror = name == "mirror"
    model, design, truth = (
        posteriors.mirror() if is_mirror else posteriors.beside_a_nuisance(100.0, 50.0)
    )
    found = bracket(KEY, model, design, atol=0.1)
    assert_holds(found, truth)
    assert found.converged
    assert np.diff(found.interval()) < 0.2
    assert (found.proposal is not None) == is_mirror


@pytest.mark.long
def test_they_hold_when_time_runs_out():
    """The blind fit finds one of three modes that are a millionth as wide as the prior."""
    model = posteriors.noisy(lambda x, _: jnp.sin(x), 1e-4, *posteriors.uniform(0, 3 * np.pi))
    grid = np.linspace(0, 3 * np.pi, 8_000_000)
    truth = posteriors.gain_of_a_signal(np.sin(grid), np.ones_like(grid), 1e-4)
    found = bracket(KEY, model, None, max_seconds=1, proposal="laplace")
    assert_holds(found, truth)
    assert not found.converged
    assert "nats apart" in str(found)
    assert found.upper.mean < truth + 10  # a plain mean's would be thousands


def _withheld(model, log_prior=None):
    return Experiment(model.prior, model.simulate, None, log_prior)


@pytest.mark.optimised
@pytest.mark.long
def test_a_lower_bound_without_a_likelihood():
    model = jn.models.pharmacokinetics()
    found = bracket(KEY, _withheld(model, model.log_prior), model.start)
    assert model.truth - 0.1 < found.lower.mean < model.truth + 4.5 * found.lower.stderr
    assert found.upper is None
    assert found.interval()[1] == np.inf
    assert not found.lower.unbiased
    assert "lower bound" in str(found)


@pytest.mark.optimised
@pytest.mark.long
def test_optimising_counts_with_no_density_at_all():
    model = jn.models.death_process()
    found = optimize(
        KEY, _withheld(model), jnp.array([0.1, 0.1]), steps=60, bounds=(0.01, 3), final_n=4000
    )
    gain = eig(KEY, model, found.design, 20_000, proposal="prior")
    assert gain.mean > 0.93  # from 0.547, of at most 0.983
    assert_estimates(found.estimate, gain.mean, 0.02, truth_error=gain.stderr + 0.005)
    assert "lower bound" in str(found)


def test_bad_input():
    model = jn.models.log_normals()
    with pytest.raises(ValueError, match=r"jaxnest\.design\.bracket"):
        eig(KEY, _withheld(model), 1.0, 100)
    with pytest.raises(ValueError, match="only be a learned one"):
        bracket(KEY, _withheld(model), 1.0, proposal="prior")
    with pytest.raises(ValueError, match="atol"):
        bracket(KEY, model, 1.0, atol=0)
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda x: bracket(KEY, model, x))(1.0)
    with pytest.raises(ValueError, match="NaN"):
        bracket(
            KEY, dataclasses.replace(_withheld(model), simulate=lambda k, t, x: jnp.log(t)), 1.0
        )
