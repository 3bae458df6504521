"""Reads a simulator to decide whether its pathwise gradient is valid.

An outcome's dtype does not tell: `jax.random.binomial` returns floats whose gradient is silently
zero. What matters is whether some operation that is not smooth sees both the design and the
noise, and reaches the outcome. A kink counts, because censoring makes a likelihood jump. The
score function is right in the doubtful cases too, so they cost variance only.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from jaxnest._engine.backend import PyTree, is_concrete, is_float
from jaxnest._engine.jaxprs import inner_jaxprs, scan_carries

_DESIGN, _NOISE, _BROKEN = 1, 2, 4
_NOT_SMOOTH = frozenset(
    [
        "floor",
        "ceil",
        "round",
        "sign",
        "rem",
        "abs",
        "max",
        "min",
        "clamp",
        "reduce_max",
        "reduce_min",
        "cummax",
        "cummin",
        "sort",
        "top_k",
        "reduce_precision",
    ]
)
_OPAQUE = frozenset(("pure_callback", "io_callback", "ffi_call"))


def is_pathwise(simulate: Callable[..., PyTree], key: Array, theta: PyTree, design: PyTree) -> bool:
    """Whether the outcome is a smooth function of the design for fixed noise."""
    closed = jax.make_jaxpr(lambda *args: simulate(*args))(key, theta, design)
    marks = [_NOISE, *[0] * len(jax.tree.leaves(theta)), *[_DESIGN] * len(jax.tree.leaves(design))]
    # A closed-over tracer may be differentiated too, so it counts as part of the design.
    constants = [0 if is_concrete(constant) else _DESIGN for constant in closed.consts]
    return not any(mark & _BROKEN for mark in _propagate(closed.jaxpr, marks, constants))


def _propagate(jaxpr: Jaxpr, inputs: Sequence[int], constants: Sequence[int] = ()) -> list[int]:
    marks = dict(itertools.zip_longest(jaxpr.constvars, constants, fillvalue=0))
    marks.update(zip(jaxpr.invars, inputs, strict=True))

    def read(atoms: Sequence[Any]) -> list[int]:
        return [0 if isinstance(atom, Literal) else marks[atom] for atom in atoms]

    for eqn in jaxpr.eqns:
        marks.update(zip(eqn.outvars, _through(eqn, read(eqn.invars)), strict=True))
    return read(jaxpr.outvars)


def _union(marks: Sequence[int]) -> int:
    return sum(bit for bit in (_DESIGN, _NOISE, _BROKEN) if any(mark & bit for mark in marks))


def _through(eqn: JaxprEqn, inputs: list[int]) -> list[int]:
    name = eqn.primitive.name
    inner = list(inner_jaxprs(list(eqn.params.values())))
    if name == "scan":
        start, size = scan_carries(eqn)
        while True:
            outputs = _propagate(inner[0], inputs)
            carries = [a | b for a, b in zip(inputs[start : start + size], outputs, strict=False)]
            if carries == inputs[start : start + size]:
                return [*carries, *outputs[size:]]
            inputs[start : start + size] = carries
    if name == "cond":
        branches = [_propagate(branch, inputs[1:]) for branch in inner]
        return [_union([inputs[0], *marks]) for marks in zip(*branches, strict=True)]
    if name in ("jit", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint"):
        return _propagate(inner[0], inputs)

    mark = _union(inputs)
    for jaxpr in inner:
        mark = _union([mark, *_propagate(jaxpr, [mark] * len(jaxpr.invars))])
    discrete = not all(is_float(var.aval) for var in eqn.outvars if hasattr(var.aval, "dtype"))
    mixed = mark & _DESIGN and mark & _NOISE
    if (mixed and (discrete or name in _NOT_SMOOTH)) or (mark & _DESIGN and name in _OPAQUE):
        mark |= _BROKEN
    return [mark] * len(eqn.outvars)
