"""The Bayesian model that this layer works on, and checked calls of its functions."""

import abc
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxnest._checks import check_like, check_scalar
from jaxnest._reasons import Reason
from jaxnest._settings import fixed_key
from jaxnest._toolkit import Resamples
from jaxnest._trees import PyTree, array_parts, as_arrays, as_float, taken


class Prior(Protocol):
    """A law of theta. `design.Experiment` documents the two functions."""

    @property
    def prior(self) -> Callable[[Array], PyTree]: ...
    @property
    def log_prior(self) -> Callable[[PyTree], Array] | None: ...


class Model(Prior, Protocol):
    """A prior with a model of the outcome, which a `design.Experiment` is."""

    @property
    def simulate(self) -> Callable[[Array, PyTree, PyTree], PyTree]: ...
    @property
    def log_likelihood(self) -> Callable[[PyTree, PyTree, PyTree], Array] | None: ...
    @property
    def nuisance(self) -> Callable[[Array, PyTree], PyTree] | None: ...


class PlainPrior(NamedTuple):
    """A `Prior` that belongs to no model."""

    prior: Callable[[Array], PyTree]
    log_prior: Callable[[PyTree], Array]


class FittedPrior(abc.ABC):
    """A `prior` that the library has made, and that knows what others must be tested for."""

    first: Prior  # the prior that it came from, before any data
    draws: PyTree  # along axis 0

    @abc.abstractmethod
    def __call__(self, key: Array) -> PyTree:
        """Draws a theta."""

    @abc.abstractmethod
    def fresh(self, rng: np.random.Generator) -> PyTree:
        """Returns as many new draws as `draws` holds, on the host, with no new compilation."""

    @abc.abstractmethod
    def diagnostics(self, gain: ArrayLike, n: int) -> dict[Reason, ArrayLike]:
        """Returns reasons not to believe a gain from `n` of its draws, each with a flag."""

    @property
    def is_continuous(self) -> bool:
        """Whether its `log_prior` is a density of the flattened theta."""
        return False

    @property
    def constant(self) -> tuple[float, float] | None:
        """What to subtract from its `log_prior` and the error of that, if it has one."""
        return None

    @property
    def resamples(self) -> Resamples | None:
        """What it reads that was estimated from a user's draws, if anything."""
        return None


def resamples_of(model: Prior) -> Resamples | None:
    """Returns what a model's prior reads that was estimated from a user's draws, if anything."""
    return model.prior.resamples if isinstance(model.prior, FittedPrior) else None


def as_design(design: PyTree) -> PyTree:
    """Returns the design with arrays for its numbers. A network's other leaves stay as they are."""
    arrays, restore = array_parts(design)
    return restore(arrays)


def without_gradient(design: PyTree) -> PyTree:
    """Returns the design without a derivative."""
    arrays, restore = array_parts(design)
    return restore(jax.lax.stop_gradient(arrays))


def theta_shapes(model: Prior) -> PyTree:
    """Returns the shapes and types of theta."""
    if isinstance(model.prior, FittedPrior):  # whose draw may be a Markov chain, and slow to trace
        return jax.eval_shape(lambda x: taken(x, 0), model.prior.draws)
    return jax.eval_shape(lambda: parameters(model, fixed_key()))


def parameters(model: Prior, key: Array) -> PyTree:
    """Returns a draw from the prior, checked."""
    return as_arrays("The result of prior", model.prior(key))


def redrawn(model: Model, key: Array, theta: PyTree) -> PyTree:
    """Returns theta with another draw of its nuisance, checked."""
    assert model.nuisance is not None
    result = model.nuisance(key, theta)
    check_like("The result of nuisance", result, theta, "theta")
    return jax.tree.map(lambda x, like: jnp.asarray(x, like.dtype), result, theta)


def outcome(model: Model, key: Array, theta: PyTree, design: PyTree) -> PyTree:
    """Returns a simulated outcome, checked."""
    return as_arrays("The result of simulate", model.simulate(key, theta, design))


def joint(model: Model, key: Array, design: PyTree) -> tuple[PyTree, PyTree]:
    """Draws theta and its outcome, as a replicate with this key does."""
    prior_key, outcome_key = jax.random.split(key)
    theta = parameters(model, prior_key)
    return theta, outcome(model, outcome_key, theta, design)


def log_likelihood(model: Model, y: PyTree, theta: PyTree, design: PyTree) -> Array:
    """Returns the model's log-likelihood, checked to be a scalar."""
    assert model.log_likelihood is not None
    value = model.log_likelihood(y, theta, design)
    check_scalar("log_likelihood", value, "Sum it over the observations.")
    return as_float(value)


def log_prior(model: Prior, theta: PyTree) -> Array:
    """Returns the model's log prior density, checked to be a scalar."""
    assert model.log_prior is not None
    value = model.log_prior(theta)
    check_scalar("log_prior", value, "Sum it over the parameters.")
    return as_float(value)
