"""The linearised proposal, control variates and search, beside release 0.3.

Each figure comes from a new process. The release is read from the repository's history.
"""

import dataclasses
import json
import os
import pathlib
import subprocess
import sys
import tempfile

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxnest as jn
from benchmarks.common import installed, settings, shown, timed

ROOT, RELEASE = pathlib.Path(__file__).parents[1], "78a5ecf"
KEY = jax.random.key(0)
# Pyomo.DoE's reactor: A turns to B and B to C, at rates that the temperature sets.
TYPICAL = np.log(np.float32([84.79, 7.78, 371.72, 15.05]))
START = {"concentration": np.float32(5), "kelvin": np.float32([500] + [300] * 7)}
BOUNDS = {"concentration": 1, "kelvin": 300}, {"concentration": 5, "kelvin": 700}


def rates(theta, kelvin):
    a1, e1, a2, e2 = jnp.exp(theta)
    return a1 * jnp.exp(-1000 * e1 / (8.314 * kelvin)), a2 * jnp.exp(-1000 * e2 / (8.314 * kelvin))


def solved(theta, design):
    import diffrax

    def flow(time, y, _):
        k1, k2 = rates(theta, jnp.asarray(design["kelvin"])[jnp.clip((8 * time).astype(int), 0, 7)])
        return jnp.stack([-k1 * y[0], k1 * y[0] - k2 * y[1], k2 * y[1]])

    times = jnp.arange(1, 9) / 8
    return diffrax.diffeqsolve(
        diffrax.ODETerm(flow),
        diffrax.Tsit5(),
        t0=0.0,
        t1=1.0,
        dt0=0.01,
        y0=design["concentration"] * jnp.array([1.0, 0, 0]),
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(1e-5, 1e-6, jump_ts=times[:-1]),
    ).ys


def closed_form(theta, design):
    total = design["concentration"]

    def eighth(state, kelvin):
        (a, b), (k1, k2) = state, rates(theta, kelvin)
        gap = jnp.maximum(jnp.abs(k2 - k1) / 8, 1e-6)
        made = a * k1 / 8 * jnp.exp(-jnp.minimum(k1, k2) / 8) * -jnp.expm1(-gap) / gap
        a, b = a * jnp.exp(-k1 / 8), b * jnp.exp(-k2 / 8) + made
        return (a, b), jnp.stack([a, b, total - a - b])

    return jax.lax.scan(eighth, (total, 0 * total), design["kelvin"])[1]


def reactor(solve):
    return jn.design.Experiment(
        lambda key: TYPICAL + 0.2 * jax.random.normal(key, (4,)),
        lambda key, theta, x: solve(theta, x) + 0.01 * jax.random.normal(key, (8, 3)),
        lambda y, theta, x: norm.logpdf(y, solve(theta, x), 0.01).sum(),
        lambda theta: norm.logpdf(theta, TYPICAL, 0.2).sum(),
    )


def reference(name):
    return (model := getattr(jn.models, name)()), jnp.asarray(model.start)


def gain():
    seconds, result = timed(lambda: jn.design.eig(KEY, reactor(solved), START, 1024))
    return shown(result), seconds


def solves_alone():
    """As many solves as the draws of `gain` make, in one `vmap`."""
    thetas = TYPICAL + 0.2 * np.random.default_rng(0).normal(size=(48_000, 4)).astype(np.float32)
    return "", timed(jax.jit(jax.vmap(lambda theta: solved(theta, START))), thetas)[0]


def optimum():
    model = reactor(solved)
    seconds, best = timed(lambda: jn.design.optimize(KEY, model, START, steps=100, bounds=BOUNDS))
    return shown(best.estimate), seconds


def warfarin_gain():
    seconds, result = timed(lambda: jn.design.eig(KEY, *reference("warfarin"), atol=0.05))
    return shown(result), seconds


def warfarin_optimum():
    def call():
        model, start = reference("warfarin")
        return jn.design.optimize(KEY, model, start, steps=200, bounds=model.bounds)

    seconds, best = timed(call)
    return shown(best.estimate), seconds


def warfarin_precision():
    def call():
        model, start = reference("warfarin")
        return jn.design.precision(KEY, model, start, objective=jn.design.Linearised()).after

    seconds, after = timed(call)
    return ", ".join(f"{x:.3f}" for x in after), seconds


def work(name, of):
    """The variance of a compiled estimate from 4,096 outcomes over 32 keys, times its seconds."""
    model, start = (reactor(closed_form), START) if name == "reactor" else reference(name)

    def value(design, key):
        problem = dataclasses.replace(jn.design.problem(model, design), _checks=None)
        return jn.estimate(key, problem, 4096).mean

    call = jax.jit(jax.grad(value) if of == "gradient" else value)
    seconds, found = zip(
        *(timed(call, start, key) for key in jax.random.split(KEY, 33)), strict=True
    )
    return float(np.var(found[1:], 0, ddof=1).sum()), float(np.median(seconds[1:]))


def measured(source, *arguments):
    environment = os.environ | {
        "JAX_ENABLE_COMPILATION_CACHE": "0",
        "PYTHONPATH": os.pathsep.join([str(source), str(ROOT)]),
    }
    command = [sys.executable, "-P", __file__, *arguments]
    return json.loads(subprocess.check_output(command, env=environment).splitlines()[-1])


def tables():
    if not (installed("diffrax") and (ROOT / ".git").exists()):
        yield [["Diffrax or the repository's history is not installed"]]
        return
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.check_output(["git", "archive", RELEASE, "jaxnest"], cwd=ROOT)
        subprocess.run(["tar", "x"], input=archive, cwd=old, check=True)
        calls = [
            ("the reactor's gain, from 1,024 outcomes", "gain", True),
            ("as many of its solves, in one `vmap`", "solves_alone", False),
            ("its design optimised, with `steps=100`", "optimum", False),
            ("warfarin's gain, with `atol=0.05`", "warfarin_gain", True),
            ("warfarin's times optimised, with `steps=200`", "warfarin_optimum", True),
            ("warfarin's `precision`, with `Linearised()`", "warfarin_precision", False),
        ]
        rows = [["with compilation", "result", "seconds", "result of 0.3", "its seconds"]]
        for label, name, has_old in calls[-1:] if settings["quick"] else calls:
            found = [measured(source, name) for source in (ROOT, old)[: 1 + has_old]]
            cells = [cell for result, seconds in found for cell in (result, f"{seconds:.1f}")]
            rows.append([label, *cells, "", ""][:5])
        yield rows

        estimates = [
            ("pharmacokinetics", "pharmacokinetics", "gain"),
            ("the reactor in closed form", "reactor", "gain"),
            ("a linear field", "gaussian_field", "gain"),
            ("pharmacokinetics", "pharmacokinetics", "gradient"),
            ("two log-normals", "log_normals", "gradient"),
        ]
        rows = [["once compiled", "of", "less variance", "time over 0.3's", "less variance x time"]]
        for label, name, of in estimates[-1:] if settings["quick"] else estimates:
            now, before = (np.array(measured(x, "work", name, of)) for x in (ROOT, old))
            variance, speed = before / now
            rows.append(
                [label, of, f"{variance:,.1f}x", f"{1 / speed:.2f}", f"{variance * speed:,.1f}x"]
            )
        yield rows


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
