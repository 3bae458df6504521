"""The Fisher information of one experiment, and of a population of subjects."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest._inference.laplace.newton import factorised, gram
from jaxnest._inference.linearisation.jacobian import jacobian, mode_of
from jaxnest._inference.linearisation.likelihoods import ThetaAt
from jaxnest._inference.linearisation.regression import NormalRegression
from jaxnest._inference.population.cohort import Cohort
from jaxnest._inference.population.subject import Subject
from jaxnest._settings import fixed_key
from jaxnest._trees import PyTree, array_parts, flattened, is_float, taken, unflattened

Near = Callable[[PyTree, Array], Array]  # the log likelihood of an outcome, at coordinates


def mean_square_score(near: Near, x: Array, outcomes: PyTree, weights: Array) -> Array:
    """Returns the weighted mean of the squared scores of some outcomes, which are along axis 0."""
    scores = jax.vmap(jax.jacfwd(near, 1), (0, None))(outcomes, x)
    return jnp.dot(scores.T * weights[None], scores, precision="highest") / len(weights)


def fixed_curvature(near: Near, x: Array, outcomes: PyTree) -> tuple[Array, Array]:
    """Returns the negated Hessian for one of some outcomes, and whether others have the same.

    Then it is the information, as in a logistic or a Poisson regression. The others are the
    extremes, all zeros and all ones, so that this shows however rare an event is.
    """

    def probes(y: Array) -> Array:
        return jnp.stack([y[0], y.min(0), y.max(0), jnp.zeros_like(y[0]), jnp.ones_like(y[0])])

    def both(y: PyTree) -> tuple[Array, Array]:
        return jax.jacfwd(lambda x: (score := jax.jacfwd(near, 1)(y, x), score), has_aux=True)(x)  # type: ignore[no-any-return]

    hessians, scores = jax.vmap(both)(lax.stop_gradient(jax.tree.map(probes, outcomes)))
    # A Hessian is rounded at the size of the squared score.
    size = jnp.sqrt(1e-3 * jnp.abs(jnp.diagonal(hessians[0]))[None] + 1e-5 * scores**2)
    is_same = (jnp.abs(hessians - hessians[:1]) <= size[:, None] * size[..., None]).all()
    is_whole = [(y == jnp.round(y)).all() for y in jax.tree.leaves(outcomes) if is_float(y)]
    return -hessians[0], jnp.stack([is_same, *is_whole, (hessians[0] != 0).any()]).all()


def has_normal_subjects(cohort: Cohort, theta: PyTree, design: PyTree) -> bool:
    """Returns whether a subject's effects, or their logarithms, and its noise are both normal."""
    subject, own = cohort.subject, _groups(cohort, design)[0](0)
    both = theta, subject.effects.like
    return bool(_effects_of(subject, theta) and _outcome_of(subject, both, own))


def population_information(cohort: Cohort, theta_at: ThetaAt, x: Array, design: PyTree) -> Array:
    """Returns the block-diagonal first-order matrix of Mentre, Mallet and Baccar (1997).

    A subject's outcome is linearised in its effects, at their median. It is then normal, with a
    mean `m` and a covariance `V`, and the information is

        m_i' V^-1 m_j + tr(V^-1 V_i V^-1 V_j) / 2

    for their slopes `m_i` and `V_i`. Those of `V` are taken with the linearisation held.
    """
    design_of, sizes = _groups(cohort, design)
    each = jax.vmap(lambda i: _subject_information(cohort.subject, theta_at, x, design_of(i)))
    return (sizes[:, None, None].astype(x.dtype) * each(jnp.arange(len(sizes)))).sum(0)


def _groups(cohort: Cohort, design: PyTree) -> tuple[Callable[..., PyTree], np.ndarray]:
    if isinstance(cohort.subjects, int):
        return lambda _: design, np.array([cohort.subjects])
    restore = array_parts(design)[1]
    rows = cohort.one_of_each.each(
        lambda own, _: array_parts(own)[0], design, np.array(cohort.subjects)
    )
    return lambda i: restore(taken(rows, i)), np.array(cohort.subjects)


def _effects_of(subject: Subject, theta: PyTree) -> NormalRegression | None:
    return NormalRegression.of(subject.effects.draw, theta)


def _outcome_of(subject: Subject, both: PyTree, design: PyTree) -> NormalRegression | None:
    return NormalRegression.of(lambda key, x: subject.simulate(key, x[0], x[1], design), both)


def _subject_information(subject: Subject, theta_at: ThetaAt, x: Array, design: PyTree) -> Array:
    key, like = fixed_key(), subject.effects.like
    effects = _effects_of(subject, theta_at(x))
    outcome = _outcome_of(subject, (theta_at(x), like), design)
    assert effects is not None
    assert outcome is not None

    def law(x: Array) -> tuple[Array, Array]:
        found = effects(key, theta_at(x))
        return found.mean, found.deviation

    (centre, spread), (shifts, widenings) = law(x), jax.jacfwd(law)(x)
    signs = lax.stop_gradient(jnp.sign(flattened(effects(key, theta_at(x)).y)))

    def solve(both: Array) -> tuple[Array, None]:
        """Takes theta's coordinates, and the effects in their own standard deviations."""
        numbers = centre + spread * both[x.size :]
        numbers = jnp.where(
            effects.is_log, signs * jnp.exp(jnp.where(effects.is_log, numbers, 0)), numbers
        )
        found = outcome(key, (theta_at(both[: x.size]), unflattened(numbers, like)))
        return jnp.stack([found.mean, found.deviation]).ravel(), None

    both = jnp.concatenate([x, jnp.zeros(centre.size, x.dtype)])
    mode = mode_of(solve, both) or "differences"
    value, slopes, _ = jacobian(solve, both, mode)
    # All in units of the noise. Rows run over theta, or over the effects.
    of_mean, of_noise = jnp.split(slopes / jnp.tile(jnp.split(value, 2)[1], 2)[None], 2, 1)
    effect, noise = of_mean[x.size :], of_noise[: x.size]
    shifts, widenings = (a.T / spread[None] for a in (shifts, widenings))

    direct = of_mean[: x.size]
    if outcome.mean_reads(len(jax.tree.leaves(theta_at(x)))):
        # A number that moves no median, but scales an effect inside `simulate`, is a spread too.
        def sensitivity(x: Array) -> tuple[Array, None]:
            found = jacobian(lambda b: solve(jnp.concatenate([x, b])), both[x.size :], mode)[1]
            moved = jnp.split(found, 2, 1)[0] / jnp.split(value, 2)[1][None]
            size = (effect**2).sum(1)
            return (moved * effect).sum(1) / jnp.where(size > 0, size, 1), None

        scales = jacobian(sensitivity, x, mode)[1]
        widenings += jnp.where((direct == 0).all(1, keepdims=True), scales, 0)

    def dot(a: Array, b: Array) -> Array:
        return jnp.dot(a, b, precision="highest")

    # V = I + effect' effect, whose inverse is found through that of a matrix over the effects.
    small = np.eye(len(effect), dtype=x.dtype)
    inverse = factorised(small + gram(effect))[1]
    unknown = gram(inverse.T)  # the posterior covariance of the effects
    known, weighted = small - unknown, dot(unknown, effect)  # effect V^-1 effect', and effect V^-1
    precision = np.eye(effect.shape[1], dtype=x.dtype) - dot(effect.T, weighted)
    across = dot(shifts, dot(weighted, direct.T))
    means = (
        dot(shifts, dot(known, shifts.T))
        + across
        + across.T
        + dot(direct, dot(precision, direct.T))
    )
    across = dot(widenings, dot(weighted**2, noise.T))
    variances = dot(widenings, dot(known**2, widenings.T)) + across + across.T
    return means + 2 * (variances + dot(noise, dot(precision**2, noise.T)))
