"""Where the inner draws of theta come from.

Every proposal but the prior is mixed with the prior. So the weights stay bounded by the
likelihood, and a proposal that misses a mode or leaves the support costs variance only.
"""

import dataclasses
import logging
import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular

from jaxnest._engine.backend import PyTree, is_float, tree_where
from jaxnest._methods.checks import check_choice, check_scalar, check_signature
from jaxnest.design._experiment import Experiment, log_likelihood, log_prior
from jaxnest.design._prior_survey import Survey, survey_prior

_WIDENING = 1.1
_DEFENSIVE = 0.1
_MAX_LAPLACE_SIZE = 256  # parameters; each outer draw holds a Hessian
_MAX_BY_ELIMINATION = 6  # parameters; up to here, a LAPACK call for each draw is slower
_NO_DENSITY = (
    "log_prior is not the density of prior: it must be normalised and -inf outside the support, "
    "and theta must be continuous and free of constraints such as a fixed sum."
)


@dataclasses.dataclass(frozen=True)
class Proposal:
    """Your own approximation to the posterior, such as an amortised network.

    Attributes:
        sample: `sample(key, y, design) -> theta`.
        log_prob: `log_prob(theta, y, design) -> scalar`, its normalised log density, with respect
            to the same measure as `log_prior`.
        defensive: The share of draws taken from the prior instead, in (0, 1).
    """

    sample: Callable[[Array, PyTree, PyTree], PyTree]
    log_prob: Callable[[PyTree, PyTree, PyTree], Array]
    defensive: float = dataclasses.field(default=_DEFENSIVE, kw_only=True)

    def __post_init__(self) -> None:
        check_signature("Proposal: sample", self.sample, "key", "y", "design")
        check_signature("Proposal: log_prob", self.log_prob, "theta", "y", "design")
        if not 0 < self.defensive < 1:
            raise ValueError(f"defensive must lie strictly between 0 and 1, got {self.defensive}.")


ProposalChoice = Proposal | Literal["prior", "laplace"] | None


class Mixture(NamedTuple):
    """A proposal that is fitted to each outcome, and mixed with the prior."""

    fit: Callable[[PyTree, PyTree, PyTree], tuple[Array, PyTree]]  # -> prior's share, fitted
    sample: Callable[[Array, PyTree], PyTree]
    log_prob: Callable[[PyTree, PyTree], Array]


def choose(experiment: Experiment, choice: ProposalChoice, *, blind: bool) -> Mixture | None:
    """The mixture for a choice, or None for the prior. A blind one never sees the outer theta."""
    if not isinstance(choice, Proposal):
        check_choice("proposal, unless it is a Proposal,", choice, (None, "prior", "laplace"))
    if choice == "prior" or (choice is None and experiment.log_prior is None):
        return None
    if experiment.log_prior is None:
        raise ValueError(
            "This proposal needs the prior's density. Give the Experiment a log_prior."
        )
    if isinstance(choice, Proposal):
        return _users(choice)

    theta = jax.tree.leaves(jax.eval_shape(lambda: experiment.prior(jax.random.key(0))))
    if not all(map(is_float, theta)) or sum(x.size for x in theta) > _MAX_LAPLACE_SIZE:
        obstacle = f"The Laplace proposal needs theta to be at most {_MAX_LAPLACE_SIZE} floats."
    else:
        survey = survey_prior(experiment)
        if isinstance(survey.has_density, jax.core.Tracer) or survey.has_density:
            return _laplace(experiment, survey, blind)
        obstacle = _NO_DENSITY
    if choice == "laplace":
        raise ValueError(f'{obstacle} Otherwise use proposal="prior".')
    logging.getLogger("jaxnest").warning("%s Using the prior as the proposal.", obstacle)
    return None


def _users(proposal: Proposal) -> Mixture:
    def log_prob(theta: PyTree, fitted: PyTree) -> Array:
        value = proposal.log_prob(theta, *fitted)
        check_scalar("Proposal: log_prob", value, "Sum it over the parameters.")
        return value

    return Mixture(
        lambda y, _, design: (jnp.float32(proposal.defensive), (y, design)),
        lambda key, fitted: proposal.sample(key, *fitted),
        log_prob,
    )


class _Normal(NamedTuple):
    mean: Array
    root: Array  # lower triangular; root @ root.T is the precision
    inverse_root: Array


def _times(matrix: Array, vector: Array) -> Array:
    """Exact on accelerators, where a float32 `@` is not, and vectorised over the draws."""
    return (matrix * vector[None]).sum(1)


def _factorised(matrix: Array) -> tuple[Array, Array]:
    """The Cholesky factor and its inverse. That is not finite unless `matrix` is definite."""
    size = len(matrix)
    identity = jnp.eye(size, dtype=matrix.dtype)
    if size > _MAX_BY_ELIMINATION:
        root = jnp.linalg.cholesky(matrix)
        return root, solve_triangular(root, identity, lower=True)

    def eliminate(rest: Array, pivot: Array) -> tuple[Array, Array]:
        # Row operations turn [matrix, identity] into [root.T, inverse].
        row = rest[pivot] * lax.rsqrt(rest[pivot, pivot])
        return rest - row[:size, None] * row[None], row

    _, rows = lax.scan(eliminate, jnp.concatenate([matrix, identity], 1), jnp.arange(size))
    return jnp.triu(rows[:, :size]).T, rows[:, size:]


def _laplace(experiment: Experiment, survey: Survey, blind: bool) -> Mixture:
    shapes = jax.eval_shape(lambda: experiment.prior(jax.random.key(0)))
    size = survey.mean.size

    def unravel(x: Array) -> PyTree:
        return ravel_pytree(jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes))[1](x)

    def fit(y: PyTree, theta: PyTree, design: PyTree) -> tuple[Array, _Normal]:
        def terms(x: Array) -> Array:
            theta = unravel(x)
            return -jnp.stack(
                [log_likelihood(experiment, y, theta, design), log_prior(experiment, theta)]
            )

        # The outer theta is a draw from the posterior, so Newton's method starts at a mode.
        start = survey.mean if blind else ravel_pytree(theta)[0]
        normal, information = _newton(terms, start, survey.spread, steps=8 if blind else 3)
        # Where the outcome says almost nothing, the prior is the better proposal.
        share = jnp.maximum(_DEFENSIVE, 1 / (1 + (information / 0.1) ** 2))
        usable = survey.has_density & jnp.isfinite(share)
        return jnp.where(usable, share, 1), normal

    def sample(key: Array, normal: _Normal) -> PyTree:
        noise = jax.random.normal(key, (size,), normal.mean.dtype)
        return unravel(normal.mean + _WIDENING * _times(normal.inverse_root.T, noise))

    def log_prob(theta: PyTree, normal: _Normal) -> Array:
        z = _times(normal.root.T, ravel_pytree(theta)[0] - normal.mean) / _WIDENING
        log_scale = jnp.log(jnp.stack([normal.root[i, i] for i in range(size)]) / _WIDENING)
        return (log_scale - z**2 / 2 - math.log(2 * math.pi) / 2).sum()

    return Mixture(fit, sample, log_prob)


def _newton(
    terms: Callable[[Array], Array], start: Array, spread: Array, steps: int
) -> tuple[_Normal, Array]:
    """Minimises the sum of two terms, and fits a normal there. The result is always finite.

    Also returns how much the first term varies under that normal.
    """
    identity = jnp.eye(start.size, dtype=start.dtype)
    floor = 0.7 / spread**2  # a posterior is rarely much wider than the prior

    def examine(x: Array) -> tuple[Array, _Normal, Array]:
        def slope(x: Array) -> tuple[Array, tuple[Array, Array]]:
            value, gradient = jax.value_and_grad(lambda x: terms(x).sum())(x)
            return gradient, (value, gradient)

        hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(x)
        diagonal = (hessian * identity).sum(1)
        lifted = jnp.maximum(jnp.where(jnp.isfinite(diagonal), jnp.abs(diagonal), 0), floor)
        factors = _factorised(hessian + identity * (lifted - diagonal)[None])
        scales = jnp.sqrt(lifted)[None]
        root, inverse = tree_where(
            jnp.isfinite(factors[1].sum()), factors, (identity * scales, identity / scales)
        )
        step = _times(inverse.T, _times(inverse, gradient))
        return value, _Normal(x, root, inverse), jnp.where(jnp.isfinite(step).all(), step, 0)

    def iterate(carry: PyTree, _: None) -> tuple[PyTree, None]:
        best, _, step = carry
        trial = examine(carry[1].mean - step)
        halved = (best, carry[1], step / 2)
        return tree_where(trial[0] <= best, trial, halved), None

    wide = _Normal(start, identity / spread[None], identity * spread[None])
    first = (jnp.full_like(terms(start)[0], jnp.inf), wide, jnp.zeros_like(start))
    (_, normal, _), _ = lax.scan(iterate, first, length=steps)

    # The first term's change over one standard deviation each way, along each axis of the fit.
    axes = jnp.concatenate([normal.inverse_root, -normal.inverse_root, 0 * identity[:1]])
    moved = jax.vmap(lambda axis: terms(normal.mean + axis)[0])(axes)
    changes = jnp.where(jnp.isfinite(moved[:-1]), moved[:-1] - moved[-1], 1)
    return normal, (changes**2).sum() / 2
