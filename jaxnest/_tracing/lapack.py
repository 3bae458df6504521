"""Cuts batched matrix factorisations and solves into LAPACK calls that use one thread.

On a CPU, jaxlib 0.10 spreads a large batch of such operations over XLA's thread pool, and blocks
until the parts are done. But the call itself may be running on a thread of that pool. When every
thread holds such a call, none is left for the parts, and the process hangs. On two cores it takes
only two calls at once, from two host threads or from independent operations of one program.

A small batch runs on the calling thread. So each large batch becomes a loop over small ones, in
the last step before compilation, when `vmap` and differentiation have made all of their batches.
"""

import math
from collections.abc import Callable, Collection
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun

from jaxnest._settings import on_cpu
from jaxnest._trees import PyTree

# jaxlib's LAPACK kernels use one thread up to this many floating-point operations.
_SERIAL_OPERATIONS = 200_000
# Upper bounds on its count for one matrix, complex or real, in units of `side * elements`.
_DIRECT, _ITERATIVE = 4, 128
_FACTORISATIONS = {
    **dict.fromkeys(("cholesky", "lu", "triangular_solve", "tridiagonal_solve"), _DIRECT),
    **dict.fromkeys(("eig", "eigh", "hessenberg", "schur", "svd", "tridiagonal"), _ITERATIVE),
    **dict.fromkeys(("geqp3", "geqrf", "householder_product", "ormqr", "qr"), _ITERATIVE),
}


def may_deadlock(primitives: Collection[str]) -> bool:
    """Returns whether a program with these operations needs `in_small_batches`."""
    return not _FACTORISATIONS.keys().isdisjoint(primitives)


def in_small_batches(fn: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """Returns `fn(*args)`, with each large batch of factorisations taken in parts."""
    if not on_cpu():
        return fn(*args)
    closed, shapes = jax.make_jaxpr(lambda: fn(*args), return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(shapes), jaxpr_as_fun(_rewritten(closed))())


def _rewritten(value: Any) -> Any:
    """Rewrites a jaxpr or an equation's parameter.

    It returns the same object if nothing had to change.
    """
    if isinstance(value, Jaxpr):
        eqns = list(map(_rewritten_eqn, value.eqns))
        return value if _same(eqns, value.eqns) else value.replace(eqns=eqns)
    if isinstance(value, ClosedJaxpr):
        jaxpr = _rewritten(value.jaxpr)
        return value if jaxpr is value.jaxpr else ClosedJaxpr(jaxpr, value.consts)
    if isinstance(value, tuple) and not _same(items := list(map(_rewritten, value)), value):
        return getattr(value, "_make", tuple)(items)
    return value


def _same(new: Collection[object], old: Collection[object]) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))


def _rewritten_eqn(eqn: JaxprEqn) -> JaxprEqn:
    if eqn.primitive.name not in _FACTORISATIONS:
        params = {name: _rewritten(value) for name, value in eqn.params.items()}
        return eqn if _same(params.values(), eqn.params.values()) else eqn.replace(params=params)
    batch, most = _batch_and_limit(eqn)
    if math.prod(batch) <= most:
        return eqn

    @jax.jit
    def looped(*operands: Array) -> list[Array]:
        flat = [x.reshape(math.prod(batch), *x.shape[len(batch) :]) for x in operands]
        found = lax.map(lambda x: eqn.primitive.bind(*x, **eqn.params), flat, batch_size=most)
        return [x.reshape(*batch, *x.shape[1:]) for x in jax.tree.leaves(found)]

    (call,) = jax.make_jaxpr(looped)(*(atom.aval for atom in eqn.invars)).eqns
    return call.replace(invars=eqn.invars, outvars=eqn.outvars)


def _batch_and_limit(eqn: JaxprEqn) -> tuple[tuple[int, ...], int]:
    """Returns an operation's batch axes, and the largest batch that uses one thread."""
    shapes = [atom.aval.shape for atom in eqn.invars]  # type: ignore[attr-defined]
    matrices = max(shapes, key=len)
    batch, elements = matrices[:-2], max(map(math.prod, shapes))
    operations = _FACTORISATIONS[eqn.primitive.name] * max(matrices[-2:]) * elements
    return batch, max(_SERIAL_OPERATIONS * math.prod(batch) // max(operations, 1), 1)
