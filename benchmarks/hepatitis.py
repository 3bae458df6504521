"""A population of differential equations: the hepatitis C model of Nyberg et al. (2015)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxnest as jn
from benchmarks.common import cold, installed, size

NAMES = "ka", "ke", "V", "EC50", "n", "delta", "c"
TYPICAL = np.log(np.float32([0.8, 0.15, 100, 0.12, 2, 0.2, 7]))
DAYS = np.float32([0, 0.25, 0.5, 1, 2, 3, 4, 7, 10, 14, 21, 28])
POPED = 12.1, 10.5, 10.0, 15.8, 10.4, 9.4, 11.0  # in percent, from its block-diagonal matrix
PRODUCTION, DEATH, INFECTION, SUPPLY = 100.0, 0.001, 1e-7, 2e4


def readings(effects, days):
    """The drug's concentration, and the viral load's log10. Cells and virus start at 1."""
    import diffrax

    ka, ke, volume, ec50, hill, delta, clearance = jnp.exp(effects)
    first_cells = clearance * delta / (PRODUCTION * INFECTION)
    first_load = (SUPPLY / first_cells - DEATH) / INFECTION

    def flow(day, state, _):
        depot, drug, cells, infected, load = state
        unblocked = jax.nn.sigmoid(-hill * jnp.log(jnp.maximum(drug / volume / ec50, 1e-9)))
        return jnp.stack(
            [
                jnp.where(day % 7 < 1, 180.0, 0) - ka * depot,
                ka * depot - ke * drug,
                SUPPLY / first_cells - cells * (INFECTION * first_load * load + DEATH),
                delta * (cells * load - infected),
                clearance * (infected * unblocked - load),
            ]
        )

    control = diffrax.PIDController(
        rtol=1e-3,
        atol=np.float32([0.01, 0.01, 1e-4, 1e-12, 1e-12]),
        jump_ts=np.float32([1, 7, 8, 14, 15, 21, 22]),
    )
    states = diffrax.diffeqsolve(
        diffrax.ODETerm(flow),
        diffrax.Tsit5(),
        t0=0.0,
        t1=28.0,
        dt0=0.02,
        y0=jnp.array([0.0, 0, 1, 1, 1]),
        saveat=diffrax.SaveAt(ts=days),
        stepsize_controller=control,
    ).ys
    load = jnp.maximum(first_load * states[:, 4], 1e-6)
    return jnp.stack([states[:, 1] / volume, jnp.log10(load)])


def study():
    return jn.design.Experiment.population(
        prior=lambda key: TYPICAL + 0.3 * jax.random.normal(key, (7,)),
        log_prior=lambda theta: norm.logpdf(theta, TYPICAL, 0.3).sum(),
        individual=lambda key, theta: theta + 0.5 * jax.random.normal(key, (7,)),
        log_individual=lambda b, theta: norm.logpdf(b, theta, 0.5).sum(),
        simulate=lambda key, _, b, x: readings(b, x) + 0.2 * jax.random.normal(key, (2, len(x))),
        log_likelihood=lambda y, _, b, x: norm.logpdf(y, readings(b, x), 0.2).sum(),
        subjects=30,
    )


def tables():
    if not installed("diffrax"):
        yield [["Diffrax is not installed"]]
        return
    rows = [["standard error of the log of, %", *NAMES, "seconds"], ["PopED", *POPED, ""]]
    calls = ("`Linearised()`", jn.design.Linearised(), None), ("`precision`", None, size(256))
    for label, objective, n in calls:
        seconds, report = cold(
            lambda: jn.design.precision(jax.random.key(0), study(), DAYS, n, objective=objective)
        )
        errors = 100 * (report.after**-2 - 0.3**-2) ** -0.5
        noise = errors * report.after_stderr / report.after * (errors / 100 / report.after) ** 2
        cells = [f"{x:.1f} ± {y:.1f}" for x, y in zip(errors, noise, strict=True)]
        rows.append([label + ("" if report.reliable else " (flagged)"), *cells, f"{seconds:.0f}"])
    yield rows
