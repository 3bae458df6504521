"""The gains of random designs for the three standard tasks, beside those that TestBED reports."""

import jax
import jax.numpy as jnp

import jaxnest as jn
from benchmarks.common import settings, shown, timed


def at_random(model, draw, rank):
    """The experiment that draws its own design, and records it with the outcome.

    The rounds are sorted by `rank` of their outcomes. That loses nothing, and helps a network.
    """

    def simulate(key, theta, _):
        key, design_key = jax.random.split(key)
        design = draw(design_key)
        y = model.simulate(key, theta, design)
        order = jnp.argsort(rank(y))
        return design[order], y[order]

    def log_likelihood(y, theta, _):
        return model.log_likelihood(y[1], theta, y[0])

    return jn.design.Experiment(model.prior, simulate, log_likelihood, model.log_prior)


def sensors(key):
    return jax.random.normal(key, (30, 2))


def baskets(key):
    return jax.random.uniform(key, (10, 2, 3), minval=0.01, maxval=100)


def offers(key):
    amount, delay = jax.random.normal(key, (2, 20))
    return jnp.stack([100 * jax.nn.sigmoid(amount), jnp.exp(delay + 3.125)], 1)


TASKS = [
    (
        "source location, 30 rounds",
        at_random(jn.models.source_location(), sensors, jnp.negative),
        "8.30 ± 0.02",
        0.1,
    ),
    (
        "constant elasticity, 10 rounds",
        at_random(jn.models.constant_elasticity(), baskets, jnp.abs),
        "9.70 to 9.79, ± 0.10",
        0.3,
    ),
    (
        "temporal discounting, 20 rounds",
        at_random(jn.models.temporal_discounting(), offers, jnp.abs),
        "2.06 ± 0.02",
        0.03,
    ),
]


def tables():
    rows = [["random designs", "published", "lower", "upper", "inner draws", "seconds"]]
    for name, experiment, published, atol in TASKS:
        options = {"atol": atol, "max_seconds": 2 if settings["quick"] else 200}
        seconds, found = timed(
            lambda: jn.design.bracket(jax.random.key(0), experiment, None, **options)
        )
        bounds = shown(found.lower), shown(found.upper)
        rows.append([name, published, *bounds, f"{found.draws:,}", f"{seconds:.0f}"])
    yield rows
