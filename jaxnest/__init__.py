"""Unbiased, differentiable nested expectations in JAX."""

from jaxnest._estimators.method import READ, NestedMC
from jaxnest._problem.nested import Nested, Stage
from jaxnest._reasons import Code
from jaxnest._results.bracket import Bracket
from jaxnest._results.estimate import Estimate, merge
from jaxnest._running.run import run
from jaxnest._running.tuning import tune
from jaxnest._sampling.calls import estimate, replicate
from jaxnest._sampling.diagnostics import Diagnostics, diagnose
from jaxnest._sampling.gradient import gradient
from jaxnest.means._functions import of_mean

from jaxnest import _pickles, design, means, models, plots, risk  # isort: skip
from jaxnest import stopping, truncation, voi  # isort: skip

_pickles.register()

__version__ = "0.3.0"

__all__ = [
    "READ",
    "Bracket",
    "Code",
    "Diagnostics",
    "Estimate",
    "Nested",
    "NestedMC",
    "Stage",
    "design",
    "diagnose",
    "estimate",
    "gradient",
    "means",
    "merge",
    "models",
    "of_mean",
    "plots",
    "replicate",
    "risk",
    "run",
    "stopping",
    "truncation",
    "tune",
    "voi",
]
