"""Simulates a few thousand subjects, to see how well their effects can be integrated out.

A subject's likelihood is estimated twice: from a lattice that is shifted at random, and from one
that has a point at the true effects. The log of the first is too low on average, and that of the
second too high (Foster et al. 2020). Half the mean square of their gap is about the variance of
either, and it counts even a part of the posterior that random points seldom meet.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest._inference.batching import each
from jaxnest._inference.laplace.newton import matvec
from jaxnest._inference.population.cohort import Cohort
from jaxnest._inference.population.subject import SubjectPosterior
from jaxnest._settings import fixed_key
from jaxnest._trees import PyTree, taken

POINTS = 8, 16, 32, 64, 128, 256  # the sizes of lattice that are tried
_SUBJECTS = 2048  # with fewer, a second mode in one subject of 200 may be missed
# With a solver: the subjects, the sizes that are tried, and the largest gap that counts. Among so
# few subjects, a single larger gap would decide the result.
_SOLVED_SUBJECTS, _SOLVED_SIZES, _MISSED = 128, 4, 2.0
_APART = 5.0  # standard deviations, between two modes
_MAX_GAP = 5.0  # nats; a larger one would decide the variance alone


class PilotFindings(NamedTuple):
    """What the pilot found."""

    variances: Array  # of the log of the whole cohort's estimated likelihood, for each of `POINTS`
    other_modes: Array  # the share of a subject's posterior that was found far from the fit


def pilot(
    cohort: Cohort, prior: Callable[[Array], PyTree], design_at: Callable[[Array], PyTree]
) -> PilotFindings:
    """Runs the pilot. `design_at(index)` gives the design of each simulated study."""
    subject, few = cohort.subject, cohort.one_of_each
    tried = POINTS[:_SOLVED_SIZES] if subject.form else POINTS

    def one(theta: PyTree, design: PyTree, key: Array) -> PilotFindings:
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
        return PilotFindings(jnp.clip(high - low, -_MAX_GAP, _MAX_GAP), jnp.nan_to_num(other))

    def study(key: Array, index: Array) -> PilotFindings:
        key, *keys = jax.random.split(key, 1 + few.size)
        theta = prior(key)
        return few.each(lambda *x: one(theta, *x), design_at(index), jnp.stack(keys))

    count = max((_SOLVED_SUBJECTS if subject.form else _SUBJECTS) // few.size, 1)
    keys = jax.random.split(fixed_key(0x243F6A88), count)
    gaps, others = each(study, keys, jnp.arange(count))
    sizes = np.reshape(cohort.subjects, (-1, 1)).astype(gaps.dtype)
    if subject.form:
        gaps = _extended(gaps)
    variances = jnp.nanmean(gaps**2, 0) / 2  # which is steadier than the mean gap
    return PilotFindings((sizes * variances).sum(0), others.mean())


def _extended(gaps: Array) -> Array:
    """Returns gaps for all of `POINTS`. One that shows a missed part is taken not to shrink."""
    last, gaps = gaps[..., -1:], jnp.clip(gaps, -_MISSED, _MISSED)
    scales = np.sqrt(POINTS[_SOLVED_SIZES - 1] / np.array([[POINTS[_SOLVED_SIZES:]]], gaps.dtype))
    return jnp.concatenate([gaps, jnp.where(abs(last) < _MISSED, last * scales, _MISSED)], -1)
