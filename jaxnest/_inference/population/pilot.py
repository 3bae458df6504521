"""Simulates a few thousand subjects, to see how well their effects can be integrated out.

A subject's likelihood is estimated twice: from a lattice that is shifted at random, and from one
that has a point at the true effects. The log of the first is too low on average, and that of the
second too high (Foster et al. 2020). Half the mean square of their gap is about the variance of
either, and it counts even a part of the posterior that random points seldom meet.

It also looks for a valley in a subject's likelihood: another theta that explains the outcome, with
one halfway to it that does not. Theta may then be aliased, as a phase or a sign is.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest._inference.batching import each
from jaxnest._inference.laplace.newton import Normal, matvec
from jaxnest._inference.model import Prior, log_prior, parameters
from jaxnest._inference.population.cohort import Cohort
from jaxnest._inference.population.subject import SubjectPosterior
from jaxnest._settings import fixed_key
from jaxnest._trees import PyTree, flattened, is_float, stacked, taken, tree_where, unflattened

POINTS = 8, 16, 32, 64, 128, 256  # the sizes of lattice that are tried
_SUBJECTS = 2048  # with fewer, a second mode in one subject of 200 may be missed
# With a solver: the subjects, the sizes that are tried, and the largest gap that counts. Among so
# few subjects, a single larger gap would decide the result.
_SOLVED_SUBJECTS, _SOLVED_SIZES, _MISSED = 128, 4, 2.0
_APART = 5.0  # standard deviations, between two modes
_MAX_GAP = 5.0  # nats; a larger one would decide the variance alone
_VALLEY = 0.5  # nats; a shallower one may be an error of the Laplace approximation


class PilotFindings(NamedTuple):
    """What the pilot found."""

    variances: Array  # of the log of the whole cohort's estimated likelihood, for each of `POINTS`
    other_modes: Array  # the share of a subject's posterior that was found far from the fit
    valleys: Array  # the largest share of a group whose likelihood had one, less one subject


def pilot(cohort: Cohort, model: Prior, design_at: Callable[[Array], PyTree]) -> PilotFindings:
    """Runs the pilot. `design_at(index)` gives the design of each simulated study."""
    subject, few = cohort.subject, cohort.one_of_each
    tried = POINTS[:_SOLVED_SIZES] if subject.form else POINTS

    def one(thetas: PyTree, has_middle: Array, design: PyTree, key: Array) -> PilotFindings:
        theta = taken(thetas, 0)
        key, shift_key, start_key = jax.random.split(key, 3)
        effects, y = subject.draw(key, theta, design)
        posterior = SubjectPosterior(subject, y, theta, design)
        # Newton's method climbs from the true effects, from a fresh draw of them, and from their
        # mean under each of the other thetas.
        both = effects, subject.effects.draw(start_key, theta)
        means, spreads = jax.vmap(subject.effects.moments)(thetas)
        starts = jnp.stack([*map(subject.effects.coordinates, both), *means[2:]])
        fits, log_masses = jax.vmap(
            lambda x, z, spread: dataclasses.replace(posterior, theta=x).laplace(z, spread, None)
        )(thetas, starts, spreads)
        middle, far = log_masses[0] - log_masses[2:]
        # Along a straight line from a single mode, the far end has about 4 times the middle's fall.
        has_valley = (middle > jnp.maximum(far, 0) + _VALLEY) & (middle > 4 * far)
        # With no theta between the two, it is enough that the other one needs distant effects.
        has_valley = jnp.where(has_middle, has_valley, (far < _VALLEY) & _is_apart(fits.normal, 3))
        is_apart = _is_apart(fits.normal, 1)
        other = jnp.where(is_apart, jax.nn.sigmoid(log_masses[1] - log_masses[0]), 0)

        placement = posterior.stretched(taken(fits, 0))
        own = placement.shift_through(starts[0])
        shifts = jnp.stack([own, jax.random.uniform(shift_key, own.shape, own.dtype)])
        high, low = jax.vmap(lambda x: posterior.log_integrals(placement, x, tried))(shifts)
        gap = jnp.clip(high - low, -_MAX_GAP, _MAX_GAP)
        return PilotFindings(gap, jnp.nan_to_num(other), has_valley)

    def study(key: Array, index: Array) -> PilotFindings:
        key, *keys = jax.random.split(key, 1 + few.size)
        line = _on_a_line(model, key)
        return few.each(lambda *x: one(*line, *x), design_at(index), jnp.stack(keys))

    count = max((_SOLVED_SUBJECTS if subject.form else _SUBJECTS) // few.size, 1)
    keys = jax.random.split(fixed_key(0x243F6A88), count)
    gaps, others, valleys = each(study, keys, jnp.arange(count))
    sizes = np.reshape(cohort.subjects, (-1, 1)).astype(gaps.dtype)
    if subject.form:
        gaps = _extended(gaps)
    variances = jnp.nanmean(gaps**2, 0) / 2  # which is steadier than the mean gap
    share = (valleys.sum(0).max() - 1) / count
    return PilotFindings((sizes * variances).sum(0), others.mean(), share)


def _is_apart(normals: Normal, index: int) -> Array:
    """Returns whether one of some fits is far from the first, by the deviations of both."""
    means, roots, _ = taken(normals, np.array([0, index]))
    distances = jax.vmap(matvec, (0, None))(roots.mT, means[1] - means[0])
    return ((distances**2).sum(1) > _APART**2).all()


def _on_a_line(model: Prior, key: Array) -> tuple[PyTree, Array]:
    """Stacks a draw of theta twice, the point halfway to another theta, and that one.

    It also returns whether there is such a point. Half of the time the other theta differs in one
    number alone, so that the rest hide no alias. Only a `log_prior` can show that it is possible.
    """
    keys = jnp.stack([key, jax.random.fold_in(key, 2)])
    draws = jax.vmap(lambda key: parameters(model, key))(keys)
    theta, far = taken(draws, 0), taken(draws, 1)

    def is_possible(x: PyTree) -> Array:
        return log_prior(model, x) > -np.inf if model.log_prior else jnp.bool_(True)

    if model.log_prior:
        size = (flat := flattened(theta)).size
        place = (2 * size * jax.random.uniform(jax.random.fold_in(key, 3))).astype(int)
        moves = (np.arange(size) == place) | (place >= size)
        far = unflattened(jnp.where(moves, flattened(far), flat), theta)
        far = tree_where(is_possible(far), far, theta)
    middle = unflattened((flattened(theta) + flattened(far)) / 2, theta)
    has_middle = is_possible(middle)
    for a, b in zip(*map(jax.tree.leaves, (theta, far)), strict=True):
        has_middle &= is_float(a) | (a == b).all()  # as the 0 between two signs is no theta
    return stacked([theta, theta, tree_where(has_middle, middle, theta), far]), has_middle


def _extended(gaps: Array) -> Array:
    """Returns gaps for all of `POINTS`. One that shows a missed part is taken not to shrink."""
    last, gaps = gaps[..., -1:], jnp.clip(gaps, -_MISSED, _MISSED)
    scales = np.sqrt(POINTS[_SOLVED_SIZES - 1] / np.array([[POINTS[_SOLVED_SIZES:]]], gaps.dtype))
    return jnp.concatenate([gaps, jnp.where(abs(last) < _MISSED, last * scales, _MISSED)], -1)
