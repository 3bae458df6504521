"""Timing and sizes. Each benchmark module has `tables()`, which gives lists of rows."""

import importlib.util
import json
import os
import subprocess
import sys
import time

import jax
import numpy as np

import jaxnest as jn

settings = {"quick": False, "minutes": None, "figures": None}


def size(n):
    return max(int(n) // 100, 64) if settings["quick"] else int(n)


def installed(package):
    return importlib.util.find_spec(package) is not None


def timed(fn, *args):
    began = time.perf_counter()
    result = jax.block_until_ready(fn(*args))
    return time.perf_counter() - began, result


def cold(fn):
    """`timed`, with no compiled code left from an earlier row."""
    jax.clear_caches()
    return timed(fn)


def fresh(module, *arguments):
    """Runs a module in a new process with no compilation cache. Returns its last line's JSON."""
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "0"}
    command = [sys.executable, "-m", module, *map(str, arguments)]
    return json.loads(subprocess.check_output(command, env=environment).splitlines()[-1])


def race(contenders, rounds=5):
    """The median seconds and the results of each `fn(key)`.

    They take turns, so that a noisy machine slows all alike. The first round compiles.
    """
    runs = {name: [] for name in contenders}
    for index in range(rounds + 1):
        for name, fn in contenders.items():
            runs[name].append(timed(fn, jax.random.key(index)))
    seconds = {name: float(np.median([t for t, _ in rows[1:]])) for name, rows in runs.items()}
    return seconds, {name: [result for _, result in rows[1:]] for name, rows in runs.items()}


def variance_times_time(contenders, rounds=5):
    """For functions that give an `Estimate`. The median tames the variance of the variance."""
    seconds, results = race(contenders, rounds)
    return {
        name: seconds[name] * np.median([np.sum(np.square(r.stderr)) for r in results[name]])
        for name in contenders
    }


def estimator(problem, n, method=None):
    return jax.jit(lambda key: jn.estimate(key, problem, size(n), method=method))


def basket(assets=5, dates=3):
    return jn.stopping.problem(*jn.models.put(jn.models.Market(assets=assets), dates=dates))


def working_megabytes(fn, *args):
    """What XLA allocates while the compiled function runs, besides its arguments."""
    return jax.jit(fn).lower(*args).compile().memory_analysis().temp_size_in_bytes / 2**20


def shown(result):
    return f"{float(result.mean):.5g} ± {float(result.stderr):.2g}" + (
        "" if result.reliable else " (flagged)"
    )


def save(figure, name):
    settings["figures"].mkdir(exist_ok=True)
    figure.savefig(settings["figures"] / f"{name}.png", dpi=110)
