"""High-dimensional integrals and long Markov chains of low effective dimension (Kahale 2021).

Each function returns a `Nested`, for `estimate` and `run`. One replicate is a whole multilevel
estimate: it costs a few evaluations, and is worth many.
"""

from jaxnest.truncation._chains import chain, chain_dimension
from jaxnest.truncation._cube import dimension, integral

__all__ = ["chain", "chain_dimension", "dimension", "integral"]
