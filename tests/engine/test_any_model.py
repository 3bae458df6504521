"""Stages with callbacks, references and long loops, and JAX's settings."""

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_close, assert_estimates, keys, normal, square
from jax.experimental import io_callback
from jax.scipy import stats

import jaxnest as jn
from jaxnest._sampling import dispatch
from jaxnest._sampling.job import prepare

SCALAR = jax.ShapeDtypeStruct((), np.float32)
RNG = np.random.default_rng(0)


def with_noise(noise, scale=1.0):
    first, last = square(scale).stages
    return jn.Nested([first, jn.Stage(lambda key, y: y + noise(key), last.value)], 0.0)


def seeded(word):
    def draw(seeds):
        rows = [np.random.default_rng(seed).normal() for seed in np.ravel(seeds)]
        return np.float32(rows).reshape(np.shape(seeds))

    return lambda key: jax.pure_callback(
        draw, SCALAR, jax.random.key_data(key)[word], vmap_method="broadcast_all"
    )


def impure(_):
    return io_callback(lambda: np.float32(RNG.normal()), SCALAR)


@pytest.mark.parametrize(
    "noise",
    [
        seeded(0),
        lambda key: stats.norm.ppf((jax.random.key_data(key)[1] >> 9) / 2**23 + 2**-24),
        impure,
        lambda key: jax.lax.scan(lambda c, _: (c + impure(key), None), 0.0, length=1)[0],
    ],
    ids=["first word", "second word", "io_callback", "io_callback in a scan"],
)
def test_siblings_get_independent_noise_from_outside_jax(noise):
    assert_estimates(jn.estimate(KEY, with_noise(noise), 2500), 1.0, 0.08)


def test_keys_are_hashed_again_only_if_their_words_are_read():
    def rehashed(problem):
        return prepare(KEY, problem, None)[0].program.rehashed

    keeps = jn.Stage(lambda key, _: key, lambda _, inner: inner)
    reads_later = jn.Stage(lambda _, kept: seeded(0)(kept), abs)
    assert rehashed(jn.Nested([keeps, keeps, reads_later]))
    assert not rehashed(with_noise(lambda key: seeded(0)(jax.random.split(key)[0])))
    assert not rehashed(jn.gradient(square, 1.0))
    assert rehashed(jn.gradient(lambda scale: with_noise(seeded(0), scale), 1.0))


def test_a_pure_callback_that_is_not_pure_is_refused():
    with pytest.raises(ValueError, match="pure_callback that changes"):
        jn.estimate(KEY, with_noise(lambda _: jax.pure_callback(RNG.random, SCALAR)), 9)


@pytest.mark.parametrize("noise", [seeded(0), impure], ids=["pure", "impure"])
@pytest.mark.usefixtures("either")
@pytest.mark.long
def test_gradients_beside_a_callback(noise):
    def problem(p):  # the mean is 4 p^2 + 1, and the noise multiplies the parameter
        def outer(key, _):
            return p.sum() * noise(key), normal(key)

        def inner(key, y):
            return y[0] + normal(key), jax.pure_callback(
                np.abs, SCALAR, y[1], vmap_method="expand_dims"
            )

        return jn.Nested(
            [jn.Stage(outer, lambda y, m: m[0] ** 2 + m[1] ** 2), jn.Stage(inner, lambda x: x)]
        )

    p = jnp.full(4, 0.25)
    result = jn.estimate(KEY, jn.gradient(problem, p), 2000)
    assert_estimates(result, 2.0, 0.1)
    assert abs(jax.grad(lambda p: jn.estimate(KEY, problem(p), 2000).mean)(p) - 2).max() < 0.4


@pytest.mark.long
def test_mutable_references():
    table = jax.new_ref(jnp.array([1.0, 2.0]))

    def noise(key):
        total = jax.new_ref(jnp.zeros(2))
        total[0] = table[0] * normal(key)
        return total[...].sum()

    expected = jn.estimate(KEY, square(), 500).mean
    assert_close(jn.estimate(KEY, with_noise(noise), 500).mean, expected)

    def mean(scale):
        return jn.estimate(KEY, with_noise(noise, scale), 500).mean

    assert_close(jax.jit(mean)(1.0), expected)
    assert_close(jax.jit(jax.grad(mean))(1.0), jax.grad(mean)(1.0))
    draws = jax.jit(jax.vmap(lambda key: jn.replicate(key, with_noise(noise))))(keys(500))
    assert_close(draws.mean(), jn.estimate(KEY, square(), 500, method=jn.READ()).mean)

    def counts(key):
        table[1] += 1
        return normal(key)

    with pytest.raises(ValueError, match="writes to an array reference"):
        jn.estimate(KEY, with_noise(counts), 500)


def test_a_complex_state_and_a_print(capsys):
    def value(z, mean):
        jax.debug.print("{}", mean)
        return abs(z) * mean

    stages = [
        jn.Stage(lambda key, _: jnp.exp(1j * normal(key)), value),
        jn.Stage(lambda key, z: z * z.conj(), jnp.real),
    ]
    assert_close(jn.estimate(KEY, jn.Nested(stages), 3).mean, 1.0)
    jax.effects_barrier()
    assert capsys.readouterr().out


def test_the_sine_stays_in_its_range():
    stage = jn.Stage(
        lambda key, _: jax.random.uniform(key, minval=-40, maxval=40),
        lambda a: jnp.sqrt(1 - jnp.stack([jnp.sin(a), jnp.cos(a)]) ** 2),
    )
    a = np.linspace(-40, 40, 10**6)
    truth = np.array([abs(np.cos(a)).mean(), abs(np.sin(a)).mean()])
    assert_estimates(jn.estimate(KEY, jn.Nested([stage]), 10**6), truth, 1e-3)


@pytest.mark.parametrize("parameters", [3, 4])
def test_tiles_count_what_a_long_loop_stores(parameters):
    def mean(p):
        def walk(key, x):
            def step(x, key):
                return jnp.tanh(x * p.sum()) + normal(key), None

            return jax.lax.scan(step, x, jax.random.split(key, 1)[np.zeros(1, int)])[0]

        def long(key, x):
            return jax.lax.fori_loop(0, 10_000, lambda i, x: walk(jax.random.fold_in(key, i), x), x)

        stages = [jn.Stage(long, lambda _, mean: mean**2), jn.Stage(long, lambda x: x)]
        return jn.estimate(KEY, jn.Nested(stages, 0.0), 10**6).mean

    memory = jax.jit(jax.grad(mean)).lower(jnp.ones(parameters)).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 2**27


def x64():
    return (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(True)


def mesh(kind):
    return lambda: jax.set_mesh(jax.make_mesh((2, 2), ("a", "b"), axis_types=(kind,) * 2))


@pytest.mark.parametrize(
    "setting",
    [
        lambda: jax.numpy_dtype_promotion("strict"),
        x64,
        mesh(jax.sharding.AxisType.Auto),
        mesh(jax.sharding.AxisType.Explicit),
        lambda: jax.default_prng_impl("rbg"),
    ],
    ids=["strict", "x64", "auto mesh", "explicit mesh", "rbg"],
)
@pytest.mark.long
def test_jaxs_settings(setting, monkeypatch):
    monkeypatch.setattr(dispatch, "_LEAST_RANGE", 1e-9)
    model = jn.design.Experiment(
        normal,
        lambda key, theta, x: x * theta + normal(key),
        lambda y, theta, x: stats.norm.logpdf(y, x * theta),
        stats.norm.logpdf,
    )
    with setting():
        results = (
            jn.estimate(KEY, square(1.0, np.zeros(())), 5000),
            jn.run(jax.random.fold_in(KEY, 1), square(jnp.ones(()), np.zeros(())), max_n=5000),
        )
        with monkeypatch.context() as patch:
            patch.setattr("jaxnest._sampling.host_backend.MAX_OVERHEAD_SECONDS", 0)
            plain = jn.Nested([jn.Stage(lambda key, x: x + normal(key), abs)], np.array(9.0))
            assert_estimates(jn.run(KEY, plain, max_n=5000), 9.0, 0.1)
            assert_estimates(jn.estimate(KEY, plain, 5000), 9.0, 0.1)
        for result in results:
            assert_estimates(result, 1.0, 0.1)
            assert "Estimate" in str(result)
        assert results[0].mean.dtype == jnp.zeros(()).dtype
        gain, slope = jax.value_and_grad(lambda x: jn.design.eig(KEY, model, x, 500).mean)(1.0)
        assert abs(gain - np.log(2) / 2) < 0.15
        assert abs(slope - 0.5) < 0.15
