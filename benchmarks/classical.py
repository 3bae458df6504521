"""PopED and Pyomo.DoE on their own examples: their times, and the true gains of their designs.

PopED needs `Rscript` with that package. Pyomo needs the program `ipopt`.
"""

import json
import shutil
import subprocess
import time

import jax
import numpy as np

import jaxnest as jn
from benchmarks.common import cold, installed, size
from benchmarks.linearised import BOUNDS, START, closed_form, reactor, solved

KEY = jax.random.key(0)
# The model of `jaxnest.models.warfarin`, with only the three means unknown.
POPED = """
library(PopED)
subject <- function(x, a, bpop, b, bocc)
  c(CL = bpop[1] * exp(b[1]), V = bpop[2] * exp(b[2]), KA = bpop[3] * exp(b[3]))
level <- function(model_switch, xt, parameters, poped.db) with(as.list(parameters),
  list(y = 70 * KA / (V * KA - CL) * (exp(-CL / V * xt) - exp(-KA * xt)), poped.db = poped.db))
study <- create.poped.database(
  ff_fun = level, fg_fun = subject, fError_fun = feps.add.prop,
  bpop = c(0.15, 8, 1), d = c(0.07, 0.02, 0.6), sigma = c(0.01, 0.0025),
  notfixed_d = c(0, 0, 0), notfixed_sigma = c(0, 0), groupsize = 32,
  xt = c(0.5, 1, 2, 6, 24, 36, 72, 120), minxt = 0, maxxt = 120)
set.seed(1)
report <- system.time(evaluate_design(study))[["elapsed"]]
search <- system.time(best <- poped_optim(study, opt_xt = TRUE))[["elapsed"]]
cat("\\n[", paste(c(report, search, best$poped.db$design$xt), collapse = ","), "]\\n")
"""
HEADER = ["seconds, with compilation", "true gain", "less that of the best"]


def ranked(name, model, rows, n):
    """Takes a label, seconds and a design for each row."""
    designs = jax.tree.map(lambda *x: np.stack(x).astype(np.float32), *(x[2] for x in rows))
    found = jn.design.compare(KEY, model, designs, size(n), proposal="laplace")
    gains, behind = (
        [f"{x:.3f} ± {y:.3f}" for x, y in zip(z.mean, z.stderr, strict=True)]
        for z in (found.gain, found.behind)
    )
    cells = zip(rows, gains, behind, strict=True)
    return [[name, *HEADER], *([*row[:2], *rest] for row, *rest in cells)]


def searches(model, start, bounds, steps):
    for label, objective in ("`optimize`", None), ("with `Linearised()`", jn.design.Linearised()):
        seconds, best = cold(
            lambda: jn.design.optimize(
                KEY, model, start, steps=size(steps), bounds=bounds, objective=objective
            )
        )
        yield label, f"{seconds:.0f}", best.design


def warfarin():
    is_there = shutil.which("Rscript") and subprocess.run(
        ["Rscript", "-"], input=POPED, capture_output=True, text=True, check=False
    )
    if not is_there or is_there.returncode:
        return [["PopED is not installed"]]
    report, search, *times = json.loads(is_there.stdout.splitlines()[-1])
    study = jn.models.warfarin()
    rows = [
        ("PopED's start, and `evaluate_design`", f"{report:.2f}", np.array(study.start)),
        ("`poped_optim`", f"{search:.0f}", np.array(times)),
        *searches(study, study.start, study.bounds, 200),
    ]
    return ranked("warfarin's times", study, rows, 8192)


def pyomo():
    if not (installed("pyomo") and installed("diffrax") and shutil.which("ipopt")):
        return [["Pyomo, Ipopt or Diffrax is not installed"]]
    from pyomo.contrib.doe import DesignOfExperiments
    from pyomo.contrib.doe.examples.reactor_experiment import ReactorExperiment
    from pyomo.environ import SolverFactory

    data = dict(zip(["A1", "E1", "A2", "E2"], [84.79, 7.78, 371.72, 15.05], strict=True)) | {
        "CA0": 5.0,
        "CB0": 0.0,
        "CA_bounds": [1.0, 5.0],
        "T_bounds": [300, 700],
        "t_range": [0, 1],
        "control_points": {i / 8: 300 if i else 500 for i in range(9)},
    }
    began = time.perf_counter()
    search = DesignOfExperiments(
        ReactorExperiment(data, nfe=10, ncp=3),
        scale_nominal_param_value=True,
        solver=SolverFactory("ipopt"),
    )
    search.run_doe()
    seconds, best = time.perf_counter() - began, np.array(search.results["Experiment Design"])
    rows = [
        ("Pyomo.DoE's start", "", START),
        ("its `run_doe`", f"{seconds:.1f}", {"concentration": best[0], "kelvin": best[1:9]}),
        *searches(reactor(solved), START, BOUNDS, 100),
    ]
    return ranked("the reactor under Diffrax", reactor(closed_form), rows, 16384)


def tables():
    yield from (table() for table in (warfarin, pyomo))
