"""The bridge, against real NumPyro."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import KEY, assert_close, assert_estimates
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import potential_energy

from jaxnest.design import Experiment, eig, update
from jaxnest.design._gain.plans import plan_for


def log_normal(x):
    with numpyro.plate("units", 2):
        size = numpyro.sample("size", dist.LogNormal(0.0, 1.0))
    offset = numpyro.sample("offset", dist.Normal(0.0, 1.0))
    with numpyro.plate("repeats", 3, dim=-2), numpyro.plate("units", 2):
        numpyro.sample("y", dist.Normal(x * jnp.log(size), 1.0))
    numpyro.sample("z", dist.Normal(offset + jnp.log(size[0]), 1.0))


@pytest.fixture(autouse=True)
def _numpyro_promotes_ranks():
    with jax.numpy_rank_promotion("allow"):
        yield


@pytest.mark.long
def test_constrained_priors_plates_and_a_target():
    whole = Experiment.from_numpyro(log_normal, 1.0, observed=["y", "z"])
    information = np.diag([13.0, 13, 1]) + np.outer([1, 0, 1], [1, 0, 1])
    assert_estimates(
        eig(KEY, whole, 2.0, 10_000, proposal="laplace"),
        np.linalg.slogdet(information)[1] / 2,
        0.03,
    )
    offset = Experiment.from_numpyro(log_normal, 1.0, observed=["y", "z"], target="offset")
    information = np.diag([1.27, 1.27, 1]) + np.outer([1, 0, 1], [1, 0, 1])
    assert_estimates(
        eig(KEY, offset, 0.3, 10_000, proposal="prior"),
        -np.log(np.linalg.inv(information)[2, 2]) / 2,
        0.02,
    )


@pytest.mark.long
def test_densities_are_numpyros_own_with_dependent_supports():
    def model(x):
        weights = numpyro.sample("weights", dist.Dirichlet(jnp.full(3, 2.0)))
        top = numpyro.sample("top", dist.Gamma(3.0, 1.0))
        rate = numpyro.sample("rate", dist.Uniform(0.0, top))
        numpyro.sample("counts", dist.Poisson(x * rate * weights).to_event(1))

    experiment = Experiment.from_numpyro(model, 1.0, observed="counts")
    theta = experiment.prior(KEY)
    y = experiment.simulate(KEY, theta, 2.0)
    joint = -potential_energy(numpyro.handlers.condition(model, y), (2.0,), {}, theta)
    assert_close(experiment.log_prior(theta) + experiment.log_likelihood(y, theta, 2.0), joint)
    assert plan_for(experiment, "laplace", blind=(False, False)).mixtures
    with pytest.raises(ValueError, match="'rate' is a target but depends on a nuisance"):
        Experiment.from_numpyro(model, 1.0, observed="counts", target="rate")


def test_models_that_are_not_experiments(monkeypatch):
    def prior_moves(x):
        numpyro.sample("y", dist.Normal(numpyro.sample("theta", dist.Normal(x, 1.0)), 1.0))

    def has_data(x):
        numpyro.sample("y", dist.Normal(numpyro.sample("theta", dist.Normal(0.0, 1.0)), x), obs=1.0)

    for model, observed, message in [
        (prior_moves, "y", "'theta' depends on the design"),
        (has_data, "y", "'y' is conditioned on data"),
        (prior_moves, "w", "observed must name"),
    ]:
        with pytest.raises(ValueError, match=message):
            Experiment.from_numpyro(model, 1.0, observed=observed)
    monkeypatch.setitem(sys.modules, "numpyro", None)
    with pytest.raises(ImportError, match="pip install numpyro"):
        Experiment.from_numpyro(prior_moves, 1.0, observed="y")


@pytest.mark.parametrize(
    "law",
    [
        lambda low: dist.Uniform(low, low + 1),
        lambda low: dist.TransformedDistribution(
            dist.Uniform(), dist.transforms.AffineTransform(low, 1.0)
        ),
    ],
    ids=["uniform", "transformed"],
)
def test_the_support_counts_without_validation(law):
    def model(_):
        numpyro.sample("y", law(numpyro.sample("theta", dist.Bernoulli(0.5)) / 2))

    with numpyro.validation_enabled(False):
        result = eig(KEY, Experiment.from_numpyro(model, 1.0, observed="y"), 1.0, 5000)
    assert_estimates(result, np.log(2) / 2, 0.01)
    assert result.reliable


def test_noise_without_a_site_is_refused():
    def model(x):
        hidden = numpyro.sample("theta", dist.Normal()) + jax.random.normal(numpyro.prng_key())
        numpyro.sample("y", dist.Normal(x * hidden, 0.5))

    with pytest.raises(ValueError, match="'y' depends on noise from numpyro"):
        Experiment.from_numpyro(model, 1.0, observed="y")


@pytest.mark.long
def test_latent_sites_inside_a_scan():
    def model(x):
        def step(size, _):
            size = numpyro.sample("size", dist.LogNormal(jnp.log(size), 1.0))
            numpyro.sample("y", dist.Normal(x * jnp.log(size), 1.0))
            return size, None

        scan(step, 1.0, None, length=3)

    experiment = Experiment.from_numpyro(model, 1.0, observed="y")
    covariance = np.minimum.outer(np.arange(1, 4), np.arange(1, 4))
    result = eig(KEY, experiment, 2.0, 4000, proposal="laplace")
    assert_estimates(result, np.linalg.slogdet(np.eye(3) + 4 * covariance)[1] / 2, 0.04)
    assert result.reliable


@pytest.mark.optimised
def test_a_posterior_is_printed_on_each_sites_own_scale():
    def model(x):
        slope = numpyro.sample("slope", dist.LogNormal(0.0, 1.0))
        numpyro.sample("y", dist.Normal(slope * x, 0.01))

    belief = update(KEY, Experiment.from_numpyro(model, 1.0, observed="y"), 1.0, {"y": 0.5})
    belief = update(KEY, belief, 2.0, {"y": 1.0})
    assert belief.mean["slope"] == pytest.approx(np.log(0.5), abs=0.002)
    assert belief.constrained.mean["slope"] == pytest.approx(0.5, abs=0.001)
    assert belief.constrained.std["slope"] == pytest.approx(0.01 / 5**0.5, 0.08)
    assert_close(belief.constrained.draws["slope"], np.exp(belief.draws["slope"]))
    assert str(belief.constrained) in str(belief)
    assert "-0.69" not in str(belief)
