"""The packed engine against NumPy and padding, and the default form against the published."""

import jax
import numpy as np

import jaxnest as jn
from benchmarks import baselines
from benchmarks.common import basket, race, size


def measure(problem, numpy_model, rates, n):
    n, rng, published = size(n), np.random.default_rng(0), jn.READ.published(rates)
    padded = jax.jit(jax.vmap(baselines.padded_read(problem, rates)))
    draws = {
        "NumPy": n // 4,
        "padding": 64,
        "estimate": n,
        "jit": n,
        "run": 4 * n,
        "default": n,
    }
    seconds, results = race(
        {
            "NumPy": lambda _: baselines.numpy_read(rng, numpy_model(rng), rates, n // 4),
            "padding": lambda key: padded(jax.random.split(key, 64)),
            "estimate": lambda key: jn.estimate(key, problem, n, method=published),
            "jit": jax.jit(lambda key: jn.estimate(key, problem, n, method=published)),
            "run": lambda key: jn.run(key, problem, max_n=4 * n, method=published, progress=False),
            "default": lambda key: jn.estimate(key, problem, n, method=jn.READ()),
        }
    )
    speed = {name: draws[name] / seconds[name] for name in draws}
    efficiency = [
        seconds[name] * np.median([r.stderr**2 for r in results[name]])
        for name in ("default", "estimate")
    ]
    return [
        *(f"{speed[name]:,.0f}" for name in ("NumPy", "padding", "estimate", "jit", "run")),
        f"{speed['estimate'] / speed['NumPy']:.1f}x",
        f"{speed['jit'] / speed['NumPy']:.1f}x",
        f"{speed['run'] / speed['NumPy']:.1f}x",
        f"{speed['estimate'] / speed['padding']:,.0f}x",
        f"{efficiency[0] / efficiency[1]:.2f}",
    ]


def tables():
    labels = [
        "NumPy READ, replicates/s",
        "per-node padding, replicates/s",
        "`READ.published` in `estimate`, replicates/s",
        "the same under `jit`, replicates/s",
        "`READ.published` in `run`, replicates/s",
        "`estimate` over NumPy",
        "under `jit`, over NumPy",
        "`run` over NumPy",
        "`estimate` over padding",
        "variance x time, `READ()` over published",
    ]
    sine = measure(jn.models.sine(), baselines.numpy_sine, (0.74, 0.6), 5e6)
    put = measure(basket(), baselines.numpy_basket, (0.6, 0.6), 1.2e6)
    yield [["", "sine", "basket put"], *zip(labels, sine, put, strict=True)]
