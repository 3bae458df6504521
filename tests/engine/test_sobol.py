"""The Sobol points: the sequence, the nets, and which draws get coordinates."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_close, assert_estimates, cosines, float64, keys, normal, square
from jax import lax, random
from scipy.stats import qmc

import jaxnest as jn
from jaxnest._engine import sobol
from jaxnest._sampling.job import prepare

SOBOL = jn.READ(points="sobol")


def plain(sample):
    return jn.Nested([jn.Stage(lambda key, _: sample(key), lambda x: x)])


def coordinates(problem):
    return [x.draws.size for x in prepare(KEY, problem, None)[0].coordinates]


def test_the_sequence_is_scipys():
    gray = np.arange(2**13, dtype=np.uint32) ^ np.arange(2**13, dtype=np.uint32) >> 1
    expected = qmc.Sobol(sobol.MAX_COORDINATES, scramble=False).random(gray.size)
    bits = sobol.reversed_bits(sobol.points(sobol.MAX_COORDINATES, gray))
    np.testing.assert_array_equal(bits.T / 2**32, expected)


def test_each_scrambling_is_a_net(either):
    def cell(key):
        row, column = jnp.floor(4 * random.uniform(key, (2,)))
        return jnp.arange(16) == 4 * row + column

    np.testing.assert_allclose(jn.estimate(KEY, plain(cell), 32 * 16).mean, 1 / 16, 1e-6)


def test_a_nodes_blocks_and_halves_are_nets(either):
    """Each has one point in each quarter, so every correction is 0."""
    quarter = jn.Stage(lambda key, _: jnp.floor(4 * random.uniform(key)), lambda x: x)
    problem = jn.Nested([jn.Stage(lambda key, _: None, lambda _, mean: mean**2), quarter])
    method = jn.READ(base=4, head=[[0.5]], points="sobol")
    assert_close(jn.estimate(KEY, problem, 999, method=method).mean, 1.5**2, 1e-6)


def _unknown_zero(key):
    return (normal(random.fold_in(key, 77)) > 99).astype(np.int32)


def _in_while(fn, key):
    return lax.while_loop(lambda x: x[0] < 1, lambda x: (1, fn(key)), (0, 0 * fn(key)))[1]


def _in_callback(key):
    def draw(words):
        return np.asarray(normal(random.wrap_key_data(words)))

    like = jax.ShapeDtypeStruct((), jnp.result_type(float))
    return jax.pure_callback(draw, like, random.key_data(key), vmap_method="sequential")


def _carried(key):
    def turn(key, _):
        key, own = random.split(key)
        return key, normal(own)

    return lax.scan(turn, key, length=3)[1]


def _counted(key):
    return lax.fori_loop(1, 4, lambda t, _: normal(random.fold_in(key, t)), 0.0)


def _unknown_in_one_turn(key):
    def turn(index, _):
        return _unknown_zero(key), normal(random.fold_in(key, index))

    return lax.scan(turn, np.int32(0), length=2)[1][0]


def _from_words(key):
    high, low = random.key_data(random.split(key)[0])
    return ((high ^ low) >> 9).astype(np.float32) / 2**23


def _first(key):
    return normal(random.split(key)[0])


# Two ways to the same number, and how many coordinates they take together.
SAME = {
    "twice": (normal, normal, 1),
    "another shape": (normal, lambda key: normal(key, (2, 3))[0, 0], 6),
    "another law": (random.exponential, lambda key: -jnp.log1p(-random.uniform(key)), 1),
    "fold_in": (_first, lambda key: normal(random.fold_in(key, 0)), 1),
    "vmap": (_first, lambda key: jax.vmap(normal)(random.split(key, (2, 2)).T.ravel())[0], 4),
    "jit": (normal, jax.jit(lambda key: normal(key, (2,)) @ np.float32([1, 0])), 2),
    "a scan's rows": (_first, lambda key: lax.map(normal, random.split(key, 5))[0], 5),
    "a scan's carry": (lambda key: normal(random.split(key)[1]), lambda k: _carried(k)[0], 3),
    "a scan's count": (lambda key: normal(random.split(key, 4)[3]), _counted, 3),
    "scans in a scan": (
        lambda key: _carried(random.split(key)[1])[2],
        lambda key: lax.scan(lambda _, k: (0, _carried(k)), 0, random.split(key), reverse=True)[1][
            1, 2
        ],
        6,
    ),
    "a long scan": (_first, lambda key: lax.map(normal, random.split(key, 300))[0], 0),
    "a scan that loses count": (_first, _unknown_in_one_turn, 0),
    "a key from data": (_first, lambda key: normal(random.fold_in(key, _unknown_zero(key))), 0),
    "a branch": (normal, lambda key: lax.cond(normal(key) < 99, normal, _first, key), 0),
    "a loop": (normal, lambda key: _in_while(normal, key), 0),
    "a parent in a loop": (_first, lambda key: _in_while(_first, key), 0),
    "checkpoint": (normal, jax.checkpoint(normal), 0),
    "its words": (normal, lambda key: normal(random.wrap_key_data(random.key_data(key))), 0),
    "a child's words": (lambda key: random.uniform(key, (), np.float32), _from_words, 0),
    "raw bits": (
        lambda key: random.uniform(key, (), np.float32),
        lambda key: (random.bits(key, (), np.uint32) // 512).astype(np.float32) / 2**23,
        0,
    ),
    "too many": (normal, lambda key: normal(key, (1000,))[0], 0),
}


@pytest.mark.parametrize("is_64", [False, True])
def test_draws_that_vmap_ties_together_stay_tied(is_64):
    def gaps(key):
        pairs = enumerate(SAME.values())
        return jnp.stack(
            [abs(a(random.fold_in(key, i)) - b(random.fold_in(key, i))) for i, (a, b, _) in pairs]
        )

    with float64() if is_64 else contextlib.nullcontext():
        assert coordinates(plain(gaps)) == [sum(size for *_, size in SAME.values())]
        found = dict(zip(SAME, jn.estimate(KEY, plain(gaps), 64).mean.tolist(), strict=True))
    assert [name for name, gap in found.items() if gap > 1e-5] == []


def test_a_key_that_leaves_its_stage_keeps_its_draws(either):
    def outer(key, _):
        own, passed, read = random.split(key, 3)
        return (
            own,
            passed,
            jnp.stack([normal(own), normal(passed), normal(read) - _in_callback(read)]),
        )

    def value(state, mean):
        return jnp.stack([abs(normal(state[0]) - state[2][0]), mean, abs(state[2][2])])

    inner = jn.Stage(lambda key, x: abs(normal(x[1]) - x[2][1]) * jnp.exp(normal(key)), lambda x: x)
    problem = jn.Nested([jn.Stage(outer, value), inner])
    assert coordinates(problem) == [1, 1]
    assert_close(jn.estimate(KEY, problem, 16).mean, 0, 1e-4)


def test_a_float64_draw_has_all_its_bits():
    with float64():
        fine = jn.estimate(KEY, plain(lambda key: random.uniform(key) * 2.0**40 % 1), 4096)
        assert_estimates(fine, 0.5, 0.01)
        assert_estimates(
            jn.estimate(KEY, plain(lambda k: random.uniform(k) ** 2), 2**18), 1 / 3, 4e-6
        )


@pytest.mark.parametrize(
    "sample",
    [lambda key: random.gamma(key, 2.0), lambda key: random.randint(key, (), 0, 6)],
    ids=["gamma", "randint"],
)
def test_with_no_draw_understood_the_default_is_independent(sample):
    default, independent = (
        jn.estimate(KEY, plain(sample), 99, method=m) for m in (None, jn.READ())
    )
    assert (default.mean, default.stderr) == (independent.mean, independent.stderr)


def test_replicate_is_pseudo_random_unless_it_is_asked():
    def draws(problem, method):
        return jax.vmap(lambda key: jn.replicate(key, problem, method=method))(keys(32))

    assert_close(draws(square(), SOBOL).mean(), jn.estimate(KEY, square(), 32).mean)
    stopping = jn.stopping.problem(*jn.models.independent_normals(2))
    released = jn.estimate(KEY, stopping, 32, method=jn.READ(base=4)).mean
    assert_close(draws(stopping, None).mean(), released)


@pytest.mark.parametrize("n", [1, 33, 1001])
def test_any_n_and_tile_give_the_same_draws(n):
    method = jn.READ(cap=48, points="sobol")
    on_host = jn.estimate(KEY, square(), n)
    tiled = jax.jit(lambda key: jn.estimate(key, square(), n, method=method))(KEY)
    assert_close(
        (tiled.mean, tiled.stderr, tiled.cost), (on_host.mean, on_host.stderr, on_host.cost)
    )


@pytest.mark.optimised
@pytest.mark.parametrize(("depth", "most"), [(0, 2e-5), (1, 1e-4), (2, 2e-4), (3, 6e-4)])
def test_no_bias_shows_at_the_new_precision(depth, most):
    result = jn.estimate(KEY, cosines(0.8, 0.3, depth), 2 ** (19 - 2 * depth))
    assert_estimates(result, np.cos(0.3) * np.exp(-0.32), most)
    assert result.reliable


def test_a_base_that_is_no_power_of_two_is_refused():
    with pytest.raises(ValueError, match="base must be a power of two"):
        jn.READ(base=(4, 3), points="sobol")
    with pytest.raises(ValueError, match="points"):
        jn.READ(points="halton")
