"""Experiments whose prior is given by draws."""

import jax
import numpy as np
from helpers import SEED
from jax.scipy.stats import norm

from jaxnest._trees import flattened
from jaxnest.design import Experiment


def normals(*shape):
    return np.random.default_rng(SEED).normal(size=shape)


def reading(draws, mean, **options):
    """`mean(theta)` is measured, with the design for the noise."""

    def simulate(key, theta, noise):
        return mean(theta) + noise * jax.random.normal(key, np.shape(mean(theta)))

    def log_likelihood(y, theta, noise):
        return norm.logpdf(y, mean(theta), noise).sum()

    return Experiment.from_draws(draws, simulate, log_likelihood, **options)


def seen(draws, **options):
    """Every number of theta is measured."""
    return reading(draws, flattened, **options)
