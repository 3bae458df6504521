"""Five estimates without bias, each beside the mean of many plug-in estimates from 16 draws."""

import os

import jax
import jax.numpy as jnp
import optax

import jaxnest as jn

n = 200 if os.environ.get("JAXNEST_QUICK") else 20_000
key, normal, SMALL = jax.random.key(0), jax.random.normal, 16


def show(name, truth, mean, stderr, plug_in):
    print(f"{name:28}{truth:8.4f}{mean:10.4f} +- {stderr:.4f}{plug_in:10.4f}")


def posterior_draw(key):
    """A standard normal prior, and an observation of 2 with unit noise."""
    theta = normal(key)
    return -((2 - theta) ** 2) / 2, theta


print(f"{'':28}{'truth':>8}{'unbiased':>20}{'plug-in':>10}")
for name, problem, truth in [
    ("M/M/1 mean wait", jn.models.mm1_wait(0.5), 1.0),
    ("posterior mean", jn.means.self_normalised(posterior_draw), 1.0),
    (
        "best of three systems",
        jn.means.best_of(lambda k: jnp.array([0, 0.3, 0.5]) + normal(k, (3,))),
        0.5,
    ),
]:
    result = jn.estimate(key, problem, n)
    show(
        name,
        truth,
        result.mean,
        result.stderr,
        jn.estimate(key, problem, n, method=jn.NestedMC(SMALL)).mean,
    )


def linear_row(key):
    x, noise = normal(key, (2,))
    return x, 2 * x + noise


def logistic_row(key):
    x_key, y_key = jax.random.split(key)
    x = normal(x_key)
    return x, jax.random.bernoulli(y_key, jax.nn.sigmoid(x)).astype(float)


def plug_in_minimum(sample, loss):
    """By a search over slopes, for each of `n` small samples."""

    def solve(key):
        rows = jax.vmap(sample)(jax.random.split(key, SMALL))
        return jax.vmap(lambda slope: loss(slope, rows).mean())(jnp.linspace(-3, 9, 241)).min()

    return jax.lax.map(solve, jax.random.split(key, n), batch_size=100).mean()


for name, sample, loss, slope, least in [
    ("least squares", linear_row, lambda b, row: (row[1] - b * row[0]) ** 2, 2.0, 1.0),
    (
        "logistic",
        logistic_row,
        lambda b, row: optax.sigmoid_binary_cross_entropy(b * row[0], row[1]),
        1.0,
        0.599438,
    ),
]:
    result = jn.estimate(key, jn.means.minimum(sample, loss, 0.0), n // 10)
    show(
        f"{name}, least loss",
        least,
        result.mean["value"],
        result.stderr["value"],
        plug_in_minimum(sample, loss),
    )
    mean, stderr = result.mean["argmin"], result.stderr["argmin"]
    print(f"{name + ', slope':28}{slope:8.4f}{mean:10.4f} +- {stderr:.4f}")
