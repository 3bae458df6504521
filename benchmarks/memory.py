"""Working memory against the number of replicates, and compile time against depth."""

import time

import jax
import jax.numpy as jnp

import jaxnest as jn
from benchmarks.common import basket, working_megabytes
from benchmarks.transformations import sine

KEY = jax.random.key(0)


def compile_seconds(depth):
    stages = jn.models.sine().stages
    problem = jn.Nested([*[stages[1]] * depth, stages[2]], 0.0)
    began = time.perf_counter()
    jax.jit(lambda key: jn.estimate(key, problem, 10**6).mean).lower(KEY).compile()
    return time.perf_counter() - began


def tables():
    cases = {
        "sine": lambda n: lambda key: jn.estimate(key, jn.models.sine(), n).mean,
        "sine, gradient for 1,000 parameters": lambda n: (
            lambda key: jax.grad(lambda p: jn.estimate(key, sine(p), n).mean)(jnp.ones(1000))
        ),
        "basket put, 1,000 assets": lambda n: lambda key: jn.estimate(key, basket(1000), n).mean,
    }
    rows = [
        [name, *(f"{working_megabytes(case(n), KEY):.1f}" for n in (10**6, 10**8))]
        for name, case in cases.items()
    ]
    yield [["working memory, MiB", "n = 10^6", "n = 10^8"], *rows]
    depths = (1, 2, 4, 8)
    yield [
        ["depth", *depths],
        ["seconds to trace and compile", *(f"{compile_seconds(d):.1f}" for d in depths)],
    ]
