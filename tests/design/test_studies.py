"""What a running study needs: a whole record at once, used candidates, and a saved posterior."""

import dataclasses
import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, SEED, no_compilation, normal
from jax.scipy.stats import norm
from utilities import COINS, ON_GRID

from jaxnest.design import Experiment, Updated, choose, update

long = pytest.mark.long
STORED = pathlib.Path(__file__).parents[1] / "data" / "belief_v1.npz"


def gauge(noise=1.0, spread=1.0):
    return Experiment(
        lambda key: {"level": spread * normal(key)},
        lambda key, theta, x: x["gain"] * theta["level"] + noise * normal(key),
        lambda y, theta, x: norm.logpdf(y, x["gain"] * theta["level"], noise),
        lambda theta: norm.logpdf(theta["level"], 0, spread),
    )


def assert_posterior(belief, gains, ys):
    variance = 1 / (1 + np.dot(gains, gains))
    assert belief.mean["level"] == pytest.approx(
        variance * np.dot(gains, ys), abs=0.1 * variance**0.5
    )
    assert belief.std["level"] == pytest.approx(variance**0.5, rel=0.07)
    assert (belief.rounds, belief.reliable) == (len(ys), True)


@long
def test_a_record_of_rounds():
    rng = np.random.default_rng(SEED)
    gains = rng.uniform(0, 2, 300)
    ys = 0.7 * gains + rng.normal(size=300)
    belief = update(KEY, gauge(), {"gain": gains[:200]}, ys[:200], stacked=True)
    assert_posterior(belief, gains[:200], ys[:200])
    belief = update(KEY, belief, {"gain": gains[200]}, ys[200])
    assert_posterior(update(KEY, belief, {"gain": gains[201:]}, ys[201:], stacked=True), gains, ys)


def test_a_bad_record():
    with pytest.raises(ValueError, match=r"shaped like simulate's result at this design, \(3,\)"):
        update(KEY, gauge(), {"gain": np.ones(3)}, np.ones(2), stacked=True)
    with pytest.raises(ValueError, match="Stack the designs of the rounds"):
        update(KEY, gauge(), {"gain": 1.0}, 1.0, stacked=True)
    coin = Experiment(
        normal,
        lambda key, theta, x: (normal(key) < theta) * 1,
        lambda y, theta, x: norm.logcdf((2 * y - 1) * theta),
    )
    with pytest.raises(ValueError, match=r"y\[2\] holds 2"):
        update(KEY, coin, None, [0, 1, 2], stacked=True)


@long
@pytest.mark.parametrize("objective", [None, ON_GRID["variance"]], ids=["gain", "variance"])
def test_used_candidates_are_left_out_with_no_compilation(objective):
    def pick(**options):
        slopes = np.float32([0.3, 3, 1.5, 0.7])
        return choose(
            KEY, COINS.experiment, slopes, objective=objective, n=256, **options
        ).indices.tolist()

    assert pick(exclude=[]) == [1]
    with no_compilation():
        assert pick(exclude=[1]) == [2]
        assert pick(exclude=np.array([False, True, True, False])) == [3]
        assert pick(exclude={1, 2, 3}) == [0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exclude": [3]}, "exclude must be indices from 0 to 2"),
        ({"exclude": [-1]}, "exclude must be indices"),
        ({"exclude": [True]}, "a boolean for each of the 3"),
        ({"exclude": [0, 1, 2]}, "leaves no candidate"),
        ({"exclude": [0, 1], "size": 2}, "size must be at most 1"),
        ({"exclude": [0], "cost": [1, 5, 5], "budget": 2}, "the cheapest costs 5"),
    ],
)
def test_bad_exclusions(options, message):
    with pytest.raises(ValueError, match=message):
        choose(KEY, COINS.experiment, np.ones(3), **options)


@long
@pytest.mark.parametrize("has_density", [True, False])
def test_a_loaded_posterior_goes_on_as_the_saved_one(tmp_path, has_density):
    """The noise changes between its rounds."""
    noise, path = np.ones(1, np.float32), tmp_path / "belief.npz"
    model = dataclasses.replace(
        gauge(),
        log_likelihood=lambda y, theta, x: norm.logpdf(
            y, x["gain"] * theta["level"], jnp.asarray(noise)[0]
        ),
        **({} if has_density else {"log_prior": None}),
    )
    belief = update(KEY, model, {"gain": 1.0}, 0.5, draws=512)
    noise[0] = 2
    belief = update(KEY, belief, {"gain": 2.0}, -0.3)
    belief.save(path)
    loaded = Updated.load(path, model, {"gain": 0.0})
    assert repr(loaded) == repr(belief)
    after = [update(KEY, x, {"gain": 1.0}, 1.0).draws for x in (belief, loaded)]
    jax.tree.map(np.testing.assert_array_equal, *after)
    other = dataclasses.replace(gauge(spread=1.5), log_likelihood=model.log_likelihood)
    with pytest.raises(ValueError, match="the prior differs"):
        Updated.load(
            path,
            other if has_density else dataclasses.replace(other, log_prior=None),
            {"gain": 0.0},
        )


def test_a_study_that_could_not_be_loaded_is_not_saved(tmp_path):
    belief = Updated.load(STORED, gauge(), {"gain": 1.0})
    data = belief.prior.data
    twice = dataclasses.replace(data, likelihoods=2 * data.likelihoods, tables=2 * data.tables)
    belief = dataclasses.replace(belief, prior=dataclasses.replace(belief.prior, data=twice))
    with pytest.raises(ValueError, match="not the same function in all"):
        belief.save(tmp_path / "belief.npz")
    assert not list(tmp_path.iterdir())


def test_a_stored_posterior_opens():
    belief = Updated.load(STORED, gauge(), {"gain": 1.0})
    assert_posterior(belief, [1, 2], [0.5, 1.5])


@long
def test_a_stored_posterior_can_be_updated():
    belief = update(KEY, Updated.load(STORED, gauge(), {"gain": 1.0}), {"gain": 3.0}, 1.0)
    assert_posterior(belief, [1, 2, 3], [0.5, 1.5, 1.0])


def test_another_model_or_a_damaged_file_is_refused(tmp_path):
    for model, design, message in (
        (gauge(noise=1.1), {"gain": 1.0}, "log_likelihood differs in round 0"),
        (COINS.experiment, 1.0, "it has theta"),
        (gauge(), (1.0, 2.0), "its designs have 1 arrays"),
    ):
        with pytest.raises(ValueError, match=message):
            Updated.load(STORED, model, design)
    (path := tmp_path / "cut.npz").write_bytes(STORED.read_bytes()[:-200])
    with pytest.raises(ValueError, match="is damaged, or is not a saved jaxnest belief"):
        Updated.load(path, gauge(), {"gain": 1.0})
