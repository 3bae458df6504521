"""Derivatives against closed forms, and each mode against the others."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_close, assert_estimates, cosines, keys, normal, square

import jaxnest as jn

SMALL = jn.READ(cap=24, base=2)


@pytest.mark.parametrize("depth", [1, 2, 3])
@pytest.mark.long
def test_reverse_mode_against_the_closed_form(depth):
    def mean(key, p):  # enough parameters for reverse mode
        problem = cosines(p["scale"].sum(), p["shift"], depth)
        return jn.estimate(key, problem, 2000, method=jn.READ(cap=2048)).mean

    parameters = {"scale": jnp.full(4, 0.2), "shift": 0.7}
    slopes = jax.vmap(jax.grad(mean, 1), (0, None))(keys(40), parameters)
    value = np.cos(0.7) * np.exp(-0.32)
    for drawn, truth in (
        (slopes["scale"][:, 0], -0.8 * value),
        (slopes["shift"], -np.tan(0.7) * value),
    ):
        stderr = drawn.std(ddof=1) / 40**0.5
        assert stderr < 0.004
        assert abs(drawn.mean() - truth) < 5 * stderr


def logs(p):
    def step(key, y):
        return y + p[0] * normal(key)

    return jn.Nested(
        [
            jn.Stage(step, lambda y, m: jnp.sin(m * p[1]) * y),
            jn.Stage(step, lambda y, m: jnp.logaddexp(m, p[2]), average="log"),
            jn.Stage(step, lambda y: jnp.where(y > 1, -jnp.inf, -p[3] * y**2)),
        ],
        p[4],
    )


@pytest.mark.long
def test_every_mode_gives_the_same_derivative():
    p = jnp.array([0.5, 0.7, -1.0, 0.3, 0.1])

    def mean(p):
        return jn.estimate(KEY, logs(p), 50, method=SMALL).mean

    reverse = jax.jit(jax.grad(mean))(p)
    assert_close(jax.grad(mean)(p), reverse)  # by duals, on the host
    assert np.all(reverse != 0)
    assert_close(jn.estimate(KEY, jn.gradient(logs, p), 50, method=SMALL).mean, reverse)
    each = jax.vmap(jax.grad(lambda p, key: jn.replicate(key, logs(p), method=SMALL)), (None, 0))
    assert_close(each(p, keys(50)).mean(0), reverse)

    def along(t):  # one parameter, so forward mode
        return jn.estimate(KEY, logs([x + t for x in p]), 50, method=SMALL).mean

    assert_close(jax.jit(jax.jacfwd(along))(0.0), reverse.sum())


def test_grad_outside_vmap_and_second_derivatives():
    def mean(shift):
        return jax.vmap(lambda key: jn.replicate(key, square(1.0, shift), method=SMALL))(
            keys(99)
        ).mean()

    # Each draw is a quadratic in the shift, with leading coefficient 1.
    slope, curvature = jax.jvp(jax.grad(mean), (2.0,), (1.0,))
    assert_close(curvature, 2.0, 1e-3)
    assert abs(slope - 4) < 1.2


def test_score_function_for_discrete_draws():
    def problem(p):
        def log_prob(heads, _):
            return jnp.log(jnp.where(heads, p, 1 - p))

        def coin(key, _):
            return jax.random.bernoulli(key, p)

        return jn.Nested(
            [
                jn.Stage(coin, lambda heads, m: heads * m**2, log_prob=log_prob),
                jn.Stage(coin, lambda heads: heads, log_prob=log_prob),
            ]
        )

    result = jn.estimate(KEY, jn.gradient(problem, 0.6), 200_000)
    assert_estimates(result, 3 * 0.6**2, 0.01)
    assert_close(jax.grad(lambda p: jn.estimate(KEY, problem(p), 200_000).mean)(0.6), result.mean)


@pytest.mark.usefixtures("either")
def test_masked_lanes_reach_neither_value_nor_gradient():
    # An empty mean, or a state of zeros, would give NaN in all three functions.
    def problem(p):
        def step(key, y):
            return jnp.sqrt(y) * p.prod() + jax.random.uniform(key)

        return jn.Nested(
            [*[jn.Stage(step, lambda y, m: jnp.sqrt(m) / y + 9)] * 2, jn.Stage(step, jnp.sqrt)], 1.0
        )

    def mean(p):
        result = jn.estimate(KEY, problem(p), 37, method=SMALL)
        return result.mean, result

    slope, result = jax.grad(mean, has_aux=True)(jnp.ones(5))
    assert np.isfinite(slope).all()
    assert np.isfinite(result.mean)
    assert result.nonfinite == 0


@pytest.mark.usefixtures("either")
def test_a_simulator_with_its_own_while_loop():
    def mean(p):
        def step(key, _):
            stop = jax.random.randint(key, (), 1, 4)
            return jax.lax.while_loop(
                lambda s: s[0] < stop, lambda s: (s[0] + 1, s[1] + p.sum()), (0, 0.0)
            )[1]

        return jn.estimate(KEY, jn.Nested([jn.Stage(step, lambda x: x)]), 200).mean

    value, slope = jax.value_and_grad(mean)(jnp.full(10, 0.1))
    assert_close(slope, jnp.full(10, value))


@pytest.mark.usefixtures("either")
def test_a_stage_with_a_custom_vjp():
    double = jax.custom_vjp(lambda x: x)
    double.defvjp(lambda x: (x, None), lambda _, cotangent: (2 * cotangent,))
    stages = [jn.Stage(lambda key, s: s + normal(key), double)]
    assert_close(jax.grad(lambda s: jn.estimate(KEY, jn.Nested(stages, s), 10).mean)(1.0), 2.0)


@pytest.mark.parametrize(
    ("draw", "jumps"),
    [
        (lambda key, p: p * jax.random.bernoulli(key, p), True),
        (lambda key, p: p + jnp.floor(p + jax.random.normal(key)), True),
        (lambda key, p: p + jax.random.poisson(key, p), True),
        (lambda key, p: jax.scipy.special.ndtr(p + jax.random.normal(key)), False),
        (lambda key, p: p * jax.random.gamma(key, p), False),
    ],
)
def test_a_gradient_through_a_draw_that_jumps_is_flagged(draw, jumps):
    def problem(p):
        return jn.Nested([jn.Stage(lambda key, _: draw(key, p), lambda x: x)])

    result = jn.estimate(KEY, jn.gradient(problem, 0.5), 4000)
    assert any("jumps as the parameters" in reason for reason in result.reasons) == jumps
