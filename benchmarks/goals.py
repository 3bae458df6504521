"""Designs for a squared error beside the published ones, and the time to take in a record."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxnest as jn
from benchmarks.common import race, save, settings, size, timed
from benchmarks.objectives import peak


def exact_logistic(design):
    """Returns the gain and the summed squared error, over all outcomes and 2^17 thetas."""
    theta = [-3, 4, 5, -6, -2.5] + 6 * stats.qmc.Sobol(5, rng=0).random(2**17)
    logits = theta[:, :1] + theta[:, 1:] @ np.asarray(design, np.float64).T
    ys = np.array(list(itertools.product((0, 1), repeat=8)))
    log_likelihoods = ys @ logits.T + special.log_expit(-logits).sum(1)[None]
    weights = np.exp(log_likelihoods) / len(theta)
    chances = weights.sum(1)
    gain = (weights * log_likelihoods).sum() + special.entr(chances).sum()
    return gain, (theta**2).sum(1).mean() - ((weights @ theta) ** 2).sum(1) @ (1 / chances)


def logistic_design(key):
    start, *starts = np.random.default_rng(0).uniform(-1, 1, (2 if settings["quick"] else 6, 8, 4))
    return jn.design.optimize(
        key,
        jn.models.logistic_regression(),
        start,
        starts=starts,
        steps=size(500),
        n=512,
        final_n=size(2**17),
        objective=jn.design.Variance(),
        bounds=(-1, 1),
        proposal="prior",
    )


def tables():
    seconds, best = timed(logistic_design, jax.random.key(0))
    yield [
        ["logistic regression", "summed squared error", "seconds"],
        ["best of acebayes, computed by us", "6.413", ""],
        ["`optimize`", f"{exact_logistic(best.design)[1]:.3f}", f"{seconds:.0f}"],
    ]

    model, objective = jn.models.pharmacokinetics(), jn.design.Variance(jnp.exp)

    def row(name, seconds, experiment, design):
        report = jn.design.precision(
            jax.random.key(9), experiment, design, size(2**15), target=jnp.exp
        )
        error = 2 * (report.after * report.after_stderr).mean()
        return [name, f"{(report.after**2).mean():.3f} ± {error:.3f}", f"{seconds:.0f}"]

    rows = [
        ["joint variational posterior, published", "0.375", ""],
        ["ActionBED, published", "0.390", ""],
        ["DAD, published", "0.734", ""],
    ]
    options = {"objective": objective, "bounds": (0, 24)}
    seconds, best = timed(
        lambda: jn.design.optimize(
            jax.random.key(0), model, np.linspace(1, 20, 10), steps=size(300), **options
        )
    )
    rows.append(row("`optimize`: fixed times", seconds, model, best.design))
    for seed in range(1 if settings["quick"] else 2):
        seconds, policy = timed(
            lambda: jn.design.fit_policy(
                jax.random.key(seed), model, np.array([6.0]), rounds=10, steps=size(2000), **options
            )
        )
        rows.append(row(f"`fit_policy`, key {seed}", seconds, policy.experiment, None))
    yield [["pharmacokinetics, 10 samples", "mean squared error", "seconds"], *rows]

    yield running_study()
    save(jn.plots.precision(reports_of_two_designs()), "precision")


def running_study():
    model, rng, rows = jn.models.linear_gaussian(3), np.random.default_rng(0), []
    for rounds in 50, 500, *[5000] * (not settings["quick"]):
        designs = rng.normal(size=(rounds, 1, 3))
        ys = designs @ [1, -1, 0.5] + rng.normal(size=(rounds, 1))
        update = {"": lambda key: jn.design.update(key, model, designs, ys, stacked=True).mean}
        rows.append([f"{rounds:,}", f"{race(update, 1)[0]['']:.2f}"])
    return [["rounds in one `update`", "seconds, once compiled"], *rows]


def reports_of_two_designs():
    def targets(theta):
        return {"peak": peak(theta), "half-life": jnp.log(2) / jnp.exp(theta[1])}

    model, key = jn.models.pharmacokinetics(), jax.random.key(0)
    designs = {"six samples at 2.5 h": [2.5] * 6, "two at 4 h, four at 24 h": [4] * 2 + [24] * 4}
    return {
        name: jn.design.precision(key, model, np.float32(times), size(2**14), target=targets)
        for name, times in designs.items()
    }
