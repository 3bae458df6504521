"""Fits the effects of a subject whose model has a solver, from Jacobians of the solve."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest._inference.laplace.newton import Iterate, Normal, by_derivatives, descend, examined
from jaxnest._inference.linearisation.bend import bend_of
from jaxnest._inference.linearisation.likelihoods import Likelihood, NormalLikelihood
from jaxnest._inference.population.effects import Effects
from jaxnest._inference.population.lattice import PlacedLattice
from jaxnest._settings import fixed_key
from jaxnest._tracing.traced import traced_once
from jaxnest._trees import PyTree, zeros


class GivenTheta(NamedTuple):
    """One subject as a `Model`, whose parameters are its effects."""

    prior: Callable[[Array], PyTree]
    simulate: Callable[[Array, PyTree, PyTree], PyTree]
    log_likelihood: Callable[[PyTree, PyTree, PyTree], Array]
    log_prior: None = None
    nuisance: None = None


def gauss_newton_fit(
    likelihood: Likelihood,
    law: Effects,
    y: PyTree,
    theta: PyTree,
    start: Array,
    spread: Array,
    steps: int | None,
) -> tuple[PlacedLattice, Array]:
    """Does as `SubjectPosterior.laplace`. With normal noise, the fit is also bent."""
    is_solved = law.is_solved(start, theta)

    def effects_at(z: Array) -> PyTree:
        return law.at(jnp.where(is_solved(z), z, start), theta)[0]

    @traced_once
    def examine(z: Array, _: Normal) -> Iterate:
        if isinstance(likelihood, NormalLikelihood):
            kept = likelihood.expansion_for(y, effects_at, z, is_solved).finite()
            own = kept.derivatives
        else:
            own, kept = likelihood.derivatives(y, effects_at, z, is_solved), None
        prior = by_derivatives(lambda z: -law.at(z, theta)[1], z)
        total = jax.tree.map(lambda a, b: (a + b).astype(z.dtype), own, prior)
        found = examined(total, z, spread, cautious=True)
        return found._replace(value=jnp.where(is_solved(z), found.value, np.nan), kept=kept)

    first = Iterate.before(start, spread)
    first = first._replace(kept=zeros(jax.eval_shape(examine, start, first.normal).kept))
    least, normal, _, expansion = descend(examine, first, steps)
    log_mass = -least - normal.log_density(normal.mean)
    if not isinstance(likelihood, NormalLikelihood):
        return PlacedLattice(normal), log_mass

    def mean_at(z: Array) -> Array:
        mean = likelihood.regression(fixed_key(), effects_at(z)).mean
        return jnp.where(is_solved(z), mean, np.nan)

    return PlacedLattice(normal, bend=bend_of(expansion, normal.mean, normal, mean_at)[0]), log_mass
