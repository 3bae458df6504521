"""Policies: their training, their gains and their files."""

import dataclasses
import io
import json
import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_close, assert_estimates
from hypothesis import given
from hypothesis import strategies as st
from policy_models import SEARCH, STORED_START, stored_policy

import jaxnest as jn
from jaxnest.design import Policy, bracket, fit_policy
from jaxnest.design._policies import training
from jaxnest.design._policies.design_bijector import DesignBijector

STORED = pathlib.Path(__file__).parents[1] / "data" / "policy_v1.npz"
BIJECTOR = DesignBijector(
    *np.float32([[0, 1, -np.inf, -np.inf, 2], [9, np.inf, 3, np.inf, 2], [7, 5, 3, 4, 2], [4] * 5])
)


@pytest.fixture(scope="module")
def stored():
    return Policy.load(STORED, SEARCH, STORED_START)


@given(st.floats(-20, 20, width=32))
def test_any_coordinates_give_a_design_within_bounds(u):
    x = BIJECTOR.design(u := jnp.full((5, 1), u))
    assert ((BIJECTOR.low <= x[:, 0]) & (x[:, 0] <= BIJECTOR.high)).all()
    assert_close(BIJECTOR.design(BIJECTOR.coordinates(x)), x)
    if abs(u[0, 0]) < 3:
        assert_close(BIJECTOR.coordinates(x), BIJECTOR.clipped(u), 1e-3)


def test_next_replays_a_rollout_of_a_stored_policy(stored, tmp_path):
    rollout = jax.device_get(stored.rollout(KEY, 0.4))
    designs, answers = rollout.designs["level"], rollout.outcomes
    assert_close(stored.next()["level"], designs[0])
    assert_close(stored.next({"level": designs[:3]}, answers[:3])["level"], designs[3], 1e-3)
    assert_close(
        stored.next([{"level": x} for x in designs[:2]], list(answers[:2]))["level"],
        designs[2],
        1e-3,
    )
    assert rollout.posterior.shape == (4, 512)
    assert len(jn.plots.rollout(rollout).axes) == 2
    assert_close(jn.plots.training(stored).axes[0].lines[0].get_ydata(), stored.history.gain)

    levels = {"level": jnp.zeros((2, 1))}
    following = jax.jit(jax.vmap(stored.next))(levels, jnp.array([[True], [False]]))["level"]
    assert following[0] < -0.4 < 0.4 < following[1]
    stored.save(tmp_path / "copy.npz")
    assert_close(Policy.load(tmp_path / "copy.npz", SEARCH, STORED_START).next(), stored.next(), 0)


@pytest.mark.optimised
@pytest.mark.long
def test_the_bracket_agrees_with_the_priors_and_with_a_sum_over_all_answers(stored):
    grid = np.linspace(-6, 6, 4001)
    weights, gain = np.exp(-(grid**2) / 2) / np.exp(-(grid**2) / 2).sum(), 0
    for answers in np.array(list(np.ndindex(2, 2, 2, 2)), bool):
        designs, chance = [], 1
        for done, answer in enumerate(answers):
            designs.append(stored.next(designs, answers[:done]))
            chance /= 1 + np.exp((-1) ** answer * 10 * (float(designs[-1]["level"]) - grid))
        gain += weights @ (chance * np.log(chance / (weights @ chance)))
    own = stored.bracket(KEY, atol=0.03)
    plain = bracket(KEY, stored.experiment, None, atol=0.03, proposal="prior")
    for bounds in own, plain:
        assert bounds.reliable
        assert_estimates(bounds.lower, gain, 0.01, truth_error=0.005)
        # The upper bound's own mean may lie as far above the lower one's as the tolerance allows.
        assert 0 < bounds.upper.mean - bounds.lower.mean <= 0.03
        assert bounds.upper.stderr < 0.01
    assert gain > 1.7  # the best tree of designs has 1.714, and the best fixed ones 1.200


@pytest.mark.optimised
@pytest.mark.long
def test_the_linear_gaussian_optimum_is_reached_after_an_interruption(
    tmp_path, monkeypatch, capsys
):
    model, path, real = (
        jn.models.linear_gaussian(2, noise=0.5),
        tmp_path / "run.npz",
        training._chunk,
    )

    def train(**options):
        options = {"rounds": 2, "bounds": (-1, 1), "steps": 300} | options
        return fit_policy(KEY, model, np.zeros((1, 2)), **options)

    def killed(step, progress, share):
        if progress.spent[0] == 100:
            raise KeyboardInterrupt
        return real(step, progress, share)

    with monkeypatch.context() as patch:
        patch.setattr(training, "_chunk", killed)
        with pytest.raises(KeyboardInterrupt):
            train(checkpoint=path)
    before = path.read_bytes()
    for options in {"rounds": 3}, {"bounds": (-2, 2)}:
        with pytest.raises(ValueError, match="left untouched"):
            train(checkpoint=path, **options)
    assert path.read_bytes() == before
    policy = train(checkpoint=path, progress=True)
    assert "gain about" in capsys.readouterr().err
    assert policy.history.steps.tolist() == list(range(20, 301, 20))
    first = policy.next()
    assert_close(first, train().next(), 1e-5)
    both = np.concatenate([first, policy.next(first[None], np.zeros((1, 1)))])
    assert model.gain(both) > np.log(1 + 2 / 0.25) - 0.05  # two orthogonal corners


@pytest.mark.optimised
@pytest.mark.long
@pytest.mark.parametrize("kind", ["score", "no likelihood", "own network"])
def test_yes_or_no_answers_teach_bisection(kind):
    def apply(weights, designs, answers, done):
        return {"level": weights[done] @ jnp.where(jnp.arange(4) < done, 1 - 2 * answers, 0)}

    model = dataclasses.replace(SEARCH, log_likelihood=None) if kind == "no likelihood" else SEARCH
    network = (np.zeros((4, 4)), apply) if kind == "own network" else None
    gain = stored_policy(model, network=network).gain
    assert gain.lower.mean > 1.55  # the best policy has 1.714, and the best fixed designs 1.200
    assert (gain.upper is None) == (kind == "no likelihood")


def test_damaged_and_mismatched_files_are_refused(tmp_path):
    data, path = STORED.read_bytes(), tmp_path / "policy.npz"
    with np.load(STORED) as archive:
        header = json.loads(str(archive["header"])) | {"version": 2}
        np.savez(newer := io.BytesIO(), **dict(archive) | {"header": json.dumps(header)})
    flipped = data[:20_000] + bytes([data[20_000] ^ 1]) + data[20_001:]  # in the weights
    other = (STORED.parent / "proposal_v1.npz").read_bytes()
    for content in b"", data[:-100], flipped, other, newer.getvalue():
        path.write_bytes(content)
        with pytest.raises(ValueError, match="newer" if content == newer.getvalue() else "damaged"):
            Policy.load(path, SEARCH, STORED_START)
    with pytest.raises(ValueError, match="but this call has"):
        Policy.load(STORED, SEARCH, {"level": 0.0, "more": 1.0})
    with pytest.raises(ValueError, match="another model"):
        Policy.load(
            STORED, dataclasses.replace(SEARCH, prior=lambda k: 2 * SEARCH.prior(k)), STORED_START
        )


@pytest.mark.parametrize(
    ("levels", "answers", "message"),
    [
        ([0, 0], [True], "2 rounds, but outcomes has 1"),
        ([0] * 4, [True] * 4, "trained for 4 rounds"),
        ([0, 5], [True, True], r"designs\[1\] is outside"),
        ([0], [np.nan], r"outcomes\[0\] is not finite"),
        ([0, 0], [1, 2], r"outcomes\[1\] holds 2, which simulate cannot give"),
        ([[0, 1]], [True], "designs must be the rounds so far"),
    ],
)
def test_bad_histories(stored, levels, answers, message):
    with pytest.raises(ValueError, match=message):
        stored.next({"level": np.array(levels)}, np.array(answers))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"rounds": 501}, ValueError, "rounds must be at most 500"),
        ({"bounds": (1, 2)}, ValueError, "outside its bounds"),
        ({"network": np.ones(3)}, TypeError, r"pair \(weights, apply\)"),
        ({"design": {"level": 0.0, "more": np.ones(300)}}, ValueError, "describes one round"),
        ({"checkpoint": "no/such/folder.npz"}, ValueError, "checkpoint must name a file"),
    ],
)
def test_bad_input(options, error, message):
    with pytest.raises(error, match=message):
        fit_policy(KEY, SEARCH, **{"design": STORED_START, "rounds": 2} | options)


def test_an_impossible_outcome_under_jit_gives_no_design(stored):
    levels = {"level": jnp.zeros((2, 1))}
    found = jax.jit(jax.vmap(stored.next))(levels, jnp.array([[1], [2]]))["level"]
    assert np.isnan(found).tolist() == [False, True]


@pytest.mark.long
def test_a_policy_keeps_its_model_its_bounds_and_its_coding(tmp_path):
    slope = np.float32([1e9])

    def logits(theta, x):
        return jnp.asarray(slope)[0] * x * theta * jnp.arange(3.0)

    model = jn.design.Experiment(
        jax.random.normal,
        lambda key, theta, x: jax.random.choice(key, 3, p=jax.nn.softmax(logits(theta, x))),
        lambda y, theta, x: jax.nn.log_softmax(logits(theta, x))[y],
        jax.scipy.stats.norm.logpdf,
    )
    options = {"rounds": 2, "steps": 1, "checkpoint": tmp_path / "run.npz"}
    policy = fit_policy(KEY, model, 5e-10, bounds=(0, 8e-9), **options)
    with pytest.raises(ValueError, match="other bounds"):
        fit_policy(KEY, model, 5e-10, bounds=(0, 1e-9), **options)
    with pytest.raises(ValueError, match="outside the policy's bounds"):
        policy.next([9e-9], [1])
    with pytest.raises(ValueError, match="simulate cannot give"):
        policy.next([1e-9], [3])
    assert 0 <= policy.next([1e-9], [2]) <= 8e-9
    before = policy.rollout(KEY, 5.0).outcomes.tolist()
    slope[0] = -1e12
    assert policy.rollout(KEY, 5.0).outcomes.tolist() == before
