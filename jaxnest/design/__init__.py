"""Bayesian experimental design: unbiased expected information gain, and its optimisation."""

from jaxnest.design._experiment import Experiment
from jaxnest.design._gain import eig, eig_gradient, problem
from jaxnest.design._optimization import Optimum, optimize
from jaxnest.design._proposals import Proposal

__all__ = ["Experiment", "Optimum", "Proposal", "eig", "eig_gradient", "optimize", "problem"]
