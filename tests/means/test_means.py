"""Functions of means, each beside its biased plug-in estimator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_estimates, assert_misses, normal

import jaxnest as jn
from jaxnest import means


def plug_in(problem, n, size):
    return jn.estimate(KEY, problem, n, method=jn.NestedMC(size, cap=1024))


def test_a_function_of_a_pytree_in_both_forms():
    problem = jn.of_mean(
        lambda key: {"x": (x := 1 + normal(key)), "xx": x**2}, lambda m: m["xx"] - m["x"] ** 2
    )
    assert_estimates(jn.estimate(KEY, problem, 20_000), 1.0, 0.003)
    method = means.blanchet_glynn()
    assert_estimates(jn.estimate(KEY, problem, 200_000, method=method), 1.0, 0.01)
    rate = 1 - 2**-1.5
    assert method.expected_cost(problem) == pytest.approx(1 + 2 * rate / (2 * rate - 1))


def test_equation_8_takes_its_base_term_from_one_independent_draw():
    # For a linear function the correction vanishes, and that one draw is all that is left.
    result = jn.estimate(
        KEY, jn.of_mean(normal, lambda m: m), 20_000, method=means.blanchet_glynn()
    )
    assert abs(result.stderr * 20_000**0.5 - 1) < 0.03


@pytest.mark.optimised
def test_the_mean_wait_of_a_queue():
    problem = jn.models.mm1_wait(0.5)
    assert_estimates(jn.estimate(KEY, problem, 10_000), 1.0, 0.025)
    assert_misses(plug_in(problem, 5000, 8), 1.0)


def test_a_conjugate_posterior_mean_with_weights_that_underflow():
    def sample(key):
        theta = normal(key)
        return -1000 - (2 - theta) ** 2 / 2, theta

    problem = means.self_normalised(sample)
    assert_estimates(jn.estimate(KEY, problem, 50_000), 1.0, 0.003)
    assert_misses(plug_in(problem, 5000, 8), 1.0)


@pytest.mark.long
def test_the_best_of_several_systems():
    problem = means.best_of(lambda key: jnp.array([0.0, 0.3, 0.5]) + normal(key, (3,)))
    assert_estimates(jn.estimate(KEY, problem, 30_000), 0.5, 0.003)
    assert_misses(plug_in(problem, 5000, 8), 0.5)


def test_a_function_undefined_at_a_small_samples_mean():
    result = jn.estimate(KEY, means.ratio(lambda key: (1.0, jax.random.bernoulli(key, 0.02))), 1000)
    assert not result.reliable
    assert "larger base" in result.reasons[0]


def test_a_cycle_that_never_regenerates():
    def walk(chance):
        def step(key, x):
            return jnp.where((x > 0) | jax.random.bernoulli(key, chance), x + 1, 0)

        return means.steady_state(step, lambda x: x, 0, lambda x: x == 0, max_steps=100)

    with pytest.raises(ValueError, match="did not regenerate within max_steps=100"):
        walk(0.5)
    result = jn.estimate(KEY, walk(2e-4), 2000)
    assert not result.reliable
    assert "max_steps=100" in result.reasons[-1]


def _regression_row(key):
    x, noise = normal(key, (2, 2))
    return x, x @ np.array([1.0, -2.0]) + noise[0]


def _newton(objective, start):
    return start - jnp.linalg.solve(jax.hessian(objective)(start), jax.grad(objective)(start)), True


@pytest.mark.long
def test_least_squares_with_the_users_solver():
    def loss(theta, row):
        return (row[0] @ theta - row[1]) ** 2

    problem = means.minimum(_regression_row, loss, jnp.zeros(2), solver=_newton, base=16)
    # The plug-in's value is 1 - 2 / 16.
    assert_estimates(
        jn.estimate(KEY, problem, 10_000), {"argmin": np.array([1, -2]), "value": 1.0}, 0.012
    )


@pytest.mark.optimised
@pytest.mark.long
def test_logistic_regression_and_a_solve_that_fails():
    def problem(slope):
        def sample(key):
            x_key, y_key = jax.random.split(key)
            x = normal(x_key)
            return x, jax.random.bernoulli(y_key, jax.nn.sigmoid(slope * x))

        def loss(theta, row):
            return jax.nn.softplus(theta["w"] * row[0]) - row[1] * theta["w"] * row[0]

        return means.minimum(sample, loss, {"w": 0.0}, base=64)

    result = jn.estimate(KEY, problem(jnp.float32(1)), 1000)
    assert_estimates(result, {"argmin": {"w": 1.0}, "value": 0.599438}, 0.03)
    unbounded = means.minimum(
        normal, lambda theta, x: theta * x, 0.0, solver=lambda f, start: (start, False), base=4
    )
    assert "did not converge" in jn.estimate(KEY, unbounded, 50).reasons[-1]
