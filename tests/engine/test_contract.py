"""What `jax.vmap` can run, jaxnest runs, with the same values and derivatives.

Stages are composed at random from `operations`, and compared draw by draw with a dense recursion.
`JAXNEST_PROGRAMS=200` makes it a long run.
"""

import contextlib
import inspect
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, SEED, assert_close, float64, keys
from jax.extend.random import threefry_2x32
from operations import FORWARD_ONLY, REVERSE_ONLY, SAMPLERS, STEPS

import jaxnest as jn

PROGRAMS = int(os.environ.get("JAXNEST_PROGRAMS", "2"))
DRAWS, CHILDREN, LEVELS = 24, 2, 4
ALL = STEPS | SAMPLERS
USE_KEYS = "keys", "gather", "cond", "while", "half", "checkpoint", "scan"
WEIGHTS = np.array([-0.7, -0.2, 0.4, 0.9], np.float32)
# Levels above `LEVELS` have a chance of 10^-8.
METHOD = jn.READ(0.99, cap=16, base=CHILDREN, head=[[0.6, 0.5, 0.4, 0.5, 1e-7]])


def composed(names, w):
    def step(key, x):
        for index, name in enumerate(names):
            x = 2 * jnp.tanh(ALL[name](jax.random.fold_in(key, index), x, w) / 2) + x / 4
        return x

    return step


def problem(program, w):
    outer, inner, value = (composed(names, w) for names in program)
    return jn.Nested(
        [
            jn.Stage(
                lambda key, _: (key, outer(key, jax.random.normal(key, (4,)))),
                lambda state, mean: value(state[0], mean + state[1]).sum(),
            ),
            jn.Stage(lambda key, state: inner(key, state[1]), lambda x: x),
        ]
    )


def recursion(key, nested):
    """One replicate, with every child that its level could ask for."""
    first, last = nested.stages
    state = first.sample(key, None)
    high, low = threefry_2x32(jax.random.key_data(key), np.uint32([2**32 - 1, 0]))
    reach = np.cumprod(METHOD.head[0])
    level = (high / 2.0**32 < reach).sum()
    chance = -jnp.diff(jnp.asarray([1, *reach]))[level]

    def child(i):
        return last.value(last.sample(jax.random.wrap_key_data(jnp.stack([high, low + i])), state))

    children = jax.vmap(child)(jnp.arange(CHILDREN * 2**LEVELS, dtype=np.uint32))
    blocks, index = children.reshape(2**LEVELS, CHILDREN, 4).mean(1), jnp.arange(2**LEVELS)
    used = index < 2**level
    shares = jnp.stack([used, used & (index % 2 == 0), used & (index % 2 == (level > 0))])
    shares = shares / shares.sum(1, keepdims=True)
    values = jax.vmap(first.value, (None, 0))(state, jnp.concatenate([shares @ blocks, blocks]))
    correction = (values[0] - (values[1] + values[2]) / 2) / chance
    return shares[0] @ values[3:] + jnp.where(level > 0, correction, 0)


def chosen(index):
    """Three lists of names. Successive programs go through all operations before any repeats."""
    cycle, place = divmod(index * 4, len(ALL) - len(ALL) % 4)
    names = (
        np.random.default_rng([SEED, cycle]).permutation(sorted(ALL))[place : place + 4].tolist()
    )
    if FORWARD_ONLY & set(names):  # JAX itself cannot differentiate the two together
        names = [name if name not in REVERSE_ONLY else "custom_jvp" for name in names]
    return names[:1], names[1:3], names[3:]


@pytest.mark.parametrize("program", [chosen(index) for index in range(PROGRAMS)], ids=str)
@pytest.mark.long
@pytest.mark.default_xla
def test_a_random_program_is_the_recursion_draw_by_draw(program):
    names = {name for part in program for name in part}
    jacobian = jax.jacrev if names & REVERSE_ONLY else jax.jacfwd

    def both(draw, jacobian):
        def twice(w, key):
            return (draw(key, problem(program, w)),) * 2

        return jax.jit(jax.vmap(jacobian(twice, has_aux=True), (None, 0)))(WEIGHTS, keys(DRAWS))

    expected = both(recursion, jacobian)
    drawn = both(lambda key, nested: jn.replicate(key, nested, method=METHOD), jax.grad)
    assert np.isfinite(expected[0]).all()
    assert_close(drawn, expected, 5e-3)
    assert np.median(abs(drawn[1] - expected[1])) < 2e-5

    def mean(w):  # on the host, with duals
        return jn.estimate(KEY, problem(program, w), DRAWS, method=METHOD).mean

    assert_close(jax.value_and_grad(mean)(WEIGHTS), (expected[1].mean(), expected[0].mean(0)), 5e-3)


@pytest.mark.parametrize("index", range(PROGRAMS))
@pytest.mark.long
@pytest.mark.default_xla
def test_a_random_program_keeps_its_law_with_sobol_points(index):
    """Two steps share one key and a third has its own. Their joint moments are those of `vmap`."""
    is_64 = index % 2
    pool = sorted(SAMPLERS | {name: STEPS[name] for name in USE_KEYS} if is_64 else ALL)
    names = np.random.default_rng([SEED, index]).permutation(pool)[:3].tolist()

    def moments(key, _):
        first, second, third = jax.random.split(key, 3)
        x, w = jax.random.normal(first, (4,)), jnp.asarray(WEIGHTS, float)
        steps = zip(names, (second, second, third), strict=True)
        y = jnp.tanh(
            jnp.concatenate([jnp.ones(1), x[:2], *(ALL[n](k, x, w)[:2] for n, k in steps)])
        )
        return jnp.outer(y, y)

    nothing = jn.Stage(lambda key, _: None, lambda _, mean: mean)
    with float64() if is_64 else contextlib.nullcontext():
        draws = np.asarray(jax.jit(jax.vmap(moments, (0, None)))(keys(4096), None))
        found = jn.estimate(KEY, jn.Nested([nothing, jn.Stage(moments, lambda x: x)]), 512)
        error = np.hypot(found.stderr, draws.std(0) / 64) + 1e-5
        assert np.all(abs(np.asarray(found.mean) - draws.mean(0)) < 5 * error), names


def test_every_sampler_is_among_the_operations():
    takes_key = {
        name
        for name, fn in vars(jax.random).items()
        if inspect.isfunction(fn) and "shape" in inspect.signature(fn).parameters
    }
    assert takes_key <= set(SAMPLERS)
