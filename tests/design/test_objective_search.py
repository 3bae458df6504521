"""`optimize`, `compare`, `choose` and `fit_policy` find the design that an objective prefers."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_estimates, normal
from jax.scipy.stats import norm
from scipy import stats
from utilities import CLOSED_FORMS, COINS, LINEAR, NOISE, ON_GRID

import jaxnest as jn
from jaxnest.design import Decision, Experiment, Prediction, Variance, choose, compare, optimize

long = pytest.mark.long
# The last has the most gain, and the second says the most about the contrast.
CANDIDATES = np.float32([[[0.3, 0.1]], [[0.4, -0.3]], [[0.0, 0.5]], [[1.0, 1.0]]])
TRIAL = Experiment(
    normal,
    lambda key, theta, size: theta + 10 / jnp.sqrt(size) * normal(key),
    lambda y, theta, size: norm.logpdf(y, theta, 10 / jnp.sqrt(size)),
)
ADOPT = Decision(lambda theta: 1e6 * jnp.array([0, theta - 0.2]))


def net_benefit(size):
    spread = np.sqrt(size / (size + 100))
    return (
        1e6 * (spread * stats.norm.pdf(0.2 / spread) - 0.2 * stats.norm.sf(0.2 / spread))
        - 300 * size
    )


def turned(angle):
    return 0.5 * jnp.array([[jnp.cos(angle), jnp.sin(angle)]])


TURNED = Experiment(
    LINEAR.prior,
    lambda key, theta, angle: LINEAR.simulate(key, theta, turned(angle)),
    lambda y, theta, angle: LINEAR.log_likelihood(y, theta, turned(angle)),
)


@long
@pytest.mark.parametrize("name", ["variance", "information"])
def test_optimize_turns_a_sensor_to_its_target(name):
    """Every angle has the same gain."""
    objective, truth = CLOSED_FORMS[name]
    options = {"starts": [0.3]} if name == "variance" else {}
    best = optimize(KEY, TURNED, 0.0, steps=80, objective=objective, bounds=(-1.5, 0.5), **options)
    assert abs(best.design + np.pi / 4) < 0.06
    assert_estimates(best.estimate, truth(turned(best.design)), 0.03, truth_error=0.003)


@long
def test_the_trial_with_the_most_net_benefit():
    sizes = np.arange(10, 1000)
    most = net_benefit(sizes).max()
    options = {"bounds": (10, 1000), "constraints": jn.design.Whole(), "cost": lambda x: 300 * x}
    best = optimize(KEY, TRIAL, 600.0, steps=100, objective=ADOPT, final_n=4096, **options)
    assert net_benefit(float(best.design)) > 0.995 * most
    assert best.design == round(float(best.design))
    assert_estimates(best.estimate, net_benefit(float(best.design)) + best.cost, 4000)

    sizes = np.float32([20, 200, 900])
    chosen = choose(KEY, TRIAL, sizes, objective=ADOPT, cost=300 * sizes)
    assert (chosen.design, chosen.cost) == (200, 60_000)


@long
@pytest.mark.parametrize("name", ["variance", "prediction"])
def test_compare(name):
    objective, truth = CLOSED_FORMS[name]
    truths = np.array([truth(x) for x in CANDIDATES])
    found = compare(
        KEY, dataclasses.replace(LINEAR, log_prior=None), CANDIDATES, 8192, objective=objective
    )
    assert found.best == truths.argmax()
    assert_estimates(found.gain, truths, 0.03)
    assert_estimates(found.behind, truths.max() - truths, 0.03)


@long
@pytest.mark.parametrize("name", ["decision", "prediction", "information"])
def test_choose(name):
    objective, truth = CLOSED_FORMS[name]
    model = LINEAR if name == "information" else dataclasses.replace(LINEAR, log_prior=None)
    candidates = CANDIDATES / 3
    pairs = [(i, j) for i in range(4) for j in range(i + 1, 4)]
    values = {pair: truth(candidates[list(pair), 0]) for pair in pairs}
    chosen = choose(KEY, model, candidates, size=2, objective=objective)
    value = values[tuple(chosen.indices)]
    assert value > 0.98 * max(values.values())
    assert_estimates(chosen.estimate, value, 0.03, truth_error=0.003)


@long
def test_choose_beyond_what_a_pool_can_rank():
    candidates = 100 * np.float32(
        [[[1, 0], [0, 0.001]], [[1, -1], [0.001, 0]], [[0, 1], [0.001, 0]]]
    )
    objective, truth = CLOSED_FORMS["variance"]
    chosen = choose(KEY, LINEAR, candidates, objective=objective, n=1024)
    assert chosen.indices.tolist() == [1]
    assert_estimates(chosen.estimate, truth(candidates[1]), 0.1)


@long
def test_choose_for_predictions_under_a_posterior():
    model = dataclasses.replace(LINEAR, log_prior=None)
    belief = jn.design.update(KEY, model, np.float32([[0.4, 0]]), [0.1])  # which leaves a fifth
    chosen = choose(
        KEY,
        belief,
        np.float32([[[0, 0.4]], [[0.4, 0]]]),
        objective=Prediction(np.float32([[[1, 0]]])),
    )
    assert chosen.indices.tolist() == [1]
    assert_estimates(chosen.estimate, np.log((1 / 5 + NOISE**2) / (1 / 9 + NOISE**2)) / 2, 0.01)


@long
@pytest.mark.optimised
def test_a_policy_for_a_variance(tmp_path):
    """The gain would turn the second round away from the first."""
    objective, truth = CLOSED_FORMS["variance"]
    options = {"rounds": 2, "bounds": (-1.5, 1.5), "steps": 250, "checkpoint": tmp_path / "a.npz"}
    policy = jn.design.fit_policy(KEY, TURNED, 0.0, objective=objective, **options)
    most = truth(jnp.concatenate([turned(-np.pi / 4)] * 2))
    result = jn.design.utility(KEY, policy.experiment, None, 4096, objective=objective)
    assert 0.96 * most < result.mean < most + 4.5 * result.stderr
    for other in None, Variance():
        with pytest.raises(ValueError, match="made for another objective"):
            jn.design.fit_policy(KEY, TURNED, 0.0, objective=other, **options)
    again = jn.design.fit_policy(KEY, TURNED, 0.0, objective=objective, **options)
    assert again.next() == policy.next()


@long
@pytest.mark.optimised
@pytest.mark.parametrize("name", ["decision", "prediction", "square"])
def test_a_policy_of_one_round_finds_the_best_design(name):
    policy = jn.design.fit_policy(
        KEY, COINS.experiment, 0.5, rounds=1, bounds=(0.1, 3), steps=1500, objective=ON_GRID[name]
    )
    most = max(COINS.value(name, x) for x in np.linspace(0.1, 3, 30))
    assert COINS.value(name, float(policy.next())) > 0.9 * most
