"""jit, vmap, scan, several devices and export."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_close, keys, no_compilation, normal, square
from jax import export
from jax.sharding import Mesh, PartitionSpec

import jaxnest as jn

METHOD = jn.READ(cap=16)


def mean(key, scale=1.0, shift=0.0):
    return jn.estimate(key, square(scale, shift), 100, method=METHOD).mean


def draw(key, scale=1.0, shift=0.0):
    return jn.replicate(key, square(scale, shift), method=METHOD)


def in_turn(fn, *args):
    return np.array([fn(*row) for row in zip(*args, strict=True)])


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_an_estimate_is_a_pytree_with_a_verdict(self):
        def summary(key, problem):
            result = jn.estimate(key, problem, 100, method=METHOD)
            return result, result.reliable, result.interval(0.9)

        result, reliable, (low, high) = self.variant(summary)(KEY, square())
        assert reliable == result.reliable
        assert_close(result.mean, mean(KEY))
        assert_close(high - low, 2 * 1.644854 * result.stderr)


def test_vmap_over_keys_closures_and_init_gives_the_unbatched_values():
    scales, shifts = jnp.array([0.5, 2.0]), jnp.array([1.0, -1.0, 3.0])
    over_keys_and_init = jax.vmap(draw, (0, None, 0))
    grid = jax.vmap(over_keys_and_init, (None, 0, None))(keys(3), scales, shifts)
    assert_close(grid, np.array([in_turn(draw, keys(3), [s] * 3, shifts) for s in scales]))


def test_vmap_of_estimate():
    scales = jnp.array([0.5, 2.0])
    results = jax.vmap(lambda k, s: jn.estimate(k, square(s, s), 100, method=METHOD))(
        keys(2), scales
    )
    assert_close(results.mean, in_turn(mean, keys(2), scales, scales))
    assert results.reliable.shape == (2,)
    assert "mean" in str(results)


def test_inside_scan_and_under_grad():
    def total(scale):
        return jax.lax.scan(lambda c, key: (c + mean(key, scale), None), 0.0, keys(2))[0]

    one = jnp.float32(1)
    expected = in_turn(jax.value_and_grad(mean, 1), keys(2), [one] * 2).sum(0)
    assert_close(np.array(jax.value_and_grad(total)(one)), expected)


def test_pmap():
    assert_close(jax.pmap(mean)(keys(4)), in_turn(mean, keys(4)))


@pytest.mark.parametrize("sharded", ["keys", "closure"])
def test_shard_map_with_its_gradient(sharded):
    mesh, each, whole = Mesh(np.array(jax.devices()), ("i",)), PartitionSpec("i"), PartitionSpec()
    if sharded == "keys":
        specs, key, scales, fn = (each, whole), keys(4), jnp.ones(1), mean
    else:
        specs, key, scales, fn = (whole, each), keys(1), jnp.arange(1.0, 5), draw

    def total(scales):
        local = jax.shard_map(
            lambda k, s: fn(k[0], s[0])[None], mesh=mesh, in_specs=specs, out_specs=each
        )
        return local(key, scales).sum()

    value, slope = jax.jit(jax.value_and_grad(total))(scales)
    expected = in_turn(
        jax.value_and_grad(fn, 1), jnp.broadcast_to(key, 4), jnp.broadcast_to(scales, 4)
    )
    assert_close(np.array([value, slope.sum()]), expected.sum(0))


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_export_for_accelerators(platform, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: platform)

    def fn(key, weights):
        result = jn.estimate(key, square(weights.sum()), 10**6)
        return result.mean, result.reliable

    exported = export.export(jax.jit(jax.value_and_grad(fn, 1, has_aux=True)), platforms=[platform])
    assert exported(KEY, jnp.ones(10)).platforms == (platform,)


def test_a_constant_key_under_jit():
    # With the loops' bounds known, XLA rewrites them. One root with one block is the edge.
    def both(scale):
        return [draw(key, scale) for key in constants], jn.estimate(KEY, square(scale), 1).mean

    constants = list(keys(2))
    assert_close(jax.jit(both)(1.0), both(1.0))


def test_keys_of_every_kind():
    assert mean(jax.random.PRNGKey(3)) == mean(jax.random.key(3))
    others = jax.random.split(jax.random.key(3, impl="rbg"), 2)
    assert mean(others[0]) != mean(others[1])


def test_new_keys_init_and_arrays_do_not_recompile():
    arguments = [(key, jnp.float32(i + 1), i + 0.5) for i, key in enumerate(keys(2))]
    slope = jax.grad(mean, 1)
    first = mean(*arguments[0]), slope(*arguments[0])
    with no_compilation():
        second = mean(*arguments[1]), slope(*arguments[1])
    assert first[0] != second[0]


def test_changed_python_values_and_derivative_rules_are_never_stale():
    settings = {"shift": 0.0, "slope": 1.0}

    def value(x):
        fn = jax.custom_jvp(lambda x: x)
        fn.defjvps(lambda tangent, *_, slope=settings["slope"]: slope * tangent)
        return fn(x) + settings["shift"]

    stages = [jn.Stage(lambda key, s: s + normal(key), value)]
    both = jax.value_and_grad(lambda s: jn.replicate(KEY, jn.Nested(stages, s)))
    start, _ = both(0.0)
    settings["slope"] = 3.0
    assert_close(both(0.0), (start, 3.0))
    settings["shift"] = 2.0
    assert_close(both(0.0), (start + 2, 3.0))


def test_memory_does_not_depend_on_n():
    def temporary_bytes(n):
        slope = jax.grad(
            lambda w: jn.estimate(KEY, square(w.sum()), n, method=jn.READ(cap=256)).mean
        )
        return jax.jit(slope).lower(jnp.ones(10)).compile().memory_analysis().temp_size_in_bytes

    assert temporary_bytes(10**9) <= 1.1 * temporary_bytes(10**4)
