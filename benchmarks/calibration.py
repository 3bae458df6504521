"""Whether the intervals cover, and whether the ones that do not are flagged, over 1,000 keys."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxnest as jn
from benchmarks.common import basket, size

KEYS = 1000


def of_noisy_mean(value):
    def noisy(key, y):
        return y + jax.random.normal(key)

    return jn.Nested(
        [jn.Stage(noisy, lambda _, mean: value(mean)), jn.Stage(noisy, lambda x: x)], 0.0
    )


def plain(sample):
    return jn.Nested([jn.Stage(lambda key, _: sample(key), lambda x: x)])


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

    study = models.two_normals(1)
    yield (
        "EVPPI of two normals",
        True,
        study.problem(current=0),
        None,
        4096,
        stats.norm.pdf(1) - stats.norm.sf(1),
    )
    yield "sine, few draws", True, models.sine(), None, 100, models.sine().truth
    yield (
        "a chance of 0.3",
        True,
        plain(lambda key: jax.random.bernoulli(key, 0.3)),
        None,
        4096,
        0.3,
    )

    rare = plain(lambda key: (z := jax.random.normal(key, (2,)))[0] + 300 * (z[1] > 3))
    yield "a rare, large loss", False, rare, None, 4096, 300 * stats.norm.sf(3)
    wild = plain(lambda key: jax.random.lognormal(key, 2.5))
    yield "a log-normal of width 2.5", False, wild, None, 4096, np.exp(2.5**2 / 2)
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
