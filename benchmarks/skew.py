"""The default's intervals from no skew to a wild one, at other n, and at the grid of float32."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import random

import jaxnest as jn
from benchmarks.calibration import estimates, plain
from benchmarks.common import shown, size

SIZES = [2**8, 2**10, 2**12, 2**14, 2**16]


def log_normal(width):
    return plain(lambda key: random.lognormal(key, width)), math.exp(width**2 / 2)


def pareto(index):
    return plain(lambda key: random.pareto(key, index)), index / (index - 1)


def of_two(value):
    """A function of a normal draw, and of a second key."""
    return plain(lambda key: value(random.normal(random.fold_in(key, 0)), random.fold_in(key, 1)))


def cases():
    yield "Z", plain(random.normal), 0
    yield "Z^2", plain(lambda key: random.normal(key) ** 2), 1
    yield "exponential", plain(random.exponential), 1
    for width in 0.5, 1, 1.5, 2, 2.5:
        yield f"exp({width} Z)", *log_normal(jnp.float32(width))
    for index in 5, 3, 2.2, 1.5:
        yield f"Pareto({index})", *pareto(jnp.float32(index))
    four = plain(lambda key: jnp.exp(0.75 * random.normal(key, (4,)).sum()))
    yield "exp(1.5 Z), with Z made of four draws", four, math.exp(1.5**2 / 2)
    yield "gamma(0.2), without Sobol points", plain(lambda key: random.gamma(key, 0.2)), 0.2
    yield "Z + 0.1 exp(1.5 Z')", of_two(lambda z, key: z + random.lognormal(key, 1.5) / 10), 0.30802
    for jump, chance in (10, 1e-3), (50, 1e-4):
        event = of_two(lambda z, key: z + jump * random.bernoulli(key, chance))
        yield f"Z + {jump} Bernoulli({chance})", event, jump * chance


def sweep():
    rows = [["mean of", *(f"n = {size(n):,}" for n in SIZES)]]
    for name, problem, truth in cases():
        rows.append([name])
        for n in SIZES:
            batch = estimates(problem, None, n)
            low, high = batch.interval()
            missed = np.asarray((truth < low) | (high < truth)) & batch.reliable
            rows[-1].append(f"{missed.mean():.1%} ({1 - batch.reliable.mean():.0%})")
    return rows


def other_sizes():
    problems = {"Z": plain(random.normal), "U^2": plain(lambda key: random.uniform(key) ** 2)}
    problems["sine"], sizes = jn.models.sine(), [4000, 4095, 5000]
    rows = [["variance over that at n = 4,096", *(f"n = {n:,}" for n in sizes)]]
    for name, problem in problems.items():
        least, *others = (np.var(estimates(problem, None, n).mean) for n in (4096, *sizes))
        rows.append([name, *(f"{x / least:,.1f}" for x in others)])
    return rows


def grid():
    rare = plain(lambda key: random.bernoulli(key, 1e-6)), 1e-6
    rows = [[f"at n = {size(2**28):,}", "true value", "estimate", "off by, in standard errors"]]
    for name, (problem, truth) in {
        "exp(1.5 Z)": log_normal(1.5),
        "exp(2 Z)": log_normal(2.0),
        "Bernoulli(1e-06)": rare,
    }.items():
        result = jn.estimate(jax.random.key(0), problem, size(2**28))
        off = (result.mean - truth) / result.stderr
        rows.append([name, f"{truth:.5g}", shown(result), f"{off:.1f}"])
    return rows


def tables():
    yield from (table() for table in (sweep, other_sizes, grid))
