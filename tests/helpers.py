import contextlib
import os

import jax
import jax.numpy as jnp
import numpy as np

import jaxnest as jn

# No test depends on its seed: set JAXNEST_TEST_SEED to check.
SEED = int(os.environ.get("JAXNEST_TEST_SEED", "0"))
KEY = jax.random.key(SEED)
normal = jax.random.normal


def keys(n):
    return jax.random.split(KEY, n)


def assert_estimates(result, truth, max_stderr, *, truth_error=0.0):
    """Within 4.5 standard errors, which must themselves be small."""
    for mean, stderr, value in zip(
        *map(jax.tree.leaves, (result.mean, result.stderr, truth)), strict=True
    ):
        assert np.all(stderr < max_stderr), result
        assert np.all(abs(mean - value) <= 4.5 * np.hypot(stderr, truth_error)), (result, value)


def assert_misses(result, truth):
    assert np.all(abs(result.mean - truth) > 6 * result.stderr), (result, truth)


def assert_close(a, b, tolerance=1e-4):
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, tolerance, tolerance), a, b)


def square(scale=1.0, shift=0.0):
    """E[E[X | Y]^2] = shift^2 + scale^2, with `shift` as init and `scale` in a closure."""
    return jn.Nested(
        [
            jn.Stage(lambda key, s: s + scale * normal(key), lambda y, inner: inner**2),
            jn.Stage(lambda key, y: y + normal(key), lambda x: x),
        ],
        shift,
    )


def cosines(scale, shift, depth):
    """Each stage subtracts its known inner mean, so the value is cos(shift) exp(-scale^2 / 2)."""

    def step(key, y):
        return y + scale * normal(key)

    def value(y, inner):
        return jnp.cos(y) + 0.5 * jnp.sin(inner - jnp.cos(y) * jnp.exp(-(scale**2) / 2) + 1)

    def centred(y, inner):
        return value(y, inner) - 0.5 * np.sin(1)

    return jn.Nested([*[jn.Stage(step, centred)] * depth, jn.Stage(step, jnp.cos)], shift)


compilations = []
jax.monitoring.register_event_duration_secs_listener(
    lambda name, *_, **__: name.endswith("backend_compile_duration") and compilations.append(name)
)


@contextlib.contextmanager
def no_compilation():
    before = len(compilations)
    yield
    assert len(compilations) == before


@contextlib.contextmanager
def float64():
    jax.config.update("jax_enable_x64", True)
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", False)
