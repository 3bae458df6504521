"""Terms that have a derivative and no value, and terms that have a value and no derivative."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxnest._tracing.traced import snapshot, trace
from jaxnest._trees import PyTree, is_float, split, split_floats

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


def is_differentiated(tree: PyTree) -> Array:
    """Returns whether a derivative is being taken in any leaf, even from outside a `jit`."""
    flag = jax.custom_jvp(lambda _: jnp.zeros(()))
    flag.defjvp(lambda *_: (jnp.ones(()), jnp.zeros(())))
    return flag(split_floats(tree)[0]) > 0  # type: ignore[no-any-return]


def without_derivative(tree: _T, message: str) -> _T:
    """Returns the tree. A derivative in any of its leaves raises a `TypeError`."""
    same = jax.custom_jvp(lambda x: x)

    @same.defjvp
    def _(*_: PyTree) -> PyTree:
        raise TypeError(message)

    floats, with_floats = split(tree, lambda x: isinstance(x, jax.core.Tracer) and is_float(x))
    return with_floats(same(floats))  # type: ignore[no-any-return]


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
