"""Where the inner draws of theta come from.

Every proposal but the prior is mixed with the prior. So the weights stay bounded by the
likelihood, and a proposal may leave the support.
"""

import contextlib
import dataclasses
import functools
import logging
import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxnest._checks import check_choice, check_scalar, check_signature
from jaxnest._settings import fixed_key
from jaxnest._tracing.jaxprs import CALLBACKS
from jaxnest._tracing.traced import snapshot, trace
from jaxnest._trees import PyTree, is_float, tree_where
from jaxnest.design._model.experiment import Experiment, log_likelihood, log_prior
from jaxnest.design._proposals.newton import (
    MAX_BY_DIFFERENCES,
    Normal,
    Terms,
    newton,
    times,
)
from jaxnest.design._proposals.survey import Survey, survey_prior

_WIDENING = 1.1
_DEFENSIVE = 0.1
_MAX_LAPLACE_SIZE = 256  # parameters; each outer draw holds a Hessian
_NO_DENSITY = (
    "log_prior is not the density of prior, or could not be shown to be. It may leave out a "
    "constant, but it must be -inf outside the support, and theta must be continuous and free of "
    "constraints such as a fixed sum. If it is right, restate theta so that it is nearer to normal."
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
    sample: Callable[[Array, PyTree, PyTree], PyTree]  # of a key, what was fitted and the design
    log_prob: Callable[[PyTree, PyTree, PyTree], Array]
    log_prior: Callable[[PyTree], Array]  # normalised
    constant_error: float  # of that normalisation
    prior_is_checked: bool = True
    is_users: bool = False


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
    theta = jax.tree.leaves(jax.eval_shape(lambda: experiment.prior(fixed_key())))
    size = sum(x.size for x in theta)
    surveyable = all(map(is_float, theta)) and size <= _MAX_LAPLACE_SIZE
    survey = survey_prior(experiment) if surveyable else None
    if isinstance(choice, Proposal):
        return _users(experiment, choice, survey)

    if survey is None:
        obstacle = f"The Laplace proposal needs theta to be at most {_MAX_LAPLACE_SIZE} floats."
    elif isinstance(survey.has_density, jax.core.Tracer) or survey.has_density:
        return _laplace(experiment, survey, blind)
    else:
        obstacle = _NO_DENSITY
    if choice == "laplace":
        raise ValueError(f'{obstacle} Otherwise use proposal="prior".')
    logging.getLogger("jaxnest").warning("%s Using the prior as the proposal.", obstacle)
    return None


def _normalised(
    experiment: Experiment, survey: Survey | None
) -> tuple[Callable[..., Array], float]:
    if survey is None or survey.log_constant is None:
        return functools.partial(log_prior, experiment), 0.0
    return lambda x: log_prior(experiment, x) - jnp.asarray(survey.log_constant)[0], survey.error


def _users(experiment: Experiment, proposal: Proposal, survey: Survey | None) -> Mixture:
    def log_prob(theta: PyTree, y: PyTree, design: PyTree) -> Array:
        value = proposal.log_prob(theta, y, design)
        check_scalar("Proposal: log_prob", value, "Sum it over the parameters.")
        return value

    return Mixture(
        lambda y, *_: (jnp.float32(proposal.defensive), y),
        proposal.sample,
        log_prob,
        *_normalised(experiment, survey),
        prior_is_checked=survey is not None and survey.has_density is True,
        is_users=True,
    )


def _laplace(experiment: Experiment, survey: Survey, blind: bool) -> Mixture:
    shapes = jax.eval_shape(lambda: experiment.prior(fixed_key()))
    size = survey.mean.size

    def unravel(x: Array) -> PyTree:
        return ravel_pytree(jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes))[1](x)

    def fit(y: PyTree, theta: PyTree, design: PyTree) -> tuple[Array, Normal]:
        def terms(x: Array, careful: bool) -> Array:
            at = unravel(x)
            log_p = log_prior(experiment, at)
            if careful:  # the model may raise outside the support
                at = tree_where(log_p > -jnp.inf, at, theta)
            return -jnp.stack([log_likelihood(experiment, y, at, design), log_p])

        # The outer theta is a draw from the posterior, so Newton's method starts at a mode.
        start = survey.mean if blind else ravel_pytree(theta)[0]
        normal, information = _fitted(terms, start, survey.spread, steps=8 if blind else 3)
        # Where the outcome says almost nothing, the prior is the better proposal.
        share = jnp.maximum(_DEFENSIVE, 1 / (1 + (information / 0.1) ** 2))
        usable = survey.has_density & jnp.isfinite(share)
        return jnp.where(usable, share, 1), normal

    def sample(key: Array, normal: Normal, _: PyTree) -> PyTree:
        noise = jax.random.normal(key, (size,), normal.mean.dtype)
        return unravel(normal.mean + _WIDENING * times(normal.inverse_root.T, noise))

    def log_prob(theta: PyTree, normal: Normal, _: PyTree) -> Array:
        z = times(normal.root.T, ravel_pytree(theta)[0] - normal.mean) / _WIDENING
        log_scale = jnp.log(jnp.stack([normal.root[i, i] for i in range(size)]) / _WIDENING)
        return (log_scale - z**2 / 2 - math.log(2 * math.pi) / 2).sum()

    return Mixture(fit, sample, log_prob, *_normalised(experiment, survey))


def _fitted(
    terms: Callable[[Array, bool], Array], start: Array, spread: Array, steps: int
) -> tuple[Normal, Array]:
    """Newton's fit, by differences if the model has no second derivatives or may raise."""

    def once(careful: bool) -> tuple[Terms, frozenset[str]]:
        traced, constants = trace(lambda x: terms(x, careful), start)
        fixed = lax.stop_gradient(list(map(snapshot, constants)))
        return functools.partial(traced, fixed), traced.primitives

    plain, primitives = once(careful=False)
    if CALLBACKS.isdisjoint(primitives):
        with contextlib.suppress(Exception):  # each library has its own error for a missing rule
            return newton(plain, start, spread, steps, exact=True)
    if start.size <= MAX_BY_DIFFERENCES:
        return newton(once(careful=True)[0], start, spread, steps, exact=False)
    identity = jnp.eye(start.size, dtype=start.dtype)
    return Normal(start, identity, identity), jnp.zeros(())  # which leaves every draw to the prior
