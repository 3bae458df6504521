"""What Sobol points gain: variance x time of the default call, beside independent draws."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import jaxnest as jn
from benchmarks.common import basket, race, settings, timed
from jaxnest._estimators.method import method_for

DRUG, DEATH = jn.models.pharmacokinetics(), jn.models.death_process()


def square_of_a_mean(draw):
    def step(key, y):
        return y + draw(key)

    return jn.Nested([jn.Stage(step, lambda y, mean: mean**2), jn.Stage(step, lambda x: x)], 0.0)


def wide(size):
    """No coordinate has an effect of its own, so a net has little to even out."""

    def draw(key):
        z = jax.random.normal(key, (size,))
        return jnp.sin(3 * z.sum()) * jnp.cos(3 * z[::2].sum())

    return square_of_a_mean(draw)


def cases():
    """(name, problem, the log2 of the replicates that take about a second when independent)"""
    yield "sine", jn.models.sine(), 23
    yield "pharmacokinetic gain", jn.design.problem(DRUG, DRUG.start), 18
    yield "its gradient", jn.gradient(lambda x: jn.design.problem(DRUG, x), DRUG.start), 17
    yield "EVPPI of two normals", jn.models.two_normals(1).problem(current=0), 24
    yield "5-asset basket put", basket(), 21
    yield "discrete outcomes: the death process", jn.design.problem(DEATH, DEATH.start), 19
    yield "a rejection sampler: gamma", square_of_a_mean(lambda k: jax.random.gamma(k, 2.0)), 17
    yield "100 dimensions, oscillating", wide(100), 18
    yield "1,000 dimensions, oscillating", wide(1000), 15


def gains():
    rows = [
        ["problem", "n", "seconds", "with Sobol points", "less variance", "less variance x time"]
    ]
    for name, problem, power in cases():
        n = 2 ** (power - 7 * settings["quick"])
        independent = dataclasses.replace(method_for(problem, None), points="random")
        calls = {
            method: lambda key, method=method: jn.estimate(key, problem, n, method=method)
            for method in (independent, None)
        }
        seconds, results = race(calls, 6)
        variance = {m: np.mean([np.sum(x.stderr**2) for x in results[m]]) for m in calls}
        less = variance[independent] / variance[None]
        ratios = less, less * seconds[independent] / seconds[None]
        times = (f"{seconds[method]:.2f}" for method in calls)
        rows.append([name, f"2^{power}", *times, *(f"{x:,.{int(x < 20)}f}x" for x in ratios)])
    return rows


def numpy_evppi(seed, outer, inner):
    """Nested Monte Carlo on SciPy's points. Each outer point shifts one inner net, modulo 1."""
    from scipy import special
    from scipy.stats import qmc

    points, net = qmc.Sobol(2, rng=seed).random(outer), qmc.Sobol(1, rng=seed + 99).random(inner)
    total = 0.0
    for part in np.array_split(points, max(outer * inner // 2**15, 1)):
        later = 2 * special.ndtri((part[:, 1:] + net.T) % 1).mean(1)
        total += np.maximum(later - 1 - special.ndtri(part[:, 0]), 0).sum()
    return total / outer


def numpy_sine(seed, outer, inner):
    from scipy import special
    from scipy.stats import qmc

    points, net = qmc.Sobol(3, rng=seed).random(outer), qmc.Sobol(2, rng=seed + 99).random(inner)
    last, total = qmc.Sobol(1, rng=seed + 999).random(inner)[:, 0], 0.0
    for part in np.array_split(points, max(outer * inner**2 // 2**15, 1)):
        first = np.pi / 2 + special.ndtri(part[:, 0])
        shifted = (part[:, None, 1:] + net) % 1
        second = first[:, None] + special.ndtri(shifted[..., 0])
        third = second + special.ndtri((shifted[..., 1:] + last) % 1).mean(-1)
        total += np.sin(first + np.sin(second - third).mean(1)).sum()
    return total / outer


def against_scipy():
    """Each gets about a quarter of a second. The best of four inner sizes is shown."""
    from scipy.stats import norm

    rows = [["root-mean-square error", "nested, SciPy's points", "inner size", "seconds"]]
    rows[0] += ["`estimate`", "seconds", "less squared error x time"]
    evppi, shrink = jn.models.two_normals(1).problem(current=0), 64 if settings["quick"] else 1
    for name, problem, truth, theirs, depth, n in [
        ("sine", jn.models.sine(), np.exp(-0.5), numpy_sine, 2, 2**20),
        ("EVPPI of two normals", evppi, norm.pdf(1) - norm.sf(1), numpy_evppi, 1, 2**22),
    ]:
        tries = []
        for inner in (8, 16, 32, 64) if depth == 2 else (64, 256, 1024, 4096):
            sizes = max(2**23 // shrink // inner**depth, 1), inner
            seconds, means = np.array([timed(theirs, seed, *sizes) for seed in range(8)]).T
            tries.append((np.mean((means - truth) ** 2), np.median(seconds), inner))
        squared, seconds, inner = min(tries, key=lambda x: x[0] * x[1])
        pace, found = race({name: lambda key: jn.estimate(key, problem, n // shrink).mean}, 8)
        ours = np.mean((np.float64(found[name]) - truth) ** 2)
        rows.append([name, f"{squared**0.5:.1e}", inner, f"{seconds:.2f}", f"{ours**0.5:.1e}"])
        rows[-1] += [f"{pace[name]:.2f}", f"{squared * seconds / ours / pace[name]:,.1f}x"]
    return rows


def tables():
    yield gains()
    yield against_scipy()
