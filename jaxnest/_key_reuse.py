"""Keeps the library's own use of keys from `jax.debug_key_reuse`, under a caller's `jit`.

The library replays draws on purpose, and turns the check off while it runs. But `jit` checks its
whole trace afterwards. So a call is recorded as one operation, which the check does not look into
and every transformation does. The caller's other uses of keys are checked as before.
"""

import numbers
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun, primitives

from jaxnest._trees import is_key, split

_R = TypeVar("_R")


def as_one_operation(call: Callable[[], _R]) -> _R:
    """Returns `call()`, staged as one operation if its result is a pytree of numbers."""
    results: list[Any] = []

    def traced_leaves() -> list[Any]:
        results.append(call())
        return split(results[0], _is_tracer)[0]

    inner = jax.make_jaxpr(traced_leaves)()
    leaves = jax.tree.leaves(results[0])
    if not all(isinstance(x, jax.Array | np.ndarray | np.generic | numbers.Number) for x in leaves):
        return call()  # an object may hold tracers of the trace that has just ended

    def of_constants(*constants: Array) -> list[Array]:
        return jaxpr_as_fun(ClosedJaxpr(inner.jaxpr, constants))()

    constants = _cloned(inner.consts)
    outer = jax.make_jaxpr(jax.jit(of_constants))(*constants)
    (eqn,) = outer.jaxpr.eqns
    eqn = eqn.replace(
        primitive=primitives.closed_call_p, params={"call_jaxpr": eqn.params["jaxpr"]}
    )
    outputs = jaxpr_as_fun(ClosedJaxpr(outer.jaxpr.replace(eqns=[eqn]), outer.consts))(*constants)
    return split(results[0], _is_tracer)[1](_cloned(outputs))  # type: ignore[no-any-return]


def _is_tracer(leaf: object) -> bool:
    return isinstance(leaf, jax.core.Tracer)


def _cloned(arrays: list[Array]) -> list[Array]:
    """The check takes every key that enters or leaves such an operation to be used up."""
    return [jax.random.clone(x) if is_key(x) else x for x in arrays]
