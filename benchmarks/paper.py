"""Figures 1 and 4 of the READ paper: error against cost, and the grid of rates."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxnest as jn
from benchmarks.common import save, settings, size

KEY = jax.random.key(0)


def draws(problem, method, n):
    one = jax.vmap(lambda key: jn.replicate(key, problem, method=method))
    return np.asarray(one(jax.random.split(KEY, n)), float)


def with_sobol_points(problem):
    points = []
    for n in 2 ** np.arange(5, 12 if settings["quick"] else 20, 2):
        found = [jn.estimate(key, problem, n) for key in jax.random.split(KEY, 24)]
        cost, errors = np.array([(x.cost, x.mean - problem.truth) for x in found], float).T
        points.append((cost.mean(), np.mean(errors**2)))
    return points


def error_against_cost():
    problem, read = jn.models.sine(), jn.READ.published((0.74, 0.6))
    errors = draws(problem, read, size(1e7)) - problem.truth
    batches = [n for n in 10 ** np.arange(1, 6) if 20 * n <= len(errors)]
    curves = {
        "READ": [
            (4.625 * n, np.mean(errors[: len(errors) // n * n].reshape(-1, n).mean(1) ** 2))
            for n in batches
        ]
    }
    curves["Sobol"] = with_sobol_points(problem)
    curves |= {"NMC1": [], "NMC2": []}
    for inner in (4, 10, 24, 56):
        errors = draws(problem, jn.NestedMC(inner), size(2e7 / inner**1.5)) - problem.truth
        for name, outer in (("NMC1", inner), ("NMC2", inner**2)):
            curves[name].append((outer * inner**2, errors.mean() ** 2 + errors.var() / outer))

    figure, ax = plt.subplots(figsize=(6.4, 4), layout="constrained")
    slopes = {name: np.polyfit(*np.log(points).T, 1)[0] for name, points in curves.items()}
    labels = {
        "READ": "READ, independent draws",
        "Sobol": "READ, Sobol points (the default)",
        "NMC1": "nested MC, equal sizes",
        "NMC2": "nested MC, outer size squared",
    }
    for name, points in curves.items():
        ax.loglog(*np.transpose(points), "o-", label=f"{labels[name]}: slope {slopes[name]:.2f}")
    ax.set(xlabel="cost (last-stage draws)", ylabel="mean squared error", title="The sine problem")
    ax.grid(alpha=0.25)
    ax.legend()
    save(figure, "error_against_cost")
    return [
        ["slope of squared error against cost", *slopes],
        ["measured", *(f"{slope:.2f}" for slope in slopes.values())],
        ["the paper", -0.97, "", -0.35, -0.47],
        ["theory", -1, "", -0.33, -0.5],
    ]


def grid_of_rates():
    problem, outer, inner = jn.models.sigmoid(), (0.6, 0.67, 0.74), (0.55, 0.575, 0.6)

    def work_normalised(rates):
        method = jn.READ.published(rates, cap=2048)
        return draws(problem, method, size(5e5)).std() * method.expected_cost(problem) ** 0.5

    table = np.array([[work_normalised((a, b)) for a in outer] for b in inner])
    figure, ax = plt.subplots(figsize=(5, 3.8), layout="constrained")
    ax.imshow(table, origin="lower", cmap="Blues", vmax=1.4 * table.max())
    for (row, column), value in np.ndenumerate(table):
        ax.text(column, row, f"{value:.2f}", ha="center", va="center")
    ax.set(xticks=range(3), xticklabels=outer, yticks=range(3), yticklabels=inner)
    ax.set(xlabel="outer rate", ylabel="inner rate", title="Sigmoid problem: sd x sqrt(cost)")
    save(figure, "grid_of_rates")


def tables():
    yield error_against_cost()
    grid_of_rates()
