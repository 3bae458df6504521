"""Follows marks from the inputs of a jaxpr to its outputs, through calls, loops and branches.

A mark is a set of bits. Each analysis gives a rule for the operations that it cares about, and by
default an output gets the marks of all the inputs.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from itertools import compress
from typing import Any

from jax.extend.core import Jaxpr, JaxprEqn

from jaxnest._tracing.jaxprs import (
    CALLS,
    CUSTOM_RULES,
    Atom,
    inner_jaxprs,
    is_ref,
    scan_carries,
    walk,
)
from jaxnest._trees import is_float

# From an equation and its inputs' marks to its outputs' marks, or None for the default.
Rule = Callable[[JaxprEqn, list[int]], list[int] | None]


def union(marks: Iterable[int]) -> int:
    """Returns the bits of any of the marks."""
    return functools.reduce(operator.or_, marks, 0)


def propagate(jaxpr: Jaxpr, inputs: Sequence[int], rule: Rule = lambda *_: None) -> list[int]:
    """Returns the marks of the outputs.

    The rule sees every equation, in a loop perhaps several times.
    """

    def step(eqn: JaxprEqn, before: list[int]) -> list[int]:
        after = rule(eqn, before)
        return default_marks(eqn, before, rule) if after is None else after

    return walk(jaxpr, inputs, step, lambda _: 0, join=union)


def default_marks(eqn: JaxprEqn, inputs: Sequence[int], rule: Rule) -> list[int]:
    """Returns the default marks of an equation's outputs."""
    name, inner = eqn.primitive.name, list(inner_jaxprs(list(eqn.params.values())))
    if not any(is_ref(var.aval) for var in eqn.invars):
        if name in CALLS:
            return propagate(inner[0], inputs, rule)
        if name == "cond":
            branches = [propagate(branch, inputs[1:], rule) for branch in inner]
            return [union([inputs[0], *marks]) for marks in zip(*branches, strict=True)]
        if name == "scan":
            start, size = scan_carries(eqn)
            settled = fixed_point_marks(inputs, start, size, lambda x: propagate(inner[0], x, rule))
            return [*settled[start : start + size], *propagate(inner[0], settled, rule)[size:]]
        if name == "while":
            return _while(eqn, inputs, rule)
    mark = union(inputs)
    for jaxpr in inner:
        mark = union([mark, *propagate(jaxpr, [mark] * len(jaxpr.invars), rule)])
    return [mark] * len(eqn.outvars)


def fixed_point_marks(
    inputs: Sequence[int], start: int, size: int, turn: Callable[[list[int]], list[int]]
) -> list[int]:
    """Iterates the marks of a loop's inputs until `inputs[start : start + size]` stop growing."""
    marks = list(inputs)
    while True:
        before = marks[start : start + size]
        after = [a | b for a, b in zip(before, turn(marks), strict=False)]
        if after == before:
            return marks
        marks[start : start + size] = after


def _while(eqn: JaxprEqn, inputs: Sequence[int], rule: Rule) -> list[int]:
    first = eqn.params["cond_nconsts"]
    second = first + eqn.params["body_nconsts"]

    def turn(marks: list[int]) -> list[int]:
        (test,) = propagate(eqn.params["cond_jaxpr"].jaxpr, marks[:first] + marks[second:], rule)
        return [m | test for m in propagate(eqn.params["body_jaxpr"].jaxpr, marks[first:], rule)]

    return fixed_point_marks(inputs, second, len(eqn.outvars), turn)[second:]


def depends(jaxpr: Jaxpr, marked: Sequence[bool]) -> list[bool]:
    """Returns which outputs may depend on the marked inputs."""
    return list(map(bool, propagate(jaxpr, list(map(int, marked)))))


def has_derivative(jaxpr: Jaxpr, marked: Sequence[bool]) -> list[bool]:
    """Returns which outputs may have a derivative with respect to the marked inputs."""

    def rule(eqn: JaxprEqn, inputs: list[int]) -> list[int]:
        name = eqn.primitive.name
        if name == "stop_gradient" or not any(inputs):
            return [0] * len(eqn.outvars)
        marks = [1] * len(eqn.outvars) if name in CUSTOM_RULES else default_marks(eqn, inputs, rule)
        return [mark * is_float(var.aval) for mark, var in zip(marks, eqn.outvars, strict=True)]

    return list(map(bool, propagate(jaxpr, list(map(int, marked)), rule)))


def trace_dependence(jaxpr: Jaxpr, marked: Sequence[bool]) -> tuple[list[bool], int]:
    """Returns which outputs `vmap` may batch with the marked inputs, and the largest such array.

    It is coarser than `depends`: a loop or a branch with one marked operand marks all its results.
    """
    outputs, _, largest = _batched(jaxpr, marked)
    return outputs, largest


def varying_eqns(jaxpr: Jaxpr, marked: Sequence[bool]) -> list[tuple[JaxprEqn, list[bool]]]:
    """Returns the equations that `vmap` may batch, each with its own marked operands."""
    return _batched(jaxpr, marked)[1]


def _batched(jaxpr: Jaxpr, marked: Sequence[bool]) -> tuple[list[bool], list[Any], int]:
    eqns, sizes = [], [0]

    def measured(atoms: Sequence[Atom], marks: Sequence[bool]) -> list[bool]:
        sizes.extend(math.prod(getattr(x.aval, "shape", ())) for x in compress(atoms, marks))
        return list(map(bool, marks))

    def step(eqn: JaxprEqn, inputs: list[bool]) -> list[bool]:
        outputs, is_jit = [any(inputs)] * len(eqn.outvars), eqn.primitive.name == "jit"
        if any(inputs):
            eqns.append((eqn, inputs))
            for inner in inner_jaxprs(list(eqn.params.values())):
                marks = inputs if is_jit else [True] * len(inner.invars)
                own, size = trace_dependence(inner, marks)
                outputs = own if is_jit else outputs
                sizes.append(size)
        return measured(eqn.outvars, outputs)

    outputs = walk(jaxpr, measured(jaxpr.invars, marked), step, lambda _: False, join=any)
    return outputs, eqns, max(sizes)
