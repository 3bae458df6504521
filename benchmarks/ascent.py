"""The time to an optimised pharmacokinetic design in a fresh process, compilation included."""

import json
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxnest as jn
from benchmarks.common import fresh, settings
from benchmarks.first_call import DRUG

STEPS = 400


def optimized(key, **options):
    return jn.design.optimize(key, DRUG, DRUG.start, steps=STEPS, bounds=(0, 24), **options).design


def with_adam(gain):
    """A user's own jitted loop, with the step sizes of `optimize`."""
    adam = optax.adam(optax.cosine_decay_schedule(0.72, STEPS))

    def ascent(key):
        def step(carry, key):
            times, state = carry
            updates, state = adam.update(jax.grad(lambda t: -gain(key, t))(times), state)
            return (jnp.clip(times + updates, 0, 24), state), None

        start = jnp.asarray(DRUG.start)
        return jax.lax.scan(step, (start, adam.init(start)), jax.random.split(key, STEPS))[0][0]

    return jax.jit(ascent)


def contrastive(key, times, n=128, inner=1024):
    """The contrastive bound, with one pool of inner draws for all outcomes."""
    prior_key, outcome_key, pool_key = jax.random.split(key, 3)
    thetas = jax.vmap(DRUG.prior)(jax.random.split(prior_key, n))
    pool = jax.vmap(DRUG.prior)(jax.random.split(pool_key, inner))

    def one(key, theta):
        y = DRUG.simulate(key, theta, times)
        own = DRUG.log_likelihood(y, theta, times)
        others = jax.vmap(DRUG.log_likelihood, (None, 0, None))(y, pool, times)
        return own - jax.nn.logsumexp(jnp.append(others, own))

    return jax.vmap(one)(jax.random.split(outcome_key, n), thetas).mean()


CONTENDERS = {
    "`optimize`": optimized,
    '`optimize`, `search="local"`': lambda key: optimized(key, search="local"),
    "Adam on `eig`, n = 512": with_adam(lambda key, t: jn.design.eig(key, DRUG, t, 512).mean),
    "Adam on the contrastive bound, 128 x 1,024": with_adam(contrastive),
}


def tables():
    runs = {name: [] for name in CONTENDERS}
    for seed in range(1 if settings["quick"] else 2):
        for name in CONTENDERS:
            runs[name].append(fresh(__name__, name, seed))
    rows = [[f"{STEPS} steps", "seconds", "gain of the design"]]
    for name, found in runs.items():
        designs = (np.array(design) for _, design in found)
        gains = [jn.design.eig(jax.random.key(9), DRUG, x, 2**16).mean for x in designs]
        seconds = np.mean([x[0] for x in found])
        rows.append([name, f"{seconds:.1f}", ", ".join(f"{gain:.3f}" for gain in gains)])
    yield rows


if __name__ == "__main__":
    began = time.perf_counter()
    design = CONTENDERS[sys.argv[1]](jax.random.key(int(sys.argv[2]))).tolist()
    print(json.dumps([time.perf_counter() - began, design]))
