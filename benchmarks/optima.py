"""Optimised designs beside the published ones, and the global search beside the local ascent."""

import jax
import numpy as np

import jaxnest as jn
from benchmarks.common import settings, shown, size, timed
from benchmarks.goals import exact_logistic


def optimized(model, steps, seed=0, start=None, **options):
    start = model.start if start is None else start
    key = jax.random.key(seed)
    return jn.design.optimize(key, model, start, steps=size(steps), bounds=model.bounds, **options)


def searches(name, model, steps, good):
    """The two take turns on each key. The first call compiles for both, and is not timed."""
    optimized(model, 32)
    seconds, gains = {"local": [], "global": []}, {"local": [], "global": []}
    for seed in range(1 if settings["quick"] else 10):
        for search in seconds:
            time, best = timed(lambda: optimized(model, steps, seed, search=search))
            seconds[search].append(time)
            gains[search].append(float(best.estimate.mean))
    for search, found in gains.items():
        yield [
            f"{name}, {steps} steps",
            f'`"{search}"`',
            f"{min(found):.3f} to {max(found):.3f}",
            f"{sum(x >= good for x in found)} of {len(found)} reach {good:.2f}",
            f"{np.median(seconds[search]):.1f}",
        ]


def tables():
    yield [
        ["model", "`search`", "gain", "keys", "seconds, once compiled"],
        *searches("pharmacokinetics", jn.models.pharmacokinetics(), 400, 4.60),
        *searches("pendulum", jn.models.pendulum(), 300, 3.97),
    ]

    start = np.random.default_rng(0).uniform(-1, 1, (8, 4))
    logistic = jn.models.logistic_regression()
    best = optimized(logistic, 1000, start=start, proposal="prior")
    rows = [
        ["task", "a peer's fixed design", "`optimize`, from a random start"],
        ["logistic regression", "2.411, computed by us", f"{exact_logistic(best.design)[0]:.3f}"],
    ]
    for name, model, error in (
        ("cart-pole", jn.models.cart_pole(), 0.018),
        ("double pendulum", jn.models.double_pendulum(), 0.039),
    ):
        published = f"at least {model.best_gain:.3f} ± {error}"
        rows.append([name, published, shown(optimized(model, 600).estimate)])
    yield rows
