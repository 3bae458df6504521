"""Functions with their closed-over arrays made explicit, compared by what they compute.

A stage is traced on every call, which takes milliseconds, and compiled code is looked up by
the trace. So a stage rebuilt around new arrays reuses the compiled code, and one that reads a
changed Python variable is never served a stale result.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun

from jaxnest._engine.backend import PyTree, is_concrete, split_floats
from jaxnest._engine.jaxprs import assemble, primitive_names, trace_dependence

# Their derivative rules are made anew by each trace and do not affect values.
# `Traced.derivative_outline` tells the rules apart where they matter.
_CUSTOM_RULES = {"custom_jvp_call", "custom_vjp_call"}


class Traced:
    """`fn(*args)` as `traced(constants, *args)`."""

    def __init__(self, closed: ClosedJaxpr, outputs: Any) -> None:
        jaxpr = closed.jaxpr
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        self._closed = assemble(jaxpr, inputs, jaxpr.outvars, jaxpr.eqns)
        self._outputs = outputs

    def __call__(self, constants: Sequence[Array], *args: PyTree) -> PyTree:
        flat = jaxpr_as_fun(self._closed)(*constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(self._outputs, flat)

    @functools.cached_property
    def _identity(self) -> Hashable:
        return outline(self._closed), self._outputs

    @functools.cached_property
    def primitives(self) -> frozenset[str]:
        """The names of the operations inside, at any depth."""
        return frozenset(primitive_names(self._closed.jaxpr))

    @property
    def literals(self) -> list[Any]:
        """The numbers written into the outermost operations."""
        jaxpr = self._closed.jaxpr
        atoms = [*(atom for eqn in jaxpr.eqns for atom in eqn.invars), *jaxpr.outvars]
        return [atom.val for atom in atoms if isinstance(atom, Literal)]

    def reads(self, position: int) -> bool:
        """Whether a result may depend on this input, counting the constants first."""
        jaxpr = self._closed.jaxpr
        return any(trace_dependence(jaxpr, [i == position for i in range(len(jaxpr.invars))])[0])

    def derivative_outline(self) -> Hashable:
        """Equal for two equal functions only if their custom derivative rules agree too."""
        if not self.primitives & _CUSTOM_RULES:
            return None

        def pushed(*arguments: Array) -> PyTree:
            floats, with_floats = split_floats(list(arguments))
            fn = jaxpr_as_fun(self._closed)
            return jax.jvp(lambda x: split_floats(fn(*with_floats(x)))[0], (floats,), (floats,))

        try:
            return outline(jax.make_jaxpr(pushed)(*self._closed.in_avals))
        except (NotImplementedError, TypeError, ValueError):  # some input has no derivative
            return _ByIdentity(self)

    def __str__(self) -> str:
        return str(self._closed)

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Traced) and self._identity == other._identity


def trace(fn: Callable[..., PyTree], *args: PyTree) -> tuple[Traced, list[Array]]:
    """Traces `fn`, and returns it with the arrays and tracers that it closes over."""
    closed, shapes = jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(*args)
    return Traced(closed, jax.tree.structure(shapes)), list(closed.consts)


def compiled(fn: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """`jit(fn)(*args)` for a fresh closure, without compiling again.

    Even under `jit`, the result is concrete unless `fn` or `args` hold a tracer.
    """
    traced, constants = trace(fn, *args)
    # Not ensure_compile_time_eval, under which JAX 0.7 cannot compile a scan.
    with jax.core.eval_context() if is_concrete((constants, args)) else contextlib.nullcontext():
        return _call(traced, constants, args)


_call = jax.jit(lambda traced, constants, args: traced(constants, *args), static_argnums=0)


def outline(value: Any) -> Hashable:
    """A hashable form of a jaxpr, equal for two jaxprs only if they compute the same values."""
    if isinstance(value, ClosedJaxpr):
        return _outline_jaxpr(value.jaxpr), tuple(map(_outline_array, value.consts))
    if isinstance(value, Jaxpr):
        return _outline_jaxpr(value)
    if isinstance(value, tuple | list):
        return tuple(map(outline, value))
    if isinstance(value, np.ndarray | Array):
        return _outline_array(value)
    try:
        hash(value)
    except TypeError:
        return _ByIdentity(value)
    return value


def _outline_jaxpr(jaxpr: Jaxpr) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, _outline_array(atom.val)
        return numbers.setdefault(atom, len(numbers))

    inputs = tuple((name(var), var.aval) for var in [*jaxpr.constvars, *jaxpr.invars])
    eqns = tuple(
        (
            eqn.primitive,
            tuple(map(name, [*eqn.invars, *eqn.outvars])),
            outline(eqn.params["call_jaxpr"])
            if eqn.primitive.name in _CUSTOM_RULES
            else outline(list(eqn.params.items())),
        )
        for eqn in jaxpr.eqns
    )
    return inputs, eqns, tuple(map(name, jaxpr.outvars))


def _outline_array(array: Any) -> Hashable:
    if isinstance(array, Array):  # immutable, and perhaps large or on a device
        return _ByIdentity(array)
    array = np.asarray(array)
    return array.dtype, array.shape, array.tobytes()


class _ByIdentity:
    """Keeps its object alive, so that no other can take the same `id`."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and self.value is other.value
