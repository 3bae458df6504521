"""Bayesian experimental design: unbiased expected information gain, and its optimisation."""

from jaxnest.design.experiment import Experiment
from jaxnest.design.gain import eig, eig_gradient, problem
from jaxnest.design.optimization import Optimum, optimize
from jaxnest.design.proposals import Proposal

__all__ = ["Experiment", "Optimum", "Proposal", "eig", "eig_gradient", "optimize", "problem"]
