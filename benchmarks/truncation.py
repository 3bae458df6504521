"""Kahale's estimator on the Lindley queue, against plain Monte Carlo."""

import jax
import jax.numpy as jnp

import jaxnest as jn
from benchmarks.common import estimator, size, variance_times_time, working_megabytes
from jaxnest.models._queues import lindley_step


def plain(steps, n):
    """Whole paths on the engine, whose random numbers are faster than those of `jit(vmap(...))`."""

    def path(key, start):
        return jax.lax.fori_loop(
            1, steps + 1, lambda t, x: lindley_step(jax.random.fold_in(key, t), x, t), start
        )

    return estimator(jn.Nested([jn.Stage(path, lambda x: x)], jnp.float32(0)), n)


def tables():
    rows = [["steps", "variance x time, plain over multilevel", "working memory, MiB"]]
    for steps in (1000, 10_000, 100_000):
        multilevel = estimator(jn.models.lindley_queue(size(steps)), max(2e6 / steps, 64))
        cost = variance_times_time(
            {"plain": plain(size(steps), 4e7 / steps), "ours": multilevel}, 2
        )
        rows.append(
            [
                f"{steps:,}",
                f"{cost['plain'] / cost['ours']:.0f}x",
                f"{working_megabytes(multilevel, jax.random.key(0)):.1f}",
            ]
        )
    yield rows
