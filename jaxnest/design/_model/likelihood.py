"""Tests `log_likelihood` against `simulate`, by the calibration of its odds."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxnest._inference.batching import THRESHOLD, each
from jaxnest._inference.model import log_likelihood, outcome, parameters
from jaxnest._reasons import Code, Reason, out_of_precision
from jaxnest._settings import fixed_key
from jaxnest._trees import PyTree, stacked, taken
from jaxnest.design._model.experiment import Experiment
from jaxnest.design._model.outcomes import is_rounded, next_floats
from jaxnest.design._model.pairs import features, neighbours

# Thresholds that were set by trial, on the models of `tests/design/test_audit.py`.
PAIRS = 4096  # of thetas, in the test of the likelihood
MISMATCH = Reason(
    Code.likelihood_mismatch,
    "log_likelihood does not match simulate: outcomes are not distributed as it says.",
    "Check the scale of the noise, every term that depends on theta, that it is -inf outside the "
    "support, and that simulate has no noise that it leaves out.",
)


def likelihood_diagnostics(experiment: Experiment, design: PyTree) -> dict[Reason, ArrayLike]:
    """Tests that floats resolve an outcome's noise, and that the likelihood's odds are right.

    Each of a pair of thetas simulates an outcome. The likelihood says how likely it is that an
    outcome, or both, came from the other theta, and those chances must be calibrated. No term that
    is free of theta matters here.
    """

    likelihood = functools.partial(log_likelihood, experiment, design=design)

    def trial(key: Array, theta: PyTree, rival: PyTree) -> PyTree:
        pair = stacked([theta, rival])
        ys = each(lambda k, x: outcome(experiment, k, x, design), jax.random.split(key), pair)
        first, second = taken(ys, 0), taken(ys, 1)
        # With a row for each theta, whose solve all the outcomes share.
        outcomes = stacked([first, second, *next_floats(first)])
        table = each(lambda x: jax.vmap(likelihood, (0, None))(outcomes, x), pair)
        own, crossed = jnp.diagonal(table), jnp.stack([table[1, 0], table[0, 1]])
        odds = jnp.where(jnp.isfinite(own).all(), own - crossed, np.inf)
        orders = (jnp.sign(features(a) - features(b)) for a, b in ((first, second), (theta, rival)))
        return odds, *orders, table[0, 3] - table[0, 2]

    pairs = neighbours(fixed_key(0x510E527F), functools.partial(parameters, experiment), PAIRS)
    found = each(trial, *pairs)
    odds, y_order, theta_order, rounding = found
    odds = jnp.where(jnp.isnan(odds), np.inf, odds)
    y_order, theta_order = jnp.nan_to_num(y_order), jnp.nan_to_num(theta_order)

    def off(odds: Array, left: Array, right: Array) -> Array:
        """Tests the statistics `left[i] right[j]`, each of which changes sign with the labels."""
        wrong = jax.nn.sigmoid(-jnp.nan_to_num(odds, nan=np.inf))[:, None]
        dot = functools.partial(jnp.dot, precision=lax.Precision.HIGHEST)
        total = dot((wrong * left).T, right)
        variance = dot((wrong * (1 - wrong) * left**2).T, right**2)
        return (jnp.abs(total) > THRESHOLD * jnp.sqrt(variance + 1)).any()

    # One outcome at a time: are the odds too sure or too shy, or do they lean one way?
    singly = odds.T.reshape(-1)
    leaning = jnp.concatenate([theta_order, -theta_order])
    sureness = jnp.clip(singly, -4, 4)[:, None] / 2
    # Both together: do the outcomes differ in a way that the odds know nothing of?
    statistics = jnp.concatenate([sureness, leaning], 1)
    is_off = off(singly, statistics, jnp.ones_like(sureness))
    is_off |= off(odds.sum(1), y_order, theta_order)
    is_coarse = is_rounded(rounding)
    return {
        out_of_precision("The outcome", rounding.dtype): is_coarse,
        MISMATCH: is_off & ~is_coarse,
    }
