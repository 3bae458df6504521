"""Bayesian experimental design: unbiased expected information gain, and its optimisation."""

from jaxnest.design._gain.estimators import eig, eig_gradient, problem
from jaxnest.design._model.experiment import Experiment
from jaxnest.design._optimization.ascent import Optimum, optimize
from jaxnest.design._proposals.mixtures import Proposal

__all__ = ["Experiment", "Optimum", "Proposal", "eig", "eig_gradient", "optimize", "problem"]
