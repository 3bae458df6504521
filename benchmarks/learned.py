"""Learned proposals and brackets on source location, beside the bounds that use the prior."""

import math

import jax
import numpy as np

import jaxnest as jn
from benchmarks.common import cold, settings, shown, size

SENSORS = np.random.default_rng(0).normal(size=(30, 2))
GAINS = {0.5: 8.34, 0.15: 13.29}  # by importance sampling, each with a standard error of 0.03


def prior_bounds(sizes, groups, noise=0.5):
    """Draws of the lower and the upper bound for each size. A group's outcomes share their pool."""
    rng, chunk = np.random.default_rng(1), 2048

    def signals(count):
        offsets = SENSORS[None, :, None] - rng.normal(size=(count, 1, 2, 2))
        return np.float32(np.log(0.1 + (1 / (1e-4 + (offsets**2).sum(-1))).sum(-1)) / noise)

    log_sum = jax.jit(lambda y, pool: jax.nn.logsumexp(y @ pool.T - (pool**2).sum(1)[None] / 2, 1))
    sums = []
    for _ in range(groups):
        own = signals(size(8192))
        y = own + rng.standard_normal(own.shape, np.float32)
        parts = [np.float64(log_sum(y, signals(chunk))) for _ in range(max(sizes) // chunk)]
        totals = np.logaddexp.accumulate(parts)[[m // chunk - 1 for m in sizes]]
        sums.append(totals - (own * (y - own / 2)).sum(1)[None])
    for m, total in zip(sizes, np.concatenate(sums, 1), strict=True):
        yield math.log(m + 1) - np.logaddexp(0, total), math.log(m) - total


def unbiased():
    rows = [["`eig`, learned", "reference", "ours", "n", "seconds"]]
    for noise in GAINS:
        model, n = jn.models.source_location(noise=noise), size(8000)
        seconds, found = cold(
            lambda: jn.design.eig(jax.random.key(0), model, SENSORS, n, proposal="learned")
        )
        rows.append(
            [f"noise {noise}", f"{GAINS[noise]} ± 0.03", shown(found), f"{n:,}", f"{seconds:.0f}"]
        )
    return rows


def bounds():
    sizes = (2**11,) if settings["quick"] else (2**11, 2**15, 2**19)
    rows = [["bounds at noise 0.5", "likelihoods for an outcome", "lower", "gap"]]
    for m, (lower, upper) in zip(sizes, prior_bounds(sizes, 3), strict=True):
        mean = f"{lower.mean():.3f} ± {lower.std() / math.sqrt(lower.size):.2g}"
        rows.append(["the prior", f"{m:,}", mean, f"{(upper - lower).mean():.3f}"])
    model, seconds = jn.models.source_location(), 2 if settings["quick"] else None
    took, found = cold(
        lambda: jn.design.bracket(jax.random.key(0), model, SENSORS, atol=0.1, max_seconds=seconds)
    )
    gap = found.upper.mean - found.lower.mean
    return [
        *rows,
        [f"`bracket`, in {took:.0f} s", f"{found.draws:,}", shown(found.lower), f"{gap:.3f}"],
    ]


def tables():
    yield unbiased()
    yield bounds()
