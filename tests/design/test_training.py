"""The training loop and SOAP, which every network shares."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import KEY, SEED

import jaxnest as jn
from jaxnest._inference.training.loop import Schedule, optimizer_step, skipping_nonfinite
from jaxnest._inference.training.soap import REFRESH_EVERY, scale_by_soap
from jaxnest._toolkit import Goal
from jaxnest.design._policies import fitting


def test_soap_starts_as_adam_and_then_whitens_correlated_gradients():
    rng = np.random.default_rng(SEED)
    rotation = np.linalg.qr(rng.normal(size=(8, 8)))[0]
    gradients = np.float32(rotation * np.geomspace(1, 1e-2, 8) @ rng.normal(size=(2000, 8, 4)))

    def steps(scaling):
        def step(state, gradient):
            return scaling.update(gradient, state)[::-1]

        return jax.lax.scan(step, scaling.init(gradients[0]), gradients)[1]

    def condition(steps):
        return np.linalg.cond(np.concatenate(steps[1000:], 1))

    soap, adam = steps(scale_by_soap()), steps(optax.scale_by_adam(0.95, 0.99))
    np.testing.assert_allclose(soap[:REFRESH_EVERY], adam[:REFRESH_EVERY], atol=1e-4)
    assert condition(soap) < 3 < 20 < condition(adam)


def test_a_gradient_that_is_not_finite_is_skipped():
    optimizer, weights = skipping_nonfinite(optax.sgd(1.0)), jnp.ones(2)
    moved, state = optimizer_step(
        optimizer, weights, optimizer.init(weights), jnp.array([1, np.nan]), 0.5
    )
    assert moved.tolist() == [1, 1]
    assert optimizer_step(optimizer, moved, state, jnp.ones(2), 0.5)[0].tolist() == [0.5, 0.5]


def test_the_clock_changes_a_schedule_only_when_time_runs_short():
    schedule = Schedule(Goal(max_seconds=1000, max_n=100))
    for steps, seconds in (1, 90), (50, 500), (99, 990):  # slow at first, and then just in time
        schedule.goal.clock.counted = seconds
        assert (schedule.share(steps), schedule.is_cut_short) == (steps / 100, False)
    schedule.goal.clock.counted = 550
    assert (schedule.share(20), schedule.is_cut_short) == (pytest.approx(0.5), True)


@pytest.mark.long
def test_a_default_policy_repeats_or_says_that_the_clock_cut_it_short(
    monkeypatch, tmp_path, caplog
):
    model, path = jn.models.linear_gaussian(1), tmp_path / "policy.npz"

    def train(steps, seconds):
        monkeypatch.setattr(fitting, "_STEPS", steps)
        monkeypatch.setattr(fitting, "_SECONDS", seconds)
        return jn.design.fit_policy(KEY, model, model.start, rounds=2, bounds=(0, 1))

    first, second = train(30, 1200.0), train(30, 300.0)
    assert first.converged
    assert first.next() == second.next()
    train(10**6, 0.2).save(path)
    cut = jn.design.Policy.load(path, model, model.start)
    assert (cut.converged, cut.shortfall.code) == (False, jn.Code.budget_spent)
    assert "cut the training short" in str(cut)
    assert "cut the training short" in caplog.text
