"""Shared solves against the default call, on a model that Diffrax solves."""

import jax
import numpy as np

import jaxnest as jn
from benchmarks.common import installed, race, shown, size


def tables():
    if not installed("diffrax"):
        yield [["Diffrax is not installed"]]
        return
    from examples.ode_sampling_times import START, closed_form, experiment, solved

    model, n = experiment(solved), size(16_384)
    calls = {
        "default": lambda key: jn.design.eig(key, model, START, n),
        '`proposal="shared"`': lambda key: jn.design.eig(key, model, START, n, proposal="shared"),
    }
    seconds, results = race(calls, 2)
    work = {name: seconds[name] * np.median([x.stderr**2 for x in results[name]]) for name in calls}
    rows = [
        [
            f"{n:,} outcomes",
            "gain",
            "seconds",
            "less variance x time",
        ]
    ]
    for name in calls:
        took = f"{seconds[name]:.2f}"
        rows.append([name, shown(results[name][0]), took, f"{work['default'] / work[name]:.1f}x"])
    exact = jn.design.eig(jax.random.key(0), experiment(closed_form), START, 16 * n)
    yield [*rows, ["the closed form, with 16 times as many", shown(exact), "", ""]]
