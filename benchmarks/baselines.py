"""The two obvious ways to run READ without the packed engine, each made as fast as we could."""

import jax
import jax.numpy as jnp
import numpy as np

F32 = np.float32


def numpy_sine(rng):
    """The sine problem as vectorised `(start, step, values)`."""

    def step(y):
        y += rng.standard_normal(len(y), F32)
        return y

    values = [
        lambda y: lambda z: np.sin(y + z),
        lambda y: lambda z: np.sin(y - z),
        lambda y: y,
    ]
    return lambda n: np.full(n, np.pi / 2, F32), step, values


def numpy_basket(rng, assets=5, dates=3):
    """The basket put, likewise. Assets are rows, so each operation runs along the draws."""

    def step(prices):
        growth = rng.standard_normal(prices.shape, F32)
        growth *= F32(0.2)
        growth += F32(0.03)
        prices *= np.exp(growth, out=growth)
        return prices

    def payoff(prices, t):
        return F32(np.exp(-0.05 * t)) * np.maximum(100 - prices.mean(0), 0)

    def exercise(t):
        def at(prices):
            now = payoff(prices, t)
            return lambda z: np.maximum(now, z)

        return at

    values = [*map(exercise, range(1, dates)), lambda prices: payoff(prices, dates)]
    return lambda n: np.full((assets, n), 100, F32), step, values


def numpy_read(rng, model, rates, n, chunk=8192):
    """The mean of `n` replicates of Algorithm 1, a depth at a time, in cache-sized chunks."""
    start, step, values = model

    def expand(depth, parents):
        states = step(parents)
        if depth == len(rates):
            return values[depth](states)
        rate = rates[depth]
        # Faster than rng.geometric.
        level = (rng.standard_exponential(states.shape[-1], F32) / F32(-np.log1p(-rate))).astype(
            int
        )
        count = 1 << level
        inner = expand(depth + 1, np.repeat(states, count, axis=-1))
        starts = np.cumsum(count) - count
        total = np.add.reduceat(inner, starts)
        inner[1::2] = 0
        even = np.add.reduceat(inner, starts)
        g, size = values[depth](states), count.astype(F32)
        whole = g(total / size)
        size /= 2
        halves = g(even / size) + g((total - even) / size)
        weights = (1 / (rate * (1 - rate) ** np.arange(40))).astype(F32)
        return (whole - F32(0.5) * halves * (level > 0)) * weights[level]

    sizes = [chunk] * (n // chunk) + [n % chunk] * (n % chunk > 0)
    return sum(float(expand(0, start(size)).sum(dtype=float)) for size in sizes) / n


def padded_read(problem, rates, cap=4):
    """Algorithm 1 for one key. Each node draws `cap` children at a time, until it has enough."""

    def node(depth, key, parent):
        stage = problem.stages[depth]
        state_key, level_key, child_key = jax.random.split(key, 3)
        state = stage.sample(state_key, parent)
        if depth == problem.depth:
            return stage.value(state)
        rate = rates[depth]
        level = jax.random.geometric(level_key, rate) - 1
        count = 1 << level

        def more(carry):
            done, halves = carry
            keys = jax.random.split(jax.random.fold_in(child_key, done), cap)
            inner = jax.vmap(lambda key: node(depth + 1, key, state))(keys)
            inner = jnp.where(done + jnp.arange(cap) < count, inner, 0)
            return done + cap, halves + inner.reshape(-1, 2).sum(0)

        _, halves = jax.lax.while_loop(lambda carry: carry[0] < count, more, (0, jnp.zeros(2)))
        whole = stage.value(state, halves.sum() / count)
        split = sum(stage.value(state, 2 * half / count) for half in halves) / 2
        return jnp.where(level == 0, whole, whole - split) / (rate * (1 - rate) ** level)

    return lambda key: node(0, key, problem.init)
