"""The Laplace proposal of a model that can be linearised."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest._inference.importance.defensive import DefensiveMixture, Density
from jaxnest._inference.laplace.proposal import (
    WIDENING,
    laplace,
    widened_draw,
    widened_log_prob,
)
from jaxnest._inference.linearisation.gauss_newton import BLIND_STEPS, Fitted, GaussNewton
from jaxnest._inference.linearisation.likelihoods import (
    Form,
)
from jaxnest._inference.model import Model, log_prior
from jaxnest._inference.prior.normalisation import PriorCheck
from jaxnest._trees import PyTree, flattened


def gauss_newton(
    model: Model,
    prior_check: PriorCheck,
    density: Density,
    *,
    blind: bool,
    form: Form,
    part: np.ndarray | None = None,
) -> DefensiveMixture:
    """Does as `laplace`, for a model that can be linearised."""
    drawn = np.ones(len(prior_check.mean), bool) if part is None else part
    method = GaussNewton(model, prior_check, density, form, drawn)

    def fit(y: PyTree, theta: PyTree, design: PyTree) -> tuple[Array, Fitted]:
        if not blind:
            return method.fit_near(theta, y, design)[:2]
        start = jnp.where(drawn, prior_check.mean, flattened(theta))
        return method.fit_from(start, BLIND_STEPS, y, design)[:2]

    def search(y: PyTree, theta: PyTree, design: PyTree) -> tuple[Array, Fitted, Array]:
        share, found, log_mass = method.fit_from(flattened(theta), None, y, design)
        return share, found, log_mass + density.log(theta) - log_prior(model, theta)

    def sample(key: Array, found: Fitted, _: PyTree) -> tuple[PyTree, bool]:
        x = widened_draw(key, found.normal, WIDENING)
        x = x if found.bend is None else x + found.bend.at(x)
        return method.coordinates(found.flat, found.in_logs).theta(x), True

    def log_probs(theta: PyTree, found: Fitted, _: PyTree) -> tuple[Array, Array]:
        x, log_volume = method.coordinates(found.flat, found.in_logs).of(theta)
        x = x if found.bend is None else x - found.bend.at(x)
        log_normal = (found.moving or found.normal).log_density(x)
        log_q = widened_log_prob(x, found.normal, WIDENING)
        log_q = jnp.where(jnp.isnan(log_q), -np.inf, log_q)  # a far point's bend may overflow
        return log_q + log_volume, log_normal + log_volume

    def log_factor(y: PyTree, theta: PyTree, design: PyTree) -> Array:
        return form.likelihood(model, design)(y, theta)

    is_controlled = form.is_normal and not blind
    return laplace(model, prior_check, density, blind=blind, part=part)._replace(
        fit=fit,
        sample=sample,
        log_prob=lambda *args: log_probs(*args)[0],
        search=None if blind else search,
        simulate=method.simulate if is_controlled else None,
        log_probs=log_probs,
        searched_likelihood=log_factor,
        solves=method.solves if form.has_solve and not blind else None,
    )
