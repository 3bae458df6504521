"""Kahale's estimators, on functions whose decomposition is known."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_close, assert_estimates, normal

import jaxnest as jn
from jaxnest import truncation


def product(d):
    """`prod(1 + w_j (u_j - 1/2))`, its incremental form, and its tail variances D(0..d)."""
    weights = 2 / np.arange(1, d + 1) ** 1.5

    def factors(u):
        return 1 + weights[: len(u)] * (u - 0.5)

    def incremental(point):
        whole = factors(point)
        return lambda head: factors(head).prod() * whole[len(head) :].prod()

    explained = np.cumprod([1, *(1 + weights**2 / 12)])
    return lambda u: factors(u).prod(), incremental, explained[-1] - explained


@pytest.mark.parametrize("d", [1, 2, 13, 64])
def test_unbiased_and_within_the_bound_of_theorem_3_1(d):
    fn, incremental, tails = product(d)
    result = jn.estimate(KEY, truncation.integral(fn, d, incremental=incremental), 20_000)
    assert_estimates(result, 1.0, 0.006)
    assert result.stderr**2 * 20_000 <= 16 * max(1, np.ceil(np.log2(d))) / d * tails.sum()


def test_a_fixed_point_with_and_without_incremental_evaluation():
    fn, incremental, _ = product(6)
    full, fast = (
        jn.estimate(KEY, truncation.integral(fn, 6, fixed=0.9, incremental=i), 20_000)
        for i in (None, incremental)
    )
    assert_estimates(full, 1.0, 0.01)
    assert_close(full.mean, fast.mean)
    with pytest.raises(ValueError, match="incremental disagrees with fn"):
        truncation.integral(fn, 6, incremental=lambda point: fn)
    with pytest.raises(ValueError, match="fixed must be"):
        truncation.integral(fn, 6, fixed=2.0)


def test_the_truncation_dimension():
    fn, _, tails = product(13)
    truth = {
        "dimension": tails.sum() / tails[0],
        "tail_variances": {i: tails[i] for i in (0, 1, 3, 7)},
    }
    assert_estimates(jn.estimate(KEY, truncation.dimension(fn, 13), 2000), truth, 0.01)


def test_the_lindley_queue():
    problem = jn.models.lindley_queue(1000)
    assert_estimates(jn.estimate(KEY, problem, 500), problem.truth, 0.02)


@pytest.mark.parametrize("steps", [1, 11])
def test_a_chain_that_never_forgets_is_still_unbiased(steps):
    def step(key, state, t):
        return {"sum": state["sum"] + t + 0.1 * normal(key)}

    problem = truncation.chain(step, lambda state: state, {"sum": 1.0}, steps)
    assert_estimates(jn.estimate(KEY, problem, 2000), {"sum": 1 + steps * (steps + 1) / 2}, 0.02)


def test_the_dimension_of_an_autoregression():
    problem = truncation.chain_dimension(
        lambda key, x, t: 0.5 * x + normal(key), jnp.asarray, 0.0, 12
    )
    tails = {i: 4 / 3 * 0.25**i for i in (0, 1, 3, 7)}
    assert_estimates(
        jn.estimate(KEY, problem, 500), {"dimension": 4 / 3, "tail_variances": tails}, 0.03
    )


def test_a_wrong_incremental_update_is_refused_in_any_units():
    def fn(u):
        return 1e-9 * u.sum()

    with pytest.raises(ValueError, match="incremental disagrees"):
        jn.truncation.integral(fn, 16, incremental=lambda point: lambda head: fn(point))
