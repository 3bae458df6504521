"""The table estimators: their error, coverage and rates, and the speed of the grid and of files."""

import contextlib
import pathlib
import re
import subprocess
import sys
import tempfile

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import jaxnest as jn
from benchmarks.common import race, save, settings, shown, size, working_megabytes

READ = """
import re, sys, time, jaxnest, openpyxl, pandas
peak = lambda: 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
before, began = peak(), time.perf_counter()
jaxnest.voi.read_table(sys.argv[1])
print(time.perf_counter() - began, peak() - before)
"""
STUDIES = {
    "two normals, p1": jn.models.two_normals(1),
    "two normals, p2": jn.models.two_normals(2),
    "dressings, 4 arms of 500": jn.models.wound_dressings(500),
    "Problem 1 (7, 0.7)": jn.models.noisy_signs(7, 0.7),
}


def tables_of(study, rows, count):
    count = 3 if settings["quick"] else count
    benefits, seen = map(np.asarray, study.table(jax.random.key(rows), rows * count))
    return zip(np.split(benefits, count), np.split(seen, count), strict=True)


def accuracy():
    rows = [["problem", "rows", "regression: error", "covered", "sparse grid: error", "covered"]]
    for name, study in STUDIES.items():
        for n in (1000, 10_000):
            rows.append([name, f"{n:,}"])
            samples = list(tables_of(study, n, 100 if n == 1000 else 40))
            for method in ("regression", "sparse_grid"):
                results = [jn.voi.evppi(*sample, method=method) for sample in samples]
                errors, stderrs = np.array([(r.mean - study.truth, r.stderr) for r in results]).T
                flagged = " (flagged)" * bool(np.mean([r.reliable for r in results]) < 0.5)
                rows[-1] += [
                    f"{np.sqrt(np.mean(errors**2)) / study.truth:.1%}",
                    f"{np.mean(abs(errors) <= 1.96 * stderrs):.0%}{flagged}",
                ]
    return rows


def weak_inputs():
    """The gain is `lead + effect(x)` plus standard normal noise."""
    rng, grid = np.random.default_rng(0), stats.norm.ppf((np.arange(10**6) + 0.5) / 10**6)
    cases = {
        "none, tied options": lambda x: 0 * x,
        "0.03 x": lambda x: 0.03 * x,
        "0.05 + 0.05 x": lambda x: 0.05 + 0.05 * x,
        "0.2 + 0.1 x": lambda x: 0.2 + 0.1 * x,
        "1 + 0.3 x": lambda x: 1 + 0.3 * x,
        "0.2 - 0.05 x^2": lambda x: 0.2 - 0.05 * x**2,
    }
    rows = [["a weak input's effect", "EVPPI", "estimated as 0", "median error", "covered"]]
    for name, effect in cases.items():
        truth = np.maximum(effect(grid), 0).mean() - max(effect(grid).mean(), 0)
        samples = rng.normal(size=(3 if settings["quick"] else 300, 2, 1000))
        results = [jn.voi.evppi(np.column_stack([effect(x) + z, 0 * x]), x) for x, z in samples]
        mean, stderr = np.array([(x.mean, x.stderr) for x in results]).T
        shares = np.mean(mean == 0), np.median(stderr), np.mean(abs(mean - truth) <= 1.96 * stderr)
        rows.append([name, f"{abs(truth):.2g}", *map(format, shares, (".0%", ".2g", ".0%"))])
    return rows


def files():
    rows = [["`read_table`", "cells", "MiB", "microseconds a cell", "bytes a cell, at the peak"]]
    for name, count in ("a.csv", 2e5), ("b.csv", 2e6), ("c.csv", 1.99e7), ("d.xlsx", 2e5):
        values = np.random.default_rng(0).normal(1e4, 5e3, (size(count / 50), 50)).round(2)
        table = pd.DataFrame(values).add_prefix("p")
        with tempfile.TemporaryDirectory() as folder:
            path = pathlib.Path(folder) / name
            if path.suffix == ".csv":
                table.to_csv(path, sep=";", decimal=",", index=False)
            else:
                table.to_excel(path, index=False)
            command = [sys.executable, "-c", READ, path]
            seconds, grown = map(float, subprocess.check_output(command).split())
            figures = path.stat().st_size / 2**20, 1e6 * seconds / values.size, grown / values.size
        rows.append([path.suffix, f"{values.size:,}", *map(format, figures, (".0f", ".1f", ".0f"))])
    return rows


def worked_analysis():
    page = (pathlib.Path(__file__).parents[1] / "docs" / "study-size.md").read_text()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names := {})
    save(jn.plots.acceptability(jn.voi.acceptability(names["by_price"])), "acceptability")
    save(jn.plots.study_size(names["study"]), "study_size")


def from_models():
    rows = [["from a model", "reference", "unbiased estimate"]]
    problems = {
        "two normals, p1": jn.models.two_normals(1).problem(),
        "two normals, p2": jn.models.two_normals(2).problem(),
    }
    problems["Problem 1 (10, 0.9)"] = jn.models.noisy_signs(10, 0.9).problem(current=0)
    for arms in (4, 3):
        for participants in (200, 500, 1000, 2000):
            problems[f"dressings, {arms} arms of {participants:,}"] = jn.models.wound_dressings(
                participants, arms=arms
            ).problem()
    for name, problem in problems.items():
        rows.append(
            [
                name,
                f"{problem.truth:.5g}",
                shown(jn.estimate(jax.random.key(0), problem, size(10_000))),
            ]
        )
    return rows


def rates():
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    rows, sizes = (
        [["slope of squared error against rows", "sparse grid", "single level"]],
        8 ** np.arange(3, 6) * 2,
    )
    for ax, name in zip(axes, list(STUDIES)[2:], strict=True):
        study = STUDIES[name]
        rows.append([name])
        for estimator in (jn.voi.sparse_grid, jn.voi.single_level):
            errors = [
                np.mean(
                    [
                        (
                            estimator(jnp.max, x - x[:, :1], y, groups=0).mean
                            - (x - x[:, :1]).mean(0).max()
                            - study.truth
                        )
                        ** 2
                        for x, y in tables_of(study, n, 20)
                    ]
                )
                for n in map(int, sizes)
            ]
            rows[-1].append(f"{np.polyfit(np.log(sizes), np.log(errors), 1)[0]:.2f}")
            ax.loglog(sizes, errors, "o-", label=f"{estimator.__name__}: slope {rows[-1][-1]}")
        ax.set(title=name, xlabel="rows", ylabel="mean squared error")
        ax.grid(alpha=0.25)
        ax.legend()
    save(figure, "sparse_grid")
    return rows


def numpy_sparse_grid(x, y):
    """Algorithm 1 with max, for 2^m rows. It selects each median, and sorts nothing but bits."""
    n, table = len(x), np.concatenate([x.T, y.T])
    total = x.max(1).mean(dtype=float)
    for depth in range(n.bit_length() - 1):
        cells = table.reshape(len(table), 2**depth, -1)
        half = cells.shape[2] // 2
        means = cells[: x.shape[1]].reshape(x.shape[1], -1, 2, half).mean(3)
        total += means.mean(2).max(0).mean(dtype=float) - means.max(0).mean(dtype=float)
        upper = np.zeros(cells.shape[1:], bool)
        np.put_along_axis(
            upper, np.argpartition(cells[x.shape[1] + depth % y.shape[1]], half)[:, half:], True, 1
        )
        order = np.argsort(upper, kind="stable") + np.arange(0, n, 2 * half)[:, None]
        table = table.take(order.ravel(), 1)
    return total


def speed():
    rows = [
        [
            "rows",
            "seconds",
            "over N log^2 N, ns",
            "over NumPy",
            "working bytes a row",
        ]
    ]
    for m in (10, 12) if settings["quick"] else (16, 19, 22):
        rng = np.random.default_rng(m)
        y = rng.standard_normal((2**m, 3), np.float32)
        x = y[:, :2] + rng.standard_normal((2**m, 2), np.float32)

        def ours(x, y):
            return jn.voi.sparse_grid(jnp.max, x, y, shuffle=False, groups=0).mean

        fast, on_device = jax.jit(ours), (jnp.asarray(x), jnp.asarray(y))
        seconds, results = race(
            {"ours": lambda _: fast(*on_device), "numpy": lambda _: numpy_sparse_grid(x, y)},
            1 if m > 20 else 3,
        )
        np.testing.assert_allclose(results["ours"][0], results["numpy"][0], rtol=1e-3)
        rows.append(
            [
                f"2^{m}",
                f"{seconds['ours']:.2f}",
                f"{seconds['ours'] / 2**m / m**2 * 1e9:.1f}",
                f"{seconds['ours'] / seconds['numpy']:.2f}x",
                f"{working_megabytes(ours, *on_device) * 2 ** (20 - m):.0f}",
            ]
        )
    return rows


def tables():
    yield accuracy()
    yield weak_inputs()
    yield from_models()
    yield rates()
    yield speed()
    yield files()
    worked_analysis()
