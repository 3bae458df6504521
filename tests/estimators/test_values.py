"""Estimates against known values, with nested Monte Carlo as the negative control."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_estimates, assert_misses, float64, normal, square

import jaxnest as jn
from jaxnest._estimators import levels


@pytest.mark.parametrize(
    ("model", "truth"),
    [("sine", np.exp(-0.5)), ("noncentral_t", 0.261114), ("sigmoid", 0.612179)],
)
def test_the_problems_of_the_paper(model, truth):
    problem = getattr(jn.models, model)()
    assert problem.truth == truth
    assert_estimates(jn.estimate(KEY, problem, 150_000), truth, 5e-3)


def test_nested_monte_carlo_fails_the_same_check():
    problem = jn.models.sine()
    assert_misses(jn.estimate(KEY, problem, 300_000, method=jn.NestedMC(4)), problem.truth)


def test_published_algorithm_and_its_cost():
    problem, method = jn.models.sine(), jn.READ.published((0.74, 0.6))
    result = jn.estimate(KEY, problem, 500_000, method=method)
    assert_estimates(result, problem.truth, 1e-2)
    assert method.expected_cost(problem) == pytest.approx(4.625)
    assert 4 < result.cost / result.n < 12  # the cost has an infinite variance


def test_nested_monte_carlo_has_its_known_bias():
    result = jn.estimate(KEY, square(), 200_000, method=jn.NestedMC([34]))
    assert_estimates(result, 1 + 1 / 34, 4e-3)
    assert result.cost == 34 * 200_000
    assert not result.unbiased
    assert "biased" in str(result)


def test_rates_follow_the_theorems():
    deep = jn.Nested([*square().stages[:1] * 8, square().stages[1]])
    ranges = jn.READ.admissible_rates(deep)
    assert ranges[:2] == [(0.5, 0.75), (0.5, pytest.approx(1 - 2 ** (-4 / 3)))]
    for law, (low, high) in zip(jn.READ()._scheme(deep).laws, ranges, strict=True):
        assert low < law.rate < high
    lipschitz = jn.READ.admissible_rates(deep, delta=0.25)[0][1]
    assert lipschitz == pytest.approx(1 - 2 ** -(3.25 / 7.25 * 1.75 / 0.75))


def test_levels_reach_far_beyond_a_float32_uniform():
    law = levels.Law(0.6)
    bits = levels.Words(jnp.uint32([2**32 - 1, 0, 0]), jnp.uint32([2**32 - 1, 2**31, 0]))
    assert law.draw(bits).tolist() == [0, int(33 * np.log(2) / np.log(2.5)), 28]


def test_a_node_at_the_largest_level_is_reported(monkeypatch):
    monkeypatch.setattr(levels, "MAX_LEVEL", 2)
    method = jn.READ(0.511)
    result = jn.estimate(KEY, square(), 1000, method=method)
    assert not result.reliable
    assert "largest level" in str(result)
    draws = jax.vmap(lambda k: jn.replicate(k, square(), method=method))(
        jax.random.split(KEY, 1000)
    )
    assert np.isnan(draws).sum() == result._summary.reports[0].levels[-1, 0] > 0


def test_any_sampler_and_integer_values():
    def outer(key, _):
        return jax.random.gamma(key, 3.0)

    def inner(key, rate):
        count = jax.random.poisson(key, rate)
        return jax.lax.while_loop(lambda s: s < count, lambda s: s + 1, 0)

    problem = jn.Nested(
        [jn.Stage(outer, lambda _, m: (m[0] ** 2, m[1])), jn.Stage(inner, lambda c: (c, c == 0))]
    )
    assert_estimates(jn.estimate(KEY, problem, 20_000), (12.0, 1 / 8), 0.2)


def test_a_log_average_of_multilevel_estimates():
    # log E[exp(E[X | Y] / 4)] = 1 / 32, far below where exp underflows.
    problem = jn.Nested(
        [
            jn.Stage(lambda key, _: 0.0, lambda _, log_mean: log_mean + 200, average="log"),
            jn.Stage(lambda key, _: normal(key), lambda y, mean: mean / 4 - 200),
            square().stages[1],
        ]
    )
    assert_estimates(jn.estimate(KEY, problem, 50_000, method=jn.READ(base=8)), 1 / 32, 1e-3)


@pytest.mark.optimised
@pytest.mark.long
def test_sums_of_a_billion_draws_keep_their_accuracy():
    offset = 1000.0
    problem = jn.Nested(
        [jn.Stage(lambda key, _: jax.random.key_data(key)[0] >> 31, lambda bit: bit + offset)]
    )
    result = jn.estimate(KEY, problem, 10**9)
    assert abs(float(result.mean) - offset - 0.5) < 1.5e-4  # one rounding, and 5 standard errors
    assert result.stderr == pytest.approx(0.5 / 10**4.5, rel=1e-4)
    assert result.n == result.cost == 10**9


def test_very_small_and_very_large_values():
    scales = np.float32([1e-30, 1, 1e30])
    problem = jn.Nested([jn.Stage(lambda k, _: normal(k), lambda x: x[None] * scales)])
    independent, sobol = (jn.estimate(KEY, problem, 10_000, method=m) for m in (jn.READ(), None))
    np.testing.assert_allclose(independent.stderr / scales, 0.01, rtol=0.05)
    np.testing.assert_allclose(sobol.stderr / scales, sobol.stderr[1], rtol=1e-3)
    assert independent.reliable
    assert sobol.reliable


def test_float64():
    with float64():
        problem = jn.Nested(
            [
                jn.Stage(lambda key, _: 1e-12 * normal(key), lambda y, m: 1 + 1e12 * (m - 1) ** 2),
                jn.Stage(lambda key, y: y + 1e-12 * normal(key), lambda x: 1 + x),
            ]
        )
        result = jn.estimate(KEY, problem, 20_000)
        assert result.mean.dtype == np.float64
        assert_estimates(result, 1 + 1e-12, 5e-14)


def test_nonfinite_values_are_counted_even_if_a_stage_hides_them():
    problem = jn.Nested(
        [
            jn.Stage(lambda key, _: normal(key), lambda y, m: jnp.where(m > 0, y, 0)),
            jn.Stage(lambda key, _: jax.random.uniform(key), lambda u: jnp.log(u - 0.01)),
        ]
    )
    result = jn.estimate(KEY, problem, 10_000)
    assert np.isfinite(result.mean)
    assert 0.007 < result.nonfinite / result.cost < 0.013
    assert not result.reliable
    assert "Stage 1 gave NaN" in str(result)
