"""Refuses a simulator whose noise would be the same in every draw, which biases it in silence."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Literal

from jaxnest._engine.backend import PyTree, is_concrete
from jaxnest._engine.jaxprs import primitive_names, trace_dependence

_DRAWS = {"random_bits", "random_gamma", "threefry2x32"}


def check_draws_from_key(name: str, fn: Callable[..., PyTree], key: Array, *args: PyTree) -> None:
    """A function may ignore its key, but then its only noise must come from its arguments."""

    def traced() -> ClosedJaxpr:  # a fresh function each time, or JAX would reuse the trace
        return jax.make_jaxpr(lambda *inputs: fn(*inputs))(key, *args)

    first = traced()
    is_key = [index == 0 for index in range(len(first.jaxpr.invars))]
    if any(trace_dependence(first.jaxpr, is_key)[0]):
        return
    carries_key = any(_is_key(x) or x.dtype == np.uint32 for x in first.in_avals[1:])
    if _DRAWS & set(primitive_names(first.jaxpr)) and not carries_key:
        raise ValueError(
            f"{name} draws random numbers, but not from the key that it is given, so they would "
            "be the same every time. Use its first argument. Draw anything fixed outside it."
        )
    if _constants(first) != _constants(traced()):
        raise ValueError(
            f"{name} ignores its key but changes from call to call, as np.random does. It is "
            "traced only once, so its noise would be frozen. Draw with jax.random and the key."
        )


def _constants(closed: ClosedJaxpr) -> list[bytes]:
    atoms = [*(atom for eqn in closed.jaxpr.eqns for atom in eqn.invars), *closed.jaxpr.outvars]
    values: list[Any] = [*closed.consts, *(a.val for a in atoms if isinstance(a, Literal))]
    return [
        np.asarray(x).tobytes() for x in values if is_concrete(x) and not _is_key(jax.typeof(x))
    ]


def _is_key(aval: Any) -> bool:
    return jax.dtypes.issubdtype(aval.dtype, jax.dtypes.prng_key)
