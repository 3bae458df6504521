"""Small jobs: the same draws as the tiled loop, and nothing compiled twice."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_close, compilations, keys, no_compilation, normal, square

import jaxnest as jn
from jaxnest._running import devices


def weighted(scale):
    def step(key, y):
        return y + scale * normal(key)

    return jn.Nested(
        [
            jn.Stage(
                step, lambda y, m: {"a": jnp.sin(m[0] + m[1]), "b": y > 0}, average="weighted"
            ),
            jn.Stage(step, lambda y: (jnp.where(y > 1, -jnp.inf, -50 * y**2), y)),
        ],
        0.0,
    )


@pytest.mark.parametrize(
    "method",
    [jn.READ(base=3, cap=32), jn.NestedMC(70, cap=32), jn.means.blanchet_glynn()],
    ids=type,
)
def test_the_whole_summary_is_that_of_the_tiled_loop(method, monkeypatch):
    def finite(scale):
        first, last = weighted(scale).stages
        guarded = jn.Stage(
            first.sample, lambda y, m: first.value(y, (jnp.exp(m[0]), m[1])), average="weighted"
        )
        return jn.diagnose(KEY, jn.Nested([guarded, last], 0.0), 333, method=method).estimate

    on_host = finite(0.5)
    monkeypatch.setattr("jaxnest._sampling.host_backend.MAX_OVERHEAD_SECONDS", 0)
    tiled = finite(0.5)
    assert [x.dtype for x in jax.tree.leaves(on_host)] == [x.dtype for x in jax.tree.leaves(tiled)]
    assert_close(on_host, tiled, 2e-3)


def test_a_run_that_outgrows_the_host_keeps_its_draws(monkeypatch):
    options = {"atol": 0.03, "devices": jax.devices()[:2], "method": jn.READ()}
    on_host, used, tiled = jn.run(KEY, square(), **options), [], devices.Workers._tiled
    monkeypatch.setattr("jaxnest._sampling.host_backend.MAX_OVERHEAD_SECONDS", 1e-3)
    monkeypatch.setattr(devices.Workers, "_tiled", lambda self: used.append(1) or tiled(self))
    mixed = jn.run(KEY, square(), **options)
    assert used == [1]
    assert (mixed.n, mixed.cost) == (on_host.n, on_host.cost)
    assert_close((mixed.mean, mixed.stderr), (on_host.mean, on_host.stderr), 1e-5)


MODEL = jn.models.log_normals()


@pytest.mark.parametrize(
    "call",
    [
        lambda key, x, n: jn.estimate(key, square(x, x), n),
        lambda key, x, n: jax.grad(lambda x: jn.estimate(key, square(x), n).mean)(x),
        lambda key, x, n: jn.run(key, square(x), max_n=n),
        lambda key, x, n: jn.design.eig(key, MODEL, x, n),
        lambda key, x, n: jn.design.optimize(key, MODEL, x, steps=3, n=n, final_n=n).design,
    ],
    ids=["estimate", "grad", "run", "eig", "optimize"],
)
def test_another_n_key_and_parameter_compile_nothing(call):
    first, second = keys(2)
    before = str(call(first, 1.5, 100))
    with no_compilation():
        assert str(call(second, 0.7, 5000)) != before


def test_an_edit_compiles_only_its_stage():
    first, last = square().stages
    jn.estimate(KEY, square(), 100)
    before = len(compilations)
    edited = jn.Nested([jn.Stage(first.sample, lambda y, mean: jnp.tanh(mean) ** 5), last], 0.0)
    assert np.isfinite(jn.estimate(KEY, edited, 100).mean)
    assert len(compilations) == before + 1


CACHED = """
import sys, jax
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.monitoring.register_event_listener(lambda name, **_: print(name))
import jaxnest as jn
jn.estimate(jax.random.key(0), jn.models.sigmoid(), 100)
"""


@pytest.mark.long
def test_the_persistent_cache_serves_another_process(tmp_path):
    command = [sys.executable, "-c", CACHED, tmp_path]
    first, second = (subprocess.check_output(command, text=True) for _ in range(2))
    assert first.count("cache_misses") > 0
    assert second.count("cache_hits") == first.count("cache_misses") + first.count("cache_hits")
    assert "cache_misses" not in second
