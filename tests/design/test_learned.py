"""Learned proposals: their densities, their gains and their files."""

import dataclasses
import io
import json
import pathlib
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import posteriors
import pytest
from helpers import KEY, assert_close, assert_estimates, keys, normal
from jax.scipy import stats

import jaxnest as jn
from jaxnest._inference.amortised.network import Network
from jaxnest.design import Experiment, LearnedProposal, eig, fit_proposal, optimize

STORED = pathlib.Path(__file__).parents[1] / "data" / "proposal_v1.npz"
LOG_NORMALS = jn.models.log_normals()


@pytest.fixture(scope="module")
def stored():
    return LearnedProposal.load(STORED, LOG_NORMALS)


@pytest.mark.optimised
@pytest.mark.long
def test_three_aliased_modes():
    model, design, truth = posteriors.aliased()
    result = eig(KEY, model, design, 4000, proposal="learned")
    assert_estimates(result, truth, 0.03, truth_error=0.005)
    assert not any("misses a part" in why for why in result.reasons)


def _assorted():
    """A label, a huge scale and a point of a simplex, each seen through noise of its own."""

    def prior(key):
        keys = jax.random.split(key, 3)
        share = jax.random.uniform(keys[2])
        return {
            "label": jax.random.randint(keys[0], (), 0, 5),
            "size": 1e6 * jnp.exp(normal(keys[1])),
            "shares": jnp.stack([share, 1 - share]),
        }

    def log_prior(theta):
        inside = (theta["shares"] >= 0).all() & (theta["label"] >= 0) & (theta["label"] < 5)
        log_size = jnp.log(theta["size"])
        return jnp.where(inside, stats.norm.logpdf(log_size, np.log(1e6)) - log_size, -np.inf)

    def mean(theta, _):
        return jnp.stack(
            [2.0 * theta["label"], 100 * jnp.log(theta["size"]), 50 * theta["shares"][0]]
        )

    grid = np.linspace(0, 50, 200_001)
    truth = posteriors.gain_of_a_signal(2.0 * np.arange(5), np.ones(5), 1.0)
    truth += np.log1p(100**2) / 2 + posteriors.gain_of_a_signal(grid, np.ones_like(grid), 1.0)
    return posteriors.noisy(mean, 1.0, prior, log_prior), truth


@pytest.mark.optimised
@pytest.mark.long
def test_discrete_bounded_and_badly_scaled_parameters(capsys):
    model, truth = _assorted()
    options = {"steps": 300, "optimizer": optax.adam(2e-3), "progress": True}
    proposal = fit_proposal(KEY, model, None, **options)
    assert "Training" in capsys.readouterr().err
    assert_estimates(eig(KEY, model, None, 4000, proposal=proposal), truth, 0.03)


@pytest.mark.optimised
@pytest.mark.long
def test_optimize_trains_it():
    found = optimize(KEY, LOG_NORMALS, 1.5, steps=24, n=1024, final_n=2000, proposal="learned")
    assert abs(found.design - LOG_NORMALS.best_design) < 0.3
    assert_estimates(found.estimate, LOG_NORMALS.gain(found.design), 0.03)


@pytest.mark.long
def test_a_stored_proposal_serves_a_gradient_at_another_design(stored):
    result = jn.design.eig_gradient(KEY, LOG_NORMALS, 0.6, 2000, proposal=stored)
    assert_estimates(result, jax.grad(LOG_NORMALS.gain)(0.6), 0.03)


@pytest.mark.optimised
def test_it_samples_its_own_density(stored):
    """In one large batch under `jit`, where XLA fuses in other ways than in the library's calls."""
    y = jnp.array([0.5, -1.0])

    def weight(key):
        theta = stored.sample(key, y, 1.5)
        return jnp.exp(stats.norm.logpdf(theta, 0, 0.5).sum() - stored.log_prob(theta, y, 1.5))

    weights = jax.jit(jax.vmap(weight))(keys(50_000))
    assert abs(weights.mean() - 1) < 4.5 * weights.std() / weights.size**0.5 < 0.05


def test_saving_and_pickling_keep_it(stored, tmp_path):
    stored.save(tmp_path / "proposal")
    copies = (
        LearnedProposal.load(tmp_path / "proposal", LOG_NORMALS),
        pickle.loads(pickle.dumps(stored)),
    )
    y, slopes = np.array([0.5, -1.0]), np.sqrt([np.exp(-2.25), 1.5 - 1.5 * np.exp(-2.25)])
    mode = slopes * y / (1 + slopes**2)
    found = jax.jit(lambda: [x.log_prob(mode, y, 1.5) for x in (stored, *copies)])()
    assert_close(found[1:], found[:1] * 2, 0)
    assert abs(found[0] - np.log((1 + slopes**2) / (2 * np.pi)).sum() / 2) < 0.2


def _newer(data):
    with np.load(io.BytesIO(data)) as archive:
        arrays = dict(archive)
    arrays["header"] = json.dumps(json.loads(str(arrays["header"])) | {"version": 2})
    np.savez(buffer := io.BytesIO(), **arrays)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: b"", "damaged"),
        (lambda x: x[: len(x) // 2], "damaged"),
        (lambda x: x[:90_000] + bytes([x[90_000] ^ 1]) + x[90_001:], "damaged"),
        (pickle.dumps, "not a saved jaxnest proposal"),
        (_newer, "needs a newer jaxnest"),
    ],
    ids=["empty", "cut", "one bit", "a pickle", "newer"],
)
def test_a_bad_file_is_refused(change, message, tmp_path):
    (tmp_path / "file").write_bytes(change(STORED.read_bytes()))
    with pytest.raises(ValueError, match=message):
        LearnedProposal.load(tmp_path / "file", LOG_NORMALS)


def test_bad_input(stored):
    other = jn.models.linear_gaussian(3)
    with pytest.raises(ValueError, match="fitted to a model with"):
        LearnedProposal.load(STORED, other)
    with pytest.raises(ValueError, match="fitted to a model with"):
        eig(KEY, other, other.start, 10, proposal=stored)
    with pytest.raises(ValueError, match="fitted to outcomes"):
        eig(KEY, jn.models.linear_gaussian(2), np.ones((5, 2)), 10, proposal=stored)
    with pytest.raises(ValueError, match="log_prior"):
        fit_proposal(KEY, dataclasses.replace(other, log_prior=None), other.start)
    with pytest.raises(ValueError, match="up to 100 numbers"):
        fit_proposal(KEY, jn.models.linear_gaussian(101), np.ones((1, 101)))
    with pytest.raises(ValueError, match="steps"):
        fit_proposal(KEY, other, other.start, steps=0)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda x: eig(KEY, other, x, 10, proposal="learned"))(other.start)
    with pytest.raises(TypeError, match="real numbers"):
        fit_proposal(KEY, Experiment(normal, lambda key, theta, _: 1j * theta, None), None)


@pytest.mark.long
@pytest.mark.optimised
def test_optimize_starts_from_a_given_proposal_without_a_likelihood(monkeypatch):
    model = dataclasses.replace(jn.models.log_normals(), log_likelihood=None)
    proposal = jn.design.fit_proposal(KEY, model, 1.5, steps=50)
    monkeypatch.delattr(Network, "start")  # so that no new network can be made
    options = {"steps": 4, "n": 256, "final_n": 4096, "proposal": proposal}
    best = jn.design.optimize(KEY, model, 1.05, **options)
    assert_estimates(best.estimate, 0.49, 0.02, truth_error=0.01)
    other = dataclasses.replace(jn.models.linear_gaussian(3), log_likelihood=None)
    with pytest.raises(ValueError, match="was fitted to a model with"):
        jn.design.optimize(KEY, other, np.eye(3), **options)
