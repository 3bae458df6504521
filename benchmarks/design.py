"""Information gain on the pharmacokinetic model: against Pyro, and for each proposal."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxnest as jn
from benchmarks import first_call
from benchmarks.common import fresh, installed, race, size, timed, working_megabytes

MODEL, TARGET = jn.models.pharmacokinetics(), 0.02
TIMES = jnp.asarray(MODEL.start)


def pyro_nmc(outer, inner):
    import pyro
    import torch
    from pyro.contrib.oed.eig import nmc_eig

    def model(times):
        with pyro.plate_stack("batch", times.shape[:-1]):
            prior = pyro.distributions.Normal(torch.tensor([1, 0.1, 20]).log(), 0.05**0.5)
            ka, ke, volume = pyro.sample("theta", prior.to_event(1)).exp().split(1, -1)
            mean = 400 / volume * ka / (ka - ke) * ((-ke * times).exp() - (-ka * times).exp())
            pyro.sample(
                "y", pyro.distributions.Normal(mean, (0.1 + 0.01 * mean**2).sqrt()).to_event(1)
            )

    pyro.enable_validation(False)
    with torch.no_grad():
        return float(nmc_eig(model, torch.arange(1.0, 16), "y", "theta", N=outer, M=inner))


def least_compiled():
    """The least power of two of outcomes that meets the target over 60 keys, and its seconds."""
    for n in 2 ** np.arange(8, 14):
        ours = jax.jit(lambda key, n=int(n): jn.design.eig(key, MODEL, TIMES, n).mean)
        seconds, results = race({"ours": ours}, 60)
        if np.mean((np.array(results["ours"]) - MODEL.truth) ** 2) <= TARGET**2:
            return n, seconds["ours"]
    raise RuntimeError("`eig` did not reach the target.")


def against_pyro():
    least, compiled = least_compiled()
    first = fresh(first_call.__name__, "`eig`")[0]  # without jit, and with more draws
    rows = [["time to a root-mean-square error of 0.02", "seconds", "sooner than `nmc_eig`"]]
    if not installed("pyro"):
        return [*rows, ["`eig`, compiled", f"{compiled:.3f}", "Pyro is not installed"]]

    # Pyro's estimator is our upper bound with the prior, which measures its bias precisely. Its
    # cheapest sizes are then those that make inner x variance / (target^2 - bias^2) least.
    # The unbiased estimate has the same outer draws, so their noise cancels.
    plans, key, n = [], jax.random.key(1), size(6000)
    unbiased = jn.design.eig(key, MODEL, TIMES, n, method=jn.READ(base=64))  # with no Sobol points
    for inner in (8192, 16384):
        bound = jn.design.eig(key, MODEL, TIMES, n, proposal="prior", method=jn.NestedMC(inner))
        plans.append((inner, float(bound.stderr**2 * n), float(bound.mean - unbiased.mean)))
    work, inner, bias = min((m * v / max(TARGET**2 - b**2, 1e-9), m, b) for m, v, b in plans)
    pace = min(timed(pyro_nmc, outer, inner)[0] / (outer * inner) for outer in (16, 32, 64) * 4)
    theirs = pace * work
    return [
        *rows,
        [
            f"Pyro `nmc_eig`, {work / inner:,.0f} x {inner:,} draws, bias {bias:.3f}",
            f"{theirs:.0f}, extrapolated",
            "",
        ],
        [f"`eig`, compiled, {least:,} outcomes", f"{compiled:.3f}", f"{theirs / compiled:,.0f}x"],
        ["`eig`, with compilation", f"{first:.1f}", f"{theirs / first:.1f}x"],
    ]


def by_proposal():
    def gradient(proposal):
        return jax.jit(
            lambda key: jn.design.eig_gradient(key, MODEL, TIMES, size(20_000), proposal=proposal)
        )

    seconds, results = race({name: gradient(name) for name in ("prior", "laplace")}, 3)
    rows = [
        [
            "gradient's proposal",
            "variance x n, summed",
            "microseconds a draw",
            "variance x time",
            "flagged",
        ]
    ]
    for name, estimates in results.items():
        variance = np.median([np.sum(e.stderr**2) * e.n for e in estimates])
        pace = seconds[name] / int(estimates[0].n) * 1e6
        rows.append(
            [
                name,
                f"{variance:.3g}",
                f"{pace:.0f}",
                f"{variance * pace:.3g}",
                f"{sum(not e.reliable for e in estimates)} of 3",
            ]
        )
    return rows


def tables():
    yield against_pyro()
    yield by_proposal()
    model = jn.models.log_normals()

    def ascent(steps, n):
        return lambda key: (
            jn.design.optimize(
                key, model, 1.5, steps=steps, n=n, final_n=n, proposal="prior"
            ).design
        )

    sizes = [(10, 2**20), (40, 2**24)]
    yield [
        ["`optimize`, two log-normals", *(f"{steps} steps, n = {n:,}" for steps, n in sizes)],
        [
            "working memory, MiB",
            *(f"{working_megabytes(ascent(*s), jax.random.key(0)):.1f}" for s in sizes),
        ],
    ]
