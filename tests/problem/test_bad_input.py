"""Each mistake in a problem, a method or a call gets an error that names it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, keys, normal, square

import jaxnest as jn

OUTER, LAST = square().stages
RNG = np.random.default_rng(0)


def estimate(*stages, init=0.0):
    return jn.estimate(KEY, jn.Nested(stages, init), 10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jn.READ(0.5), "rates must lie strictly between 1/2 and 1"),
        (lambda: jn.READ.published([0.6, 1.0]), "rates must lie"),
        (lambda: jn.READ(float("nan")), "rates must lie"),
        (lambda: jn.READ("fast"), "rates must be plain numbers"),
        (lambda: jn.READ(cap=0), "cap must be at least 1"),
        (lambda: jn.READ(base=10**6), "base must be at most"),
        (lambda: jn.READ(head=[0.2]), "head must hold a sequence"),
        (lambda: jn.READ(head=[[0.0]]), "head takes"),
        (lambda: jn.NestedMC([4, 0]), "sizes must be at least 1"),
        (
            lambda: jn.estimate(KEY, square(), 9, method=jn.READ([0.6, 0.6])),
            "rates has 2 .* depth 1",
        ),
        (lambda: jn.estimate(KEY, square(), 9, method=jn.NestedMC([])), "sizes has 0"),
        (lambda: jn.estimate(KEY, square(), 9, method=jn.READ), "method must be"),
        (lambda: jn.estimate(KEY, square(), 0), "n must be at least 1"),
        (lambda: jn.estimate(KEY, square(), 2.5), "n must be a whole number"),
        (lambda: jn.estimate(KEY, square(), 2**31), "n must be at most"),
        (lambda: jax.jit(lambda n: jn.estimate(KEY, square(), n))(5), "n must be known"),
        (lambda: jn.estimate(0, square(), 9), "key must be .* jax.random.key"),
        (lambda: jn.replicate(jnp.int32(0), square()), "key must be"),
        (lambda: jn.replicate(keys(2), square()), "jax.vmap"),
        (lambda: jn.replicate(KEY, [OUTER, LAST]), "problem must be"),
        (lambda: jn.Nested([]), "stages is empty"),
        (lambda: jn.Nested(LAST), "stages must be a list"),
        (lambda: jn.Nested([OUTER, (normal, abs)]), "stage 1 must be a Stage"),
        (lambda: jn.Nested([LAST, LAST]), r"stage 0: value must take \(state, inner\)"),
        (
            lambda: jn.Nested([OUTER, OUTER]),
            r"stage 1: value, in the last stage, must take \(state\)",
        ),
        (
            lambda: jn.Nested([jn.Stage(lambda key: 0, abs)]),
            r"stage 0: sample must take \(key, state",
        ),
        (lambda: jn.Stage(normal, abs, average="max"), "average must be one of"),
        (lambda: jn.Nested([jn.Stage(normal, abs, average="log")]), "stage 0 is the last"),
        (
            lambda: estimate(OUTER, jn.Stage(LAST.sample, lambda x: None)),
            "stage 1: value returned no",
        ),
        (
            lambda: estimate(jn.Stage(LAST.sample, lambda x: x * 1j)),
            "stage 0: value must return real",
        ),
        (lambda: estimate(OUTER, jn.Stage(lambda k, y: y @ y, abs)), "tracing stage 1: sample"),
        (lambda: estimate(jn.Stage(LAST.sample, lambda x: max(x, 0))), "jnp.maximum for max"),
        (
            lambda: estimate(OUTER, jn.Stage(lambda _, y: y + normal(KEY), abs)),
            "stage 1: sample draws random numbers, but not from the key",
        ),
        (
            lambda: estimate(jn.Stage(lambda _, y: y + RNG.normal(), abs)),
            "stage 0: sample ignores its key",
        ),
        (lambda: estimate(jn.Stage(lambda *_: RNG.normal(size=3), sum)), "ignores its key"),
        (
            lambda: jn.design.eig(
                KEY, jn.design.Experiment(normal, lambda _, t, d: normal(KEY), jnp.clip), 1.0, 9
            ),
            "simulate draws random numbers, but not from the key",
        ),
        (
            lambda: jn.replicate(
                KEY,
                jn.voi.problem(
                    normal,
                    lambda t: jnp.stack([t, -t]),
                    lambda _, t: t + RNG.normal(),
                    posterior=LAST.sample,
                ),
            ),
            "observe ignores its key",
        ),
        (lambda: estimate(LAST, init="zero"), "init must be a pytree of arrays"),
        (lambda: jn.gradient(square, 1), "parameters must be a pytree of floats"),
        (lambda: jn.Estimate(0.0, 1.0, 9, 9).interval(95), "level must lie"),
    ],
)
def test_error(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_stage_may_draw_from_a_key_in_its_state_or_not_at_all():
    keeps = jn.Stage(lambda key, _: key, lambda _, inner: inner)
    draws = jn.Stage(lambda _, kept: normal(kept), lambda _, inner: inner)
    doubles = jn.Stage(lambda _, x: np.full(2, 2.0) * x, lambda x: x)
    problem = jn.Nested([keeps, draws, doubles])
    assert jax.eval_shape(lambda: jn.replicate(KEY, problem)).shape == (2,)
