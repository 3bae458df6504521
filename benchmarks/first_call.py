"""Times one job in this process, from after the imports to its result, and then once more.

`first_answer` runs it against two versions of the library, so it uses public names only.
"""

import json
import math
import sys
import time

import jax
import jax.numpy as jnp
import optax

import jaxnest as jn

normal = jax.random.normal
DRUG = jn.models.pharmacokinetics()
MAX_CALL = jn.models.max_call(jn.models.Market(assets=2, dividend=0.1))


def square(scale):
    outer = jn.Stage(lambda key, _: scale * normal(key), lambda y, mean: mean**2)
    return jn.Nested([outer, jn.Stage(lambda key, y: y + normal(key), lambda x: x)])


def over(fn, key, n):
    return jax.vmap(fn)(jax.random.split(key, n))


def plain_square(key, scale, n):
    def outer(key):
        first, second = jax.random.split(key)
        y = scale * normal(first)
        return over(lambda key: y + normal(key), second, 16).mean() ** 2

    return over(outer, key, n).mean()


def plain_gain(key, times, n, inner=128):
    def outer(key):
        keys = jax.random.split(key, 3)
        theta = DRUG.prior(keys[0])
        y = DRUG.simulate(keys[1], theta, times)
        others = over(lambda key: DRUG.log_likelihood(y, DRUG.prior(key), times), keys[2], inner)
        return DRUG.log_likelihood(y, theta, times) - jax.nn.logsumexp(others) + math.log(inner)

    return over(outer, key, n).mean()


def plain_ascent(key):
    adam = optax.adam(0.3)

    def step(carry, key):
        times, state = carry
        updates, state = adam.update(jax.grad(lambda t: -plain_gain(key, t, 128))(times), state)
        return (jnp.clip(times + updates, 0, 24), state), None

    start = jnp.asarray(DRUG.start)
    times = jax.lax.scan(step, (start, adam.init(start)), jax.random.split(key, 50))[0][0]
    return plain_gain(key, times, 8192)


def plain_stopping(key):
    step, reward, init, dates = MAX_CALL

    def value(key, state, t):
        first, second = jax.random.split(key)
        state = step(first, state, t)
        if t == dates:
            return reward(state, t)
        later = over(lambda key: value(key, state, t + 1), second, 2).mean()
        return jnp.maximum(reward(state, t), later)

    return over(lambda key: value(key, init, 1), key, 1000).mean()


# Each job is (ours, nested Monte Carlo under vmap). The latter is biased, and has no error bar.
JOBS = {
    "`estimate`": (
        lambda key: jn.estimate(key, square(2.0), 100_000),
        lambda key: plain_square(key, 2.0, 100_000),
    ),
    "its gradient": (
        lambda key: jax.grad(lambda s: jn.estimate(key, square(s), 100_000).mean)(2.0),
        lambda key: jax.grad(plain_square, 1)(key, 2.0, 100_000),
    ),
    "`run`": (
        lambda key: jn.run(key, square(2.0), atol=0.02),
        lambda key: plain_square(key, 2.0, 400_000),
    ),
    "`eig`": (
        lambda key: jn.design.eig(key, DRUG, DRUG.start, 6500),
        lambda key: plain_gain(key, DRUG.start, 6500),
    ),
    "`optimize`, local": (
        lambda key: jn.design.optimize(
            key, DRUG, DRUG.start, steps=50, n=128, final_n=8192, bounds=(0, 24), search="local"
        ),
        plain_ascent,
    ),
    "`bracket`, `base=32`": (
        lambda key: jn.stopping.bracket(key, *MAX_CALL, rtol=0.01, base=32),
        plain_stopping,
    ),
    "`bracket`": (lambda key: jn.stopping.bracket(key, *MAX_CALL, rtol=0.01), None),
}


def main(name, plain):
    job = jax.jit(JOBS[name][1]) if plain else JOBS[name][0]
    seconds = []
    for seed in range(2):
        began = time.perf_counter()
        str(job(jax.random.key(seed)))
        seconds.append(time.perf_counter() - began)
    print(json.dumps(seconds))


if __name__ == "__main__":
    main(sys.argv[1], plain=len(sys.argv) > 2)
