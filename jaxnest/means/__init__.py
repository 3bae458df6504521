"""Unbiased functions of means, and stochastic optimisation (Blanchet and Glynn 2015).

Each function returns a `Nested`, for `estimate` and `run`.
"""

from jaxnest.means._functions import best_of, blanchet_glynn, ratio, self_normalised, steady_state
from jaxnest.means._optimization import minimum

__all__ = ["best_of", "blanchet_glynn", "minimum", "ratio", "self_normalised", "steady_state"]
