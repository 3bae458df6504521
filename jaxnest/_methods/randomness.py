"""Refuses a simulator whose noise would be the same in every draw, which biases it in silence."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jaxnest._engine.backend import PyTree, is_concrete, is_key
from jaxnest._engine.traced import Traced, trace

_DRAWS = {"random_bits", "random_gamma", "threefry2x32"}


def check_draws_from_key(name: str, fn: Callable[..., PyTree], key: Array, *args: PyTree) -> None:
    """A function may ignore its key, but then its only noise must come from its arguments."""
    traced, constants = trace(fn, key, *args)
    if traced.reads(len(constants)):
        return
    carries_key = any(is_key(x) or x.dtype == np.uint32 for x in jax.tree.leaves(args))
    if _DRAWS & traced.primitives and not carries_key:
        raise ValueError(
            f"{name} draws random numbers, but not from the key that it is given, so they would "
            "be the same every time. Use its first argument. Draw anything fixed outside it."
        )
    if _numbers(traced, constants) != _numbers(*trace(fn, key, *args)):
        raise ValueError(
            f"{name} ignores its key but changes from call to call, as np.random does. It is "
            "traced only once, so its noise would be frozen. Draw with jax.random and the key."
        )


def _numbers(traced: Traced, constants: list[Array]) -> list[bytes]:
    values = [*constants, *traced.literals]
    return [np.asarray(x).tobytes() for x in values if is_concrete(x) and not is_key(x)]
