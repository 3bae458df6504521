"""Populations: against closed forms, and against the linearised Fisher information."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import jaxnest as jn
from benchmarks.common import cold, shown, size, timed
from tests import populations

KEY, TIMES = jax.random.key(0), jnp.array([0.0, 1, 2])
POPED = {  # relative standard errors, in percent, from its block-diagonal Fisher matrix
    "clearance": 4.7,
    "volume": 2.8,
    "absorption rate": 13.9,
    "variance of the clearance": 25.6,
    "variance of the volume": 30.3,
    "variance of the absorption rate": 25.8,
    "variance of the noise": 11.2,
}


def gains():
    rows = [["model", "subjects", "true gain", "`eig`", "seconds, with compilation", "without"]]
    studies = [
        ("linear", x, populations.growth(x), TIMES, populations.growth_gain(x, TIMES))
        for x in (2, 32, 500)
    ]
    studies += [("warfarin", x, m := jn.models.warfarin(x), m.start, None) for x in (32, 320)]
    for name, subjects, study, design, truth in studies:
        (first, result), (second, _) = (
            clock(lambda: jn.design.eig(KEY, study, design, size(1536))) for clock in (cold, timed)
        )
        known = "" if truth is None else f"{truth:.3f}"
        rows.append([name, subjects, known, shown(result), f"{first:.0f}", f"{second:.1f}"])
    return rows


def optimum():
    study = jn.models.warfarin()
    seconds, best = cold(
        lambda: jn.design.optimize(KEY, study, study.start, steps=size(200), bounds=study.bounds)
    )
    both = jn.design.compare(KEY, study, np.stack([study.start, best.design]), size(4096)).behind
    ahead = f"{both.mean[0] - both.mean[1]:.3f} ± {both.stderr.max():.3f}"
    times = ", ".join(f"{x:.1f}" for x in np.sort(best.design))
    return [
        ["warfarin, 200 steps: hours", "gain over PopED's start", "seconds, with compilation"],
        [times, ahead, f"{seconds:.0f}"],
    ]


def standard_errors():
    """The prior's precision is taken out, since PopED has no prior."""
    study = jn.models.warfarin(unknown_variances=True)
    report = jn.design.precision(KEY, study, study.start, size(4096))
    errors = 100 * (report.after**-2 - 0.3**-2) ** -0.5
    noise = errors * report.after_stderr / report.after * (errors / 100 / report.after) ** 2
    flag = "" if report.reliable else " (flagged)"
    return [
        ["warfarin: relative standard error, %", "PopED, block-diagonal", f"`precision`{flag}"],
        *([*x, f"{y:.2f} ± {z:.2f}"] for x, y, z in zip(POPED.items(), errors, noise, strict=True)),
    ]


def rare_side_effect(subjects=100, spread=3.0):
    """The linearisation is to first order in the effect, at the prior's mean."""
    report = jn.design.precision(KEY, populations.side_effects(subjects, spread), 0.0, size(4096))
    slope = special.expit(-5.5) * special.expit(5.5)
    fisher = subjects * slope**2 / (slope + (slope * spread) ** 2)
    return [
        ["a rare side effect", "linearised", "exact", "`precision`"],
        [
            "standard deviation of the log odds",
            f"{(1 + fisher) ** -0.5:.3f}",
            f"{populations.side_effects_deviation(subjects, 0.0, spread):.3f}",
            f"{report.after[0]:.3f} ± {report.after_stderr[0]:.3f}"
            + ("" if report.reliable else " (flagged)"),
        ],
    ]


def tables():
    yield from (table() for table in (gains, optimum, standard_errors, rare_side_effect))
