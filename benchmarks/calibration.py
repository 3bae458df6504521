"""Whether the intervals cover, and whether the ones that do not are flagged, over 200 keys."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxnest as jn
from benchmarks.common import basket, size

KEYS = 200


def of_noisy_mean(value):
    def noisy(key, y):
        return y + jax.random.normal(key)

    return jn.Nested(
        [jn.Stage(noisy, lambda _, mean: value(mean)), jn.Stage(noisy, lambda x: x)], 0.0
    )


def cases():
    """(name, well behaved, problem, method, n, truth)"""
    models = jn.models
    for name in ("sine", "noncentral_t", "sigmoid"):
        problem = getattr(models, name)()
        yield name.replace("_", " "), True, problem, None, 10_000, problem.truth
    yield "basket put", True, basket(), None, 10_000, 2.161
    normals = models.independent_normals(3)
    yield "3 independent normals", True, jn.stopping.problem(*normals), None, 10_000, normals.truth
    gain = models.log_normals()
    yield "two log-normals", True, jn.design.problem(gain, gain.start), None, 4000, gain.truth
    yield "log of a mean", True, jn.of_mean(jax.random.exponential, jnp.log), None, 4000, 0.0

    sine = models.sine()
    yield "sine at rates (0.9, 0.8)", False, sine, jn.READ.published((0.9, 0.8)), 20_000, sine.truth
    yield (
        "a step function",
        False,
        of_noisy_mean(lambda mean: mean > 2),
        None,
        20_000,
        stats.norm.sf(2),
    )
    step = of_noisy_mean(lambda mean: mean > 3)
    yield "a rare step", False, step, None, 2000, stats.norm.sf(3)
    with warnings.catch_warnings(action="ignore"):
        long = jn.stopping.problem(*models.max_call(models.Market(assets=2, dividend=0.1)))
    yield "9-date max-call, published", False, long, jn.READ.published(0.6), 400, 13.902
    linear = models.linear_gaussian(3, noise=0.1)
    yield (
        "6.9 nats, prior as proposal",
        False,
        jn.design.problem(linear, linear.start, proposal="prior"),
        None,
        4000,
        linear.truth,
    )


def estimates(problem, method, n):
    keys = jax.random.split(jax.random.key(0), KEYS)
    return jax.vmap(lambda key: jn.estimate(key, problem, size(n), method=method))(keys)


def tables():
    rows = [["problem", "well behaved", "n", "covered", "flagged", "missed and not flagged"]]
    for name, sound, problem, method, n, truth in cases():
        batch = estimates(problem, method, n)
        low, high = batch.interval()
        covered, reliable = np.asarray((low <= truth) & (truth <= high)), batch.reliable
        shares = (f"{x.mean():.1%}" for x in (covered, ~reliable, ~covered & reliable))
        rows.append([name, "yes" if sound else "no", f"{size(n):,}", *shares])
    yield rows
