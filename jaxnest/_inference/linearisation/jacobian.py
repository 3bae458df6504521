"""The Jacobian of a solve, by the mode of differentiation that it has, or by differences."""

from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest._tracing.jaxprs import CALLBACKS
from jaxnest._tracing.traced import trace
from jaxnest._trees import PyTree, taken

Mode = Literal["forward", "reverse", "differences"]
Solve = Callable[[Array], tuple[Array, PyTree]]  # a vector, and anything else that comes with it

# In the prior's standard deviations, on which scale a solve is smooth. A shorter step magnifies an
# adaptive solver's error, and a longer one meets the solve's curvature.
_STEP = 0.05
_MAX_BY_DIFFERENCES = 256  # inputs, each of which takes two solves


def mode_of(solve: Solve, x: Array | jax.ShapeDtypeStruct) -> Mode | None:
    """Returns how to take a Jacobian that can itself be differentiated, if there is a way.

    A solve with a callback, as Diffrax's check for errors is, gets differences. They compile far
    sooner than its derivatives do.
    """
    traced, constants = trace(solve, x)
    is_small = x.size <= _MAX_BY_DIFFERENCES
    if is_small and not CALLBACKS.isdisjoint(traced.primitives):
        return "differences"

    def total(x: Array) -> Array:
        return traced(constants, x)[0].sum()  # type: ignore[no-any-return]

    def slope(x: Array) -> Array:
        return jax.jvp(total, (x,), (x,))[1] if is_small else jax.grad(total)(x).sum()  # type: ignore[no-any-return]

    try:
        jax.eval_shape(lambda x: jax.jvp(slope, (x,), (x,)), x)
    except Exception:  # each library has its own error for a missing rule
        return "differences" if is_small else None
    return "forward" if is_small else "reverse"


def jacobian(
    solve: Solve, x: Array, mode: Mode, is_possible: Callable[[Array], Array] | None = None
) -> tuple[Array, Array, PyTree]:
    """Returns a solve's vector, its slopes with a row for each input, and the rest of its result.

    The inputs are in the prior's standard deviations. Differences are central, or one-sided where
    `is_possible` rules out a point, at which the solve might raise.
    """

    def twice(x: Array) -> tuple[Array, PyTree]:
        found = solve(x)
        return found[0], found

    if mode != "differences":
        derivative = jax.jacfwd if mode == "forward" else jax.jacrev
        slopes, (value, rest) = derivative(twice, has_aux=True)(x)
        return value, slopes.T, rest
    identity = np.eye(x.size, dtype=x.dtype)
    steps = jnp.asarray(_STEP * np.concatenate([0 * identity[:1], identity, -identity]))
    if is_possible is not None:
        steps = jnp.where(jax.vmap(is_possible)(x[None] + steps)[:, None], steps, 0)
    values, rest = jax.vmap(solve)(x[None] + steps)
    (up, down), widths = jnp.split(values[1:], 2), jnp.abs(steps[1:]).sum(1).reshape(2, -1).sum(0)
    return values[0], (up - down) / jnp.maximum(widths, _STEP)[:, None], taken(rest, 0)
