"""Verdicts, level statistics, intervals, merging and tuning."""

import hypothesis.extra.numpy as arrays
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_close, assert_estimates, keys, normal, square
from hypothesis import given
from scipy import stats

import jaxnest as jn
from jaxnest._results import summary
from jaxnest._running import run, tuning


def outer(value, **options):
    first, last = square().stages
    return jn.Nested([jn.Stage(first.sample, value, **options), last], 0.0)


def test_decay_rates_of_a_smooth_stage_a_kink_and_a_step():
    problem = outer(lambda y, m: jnp.stack([m**2, jnp.maximum(m, 0), m > 0.5, 3 * m]))
    report = jn.diagnose(KEY, problem, 200_000, method=jn.READ(base=4, head=[[]]))
    (table,) = report.depths
    np.testing.assert_allclose(table.variance_decay, [2, 1.5, 0.5, np.nan], atol=0.3)
    np.testing.assert_allclose(table.mean_decay[:2], 1, atol=0.15)
    # For the square, the difference is -(A - B)^2 / 4: a scaled chi-square.
    np.testing.assert_allclose([table.mean[1, 0], table.variance[1, 0]], [-1 / 8, 1 / 32], rtol=0.1)
    assert 11 < table.kurtosis[1, 0] < 22
    assert table.cost[2] == 16
    assert table.nodes.sum() == 200_000
    assert not report.estimate.reliable
    assert "fall too slowly" in str(report)
    assert "component 2" in str(report)


def test_the_gradient_of_a_kink_is_flagged_and_its_value_is_not():
    def problem(strike):
        return outer(lambda y, m: jnp.maximum(m, strike), smooth=False)

    assert jn.estimate(KEY, problem(0.5), 200_000).reliable
    assert not jn.diagnose(KEY, jn.gradient(problem, 0.5), 200_000).estimate.reliable


def test_rates_beyond_the_proven_range_are_flagged():
    result = jn.estimate(KEY, square(), 1000, method=jn.READ.published(0.85))
    assert "rate 0.85 of stage 0" in result.reasons[0]


def test_too_few_constant_and_heavy_tailed_draws():
    def verdict(n, weights):
        def value(x):
            return weights[0] * x + weights[1] * (abs(x) < 2e-4)

        return " ".join(
            jn.estimate(KEY, jn.Nested([jn.Stage(lambda k, _: normal(k), value)]), n).reasons
        )

    assert verdict(5000, np.array([1.0, 0])) == ""
    assert "too few" in verdict(1, np.array([1.0, 0]))
    assert "Every draw is 0" in verdict(5000, np.array([0.0, 0]))
    pareto = jn.Nested([jn.Stage(lambda k, _: jax.random.pareto(k, 0.2), lambda x: x**0.5)])
    assert "heavy-tailed" in str(jn.estimate(KEY, pareto, 5000))


def test_bootstrap_intervals_are_scipys():
    problem = jn.Nested([jn.Stage(lambda k, _: normal(k), lambda x: {"a": jnp.exp(x), "b": 2.0})])
    draws = np.float64(jax.vmap(lambda key: jnp.exp(normal(key)))(keys(200)))
    result = jn.estimate(KEY, problem, 200, method=jn.READ())
    for method in ("percentile", "bca"):
        expected = stats.bootstrap((draws,), np.mean, method=method, rng=np.random.default_rng(0))
        low, high = result.interval(method=method)
        assert_close((low["a"], high["a"]), tuple(expected.confidence_interval))
        assert low["b"] == high["b"] == 2


def test_merging():
    a, b = (jn.estimate(key, square(), 30_001) for key in keys(2))
    merged = jn.merge(a, b)
    assert merged.n == 60_002
    assert merged.cost == a.cost + b.cost
    assert merged.reliable
    assert_close(merged.mean, (a.mean + b.mean) / 2, 1e-6)
    width = np.diff(merged.interval(method="bca"))[0] / np.diff(merged.interval())[0]
    assert 0.8 < width < 1.2
    unsound = jn.estimate(KEY, square(), 1000, method=jn.READ.published(0.85))
    assert "rate 0.85" in str(jn.merge(a, unsound))
    with pytest.raises(ValueError, match="same draws"):
        jn.merge(a, a)


def _summary(x):
    spread = x.std() if np.ptp(x) else 0.0
    z = (x - x.mean()) / (spread or np.inf)
    moments = (np.array([m]) for m in (x.mean(), spread, (z**3).mean(), (z**4).mean()))
    return summary.Summary(len(x), *moments, np.array([len(x)]), np.zeros((1, 1)), [])


_samples = arrays.arrays(float, st.integers(1, 20), elements=st.integers(-999, 999).map(float))


@given(_samples, _samples)
def test_pooled_moments_are_exact(a, b):
    pooled, whole = summary.pool(_summary(a), _summary(b)), _summary(np.concatenate([a, b]))
    assert_close(pooled[:5], whole[:5], 1e-8)


@pytest.mark.long
def test_tuning_finds_a_large_base_for_noisy_inner_draws(monkeypatch):
    monkeypatch.setattr(tuning, "_PILOT_SECONDS", 0.1)
    first, last = square().stages
    problem = jn.Nested([first, jn.Stage(lambda key, y: y + 8 * normal(key), last.value)], 0.0)
    method = jn.tune(KEY, problem, tiles=False)
    assert method.base[0] >= 32
    assert method.rates == (0.6,)
    default, tuned = (jn.estimate(KEY, problem, 30_001, method=m) for m in (None, method))
    assert_estimates(tuned, 1.0, 0.05)
    assert (
        tuned.stderr**2 * method.expected_cost(problem)
        < default.stderr**2 * jn.READ().expected_cost(problem) / 2
    )

    monkeypatch.setattr(run, "_TUNE_FROM_SECONDS", 0)
    automatic = jn.run(KEY, problem, max_n=30_001, devices=jax.devices()[:1])
    assert_close(automatic.mean, tuned.mean)


def test_tuning_the_tiles_leaves_the_answer_alone(monkeypatch):
    monkeypatch.setattr(tuning, "_TIMING_SECONDS", 1e-4)
    problem = jn.Nested([jn.Stage(lambda key, _: normal(key), jnp.abs)])
    method = jn.tune(KEY, problem)
    assert_close(
        jn.estimate(KEY, problem, 999, method=method).mean,
        jn.estimate(KEY, problem, 999).mean,
    )


def test_a_step_is_never_trusted_and_a_continuous_where_is():
    def verdicts(value):
        return jax.vmap(lambda key: jn.estimate(key, outer(value), 2000))(keys(200))

    steps = verdicts(lambda y, m: m > 2)
    low, high = steps.interval()
    assert np.mean(steps.reliable & ((low > stats.norm.sf(2)) | (high < stats.norm.sf(2)))) <= 0.02
    assert verdicts(lambda y, m: jnp.where(abs(m) < 1, m**2, 2 * abs(m) - 1)).reliable.mean() > 0.85
