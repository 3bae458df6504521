"""The effective sample size and systematic resampling, in NumPy or in JAX."""

from typing import Any

import numpy as np

from jaxnest._trees import Numbers, namespace


def systematic_resampling(uniform: Any, log_weights: Numbers, count: int) -> Any:
    """Returns `count` indices in order, which one uniform number decides."""
    xp = namespace(log_weights)
    totals = xp.cumsum(xp.exp(log_weights - log_weights.max()))
    marks = (np.arange(count, dtype=totals.dtype) + 1 - uniform) / count
    return xp.searchsorted(totals, marks * totals[-1] * (1 - 1e-12))


def effective_size(log_weights: Numbers) -> Any:
    """Returns the effective sample size: how many equal weights these are worth."""
    weights = namespace(log_weights).exp(log_weights - log_weights.max())
    return weights.sum() ** 2 / (weights**2).sum()
