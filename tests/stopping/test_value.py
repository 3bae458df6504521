"""Unbiased values at long horizons, and rare exercise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from contracts import OWN, put_value
from helpers import KEY, SEED, assert_estimates, keys, normal

from jaxnest import estimate, stopping
from jaxnest.models import Market, independent_normals, max_call, put
from jaxnest.stopping._dual import policy_value
from jaxnest.stopping._process import Process
from jaxnest.stopping._regret import Mark, Paths, Rates, Regrets, Tuning

pytestmark = pytest.mark.optimised
RARE = put(Market(), strike=50, years=1, dates=10)


def test_the_grid_agrees_with_lattices():
    assert put_value(100, 3, 3) == pytest.approx(8.1906, abs=5e-4)
    assert put_value(50, 1, 10) == pytest.approx(0.000336, abs=5e-7)


def test_a_bad_policy_costs_no_bias():
    step, reward, init, dates = put(Market())
    hasty = stopping.fit_policy(KEY, *put(Market(dividend=-0.2)), paths=2000)
    alone = estimate(KEY, policy_value(Process.of(step, reward, init, dates), hasty, False), 10**5)
    assert alone.interval()[1] < 7.9
    result = stopping.value(KEY, step, reward, init, dates, policy=hasty, atol=0.05)
    assert_estimates(result, put_value(100, 3, 3), 0.026)
    assert result.unbiased


@pytest.mark.long
@pytest.mark.parametrize("name", OWN)
def test_other_processes(name):
    contract = OWN[name]()
    result = stopping.value(KEY, *contract, rtol=0.004)
    assert_estimates(result, contract.truth, 0.0021 * contract.truth)
    assert result.reliable
    assert result.converged


@pytest.mark.long
def test_the_two_asset_max_call():
    result = stopping.value(KEY, *max_call(Market(assets=2, dividend=0.1)), atol=0.03)
    assert_estimates(result, 13.902, 0.016)
    assert result.reliable


@pytest.mark.long
def test_rare_exercise():
    truth = put_value(50, 1, 10)
    result = stopping.value(KEY, *RARE, rtol=0.06)
    assert_estimates(result, truth, 0.034 * truth)
    bounds = stopping.bracket(KEY, *RARE, rtol=0.06, base=32)
    low, high = bounds.interval(0.9999)
    assert bounds.gap.mean > 0
    assert low < truth < high


@pytest.mark.long
def test_a_dual_that_meets_none_of_the_paths_that_pay_says_so():
    def reward(x, t):
        return 1e-6 * x + jnp.maximum(x - 4, 0)

    bounds = stopping.bracket(KEY, lambda key, x, t: normal(key), reward, 0.0, 3, rtol=0.2, base=4)
    assert not bounds.reliable
    assert any("rare paths" in reason for reason in bounds.upper.reasons)


def test_exercise_now_and_a_single_date():
    deep = put(Market(spot=50), years=0.5, dates=1)
    assert stopping.value(KEY, *deep, exercise_now=True).interval() == (50, 50)
    assert_estimates(stopping.value(KEY, *put(Market(), dates=1), atol=0.05), 6.99516, 0.026)


NORMALS = independent_normals(3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: stopping.value(KEY, *NORMALS, atol=0), "atol must"),
        (lambda: stopping.value(KEY, *NORMALS, policy="greedy"), "policy must come from"),
        (lambda: jax.jit(lambda key: stopping.value(key, *NORMALS))(KEY), "cannot be traced"),
        (lambda: stopping.value(KEY, NORMALS.step, lambda x, t: jnp.log(x), 0.0, 3), "NaN"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.long
def test_regret_far_from_the_boundary():
    def step(key, state, t):
        return jnp.where(t == 1, normal(key), state[0]), normal(jax.random.fold_in(key, 1))

    def reward(state, t):
        later = jnp.maximum(0.5 + 0.3 * state[1], 0) + 5 * (jnp.abs(state[0] - 2) < 0.05)
        return jnp.where(t == 1, jnp.maximum(state[0], 0), later)

    for key in keys(4):
        result = stopping.value(key, step, reward, (0.0, 0.0), 2, rtol=0.005)
        assert_estimates(result, 0.720877, 0.002)
        assert result.reliable


@pytest.mark.long
def test_a_regret_behind_another_wrong_decision():
    """The policy stops at dates 1 and 2 in the rare state, and the prize comes at date 3."""

    def reward(x, t):
        prize = 0.5 + 100 * (jnp.abs(x - 2) < 0.002)
        return jnp.where(t == 3, prize, jnp.maximum(x, 0) * (1 - 0.1 * (t - 1)))

    def step(key, x, t):
        return jnp.where(t == 1, normal(key), x)

    truth = 0.697797 + 98.5 * 0.004 * 0.053991  # E max(X, 0.5), and the prize less X
    assert_estimates(stopping.value(KEY, step, reward, 0.0, 3, rtol=0.005), truth, 0.002)


def test_a_block_with_a_large_regret_on_every_path_has_few_visits_and_no_bias():
    blocks, base = 20_000, 64
    reward = np.tile(np.linspace(5, 30, base), blocks)
    zeros = np.zeros_like(reward)
    paths = Paths(
        zeros, zeros, zeros + 1, Mark(None, zeros, reward, zeros > 0, zeros, zeros), zeros
    )
    tuning = Tuning(1.0, base, Rates(score=0.0, hindsight=0.002), ordinary=1.0)
    chosen, weight, _ = Regrets.visited(None, np.random.default_rng(SEED), paths, tuning)
    assert len(chosen) / blocks < 1.05  # and not 40, as the rate alone would have it
    totals = np.bincount(chosen // base, weight / base * paths.mark_chance[chosen], blocks)
    assert abs(totals.mean() - 1) < 4.5 * totals.std() / blocks**0.5 < 0.05


@pytest.mark.long
def test_a_payoff_that_is_seldom_or_never_drawn():
    def value(edge):
        contract = lambda key, x, t: normal(key), lambda x, t: 1e6 * (x > edge), 0.0, 1
        return stopping.value(KEY, *contract, rtol=0.4)

    assert_estimates(value(4.5), 3.3977, 1.2)
    assert any("same reward" in reason for reason in value(7).reasons)


def test_a_bracket_that_ran_out_of_time_says_so():
    bounds = stopping.bracket(KEY, *NORMALS, rtol=1e-6, max_seconds=0.1, base=4)
    assert [x.converged for x in (bounds, bounds.lower, bounds.upper)] == [False] * 3


@pytest.mark.parametrize(
    ("payoff", "delta"),
    [
        (lambda s: s * (s >= 100), None),  # its delta is 2.408, and that of a path 0.439
        (lambda s: 1.0 * (s >= 100), None),
        (lambda s: s * jax.nn.sigmoid(2 * (s - 100)), 2.408),
        (lambda s: jnp.where(s >= 100, s - 100, 0), 0.4378),
    ],
)
def test_sensitivities_of_a_payoff_that_jumps(payoff, delta):
    def contract(spot):
        def step(key, s, t):
            return s * jnp.exp(0.2 * normal(key) - 0.02)

        return step, lambda s, t: payoff(s), spot, 1

    result = stopping.sensitivities(KEY, contract, 95.0, 100_000)
    assert any("jumps" in reason for reason in result.reasons) == (delta is None)
    if delta:
        assert_estimates(result, delta, 0.03)
