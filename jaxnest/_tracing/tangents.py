"""Terms that have a derivative and no value, and terms that have a value and no derivative."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxnest._tracing.traced import snapshot, trace

_T = TypeVar("_T")


@jax.jit
@jax.custom_jvp
def tangent_only(x: Array) -> Array:
    """Returns zero, with the derivative of `x`.

    When nothing is differentiated, `x` is not computed.
    """
    return jnp.where(False, x, 0)  # not zeros_like: it must be batched whenever its tangent is


tangent_only.__wrapped__.defjvps(lambda tangent, _, __: tangent)  # type: ignore[attr-defined]


def score_factor(log_prob: Array) -> Array:
    """Returns 1, with the derivatives of the likelihood ratio (DiCE; Foerster et al. 2018)."""
    return jnp.exp(tangent_only(log_prob))


def steering(fn: Callable[[], _T]) -> _T:
    """Returns `fn()` without a derivative, for a value that steers where draws are made.

    Such a value changes no expectation, so the analyses of a model's jumps pass over it.
    """
    traced, constants = trace(fn)

    def jaxnest_steering(constants: list[Array]) -> _T:
        return traced(constants)  # type: ignore[no-any-return]

    return jax.jit(jaxnest_steering)(lax.stop_gradient(list(map(snapshot, constants))))  # type: ignore[no-any-return]


def is_steering(eqn: JaxprEqn) -> bool:
    """Returns whether an operation is a call of `steering`."""
    return eqn.primitive.name == "jit" and eqn.params["name"] == "jaxnest_steering"
