"""Error bars from the scramblings of Sobol points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_close, assert_estimates, keys, normal, square
from jax.random import fold_in, uniform
from scipy import stats

import jaxnest as jn


def plain(sample):
    return jn.Nested([jn.Stage(lambda key, _: sample(key), lambda x: x)])


def batch(problem, n, count):
    return jax.jit(jax.vmap(lambda key: jn.estimate(key, problem, n)))(keys(count))


@pytest.mark.optimised
def test_intervals_cover_smooth_and_discrete_values():
    chances = np.array([3.02, 3.1, 3.5, 3.98]) / 64  # each scrambling has 3 or 4 such draws

    def sample(key):
        return jnp.concatenate(
            [jnp.stack([normal(key), uniform(key) ** 2]), uniform(key) < chances]
        )

    low, high = batch(plain(sample), 32 * 64, 1000).interval()
    truth = np.array([[0, 1 / 3, *chances]])
    covered = ((low <= truth) & (truth <= high)).mean(0)
    assert covered.min() > 0.91
    assert covered[0] < 0.98


def test_scramblings_that_all_agree_do_not_claim_to_be_exact():
    chance = 3.0001 / 64
    result = jn.estimate(KEY, plain(lambda key: uniform(key) < chance), 32 * 64)
    for method in ("normal", "percentile", "bca"):
        low, high = result.interval(method=method)
        assert low < chance - 1 / 2048 < chance + 1 / 2048 < high


def test_the_interval_is_students():
    result = jn.estimate(KEY, square(), 1000)
    assert_close(result.interval(0.99)[1] - result.mean, stats.t.ppf(0.995, 31) * result.stderr)


@pytest.mark.optimised
def test_the_error_stops_at_the_precision_of_float32():
    def sample(key):
        z = normal(key)
        return jnp.stack([uniform(key), z, jnp.sin(3 * uniform(key)), 1 + z / 99])

    result = jn.estimate(KEY, plain(sample), 2**24)
    assert_estimates(result, np.array([0.5, 0, (1 - np.cos(3)) / 3, 1]), 1e-6)
    assert result.stderr.min() > 3e-8


def test_a_rare_event_is_flagged():
    problem = plain(lambda key: normal(key) + 300 * (uniform(fold_in(key, 1)) < 1e-3))
    results = batch(problem, 4096, 200)
    low, high = results.interval()
    assert (results.reliable & ~((low <= 0.3) & (high >= 0.3))).mean() < 0.08
    assert results.reliable.mean() < 0.2


def test_a_long_tail_is_flagged():
    results = batch(plain(lambda key: jax.random.lognormal(key, 2.5)), 4096, 200)
    low, high = results.interval()
    truth = np.exp(2.5**2 / 2)
    assert (results.reliable & ~((low <= truth) & (truth <= high))).mean() < 0.05


@pytest.mark.optimised
def test_a_step_that_the_trace_does_not_show_is_flagged():
    outer = jn.Stage(lambda key, _: normal(key), lambda _, mean: jnp.tanh(1e9 * mean))
    problem = jn.Nested([outer, jn.Stage(lambda key, y: y + normal(key), lambda x: x)])
    assert batch(problem, 2**16, 40).reliable.mean() < 0.5


def test_a_run_meets_an_event_that_spoils_its_error_and_hardly_its_spread():
    problem = plain(lambda key: normal(key) + 100 * (uniform(fold_in(key, 1)) < 1e-4))
    result = jn.run(KEY, problem, atol=0.006)
    assert result.n > 20_000
    assert_estimates(result, 0.01, 0.003)


def test_a_run_needs_far_fewer_draws_and_its_history_has_its_errors():
    sobol, independent = (jn.run(KEY, square(), atol=0.01, method=m) for m in (None, jn.READ()))
    assert_estimates(sobol, 1.0, 0.005)
    assert sobol.history.stderr[-1] == pytest.approx(sobol.stderr)
    assert sobol.history.stderr[-1] ** 2 * sobol.n < independent.stderr**2 * independent.n / 10


def test_merging_small_estimates_and_both_kinds_of_points():
    singles = [jn.estimate(key, plain(normal), 1) for key in keys(32)]
    means = [x.mean for x in singles]
    assert_close(jn.merge(*singles).stderr, stats.sem(means))

    a, b = (
        jn.estimate(k, square(), 8192, method=m)
        for k, m in zip(keys(2), (jn.READ(), None), strict=True)
    )
    for merged in (jn.merge(a, b), jn.merge(b, a)):
        assert 0.5 < merged.stderr / (np.hypot(a.stderr, b.stderr) / 2) < 1.6
        assert merged.reliable
