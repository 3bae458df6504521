"""The accelerator path, run on the CPU, against the CPU's own, draw by draw."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, SEED, assert_close, keys, normal
from stand_in import accelerator, card, host

import jaxnest as jn
from jaxnest import _settings
from jaxnest._engine import segments, sizing, sums


def problem(weights, depth):
    def step(key, y):
        first, second = jax.random.split(key)
        return jnp.tanh(y * weights[:2]) + normal(first, (2,)) * jax.random.uniform(second)

    def last(y):
        return -500 - (y * weights[2:]).sum() ** 2

    stages = [
        jn.Stage(step, lambda y, mean: jnp.sin(y[0] + mean[0]) + mean[1].sum()),
        jn.Stage(step, lambda y, log_mean: (jnp.tanh(log_mean + 500) * y[1], y), average="log"),
        jn.Stage(step, last),
    ]
    if depth == 1:
        stages = [
            jn.Stage(step, lambda y, log_mean: log_mean * y[1] / 500, average="log"),
            stages[2],
        ]
    return jn.Nested(stages, jnp.ones(2))


WEIGHTS = np.float32([0.5, -1, 0.7, 0.3])


@pytest.mark.long
def test_values_reports_and_gradients_at_depth_two():
    def found(method):
        def mean(weights):
            result = jn.estimate(KEY, problem(weights, 2), 300, method=method)
            return result.mean, (result.stderr, result._summary.reports)

        return jax.value_and_grad(mean, has_aux=True)(WEIGHTS)

    expected = found(jn.READ())
    with accelerator():
        assert_close(found(jn.READ(cap=101)), expected, 2e-3)


@pytest.mark.long
@pytest.mark.parametrize("cap", [None, 28], ids=["fixed tile", "overflow"])
def test_each_draw_and_its_gradient(cap):
    def draws(cap):
        def draw(weights, key):
            return jn.replicate(key, problem(weights, 1), method=jn.READ(cap=cap))

        return jax.vmap(jax.value_and_grad(draw), (None, 0))(WEIGHTS, keys(400))

    expected = draws(None)
    with accelerator():
        assert_close(draws(cap), expected, 2e-3)


@pytest.mark.parametrize("width", [7, 150_001])
def test_runs_are_summed(width):
    rng = np.random.default_rng(SEED)
    owner = np.repeat(np.arange(width), np.minimum(rng.zipf(1.7, width), width // 3))[:width]
    slot, live = np.int32(2 * owner + np.arange(width) % 2), np.arange(width) < width - 2
    x, scale = rng.uniform(1, 2, (2, width)).astype("f"), rng.uniform(-9, 9, width).astype("f")
    x[0, width // 2], x[:, -1] = np.nan, np.inf
    start = np.ones((2, 2 * width), "f")
    totals = start, sums.Scaled(np.full(2 * width, -500, "f"), start)
    plain, scaled = jax.jit(segments.add_segments)(
        totals, (x, sums.Scaled(scale - 500, x)), slot, live
    )

    def exact(x):
        return 1 + np.array([np.bincount(slot[live], row[live], 2 * width) for row in x])

    assert_close(plain, exact(x), 1e-5)
    assert_close(
        scaled.mantissa * np.exp(scaled.log_scale + 500)[None], exact(x * np.exp(scale)), 2e-4
    )


@pytest.mark.long
def test_applications():
    y, noise = np.random.default_rng(SEED).normal(size=(2, 3000))
    model = jn.models.log_normals()

    def found():
        best = jn.design.optimize(KEY, model, 1.5, steps=53, n=32, final_n=64, proposal="prior")
        return best.history, jn.voi.sparse_grid(jnp.square, y + noise, y, groups=0).mean

    expected = found()
    with accelerator():
        assert_close(found(), expected, 2e-3)


def _seen(key):
    seen = []

    def sample(key, _):
        seen.append((_settings.on_cpu(), str(jax.make_jaxpr(jnp.dot)(np.ones(2), np.ones(2)))))
        raise LookupError

    with pytest.raises(LookupError):
        jn.estimate(key, jn.Nested([jn.Stage(sample, lambda x: x)]), 10)
    return seen[0][0], "HIGHEST" in seen[0][1]


def test_the_path_follows_the_arrays_and_products_are_exact():
    cpu = host()
    assert _seen(KEY) == (True, False)
    with accelerator():
        assert _seen(KEY) == (False, True)
        assert _seen(jax.device_put(KEY, cpu)) == (True, False)
        with jax.default_device(cpu):
            assert _seen(KEY) == (True, False)
            assert _seen(jax.device_put(KEY, card())) == (False, True)
        with jax.default_matmul_precision("tensorfloat32"):
            assert _seen(KEY) == (False, False)


def test_tiles_shrink_to_fit_the_device(monkeypatch):
    def lanes(gigabytes):
        device = types.SimpleNamespace(memory_stats=lambda: {"bytes_limit": gigabytes * 2**30})
        monkeypatch.setattr(sizing, "default_device", lambda: device)
        with accelerator():
            return sizing.tile_widths(2**40, None, [1, 1], [4], [1.5])[1]

    assert lanes(80) == lanes(11) > 3 * lanes(3)
