"""Dependency analysis of a simulator, to choose a gradient estimator (Mohamed et al. 2020).

There are three rules, and `simulator` applies them:

- pathwise moves the outcome with the design, for fixed noise. It needs both to be continuous.
- score holds what was drawn fixed. It needs a support that stays where it is. An entry of the
  outcome that only records a design, or a function of other entries, is no draw and still moves.
- transport moves the noise too, so that no draw crosses a threshold. It is for a support whose
  edge moves with the design, as a follow-up time's does.

The analysis only chooses. Where it proves nothing, `checks` tests the choice on draws.
"""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.extend import core
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from jaxnest._tracing.flow import default_marks, fixed_point_marks, propagate, union
from jaxnest._tracing.jaxprs import (
    CALLBACKS,
    CALLS,
    CUSTOM_RULES,
    Atom,
    inner_jaxprs,
    is_ref,
    is_sampler,
    primitive_names,
    scan_carries,
    walk,
)
from jaxnest._tracing.jumps import is_step
from jaxnest._tracing.tangents import is_steering
from jaxnest._trees import is_float

Rule = Literal["pathwise", "score", "transport"]

DESIGN, NOISE = 1, 2
CONTINUOUS = 4  # it varies continuously with the noise
_HIDDEN = 8  # and does so for given outcomes too
_KINKED, _JUMPS, _OPAQUE = 16, 32, 64  # as the design moves, for fixed noise
_FIXED_EDGE, _MOVING_EDGE = 128, 256  # of its support
_EDGES = _FIXED_EDGE | _MOVING_EDGE

_BOUNDS = {"max", "min", "clamp"}
_KINKS = _BOUNDS | {"abs", "reduce_max", "reduce_min", "cummax", "cummin", "sort"}
_COPIES = {
    *("broadcast_in_dim", "concatenate", "convert_element_type", "copy", "copy_p", "pad"),
    *("dynamic_slice", "dynamic_update_slice", "gather", "scatter", "slice", "split", "tile"),
    *("reshape", "rev", "squeeze", "stack", "transpose", "unstack"),
}


class Dependencies(NamedTuple):
    """What the dependency analysis of a simulator found."""

    kinked: bool
    broken: bool  # the outcome may jump as the design moves, or has no derivative
    moving_edge: bool
    held: Jaxpr  # the simulator, with no derivative through any draw of the outcome


def analyse_simulator(jaxpr: Jaxpr, inputs: Sequence[int]) -> Dependencies:
    """Analyses a simulator.

    `inputs` marks the key with `NOISE`, and what is differentiated with `DESIGN`.
    """
    held, marks = _hold(jaxpr, inputs, [True] * len(jaxpr.outvars))
    mark = union(marks)
    flags = (bool(mark & bits) for bits in (_KINKED, _JUMPS | _OPAQUE, _MOVING_EDGE))
    return Dependencies(*flags, held)  # type: ignore[call-arg, arg-type]


def has_steps(jaxpr: Jaxpr, marked: Sequence[bool]) -> bool:
    """Returns whether a result may jump as the marked inputs move.

    A function with a derivative of its own, and a library's solver, are taken at their word.
    """

    def rule(eqn: JaxprEqn, inputs: list[int]) -> list[int] | None:
        if is_steering(eqn):
            return [0] * len(eqn.outvars)
        if eqn.primitive.name in CUSTOM_RULES or _is_solver(eqn):
            # The flags that they get are for errors, as in `equinox.error_if`.
            floats = [x for x, atom in zip(inputs, eqn.invars, strict=True) if is_float(atom.aval)]
            return [union(floats)] * len(eqn.outvars)
        if any(inputs) and (is_step(eqn) or _is_tie(eqn) or eqn.primitive.name in CALLBACKS):
            return [union(inputs) | _JUMPS] * len(eqn.outvars)
        return None

    return bool(union(propagate(jaxpr, [DESIGN * mark for mark in marked], rule)) & _JUMPS)


def marks_after(eqn: JaxprEqn, inputs: list[int]) -> list[int]:
    """Returns the marks of an equation's results."""
    name, mark = eqn.primitive.name, union(inputs)
    if is_steering(eqn):
        return [0] * len(eqn.outvars)
    if not mark & NOISE and (name in CUSTOM_RULES or _is_solver(eqn)):  # as in `has_steps`
        return [mark] * len(eqn.outvars)
    if is_uniform(eqn) and mark & NOISE:  # which clips to its range, to no effect
        return [mark | CONTINUOUS | _HIDDEN]
    if next(inner_jaxprs(list(eqn.params.values())), None):
        return default_marks(eqn, inputs, marks_after)

    if name in CALLBACKS and mark & DESIGN:
        mark |= _OPAQUE
    if name in ("io_callback", "rng_uniform") or (mark & NOISE and _makes_noise(eqn)):
        mark |= NOISE | CONTINUOUS | _HIDDEN
    if mark & DESIGN and mark & NOISE:
        rejects = is_sampler(name) and name not in ("random_bits", "random_gamma")
        if rejects or is_step(eqn) or (_is_tie(eqn) and mark & _KINKED):
            mark |= _JUMPS
        elif name in _KINKS:
            mark |= _KINKED
    if mark & _HIDDEN:
        mark = mark & ~_EDGES | _edges(name, inputs)
    flat = is_step(eqn) and name not in ("rem", "top_k")
    discrete = mark & ~(CONTINUOUS | _HIDDEN | _EDGES)
    return [mark if is_float(var.aval) and not flat else discrete for var in eqn.outvars]


def is_uniform(eqn: JaxprEqn) -> bool:
    """Returns whether this is `jax.random.uniform`, from which most other samplers start."""
    return eqn.primitive.name == "jit" and eqn.params["name"] == "_uniform"


def _is_solver(eqn: JaxprEqn) -> bool:
    """Returns whether this is the innermost `jit` around a loop with its own derivative rule."""
    if eqn.primitive.name != "jit":
        return False
    body = _body(eqn)
    rules = [x for x in body.eqns if x.primitive.name in CUSTOM_RULES]
    return any("while" in primitive_names(_body(x)) for x in rules)


def _is_tie(eqn: JaxprEqn) -> bool:
    if eqn.primitive.name not in ("eq", "ne"):
        return False
    return eqn.invars[0] is not eqn.invars[1] and is_float(eqn.invars[0].aval)


def _makes_noise(eqn: JaxprEqn) -> bool:
    name = eqn.primitive.name
    if name == "convert_element_type":
        return eqn.invars[0].aval.dtype in (np.uint32, np.uint64)  # type: ignore[attr-defined]
    return name in {"bitcast_convert_type", "random_gamma", *CALLBACKS}


def _edges(name: str, inputs: list[int]) -> int:
    """Marks whether an operation gives hidden noise an edge to its support, and if that moves."""
    mark = union(inputs)
    if name in ("add", "sub") and any(x & _HIDDEN and not x & (_EDGES | _JUMPS) for x in inputs):
        others = [x for x in inputs if x & (_HIDDEN | _JUMPS)]
        if len(others) == 2:
            return 0  # more noise on top smooths any edge away
    beside = union(x for x in inputs if not x & _HIDDEN)
    edges = mark & _EDGES
    if name in _KINKS - {"abs"}:
        is_alone = sum(bool(x & _HIDDEN) for x in inputs) == 1
        fixed = name in _BOUNDS and not beside & DESIGN and is_alone
        edges |= _FIXED_EDGE if fixed or not mark & DESIGN else _MOVING_EDGE
    if (mark & _FIXED_EDGE and beside & DESIGN) or (
        name in ("select_n", "mul") and beside & _JUMPS
    ):
        edges |= _MOVING_EDGE
    return edges


def _hold(jaxpr: Jaxpr, inputs: Sequence[int], shown: Sequence[bool]) -> tuple[Jaxpr, list[int]]:
    """Stops the derivative of each drawn value that is copied into a `shown` result."""
    outcomes, eqns = _outcomes(jaxpr, shown), list[JaxprEqn]()

    def step(eqn: JaxprEqn, before: list[int]) -> list[int]:
        wanted = [var in outcomes for var in eqn.outvars]
        if any(wanted) and _has_body(eqn):
            eqn, after = _hold_inside(eqn, before, wanted)
        else:
            after = marks_after(eqn, before)
        if eqn.primitive.name in CALLBACKS:
            stops = [_stop(atom) for atom in eqn.invars]
            eqns.extend(stop.replace(invars=[x]) for stop, x in zip(stops, eqn.invars, strict=True))
            eqn = eqn.replace(invars=[stop.outvars[0] for stop in stops])
        outvars: list[Any] = list(eqn.outvars)
        stops = []
        for index, var in enumerate(eqn.outvars):
            if wanted[index] and after[index] & _HIDDEN:
                stops.append(_stop(var).replace(outvars=[var]))
                outvars[index] = stops[-1].invars[0]
                after[index] &= ~_HIDDEN
        eqns.extend([eqn.replace(outvars=outvars), *stops])
        return after

    marks = walk(jaxpr, inputs, step, lambda _: 0)
    return jaxpr.replace(eqns=eqns), marks


def _stop(atom: Atom) -> JaxprEqn:
    """Returns an equation that stops the derivative of something like `atom`, on new variables."""
    identity = jax.custom_jvp(lambda x: x)
    identity.defjvps(None)
    stop = jax.make_jaxpr(lambda x: lax.stop_gradient(x) if is_float(x) else identity(x))
    closed = stop(atom.aval)
    (eqn,) = closed.jaxpr.eqns
    return eqn


def _has_body(eqn: JaxprEqn) -> bool:
    enters = eqn.primitive.name in {*(CALLS - CUSTOM_RULES), "scan"} and not is_steering(eqn)
    return enters and not (is_uniform(eqn) or any(is_ref(atom.aval) for atom in eqn.invars))


def _body(eqn: JaxprEqn) -> Jaxpr:
    return next(inner_jaxprs(list(eqn.params.values())))


def _hold_inside(eqn: JaxprEqn, inputs: list[int], shown: list[bool]) -> tuple[JaxprEqn, list[int]]:
    body, shown = _body(eqn), _shown_inside(eqn, shown)
    if eqn.primitive.name == "scan":
        inputs = fixed_point_marks(
            inputs, *scan_carries(eqn), lambda marks: _hold(body, marks, shown)[1]
        )
    held, marks = _hold(body, inputs, shown)
    name, old = next((k, x) for k, x in eqn.params.items() if isinstance(x, Jaxpr | ClosedJaxpr))
    new = old.replace(eqns=held.eqns) if isinstance(old, Jaxpr) else ClosedJaxpr(held, old.consts)
    return eqn.replace(params=eqn.params | {name: new}), marks


def _shown_inside(eqn: JaxprEqn, shown: list[bool]) -> list[bool]:
    """Adds to the shown results each carry of a scan that the next turn copies into a shown one."""
    if eqn.primitive.name != "scan":
        return shown
    body, (start, size) = _body(eqn), scan_carries(eqn)

    def turn(marks: list[int]) -> list[int]:
        outcomes = _outcomes(body, list(map(bool, marks)))
        return [int(var in outcomes) for var in body.invars[start : start + size]]

    return list(map(bool, fixed_point_marks(list(map(int, shown)), 0, size, turn)))


def _outcomes(jaxpr: Jaxpr, shown: Sequence[bool]) -> set[Atom]:
    """Returns the variables whose entries are copied into the shown results."""

    def variables(atoms: Sequence[Atom], marks: Sequence[bool]) -> set[Atom]:
        pairs = zip(atoms, marks, strict=True)
        return {x for x, mark in pairs if mark and not isinstance(x, core.Literal)}

    found = variables(jaxpr.outvars, shown)
    for eqn in reversed(jaxpr.eqns):
        wanted = [var in found for var in eqn.outvars]
        if any(wanted) and _has_body(eqn):
            inside = _outcomes(_body(eqn), _shown_inside(eqn, wanted))
            found |= variables(eqn.invars, [var in inside for var in _body(eqn).invars])
        elif any(wanted) and eqn.primitive.name in _COPIES and is_float(eqn.outvars[0].aval):
            found |= variables(eqn.invars, [is_float(atom.aval) for atom in eqn.invars])
    return found
