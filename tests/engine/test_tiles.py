"""The tiled engine against a plain recursion, and its parts against plain JAX."""

import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_close, keys, normal, square
from hypothesis import given
from oracle import Oracle
from scipy import special

import jaxnest as jn
from jaxnest._engine import lanes, packing, routes, sizing, sums
from jaxnest._engine.cpu import elementary
from jaxnest._sampling import dispatch, threads
from jaxnest._tracing.compiled import compiled


def _walk(key, s):
    return {"x": s["x"] + normal(key, (2,)), "t": s["t"] + 1}


TREES = jn.Nested(
    [
        jn.Stage(_walk, lambda s, m: (jnp.sin(s["x"] + m["a"]), m["b"] * s["t"])),
        jn.Stage(_walk, lambda s, m: {"a": jnp.tanh(s["x"] - m[0]), "b": jnp.cos(m[1])}),
        jn.Stage(_walk, lambda s: (s["x"], s["x"].sum() > 0)),
    ],
    {"x": np.zeros(2, np.float32), "t": 0},
)


def _step(key, y):
    return y + normal(key)


LOGS = jn.Nested(
    [
        jn.Stage(_step, lambda y, m, n: jnp.tanh(m + 500 + 1 / n), average="log", counted=True),
        jn.Stage(_step, lambda y: -500 - y**2),
    ],
    0.0,
)
WEIGHTS = jn.Nested(
    [
        jn.Stage(_step, lambda y, m: jnp.sin(m[0] + m[1]["x"]), average="weighted"),
        jn.Stage(_step, lambda y: (-(y**2), {"x": y})),
    ],
    0.0,
)


@pytest.mark.parametrize(
    ("problem", "method", "options"),
    [
        (TREES, jn.READ.published((0.6, 0.6), 3), {"published": True}),
        (TREES, jn.READ(0.6, 4, base=2, head=[[0.3]] * 2), {"base": 2, "leave": 0.3}),
        (LOGS, jn.READ(0.6, 6, base=3, head=[[]]), {"base": 3}),
        (WEIGHTS, jn.READ.published(0.6, 1), {"published": True}),
    ],
)
def test_each_draw_is_that_of_the_recursion(problem, method, options):
    oracle = Oracle(problem, (0.6, 0.6), **options)
    expected = jax.tree.map(lambda *x: np.stack(x), *map(oracle, keys(300)))
    drawn = jax.vmap(lambda key: jn.replicate(key, problem, method=method))(keys(300))
    assert oracle.largest >= 5 * method.cap
    assert_close(drawn, expected, 5e-3)
    errors = jax.tree.map(lambda a, b: np.median(abs(a - b)), drawn, expected)
    assert max(jax.tree.leaves(errors)) < 1e-4


@pytest.mark.usefixtures("either")
def test_estimate_summarises_the_same_draws_for_every_cap():
    problem = jn.models.sine()
    oracle = Oracle(problem, (0.74, 0.6), published=True)
    draws = np.array([oracle(key) for key in keys(700)])
    for cap in (5, None):
        result = jn.estimate(KEY, problem, 700, method=jn.READ.published((0.74, 0.6), cap))
        assert_close((result.mean, result.stderr), (draws.mean(), draws.std(ddof=1) / 700**0.5))
        assert (result.n, result.cost) == (700, oracle.cost)


def test_threads_give_the_same_summary(monkeypatch):
    expected = jn.estimate(KEY, square(), 30_001)
    monkeypatch.setattr(threads, "cores", lambda: 3)
    monkeypatch.setattr("jaxnest._sampling.host_backend.MAX_OVERHEAD_SECONDS", 0)
    monkeypatch.setattr(dispatch, "_LEAST_RANGE", 1e-9)
    result = jn.estimate(KEY, square(), 30_001)
    assert result.mean.dtype == expected.mean.dtype
    assert_close(result._summary, expected._summary, 2e-3)


@given(st.lists(st.integers(1, 150), min_size=1, max_size=40))
def test_tiles_cover_the_line_exactly(counts):
    line = packing.Line.of(jnp.array(counts + [0] * (40 - len(counts))))
    owners, first = [], 0
    for start in range(0, sum(counts), 37):
        tile = _locate(line, start, first, 37)
        owners.extend(np.asarray(tile.owner)[np.asarray(tile.live)])
        first = int(tile.following)
    assert owners == list(np.repeat(range(len(counts)), counts))


_locate = jax.jit(packing.locate, static_argnums=3)


def _simulator(key, x, shared):
    a, b, c = jax.random.split(key, 3)
    z = normal(jax.random.fold_in(a, 7), (3, 11))

    def body(carry, row):
        carry, key = carry
        key, new = jax.random.split(key)
        return (carry + row.max() * jax.random.uniform(new), key), carry

    (total, _), history = jax.lax.scan(body, (0.0, b), z)
    steps = jax.lax.while_loop(lambda s: s[0] < 3 + x[0], lambda s: (s[0] + 1, s[1] * 2), (0.0, 1))
    return (
        jnp.stack([total, jnp.sin(x @ shared), (z * shared[0]).min()]),
        jnp.concatenate([history, z.sum(1)[::2], jnp.cos(z).sum(keepdims=True)[0]]),
        steps[1],
        jax.random.poisson(c, 3.0) + jax.random.randint(c, (), 0, 9),
        jax.random.bits(c, (2,), jnp.uint8),
        shared * 2,
    )


def test_lanewise_is_vmap():
    x, shared = normal(KEY, (300, 2)), jnp.array([1.0, 2.0])
    result = jax.jit(lambda k, x: routes.lanewise(_simulator, *lanes.per_lane((k, x.T)), shared))(
        keys(300), x
    )
    assert not lanes.is_per_lane(result[-1])
    expected = jax.jit(jax.vmap(_simulator, (0, 0, None), -1))(keys(300), x, shared)
    assert_close(lanes.dense(result, 300), expected, 2e-5)


@pytest.mark.parametrize("width", [16, 32])
def test_a_reduction_does_not_overwrite_what_it_reads(width):
    def variance(key):
        return jnp.exp(np.linspace(-1, 1, 32, dtype=np.float32) * normal(key)).var()

    found = jax.jit(lambda key: routes.batched(variance, key, jnp.uint32(0), width))(KEY)
    assert_close(found, jax.vmap(variance)(keys(width)))


def test_elementary_functions_are_accurate():
    x = np.concatenate([np.linspace(-1000, 1000, 200_001), [1e-20, np.pi]]).astype(np.float32)
    for ours, exact in ((elementary.sin, np.sin), (elementary.cos, np.cos)):
        np.testing.assert_allclose(ours(x), exact(x.astype(float)), rtol=2e-7, atol=1e-11)
        np.testing.assert_allclose(ours(x * 1e9), exact((x * 1e9).astype(float)), atol=2e-7)
        assert np.abs(ours(x)).max() <= 1
    assert (elementary.sin(-x) == -elementary.sin(x)).all()
    assert (elementary.cos(-x) == elementary.cos(x)).all()
    special_values = np.float32([0, -0.0, np.pi / 2, -np.pi, np.nan, 1e-30])
    for name in ("sin", "cos"):
        ours, jaxs = (getattr(home, name)(special_values) for home in (elementary, jax.lax))
        np.testing.assert_array_max_ulp(ours, jaxs, 1)
        assert ours[:2].tobytes() == jaxs[:2].tobytes()
        assert ((abs(ours) == 1) == (abs(jaxs) == 1)).all()
    u = np.concatenate([np.linspace(-1, 1, 200_001), 1 - np.logspace(-7.2, -1, 999), [2, np.nan]])
    u = u.astype(np.float32)
    np.testing.assert_allclose(elementary.erf_inv(u), special.erfinv(u.astype(float)), rtol=1.5e-6)


def test_log_scale_sums_keep_signs_and_zeros():
    a = sums.Scaled(jnp.array([-900.0, -3e38]), jnp.array([2.0, 0.0]))
    b = sums.Scaled(jnp.array([-901.0, 5.0]), jnp.array([-np.e, 1.0]))
    assert_close(sums.add(a, b), sums.Scaled(np.array([-900, 5]), np.array([1, 1])))


def test_tiles_shrink_for_large_states():
    small, large = (sizing.tile_widths(10**9, None, [s, s], [4], [2]) for s in (1, 10**5))
    assert small[0] >= 2**13
    assert large[0] * 10**5 <= 2**22
    assert 4 * large[1] * 10**5 <= 2**22


def test_a_compiled_scan_is_concrete_even_under_jit():
    def doubled(x):
        return jax.lax.scan(lambda x, _: (2 * x, x), x, length=3)[1]

    seen = []
    jax.jit(lambda: seen.extend(compiled(doubled, np.float32(1)).tolist()))()
    assert seen == [1, 2, 4]


def test_a_node_of_millions_of_children_is_summed_accurately():
    problem = jn.Nested(
        [jn.Stage(lambda *_: 0.1, lambda _, mean: mean), jn.Stage(lambda _, x: x, lambda x: x)]
    )
    mean = jn.replicate(KEY, problem, method=jn.NestedMC(2**23, cap=2**14))
    assert_close(mean, 0.1, 1e-5)  # one running float32 sum is off by 2e-4
