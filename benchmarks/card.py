"""This machine's device, timed beside the flat batch and the model, and checked against the CPU."""

import jax
import numpy as np

import jaxnest as jn
from benchmarks.common import race, settings, size, timed
from benchmarks.gpu import cards, cases, program


def timings():
    device = jax.devices()[0]
    card = next((x for x in cards.CARDS if x.name in device.device_kind), None)
    # A CPU would take minutes over the sizes that fill a GPU.
    scale = 1e-2 if device.platform == "cpu" else 1
    chosen = {"sine": cases.sine, "basket put": cases.basket_put, "pharmacokinetics": cases.drug}
    rows = [
        [
            "",
            "s to compile",
            "measured, ms",
            "modelled, ms",
            "flat: measured",
            "flat: modelled",
            "measured over flat",
        ]
    ]
    for name, make in list(chosen.items())[: 1 if settings["quick"] else None]:
        case, key = make(scale), jax.random.key(0)
        first, ours = timed(lambda: jax.jit(case.fn).lower(key).compile())
        both = {"ours": ours, "flat": jax.jit(case.flat).lower(key).compile()}
        seconds, _ = race(both, 3)
        cells = []
        for which, compiled in both.items():
            modelled = f"{1e3 * program.read(compiled).seconds(card):,.0f}" if card else "no model"
            cells += [f"{1e3 * seconds[which]:,.0f}", modelled]
        rows.append([name, f"{first:.0f}", *cells, f"{seconds['ours'] / seconds['flat']:.1f}x"])
    return rows


def checks():
    sine, linear, key = (
        jn.models.sine(),
        jn.models.linear_gaussian(8, noise=0.01),
        jax.random.key(1),
    )
    design = np.float32(np.random.default_rng(0).normal(size=(8, 8)))
    calls = {"sine": (lambda: jn.estimate(key, sine, size(1e6)), sine.truth)}
    if not settings["quick"]:
        calls["a linear gain, which needs exact products"] = (
            lambda: jn.design.eig(key, linear, design, 20_000),
            float(linear.gain(design)),
        )
        calls["its gradient"] = (
            lambda: jn.design.eig_gradient(key, linear, design, 20_000),
            jax.grad(linear.gain)(design),
        )
    rows = [
        ["self-check", "errors from the truth", "errors from the CPU", "repeats exactly", "verdict"]
    ]
    for name, (call, truth) in calls.items():
        found, again = jax.device_get((call(), call()))
        with jax.default_device(jax.devices("cpu")[0]):
            on_cpu = jax.device_get(call())
        wrong, apart = (
            np.max(abs(found.mean - np.asarray(x)) / found.stderr) for x in (truth, on_cpu.mean)
        )
        repeats = "yes" if np.array_equal(found.mean, again.mean) else "no"
        verdict = "passed" if wrong < 5 and apart < 0.5 else "FAILED"
        rows.append([name, f"{wrong:.2f}", f"{apart:.3f}", repeats, verdict])
    return rows


def tables():
    yield timings()
    yield checks()
