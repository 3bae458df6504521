"""Unbiased, differentiable nested expectations in JAX."""

from jaxnest._methods.diagnostics import Diagnostics, diagnose
from jaxnest._methods.estimate import Estimate, merge
from jaxnest._methods.gradient import gradient
from jaxnest._methods.method import READ, NestedMC
from jaxnest._methods.problem import Nested, Stage
from jaxnest._methods.sampling import estimate, replicate
from jaxnest._running.run import run
from jaxnest._running.tuning import tune
from jaxnest.means._functions import of_mean

from jaxnest import design, means, models, plots, stopping, truncation, voi  # isort: skip

__version__ = "0.1.0"

__all__ = [
    "READ",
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
    "run",
    "stopping",
    "truncation",
    "tune",
    "voi",
]
