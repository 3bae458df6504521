"""Simulates whole studies, to see whether one placement of a subject's points serves every theta.

Let `s` be the score in theta of a subject's effects and outcome together. Its posterior mean is the
outcome's own score, whose squares sum to the study's information `O`. Its posterior covariance is
the missing information `M` (Louis 1982). With `P` for the prior's precision, two thetas that can
explain the study move a subject's posterior by a mean square of `2 tr(M (O + P)^-1)` of its own
deviations. Its mean over a group is that group's motion, and the largest is the study's. No mean
over groups or studies can stand in for it, since a few that say little would be hidden by the rest.
"""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest._inference.batching import drawn, each
from jaxnest._inference.laplace.newton import factorised_precision, gram
from jaxnest._inference.population.cohort import Cohort
from jaxnest._inference.population.subject import FixedFit, SubjectPosterior
from jaxnest._settings import fixed_key
from jaxnest._tracing.rewriting import hoisted
from jaxnest._tracing.solves import has_solver
from jaxnest._tracing.traced import trace, traced_once
from jaxnest._trees import PyTree, flattened, is_float, unflattened

_SUBJECTS = 32  # who stand for all those of a study; with fewer, its information is too rough
_MAX_THETA = 16  # numbers, beyond which so few subjects cannot show the information
_POINTS = 16  # in each of two lattices, whose errors are independent and so do not add to `O`
_ALONE = 8.0  # times the mean of a group, that one subject may move; it may be the only informant
_PRIOR_DRAWS = 256  # that give its variances


def motions(
    cohort: Cohort,
    prior: Callable[[Array], PyTree],
    design_at: Callable[[Array], PyTree],
    indices: Array,
) -> Array | None:
    """Returns the motions of the studies with these numbers, or None if points cannot be fixed."""
    theta, sizes = jax.eval_shape(prior, fixed_key()), np.atleast_1d(cohort.subjects)
    if cohort.subject.effects.has_edge or not all(map(is_float, jax.tree.leaves(theta))):
        return None
    spread = drawn(lambda key: flattened(prior(key)), fixed_key(), _PRIOR_DRAWS).std(0)
    if spread.size > _MAX_THETA:
        return None
    count = math.ceil(_SUBJECTS / len(sizes))
    some = Cohort(
        cohort.subject, count if isinstance(cohort.subjects, int) else (count,) * len(sizes)
    )
    weights = np.repeat(sizes / count, count).astype(spread.dtype)[:, None]

    def one(theta: PyTree, design: PyTree, key: Array) -> tuple[Array, Array] | None:
        key, shift_key = jax.random.split(key)
        effects, y = cohort.subject.draw(key, theta, design)
        return _scores(SubjectPosterior(cohort.subject, y, theta, design), effects, shift_key)

    def study(index: Array) -> Array | None:
        keys = jax.random.split(jax.random.fold_in(fixed_key(0x299F31D0), index), 1 + some.size)
        theta = prior(keys[0])
        if (found := some.each(lambda *x: one(theta, *x), design_at(index), keys[1:])) is None:
            return None
        means, missing = found[0] * spread[None, None], found[1]
        observed = jnp.dot((weights * means[:, 0]).T, means[:, 1], precision="highest")
        covariance = gram(spread[:, None] * factorised_precision((observed + observed.T) / 2)[1].T)
        own = 2 * (missing * covariance[None]).sum((1, 2))
        motion = jnp.maximum(own.reshape(-1, count).mean(1).max(), own.max() / _ALONE)
        # A number with no score may still act, through a step.
        return jnp.where((means != 0).any((0, 1)).all() & (motion >= 0), motion, np.inf)

    study = traced_once(study)
    if jax.eval_shape(study, indices[0]) is None:
        return None
    return each(study, indices)  # type: ignore[no-any-return]


def _scores(posterior: SubjectPosterior, effects: PyTree, key: Array) -> tuple[Array, Array] | None:
    """Returns two estimates of the score's posterior mean, as rows, and one of its covariance."""
    fit, own = posterior.fit(effects, is_fixed=True)
    assert isinstance(fit, FixedFit)
    placement, mode = fit.placement, fit.placement.normal.mean
    shifts = jnp.stack([own, jax.random.uniform(key, own.shape, own.dtype)])
    offsets, log_q = jax.vmap(lambda shift: placement.offsets(shift, [_POINTS]))(shifts)
    points = jax.vmap(placement.at)(offsets.reshape(-1, own.size))
    is_kept = jax.vmap(posterior.subject.effects.is_solved(mode, posterior.theta))(points)

    def log_joints(flat: Array) -> tuple[Array, Array]:
        moved = dataclasses.replace(posterior, theta=unflattened(flat, posterior.theta))
        values = -jax.vmap(moved.terms)(jnp.where(is_kept[:, None], points, mode[None])).sum(1)
        return values, values

    rest, constants = hoisted(*trace(log_joints, fit.theta))
    if has_solver(rest.jaxpr):  # so that no thetas could share it
        return None
    try:
        scores, values = jax.jacfwd(lambda x: rest(constants, x), has_aux=True)(fit.theta)
    except Exception:  # each library has its own error for a missing rule
        return None
    log_weights = jnp.where(is_kept & jnp.isfinite(values), values, -np.inf).reshape(2, -1) - log_q
    weights = jax.nn.softmax(log_weights, 1)[..., None].astype(scores.dtype)
    scores = jnp.where(weights > 0, scores.reshape(2, _POINTS, -1), 0)
    means = (weights * scores).sum(1)
    deviations = jnp.sqrt(weights / 2) * (scores - means.mean(0)[None, None])
    return means, gram(deviations.reshape(2 * _POINTS, -1).T)
