"""Reads a user's function of theta: as it is now, and at fixed draws of the prior."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest._inference.batching import each
from jaxnest._inference.laplace.subspace import WhiteNoise
from jaxnest._inference.model import FittedPrior, parameters, theta_shapes
from jaxnest._settings import fixed_key
from jaxnest._tracing.compiled import compiled
from jaxnest._tracing.frozen import Frozen
from jaxnest._trees import Numbers, PyTree, as_arrays, flattened, is_concrete, size_of, unflattened
from jaxnest.design._gain.advice import support_advice
from jaxnest.design._model.experiment import Experiment, single_of
from jaxnest.design._model.numpyro_bridge import SiteValues

_PILOT = 4096  # draws of the prior
_PILOT_NUMBERS = 2**24  # in their values, which are held at once
MAX_NUMBERS = 1024  # in a function of theta; each is an inner mean


def stated_theta(experiment: Experiment, theta: PyTree, constrained: bool = False) -> PyTree:
    """Returns a prepared model's theta as the user's functions get it, or on its reading scale."""
    constrain = single_of(experiment).constrain
    if isinstance(experiment.prior, WhiteNoise):
        theta = experiment.prior.transform(theta)
    if constrain and (constrained or isinstance(constrain, SiteValues)):
        theta = constrain(theta)
    return theta


def frozen_function(
    name: str,
    function: Callable[[PyTree], PyTree] | None,
    experiment: Experiment,
    most: int = MAX_NUMBERS,
) -> Frozen:
    """Returns a user's function of theta as it is now. None gives theta, on its reading scale."""

    def of_theta(theta: PyTree) -> PyTree:
        theta = stated_theta(experiment, theta, constrained=function is None)
        return as_arrays(f"The result of {name}", theta if function is None else function(theta))

    frozen = Frozen.of(of_theta, theta_shapes(experiment))
    result = frozen.traced.result
    if any(jnp.issubdtype(x.dtype, jnp.complexfloating) for x in jax.tree.leaves(result)):
        raise TypeError(f"{name} must return real numbers. Split a complex one into its parts.")
    if not 1 <= size_of(result) <= most:
        raise ValueError(f"{name} must return from 1 to {most:,} numbers, got {size_of(result):,}.")
    return frozen


def prior_values(function: Frozen, experiment: Experiment) -> Any:
    """Returns a function's flat values at fixed draws of the prior, with a row for each draw."""
    prior, count = experiment.prior, min(_PILOT, _PILOT_NUMBERS // size_of(function.traced.result))

    def draw() -> Array:
        keys = jax.random.split(fixed_key(0x428A2F98), count)
        return each(lambda key: flattened(function(parameters(experiment, key))), keys)

    def known(thetas: PyTree) -> Array:
        return each(lambda theta: flattened(function(theta)), thetas)

    if isinstance(prior, FittedPrior):
        return compiled(known, prior.draws, runs_for="a moment")
    return compiled(draw, runs_for="a moment")


def pilot_values(name: str, function: Frozen, experiment: Experiment) -> Any:
    """Returns `prior_values`, checked to be finite."""
    if not is_concrete(values := prior_values(function, experiment)):
        return values
    if not (is_finite := np.isfinite(values := np.asarray(values)).all(1)).all():
        raise ValueError(
            f"{name} gave NaN or infinity for {1 - is_finite.mean():.2%} of the prior's draws. "
            f"Make it finite wherever the prior can be.{support_advice(experiment)}"
        )
    return values


def centre_of(values: Numbers) -> Array:
    """Returns the mean of a pilot's values as an array, since a number would be compiled in."""
    return values.mean(0, np.float64 if is_concrete(values) else None).astype(values.dtype)


def shaped_like(statistic: Frozen, flat: Array) -> PyTree:
    """Returns a flat mean of a statistic as the statistic's pytree, in floats."""
    result = statistic.traced.result
    return unflattened(
        flat, jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, flat.dtype), result)
    )
