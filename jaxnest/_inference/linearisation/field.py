"""The subspace proposal of a linear field with normal noise, and its control variate.

Theta is white noise `z`. Let `G` be the slopes of the standardised mean, with a column for each
number of the outcome, `S = I + G' G` and `u = G' z`. With `e` for the outcome's noise, the gain is

    (log det S + (u + e)' S^-1 (u + e) - e' e) / 2.

All but its first term is the control variate. Its mean is 0 for any `G` that is free of `z`.
"""

import jax.numpy as jnp
from jax import Array

from jaxnest._inference.importance.defensive import (
    CONTROLLED,
    DEFENSIVE,
    DefensiveMixture,
    Simulated,
)
from jaxnest._inference.laplace.newton import Normal, factorised_precision, gram, matvec
from jaxnest._inference.laplace.subspace import MAX_RANK, SubspaceFit, basis_of, subspace_laplace
from jaxnest._inference.linearisation.likelihoods import Form, NormalExpansion, NormalLikelihood
from jaxnest._inference.model import Model, theta_shapes
from jaxnest._settings import fixed_key
from jaxnest._tracing.tangents import steering
from jaxnest._tracing.traced import trace
from jaxnest._trees import PyTree


def linear_subspace(model: Model, design: PyTree) -> DefensiveMixture | None:
    """Returns `subspace_laplace` with a `simulate`, if the model is linear and has few outcomes.

    For any other field, one Jacobian gives a far worse proposal than a search for the mode does.
    """
    if not ((form := Form.of(model, design)) and form.is_normal and form.mode != "differences"):
        return None

    def expansion(key: Array, z: Array, design: PyTree) -> NormalExpansion:
        likelihood = form.likelihood(model, design)
        assert isinstance(likelihood, NormalLikelihood)
        return likelihood.expansion(key, lambda z: z, z).finite()

    traced, fixed = trace(lambda z: expansion(fixed_key(), z, design).slopes, theta_shapes(model))
    if traced.result.shape[1] > MAX_RANK or traced.reads(len(fixed)):
        return None

    def simulate(key: Array, z: Array, design: PyTree) -> Simulated:
        reading, slopes = expansion(key, z, design)
        noise = reading.noise.astype(z.dtype)
        data = matvec(slopes.T, z) + noise
        whitened = matvec(factorised_precision(gram(slopes.T))[1], data)
        control = CONTROLLED * (whitened**2 - noise**2).sum() / 2
        fitted = steering(lambda: SubspaceFit(*_posterior(slopes, data), reading.y))
        return Simulated(reading.y, jnp.asarray(DEFENSIVE, z.dtype), fitted, control)

    return subspace_laplace(model, blind=False)._replace(simulate=simulate)


def _posterior(slopes: Array, data: Array) -> tuple[Array, Normal]:
    """Returns a basis of the slopes' span, and the posterior within it."""
    size, outcomes = slopes.shape
    basis = basis_of(slopes.T) if outcomes < size else jnp.eye(size, dtype=slopes.dtype)
    within = jnp.dot(basis, slopes, precision="highest")
    root, inverse = factorised_precision(gram(within))
    return basis, Normal(matvec(inverse.T, matvec(inverse, matvec(within, data))), root, inverse)
