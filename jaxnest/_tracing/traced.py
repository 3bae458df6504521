"""Functions with their closed-over arrays made explicit, compared by what they compute.

A stage is traced on every call, which takes milliseconds, and compiled code is looked up by
the trace. So a stage rebuilt around new arrays reuses the compiled code, and one that reads a
changed Python variable is never served a stale result.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, jaxpr_as_fun
from jax.typing import ArrayLike

from jaxnest._tracing.flow import depends
from jaxnest._tracing.jaxprs import (
    CUSTOM_RULES,
    Atom,
    all_eqns,
    assemble,
    is_ref,
    live_eqns,
    primitive_names,
)
from jaxnest._trees import PyTree, is_float, split_floats


class Traced:
    """`fn(*args)` as `traced(constants, *args)`."""

    def __init__(self, closed: ClosedJaxpr, result: PyTree) -> None:
        jaxpr = closed.jaxpr
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        self._closed = assemble(jaxpr, inputs, jaxpr.outvars, live_eqns(jaxpr))
        self._outputs = jax.tree.structure(result)
        self.result = result  # its shapes

    def __call__(self, constants: Sequence[Array], *args: PyTree) -> PyTree:
        flat = jaxpr_as_fun(self._closed)(*map(snapshot, constants), *jax.tree.leaves(args))
        return self.unflatten(flat)

    def unflatten(self, leaves: Sequence[Any]) -> PyTree:
        """Returns the result with these leaves."""
        return jax.tree.unflatten(self._outputs, leaves)

    @property
    def jaxpr(self) -> Jaxpr:
        """The jaxpr, whose inputs are the constants and then the leaves of the arguments."""
        return self._closed.jaxpr

    @functools.cached_property
    def _identity(self) -> Hashable:
        return outline(self._closed), self._outputs

    @functools.cached_property
    def primitives(self) -> frozenset[str]:
        """The names of the operations inside, at any depth."""
        return primitive_names(self.jaxpr)

    @property
    def numbers(self) -> list[ArrayLike]:
        """The numbers and arrays that are written into the operations, at any depth."""
        eqns = list(all_eqns(self.jaxpr))
        atoms = [*(atom for eqn in eqns for atom in eqn.invars), *self.jaxpr.outvars]
        found = [atom.val for atom in atoms if isinstance(atom, Literal)]
        for parameter in (x for eqn in eqns for x in eqn.params.values()):
            for item in parameter if isinstance(parameter, tuple) else [parameter]:
                if isinstance(item, ClosedJaxpr):
                    found.extend(item.consts)
                    found.extend(x.val for x in item.jaxpr.outvars if isinstance(x, Literal))
        return found

    def lifted(self) -> tuple["Traced", list[np.ndarray]]:
        """Turns the outermost float literals into constants, and returns their values too.

        A closed-over Python number is such a literal, so that a new one needs no new code.
        """
        found: dict[Var, np.ndarray] = {}

        def lift(atom: Atom) -> Atom:
            if not (isinstance(atom, Literal) and is_float(atom.aval)):
                return atom
            found[var := Var(atom.aval)] = np.asarray(atom.val, atom.aval.dtype)  # type: ignore[attr-defined]
            return var

        eqns = [  # XLA turns a known power into products
            eqn if eqn.primitive.name == "pow" else eqn.replace(invars=list(map(lift, eqn.invars)))
            for eqn in self.jaxpr.eqns
        ]
        closed = assemble(self.jaxpr, [*found, *self.jaxpr.invars], self.jaxpr.outvars, eqns)
        return Traced(closed, self.result), list(found.values())

    def reads(self, position: int) -> bool:
        """Returns whether a result may depend on this input, counting the constants first."""
        return any(depends(self.jaxpr, [i == position for i in range(len(self.jaxpr.invars))]))

    def derivative_outline(self) -> Hashable:
        """Returns a key that two equal functions share only if their derivative rules agree."""
        if not self.primitives & CUSTOM_RULES:
            return None

        def pushed(*arguments: Array) -> PyTree:
            floats, with_floats = split_floats(list(arguments))
            fn = jaxpr_as_fun(self._closed)
            return jax.jvp(lambda x: split_floats(fn(*with_floats(x)))[0], (floats,), (floats,))

        try:
            return outline(jax.make_jaxpr(pushed)(*self._closed.in_avals))
        except Exception:  # some input has no derivative, which each library says in its own way
            return _ByIdentity(self)

    def __str__(self) -> str:
        return str(self._closed)

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self._identity)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Traced) and self._identity == other._identity


def trace(fn: Callable[..., PyTree], *args: PyTree) -> tuple[Traced, list[Array]]:
    """Traces `fn`, and returns it with the arrays and tracers that it closes over."""
    closed, shapes = jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(*args)
    refs = any(is_ref(var.aval) for var in closed.jaxpr.constvars)
    return Traced(_reading_refs(closed) if refs else closed, shapes), list(closed.consts)


def traced_once(fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Does as `jax.jit` for a part of a larger program, but hands it the arrays that it reads.

    `jax.jit` writes those into its operation, so that new values would need new code.
    """
    found: dict[Hashable, tuple[Callable[..., PyTree], list[Array]]] = {}

    def call(*args: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(args)
        if (types := (structure, *map(jax.typeof, leaves))) not in found:
            traced, constants = trace(fn, *args)
            found[types] = jax.jit(lambda *inputs: traced(*inputs)), constants
        jitted, constants = found[types]
        return jitted(list(map(snapshot, constants)), *args)

    return call


def snapshot(constant: Any) -> Array:
    """Returns a constant of a trace as an array: for a mutable reference, what it holds now."""
    return constant[...] if isinstance(constant, jax.Ref) else constant


def copied(constant: ArrayLike) -> ArrayLike:
    """Copies a trace's constant, so that no later change to the user's array can reach it."""
    return snapshot(constant) if isinstance(constant, Array | jax.Ref) else np.array(constant)


def _reading_refs(closed: ClosedJaxpr) -> ClosedJaxpr:
    """Returns the same function, with a snapshot of each of its constants as an argument."""
    if any(type(effect).__name__ in ("WriteEffect", "AccumEffect") for effect in closed.effects):
        raise ValueError(
            "The function writes to an array reference that was made outside it. Draws are "
            "independent and have no order, so make the reference inside, or use the state."
        )
    kinds: list[Any] = [var.aval for var in closed.jaxpr.constvars]

    def fn(held: list[Array], *args: Array) -> list[Array]:
        constants = [jax.new_ref(x) if is_ref(k) else x for x, k in zip(held, kinds, strict=True)]
        return jaxpr_as_fun(ClosedJaxpr(closed.jaxpr, constants))(*args)

    return jax.make_jaxpr(fn)([k.inner_aval if is_ref(k) else k for k in kinds], *closed.in_avals)


def outline(value: object) -> Hashable:
    """Returns a hashable form of a jaxpr. Equal forms compute the same values."""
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
    numbers: dict[Atom, int] = {}

    def name(atom: Var | Literal) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, _outline_array(atom.val)
        return numbers.setdefault(atom, len(numbers))

    inputs = tuple((name(var), var.aval) for var in [*jaxpr.constvars, *jaxpr.invars])
    eqns = tuple(
        (
            eqn.primitive,
            tuple(map(name, [*eqn.invars, *eqn.outvars])),
            # Each trace makes the derivative rules anew, and they do not affect values.
            # `Traced.derivative_outline` tells them apart where they matter.
            outline(eqn.params["call_jaxpr"])
            if eqn.primitive.name in CUSTOM_RULES
            else outline(list(eqn.params.items())),
        )
        for eqn in jaxpr.eqns
    )
    return inputs, eqns, tuple(map(name, jaxpr.outvars))


def _outline_array(array: ArrayLike) -> Hashable:
    if isinstance(array, Array):  # immutable, and perhaps large or on a device
        return _ByIdentity(array)
    array = np.asarray(array)
    return array.dtype, array.shape, array.tobytes()


class _ByIdentity:
    """Keeps its object alive, so that no other can take the same `id`."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and self.value is other.value
