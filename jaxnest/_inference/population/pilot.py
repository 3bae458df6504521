"""Simulates a few thousand subjects, to see how well their effects can be integrated out.

A subject's likelihood is estimated twice: from a lattice that is shifted at random, and from one
that has a point at the true effects. The log of the first is too low on average, and that of the
second too high (Foster et al. 2020). Half the mean square of their gap is about the variance of
either, and it counts even a part of the posterior that random points seldom meet.

Let `s` and `t` be the scores in theta of a subject's complete data, at two draws of its posterior.
The mean of `s t'` is the observed information `O`, and half that of `(s - t)(s - t)'` is the
missing information `M` (Louis 1982). With `P` for the prior's precision, two thetas that can
explain `N` subjects move one subject's posterior by a mean square of `2 tr(M (N O + P)^-1)`
standard deviations.
"""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest._inference.batching import each
from jaxnest._inference.laplace.newton import factorised_precision, matvec
from jaxnest._inference.population.cohort import Cohort
from jaxnest._inference.population.subject import SubjectPosterior
from jaxnest._settings import fixed_key
from jaxnest._tracing.rewriting import hoisted
from jaxnest._tracing.solves import has_solver
from jaxnest._tracing.traced import trace
from jaxnest._trees import PyTree, flattened, is_float, taken, unflattened

POINTS = 8, 16, 32, 64, 128, 256  # the sizes of lattice that are tried
_SUBJECTS = 2048  # with fewer, a second mode in one subject of 200 may be missed
# With a solver: the subjects, the sizes that are tried, and the largest gap that counts. Among so
# few subjects, a single larger gap would decide the result.
_SOLVED_SUBJECTS, _SOLVED_SIZES, _MISSED = 128, 4, 2.0
_MAX_THETA = 64  # numbers, for which scores are taken
_APART = 5.0  # standard deviations, between two modes


class PilotFindings(NamedTuple):
    """What the pilot found."""

    variances: Array  # of the log of the whole cohort's estimated likelihood, for each of `POINTS`
    other_modes: Array  # the share of a subject's posterior that was found far from the fit
    motion: (
        Array  # the mean square by which theta moves that posterior, if it is known, or infinity
    )


def pilot(
    cohort: Cohort, prior: Callable[[Array], PyTree], design_at: Callable[[Array], PyTree]
) -> PilotFindings:
    """Runs the pilot. `design_at(index)` gives the design of each simulated study."""
    subject, few = cohort.subject, cohort.one_of_each
    tried = POINTS[:_SOLVED_SIZES] if subject.form else POINTS

    def one(theta: PyTree, design: PyTree, key: Array) -> PyTree:
        key, shift_key, start_key = jax.random.split(key, 3)
        effects, y = subject.draw(key, theta, design)
        posterior = SubjectPosterior(subject, y, theta, design)
        # Newton's method climbs from the true effects, and from a fresh draw of them.
        both = effects, subject.effects.draw(start_key, theta)
        starts = jnp.stack(list(map(subject.effects.coordinates, both)))
        spread = subject.effects.moments(theta)[1]
        fits, log_masses = jax.vmap(lambda x: posterior.laplace(x, spread, None))(starts)
        normals = fits.normal
        distances = jax.vmap(matvec, (0, None))(normals.root.mT, normals.mean[1] - normals.mean[0])
        is_apart = ((distances**2).sum(1) > _APART**2).all()
        other = jnp.where(is_apart, jax.nn.sigmoid(log_masses[1] - log_masses[0]), 0)

        placement = posterior.stretched(taken(fits, 0))
        own = placement.shift_through(starts[0])
        shifts = jnp.stack([own, jax.random.uniform(shift_key, own.shape, own.dtype)])
        high, low = jax.vmap(lambda x: posterior.log_integrals(placement, x, tried))(shifts)
        noise = jax.random.normal(jax.random.fold_in(shift_key, 1), own.shape, own.dtype)
        scores = _scores(posterior, starts[0], placement.at(noise))
        return jnp.clip(high - low, -_APART, _APART), jnp.nan_to_num(other), scores

    def study(key: Array, index: Array) -> PyTree:
        key, *keys = jax.random.split(key, 1 + few.size)
        theta = prior(key)
        found = few.each(lambda *x: one(theta, *x), design_at(index), jnp.stack(keys))
        return flattened(theta), *found

    count = max((_SOLVED_SUBJECTS if subject.form else _SUBJECTS) // few.size, 2)
    keys = jax.random.split(fixed_key(0x243F6A88), count)
    thetas, gaps, others, scores = each(study, keys, jnp.arange(count))
    sizes = np.reshape(cohort.subjects, (-1, 1)).astype(gaps.dtype)
    if subject.form:
        gaps = _extended(gaps)
    variances = jnp.nanmean(gaps**2, 0) / 2  # which is steadier than the mean gap
    motion = np.inf if scores is None else _motion(scores * thetas.std(0)[None, None, None], sizes)
    return PilotFindings((sizes * variances).sum(0), others.mean(), jnp.asarray(motion))


def _extended(gaps: Array) -> Array:
    """Returns gaps for all of `POINTS`. One that shows a missed part is taken not to shrink."""
    last, gaps = gaps[..., -1:], jnp.clip(gaps, -_MISSED, _MISSED)
    scales = np.sqrt(POINTS[_SOLVED_SIZES - 1] / np.array([[POINTS[_SOLVED_SIZES:]]], gaps.dtype))
    return jnp.concatenate([gaps, jnp.where(abs(last) < _MISSED, last * scales, _MISSED)], -1)


def _scores(posterior: SubjectPosterior, truth: Array, other: Array) -> Array | None:
    """Returns the scores in theta at two effects, or None unless they are cheap and regular."""
    flat, law = flattened(posterior.theta), posterior.subject.effects
    if (
        law.has_edge
        or flat.size > _MAX_THETA
        or not all(map(is_float, jax.tree.leaves(posterior.theta)))
    ):
        return None
    other = jnp.where(law.is_solved(truth, posterior.theta)(other), other, truth)

    def terms(flat: Array) -> Array:
        moved = dataclasses.replace(posterior, theta=unflattened(flat, posterior.theta))
        return jax.vmap(moved.terms)(jnp.stack([truth, other])).sum(1)

    rest, constants = hoisted(*trace(terms, flat))
    with contextlib.suppress(Exception):  # each library has its own error for a missing rule
        return None if has_solver(rest.jaxpr) else jax.jacfwd(lambda x: rest(constants, x))(flat)
    return None


def _motion(scores: Array, sizes: np.ndarray) -> Array:
    """Takes scores in the prior's deviations, by study, group, draw and parameter."""
    first, second = jnp.moveaxis(jnp.where(jnp.isfinite(scores), scores, 0), 2, 0)
    observed = jnp.einsum("sgi,sgj->ij", first * sizes[None], second, precision="highest")
    inverse = factorised_precision((observed + observed.T) / (2 * len(first)))[1]
    moves = jnp.dot(first - second, inverse.T, precision="highest")
    return (moves**2).sum(2).mean(0).max()
