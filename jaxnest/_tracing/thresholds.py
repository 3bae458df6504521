"""Reads the stages' traces for thresholds that a single uniform draw may cross only rarely.

`bernoulli(key, 1e-4)`, `normal(key) > 4` and `maximum(price - strike, 0)` each compare a function
of one draw with a constant. Such a comparison can be evaluated at any quantile of that draw, so its
chance is known without meeting the event. `choice` and `categorical` are read as such comparisons.
One that depends on two draws, or on a sum, is not found.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn

from jaxnest._tracing.jaxprs import CALLBACKS, inner_jaxprs, scan_carries, walk
from jaxnest._tracing.rewriting import Place, inlined
from jaxnest._trees import is_float, is_key

_MAX_DEPTH = 64  # operations between a draw and its threshold; evaluating them is recursive
_MAX_SIZE = 2**12  # elements of an array that is followed, since each call evaluates it
_COMPARISONS = {
    **{name: getattr(operator, name) for name in ("lt", "le", "gt", "ge")},
    "max": operator.gt,
    "min": operator.lt,
}
_MIXING = ("reduce", "cum", "dot", "arg", "conv_", "fft", "sort", "top_k", "scatter", "triangular")


class Uniforms(NamedTuple):
    """One `random_bits` operation in a stage's `sample`."""

    depth: int
    place: Place
    size: int  # with all its turns, if it is in a scan
    width: int  # in bits


@dataclasses.dataclass(frozen=True, eq=False)
class Term:
    """An array whose elements are each a function of constants, and perhaps of one uniform draw."""

    compute: Callable[..., Any]  # of the operands; with none, of the arguments and the draw's bits
    operands: Sequence["Term"] = ()
    draw: Uniforms | None = None
    depth: int = 0
    places: frozenset[int] = frozenset()  # of the arguments that it reads
    is_unfinished: bool = False  # inside `jax.random.uniform`, which ends with a maximum

    def evaluated(self, arguments: dict[int, Array], bits: Array, known: dict["Term", Any]) -> Any:
        """Returns the array, if every element of the draw begins with these 32 bits."""
        if self not in known:
            inputs = [x.evaluated(arguments, bits, known) for x in self.operands]
            known[self] = self.compute(*inputs) if inputs else self.compute(arguments, bits)
        return known[self]


class Threshold(NamedTuple):
    """A comparison of a draw with a constant."""

    outcome: Term  # an array of booleans
    turns: int  # of the scans around it
    is_kink: bool = False  # a maximum or a minimum


@jax.jit
def unexamined_at_least(x: Array, threshold: Array) -> Array:
    """Returns `x >= threshold`, for a comparison of our own that cannot move a mean."""
    return x >= threshold


def argument(index: int) -> Term:
    """Returns the term of one of the program's arguments."""
    return Term(lambda arguments, _: arguments[index], places=frozenset([index]))


def _constant(value: Any) -> Term:
    return Term(lambda *_: value)


class ThresholdFinder:
    """Collects the draws and the thresholds of the functions that it is shown."""

    def __init__(self) -> None:
        self.draws: list[Uniforms] = []
        self.thresholds: list[Threshold] = []

    def read(
        self,
        jaxpr: Jaxpr,
        inputs: Sequence[Term | None],
        depth: int | None,
        place: Place = (),
        turns: int = 1,
    ) -> list[Term | None]:
        """Returns the terms of a function's results, with None for those that are no terms.

        Its own draws count if it is the `sample` of a `depth`, or the body of a scan in one.
        """
        flat, constants = inlined(jaxpr)
        numbers = {id(eqn): number for number, eqn in enumerate(flat.eqns)}

        def step(eqn: JaxprEqn, terms: list[Any]) -> Sequence[Term | None]:
            name, here = eqn.primitive.name, (*place, numbers[id(eqn)])
            if name == "random_bits" and depth is not None:
                return [self._drawn(eqn, depth, here, turns)]
            if name == "jit" and eqn.params["name"] == "unexamined_at_least":
                return [None]
            if None not in terms and any(x.draw for x in terms) and (found := _picks(eqn, terms)):
                self.thresholds.append(Threshold(found, turns))
            if name in ("jit", "custom_jvp_call") and any(terms):
                body = eqn.params["jaxpr" if name == "jit" else "call_jaxpr"]
                return self.read(
                    body.jaxpr, [*map(_constant, body.consts), *terms], None, (), turns
                )
            if name == "scan" and (length := eqn.params["length"]):
                body, (start, size) = eqn.params["jaxpr"], scan_carries(eqn)
                rows = [x and _derived(operator.itemgetter(0), [x]) for x in terms[start + size :]]
                inner = [*map(_constant, body.consts), *terms[:start], *[None] * size, *rows]
                self.read(body.jaxpr, inner, depth, here, turns * length)
            if eqn.effects or name in CALLBACKS or any(inner_jaxprs(list(eqn.params.values()))):
                return [None] * len(eqn.outvars)
            return self._applied(eqn, terms, turns)

        return walk(flat, [*map(_constant, constants), *inputs], step, lambda x: _constant(x.val))

    def _drawn(self, eqn: JaxprEqn, depth: int, place: Place, turns: int) -> Term | None:
        like: Any = eqn.outvars[0].aval
        draw = Uniforms(depth, place, turns * math.prod(like.shape), eqn.params["bit_width"])
        if draw.width < 32 or not draw.size:
            return None
        self.draws.append(draw)

        def filled(_: object, bits: Array) -> Array:
            return jnp.full(like.shape, bits.astype(like.dtype) << (draw.width - 32))

        return (
            Term(filled, (), draw, is_unfinished=True)
            if math.prod(like.shape) <= _MAX_SIZE
            else None
        )

    def _applied(self, eqn: JaxprEqn, terms: list[Any], turns: int) -> list[Term | None]:
        name, results = eqn.primitive.name, [var.aval for var in eqn.outvars]
        draws = {x.draw for x in terms if x and x.draw}
        is_followed = (
            None not in terms
            and len(draws) <= (0 if name.startswith(_MIXING) else 1)
            and all(x.depth < _MAX_DEPTH for x in terms)
            and all(not is_key(x) and getattr(x, "size", math.inf) <= _MAX_SIZE for x in results)
        )
        if not is_followed:
            return [None] * len(results)
        is_unfinished = any(x.is_unfinished for x in terms)
        if draws and name in _COMPARISONS and is_float(eqn.invars[0].aval) and not is_unfinished:
            outcome = _derived(_COMPARISONS[name], terms)
            self.thresholds.append(Threshold(outcome, turns, name in ("max", "min")))
        whole = _derived(functools.partial(_apply, eqn), terms or [_constant(None)])
        is_unfinished &= name != "max"
        part = functools.partial(dataclasses.replace, whole, is_unfinished=is_unfinished)
        return [part(compute=operator.itemgetter(i), operands=[whole]) for i in range(len(results))]


def _picks(eqn: JaxprEqn, terms: list[Term]) -> Term | None:
    """Returns the comparisons behind an operation that picks an index by a draw, if it is one."""
    shapes = [getattr(var.aval, "shape", ()) for var in eqn.invars]
    if eqn.params.get("name") == "searchsorted" and len(terms) == 2 and not terms[0].draw:
        is_small = math.prod(shapes[0] + shapes[1]) <= _MAX_SIZE
        return (
            _derived(lambda edges, x: edges[:, None] < jnp.ravel(x)[None], terms)
            if is_small
            else None
        )
    if eqn.primitive.name == "argmax" and is_float(eqn.invars[0].aval):
        # An element wins about when it beats the medians of all the others.
        def best(arguments: dict[int, Array], _: object) -> Array:
            medians = terms[0].evaluated(arguments, jnp.uint32(2**31), {})
            return jnp.max(medians, eqn.params["axes"], keepdims=True)

        return _derived(operator.ge, [terms[0], Term(best, places=terms[0].places)])
    return None


def _apply(eqn: JaxprEqn, *operands: Array) -> list[Array]:
    found = eqn.primitive.bind(*operands[: len(eqn.invars)], **eqn.params)
    return found if eqn.primitive.multiple_results else [found]


def _derived(compute: Callable[..., Any], operands: Sequence[Term]) -> Term:
    draw = next((x.draw for x in operands if x.draw), None)
    places = frozenset[int]().union(*(x.places for x in operands))
    return Term(compute, operands, draw, 1 + max(x.depth for x in operands), places)
