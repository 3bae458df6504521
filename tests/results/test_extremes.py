"""Error bars where the far ends of the draws matter: long tails, rare events and float32's grid."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_close, assert_estimates, keys, normal
from jax import random
from scipy import stats

import jaxnest as jn
from jaxnest._sampling import extreme_draws

RUNS = 1000
long = pytest.mark.long


def plain(sample):
    return jn.Nested([jn.Stage(lambda key, _: sample(key), lambda x: x)])


def batches(sample, n):
    """Returns the function from a parameter of `sample` to many independent estimates."""

    def one(key, parameter):
        return jn.estimate(key, plain(lambda key: sample(key, parameter)), n)

    compiled = jax.jit(jax.vmap(one, (0, None)))
    return lambda parameter: compiled(keys(RUNS), np.float32(parameter))


def assert_seldom_missed_and_unflagged(results, truth):
    low, high = results.interval()
    missed = (np.asarray((truth < low) | (high < truth)) & results.reliable).sum()
    assert stats.binom.sf(missed - 1, RUNS, 0.07) > 1e-3, (truth, missed)


@pytest.mark.optimised
@pytest.mark.parametrize("n", [2**10, *(pytest.param(2**k, marks=long) for k in (8, 14))])
def test_from_no_skew_to_a_wild_one(n):
    def skewed(key, parameter):
        log_normal = jnp.expm1(parameter * normal(key)) / parameter
        return jnp.where(parameter > 0, log_normal, -random.pareto(key, -parameter))

    at = batches(skewed, n)
    for width in 0.01, 0.5, 1, 1.5, 2, 2.5:
        assert_seldom_missed_and_unflagged(at(width), math.expm1(width**2 / 2) / width)
    for index in 5, 3, 2.2:
        assert_seldom_missed_and_unflagged(at(-index), -index / (index - 1))
    for width, most in (0.01, 1.15), (0.5, 1.5):
        mild = at(width)
        assert mild.reliable.mean() > 0.97
        assert np.median(mild.stderr) < most * mild.mean.std()


def test_the_host_and_the_tiled_loop_keep_the_same_extremes(request):
    problem = plain(lambda key: random.lognormal(key, 1.5, (2,)) * np.float32([1e-9, -1e9]))
    on_host = jn.estimate(KEY, problem, 5000)
    request.getfixturevalue("tiled")
    assert_close(jn.estimate(KEY, problem, 5000).stderr / on_host.stderr, 1, 1e-3)


def with_event(event):
    return plain(lambda key: normal(random.fold_in(key, 0)) + event(random.fold_in(key, 1)))


EVENTS = {
    "Bernoulli": lambda key: 50 * random.bernoulli(key, 1e-4),
    "a normal's tail": lambda key: 500 * (normal(key) < -4.3),
    "a far strike": lambda key: 5 * jnp.maximum(100 * jnp.exp(0.3 * normal(key)) - 320, 0),
    "choice": lambda key: random.choice(key, jnp.array([0, 1, 50]), p=jnp.array([0.5, 0.5, 1e-4])),
    "categorical": lambda key: (
        50 * (random.categorical(key, jnp.log(jnp.array([1, 2e-4, 1]))) == 1)
    ),
    "one of many": lambda key: 50 * random.bernoulli(key, 1e-5, (10,)).sum(),
}


@pytest.mark.parametrize("name", EVENTS)
def test_an_event_that_the_trace_shows_is_flagged_before_it_is_drawn(name):
    assert jn.Code.rare_event in jn.estimate(KEY, with_event(EVENTS[name]), 1024).codes


def test_it_is_flagged_under_jit_and_in_an_inner_stage():
    stages = [
        jn.Stage(lambda key, _: normal(key), lambda _, mean: mean),
        jn.Stage(lambda key, y: y + 5000 * random.bernoulli(key, 1e-6), lambda x: x),
    ]
    result = jax.jit(lambda key: jn.estimate(key, jn.Nested(stages), 1024))(KEY)
    assert jn.Code.rare_event in result.codes


@pytest.mark.optimised
def test_an_event_that_is_met_or_does_not_matter_is_not_flagged():
    met = jn.estimate(KEY, with_event(EVENTS["Bernoulli"]), 2**20)
    assert_estimates(met, 0.005, 2e-4)
    clipped = jn.estimate(KEY, plain(lambda key: jnp.clip(normal(key), -4.5, 4.5)), 1024)
    assert met.reliable, met
    assert clipped.reliable, clipped


@long
@pytest.mark.optimised
@pytest.mark.parametrize(
    ("sample", "truth"),
    [
        (lambda key: random.lognormal(key, 1.5), math.exp(1.5**2 / 2)),
        (lambda key: random.bernoulli(key, 1e-6), 1e-6),
    ],
    ids=["a tail", "an event"],
)
def test_a_long_run_counts_the_error_of_the_grid(sample, truth):
    result = jn.estimate(KEY, plain(sample), 2**28)
    assert_estimates(result, truth, truth / 4)
    assert "float64" in str(result)


@long
@pytest.mark.optimised
def test_a_tolerance_below_the_grids_error_is_out_of_reach():
    result = jn.run(KEY, plain(lambda key: random.lognormal(key, 2.0)), rtol=1e-4)
    assert_estimates(result, math.exp(2), 0.02)
    assert not result.converged
    assert "float64" in result.shortfall


@long
@pytest.mark.optimised
def test_the_grids_error_is_flagged_where_many_draws_add_it_up():
    result = jn.estimate(KEY, plain(lambda key: random.bernoulli(key, 1e-6, (256,)).sum()), 2**22)
    assert abs(result.mean - 256e-6) < 3 * result.stderr or jn.Code.out_of_precision in result.codes


def test_an_ordinary_model_needs_no_forced_runs(monkeypatch):
    monkeypatch.delattr(extreme_draws, "_forced_change")
    model = jn.design.Experiment(
        normal,
        lambda key, theta, x: theta * x + normal(key),
        lambda y, theta, x: -((y - theta * x) ** 2) / 2,
        lambda theta: -(theta**2 + math.log(2 * math.pi)) / 2,
    )
    assert_estimates(jn.design.eig(KEY, model, 10.0, 512), math.log(101) / 2, 0.05)
    guarded = plain(lambda key: jnp.log(jnp.maximum(random.uniform(key), 1e-30)))
    assert_estimates(jn.estimate(KEY, guarded, 1024), -1, 0.02)
