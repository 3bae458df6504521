"""Optimal stopping against known values."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_estimates, assert_misses, normal

import jaxnest as jn
from jaxnest import stopping
from jaxnest.models import Market, independent_normals, max_call, put

NORMALS = [0.398942, 0.629746, 0.790407, 0.912660, 1.010782, 1.092401]


def test_the_models_know_their_values():
    assert [independent_normals(t).truth for t in range(2, 8)] == pytest.approx(NORMALS, abs=1e-6)
    assert put(Market(assets=5)).truth == 2.161
    assert put(Market(assets=5, correlation=0.5)).truth is None


def test_independent_normals_beside_a_biased_tree():
    problem = stopping.problem(*independent_normals(4))
    assert_estimates(jn.estimate(KEY, problem, 40_000), NORMALS[2], 0.012)
    assert_misses(
        jn.estimate(KEY, stopping.problem(*independent_normals(2)), 40_000, method=jn.NestedMC(5)),
        NORMALS[0],
    )


@pytest.mark.optimised
@pytest.mark.long
def test_basket_put():
    result = jn.estimate(KEY, stopping.problem(*put(Market(assets=5))), 1_000_000)
    assert_estimates(result, 2.161, 0.007, truth_error=0.001)


def test_perfectly_correlated_assets_are_one_asset():
    contract = put(Market(assets=3, correlation=1.0), dates=1)
    assert_estimates(jn.estimate(KEY, stopping.problem(*contract), 200_000), 6.99516, 0.03)


def test_a_path_dependent_reward_and_its_continuation():
    def step(key, state, t):
        return {"best": jnp.maximum(state["best"], normal(key))}

    # With recall it never pays to stop early: the value is E[max(0, Z, Z')].
    later = stopping.continuation(step, lambda s, t: s["best"], {"best": 0.0}, 5, date=3)
    assert_estimates(jn.estimate(KEY, later, 50_000), 0.681037, 0.005)


@pytest.mark.long
def test_contracts_that_are_best_exercised_now():
    def value(contract):
        return jn.estimate(KEY, stopping.problem(*contract, exercise_now=True), 200)

    assert value(max_call(Market(rate=-0.05, volatility=0.03), strike=80, dates=2)).mean >= 20
    for volatility in (0.001, 0.0):
        market = Market(spot=80, dividend=0.02, volatility=volatility)
        assert value(put(market, years=0.5, dates=2)).mean == 20
    bounds = stopping.bracket(
        KEY, *put(market, years=0.5, dates=10), exercise_now=True, base=4, max_seconds=0.1
    )
    assert bounds.interval() == (20, 20)


def test_a_contract_that_never_pays():
    contract = put(Market(spot=1e6), years=0.5, dates=10)
    bounds = stopping.bracket(KEY, *contract, exercise_now=True, base=4, max_seconds=0.1)
    assert bounds.interval() == (0, 0)


@pytest.mark.optimised
@pytest.mark.long
def test_bracket_on_the_two_asset_max_call():
    contract = max_call(Market(assets=2, dividend=0.1))
    bounds = stopping.bracket(KEY, *contract, rtol=0.002, base=64)
    assert bounds.gap.mean < 0.06
    assert bounds.upper.stderr < 0.025
    low, high = bounds.interval(0.9999)
    assert low < 13.902 < high


@pytest.mark.optimised
@pytest.mark.long
def test_the_dual_of_a_poor_policy_still_bounds_the_value():
    step, reward, init, _ = independent_normals(3)
    timid = stopping.fit_policy(
        KEY,
        lambda key, s, t: normal(key) + 0.6,
        reward,
        init,
        3,
        features=lambda s, t: s,
        paths=2000,
    )
    bounds = stopping.bracket(KEY, step, reward, init, 3, policy=timid, base=4, rtol=0.005)
    assert bounds.lower.interval(0.9999)[1] < NORMALS[1] < bounds.upper.interval(0.9999)[1]
    assert bounds.upper.mean < NORMALS[1] + 0.05


def test_delta_and_vega():
    result = stopping.sensitivities(
        KEY, lambda p: put(Market(**p)), {"spot": 100.0, "volatility": 0.2}, 400_000
    )
    assert abs(result.mean["spot"] + 0.347) < 0.005
    assert abs(result.mean["volatility"] - 58.8) < 0.6
    assert result.stderr["volatility"] < 0.15


def test_decisions():
    step, reward, init, dates = independent_normals(2)

    def stops(**options):
        states = jnp.array([-0.5, -0.21, 0.0, 0.5])
        return stopping.decide(
            KEY, step, reward, states, dates, 2000, date=1, **options
        ).stop.tolist()

    assert stops(tolerance=0.3) == [False, True, True, True]
    assert stops(level=0.999999) == [False, False, True, True]
    times, rewards = stopping.stopping_times(KEY, step, reward, init, dates, 2000, paths=2000)
    assert abs((times == 1).mean() - 0.5) < 0.06
    assert abs(rewards.mean() - NORMALS[0]) < 0.09


def test_theorem_rates():
    rates = stopping.theorem_rates(3, delta=0.2)
    assert rates[1] == pytest.approx(1 - 2 ** -((2 + 1.8 / 88) / 2.02))
    assert 0.5 < rates[0] < rates[1] < 0.5001


def test_long_horizons_point_to_value():
    with pytest.warns(UserWarning, match=r"expected cost of about 10\^5 .* jaxnest.stopping.value"):
        stopping.problem(*independent_normals(9))
    with pytest.raises(ValueError, match=r"expected cost .* jaxnest.stopping.value"):
        stopping.problem(*independent_normals(50))


STEP, REWARD, INIT, _ = put(Market(assets=2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: stopping.problem(STEP, REWARD, INIT, 0), "dates must be at least 1"),
        (
            lambda: jn.estimate(KEY, stopping.problem(STEP, lambda s, t: s, INIT, 2), 9),
            "reward must return a scalar",
        ),
        (
            lambda: stopping.bracket(KEY, STEP, lambda s, t: s, INIT, 2),
            "reward must return a scalar",
        ),
        (lambda: stopping.problem(lambda key, s: s, REWARD, INIT, 2), "step must take"),
        (lambda: stopping.continuation(STEP, REWARD, INIT, 3, date=3), "date must be at most 2"),
        (lambda: Market(volatility=-0.1), "volatility must be finite and not negative"),
        (lambda: Market(assets=2, spot=[1, 2, 3]), "spot has shape"),
        (lambda: Market(assets=3, correlation=-0.9), "correlation must be positive semidefinite"),
        (lambda: Market(assets=2, correlation=[[1, 0.5], [0, 1]]), "correlation must be symmetric"),
        (lambda: Market(assets=3, correlation=np.eye(2)), "correlation must be a number or 3 x 3"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
