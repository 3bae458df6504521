"""Evaluates a jaxpr on a whole tile, with the lanes as the last axis.

It gives the values that `jax.vmap` would. But `vmap` puts the lanes first, so the innermost
loop runs over a draw's few coordinates and does not vectorise, and it hashes keys in a slow
form. This keeps the lanes last and hashes keys as separate words. An operation that it has no
rule for goes to `vmap`, and `routes` decides which functions it may see at all.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun

from jaxnest._engine import threefry
from jaxnest._engine.cpu import elementary
from jaxnest._engine.cpu.fences import fold, opaque_true, written
from jaxnest._engine.lanes import (
    Operand,
    PerLane,
    is_per_lane,
    map_lanes,
    per_lane,
    select,
    spread,
    spread_marked,
    unwrap,
    wrap,
)
from jaxnest._engine.threefry import Words
from jaxnest._settings import on_cpu
from jaxnest._tracing.flow import trace_dependence
from jaxnest._tracing.jaxprs import isolated, scan_carries, walk
from jaxnest._trees import PyTree, is_key


class _Context(NamedTuple):
    width: int
    true: Array  # for fences


def interpret(closed: ClosedJaxpr, args: Sequence[Operand]) -> list[Operand]:
    """Returns the results of a jaxpr whose arguments mix `PerLane` and shared arrays."""
    lanes = jax.tree.leaves([arg for arg in args if is_per_lane(arg)])
    first = next(x for x in lanes if x.size and not (is_key(x) or jnp.iscomplexobj(x)))
    return _evaluate(closed, args, _Context(first.shape[-1], opaque_true(first)))


def _evaluate(closed: ClosedJaxpr, args: Sequence[Operand], tile: _Context) -> list[Operand]:
    def step(eqn: JaxprEqn, inputs: list[Operand]) -> list[Operand]:
        rule = _RULES.get(eqn.primitive.name) if any(map(is_per_lane, inputs)) else None
        results = rule(eqn, inputs, tile) if rule else None
        return _by_vmap(closed.jaxpr, eqn, inputs) if results is None else results

    return walk(closed.jaxpr, args, step, lambda literal: literal.val, consts=closed.consts)


def _by_vmap(jaxpr: Jaxpr, eqn: JaxprEqn, inputs: Sequence[Operand]) -> list[Operand]:
    pairs = zip(eqn.invars, inputs, strict=True)
    operands = {atom: value for atom, value in pairs if not isinstance(atom, Literal)}
    fn = jaxpr_as_fun(isolated(jaxpr, eqn))
    axes = tuple(-1 if is_per_lane(value) else None for value in operands.values())
    if -1 not in axes:
        return fn(*operands.values())
    return per_lane(jax.vmap(fn, axes, -1)(*map(unwrap, operands.values())))


# A rule takes an equation, its inputs and the tile. It may decline with None.
_Results = list[Any] | None


def _elementwise(eqn: JaxprEqn, inputs: list[Operand], tile: _Context) -> _Results:
    shape = (*eqn.outvars[0].aval.shape, tile.width)  # type: ignore[attr-defined]

    def full(node: Operand) -> Array:
        array = unwrap(node)
        if is_per_lane(node) and array.shape == shape:
            return array
        rank = jnp.ndim(array) - is_per_lane(node)
        axes = [*range(rank), len(shape) - 1] if is_per_lane(node) else range(rank)
        return lax.broadcast_in_dim(array, shape, axes)

    if eqn.params.get("sharding") or eqn.params.get("out_sharding"):
        return None
    return [wrap(eqn.primitive.bind(*map(full, inputs), **eqn.params))]


def _elementary(eqn: JaxprEqn, inputs: list[Any], tile: _Context) -> _Results:
    x = inputs[0].data
    if not on_cpu() or x.dtype != np.float32 or eqn.params.get("accuracy") is not None:
        return None
    y = getattr(elementary, eqn.primitive.name)(x)
    # If a matrix mixes a vector of normals, the fuser would draw it again for each row.
    is_vector = eqn.primitive.name == "erf_inv" and x.size > tile.width
    return [PerLane(written(tile.true, y) if is_vector else y)]


def _rearrangement(move: Callable[..., Any]) -> Callable[..., _Results]:
    """Gives the rule of an operation that only moves elements and so acts on each word of a key."""

    def rule(eqn: JaxprEqn, inputs: list[Operand], tile: _Context) -> _Results:
        if eqn.params.get("dimensions") is not None and eqn.primitive.name == "reshape":
            return None
        shape = (*eqn.outvars[0].aval.shape, tile.width)  # type: ignore[attr-defined]
        operands = [spread(node, tile.width) for node in inputs]
        return [jax.tree.map(lambda *arrays: move(arrays, shape, eqn.params), *operands)]

    return rule


def _slice(arrays: Sequence[Array], shape: tuple[int, ...], params: dict[str, Any]) -> Array:
    strides = params["strides"] and (*params["strides"], 1)
    limits = (*params["limit_indices"], shape[-1])
    return lax.slice(arrays[0], (*params["start_indices"], 0), limits, strides)


def _unstack(eqn: JaxprEqn, inputs: list[Operand], tile: _Context) -> _Results:
    def part(index: int) -> PerLane:
        return map_lanes(lambda x: lax.index_in_dim(x, index, eqn.params["axis"], False), *inputs)

    return [part(index) for index in range(len(eqn.outvars))]


def _random(eqn: JaxprEqn, inputs: list[Operand], tile: _Context) -> _Results:
    key = spread(inputs[0], tile.width).data
    partitionable = jax.config.jax_threefry_partitionable  # type: ignore[attr-defined]
    standard = partitionable and eqn.params.get("num_streams", 1) == 1
    if not (standard and isinstance(key, Words) and key.low.size):
        return None
    if eqn.primitive.name == "random_fold_in":
        return [PerLane(threefry.derive(key, threefry.ZERO, spread(inputs[1], tile.width).data))]
    if eqn.primitive.name == "random_split":
        return [PerLane(threefry.split(key, eqn.params["shape"]))]
    return [PerLane(threefry.bits(key, eqn.params["bit_width"], eqn.params["shape"]))]


def _reduction(eqn: JaxprEqn, inputs: list[Any], tile: _Context) -> _Results:
    x, axes = inputs[0].data, eqn.params["axes"]
    if not (on_cpu() and axes and x.size and x.dtype in (np.float32, np.float64)):
        return None
    rows = jnp.moveaxis(x, axes, range(len(axes)))
    rows = rows.reshape(-1, *rows.shape[len(axes) :])
    combine = _COMBINE[eqn.primitive.name]
    return [PerLane((fold if combine is lax.add else _extreme)(combine, rows, tile.true))]


_extreme = jax.custom_jvp(fold, nondiff_argnums=(0,))


@_extreme.defjvp
def _(combine: Callable[..., Array], primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    """Gives tied entries equal shares, as JAX does. A chain of pairs would favour the last."""
    rows, true = primals
    extreme = _extreme(combine, rows, true)
    tied = (rows == extreme[None]).astype(rows.dtype)
    return extreme, fold(lax.add, tied * tangents[0], true) / fold(lax.add, tied, true)


def _call(eqn: JaxprEqn, inputs: list[Any], tile: _Context) -> _Results:
    return _evaluate(eqn.params["jaxpr"], inputs, tile)


def _lane_carries(body: ClosedJaxpr, inputs: list[Operand], start: int, size: int) -> list[bool]:
    """Gives which of a loop's carries, `inputs[start : start + size]`, differ between lanes."""
    marks = [is_per_lane(node) for node in inputs]
    while True:
        before = marks[start : start + size]
        reached = trace_dependence(body.jaxpr, marks)[0][:size]
        marks[start : start + size] = after = [a or b for a, b in zip(before, reached, strict=True)]
        if after == before:
            return after


def _scan(eqn: JaxprEqn, inputs: list[Operand], tile: _Context) -> _Results:
    body = eqn.params["jaxpr"]
    start, size = scan_carries(eqn)
    marks = _lane_carries(body, inputs, start, size)

    def step(carry: list[Operand], rows: list[Operand]) -> tuple[list[Operand], list[Operand]]:
        outputs = _evaluate(body, [*inputs[:start], *carry, *rows], tile)
        return spread_marked(outputs[:size], marks, tile.width), outputs[size:]

    first = spread_marked(inputs[start : start + size], marks, tile.width)
    options = {name: eqn.params[name] for name in ("length", "reverse", "unroll")}
    carry, stacked = lax.scan(step, first, inputs[start + size :], **options)
    return [*carry, *stacked]


def _while(eqn: JaxprEqn, inputs: list[Operand], tile: _Context) -> _Results:
    first = eqn.params["cond_nconsts"]
    second = first + eqn.params["body_nconsts"]

    body, condition = eqn.params["body_jaxpr"], eqn.params["cond_jaxpr"]
    marks = _lane_carries(body, inputs[first:], second - first, len(inputs) - second)
    if condition.out_avals[0].shape:  # a `vmap` inside the function left it a test for each entry
        return None
    (ragged,), _ = trace_dependence(condition.jaxpr, [*map(is_per_lane, inputs[:first]), *marks])
    marks = [mark or ragged for mark in marks]

    def running(carry: list[Operand]) -> Array:
        flag = _evaluate(condition, [*inputs[:first], *carry], tile)
        return unwrap(*spread_marked(flag, [ragged], tile.width))

    def step(state: tuple[Array, list[Operand]]) -> tuple[Array, list[Operand]]:
        active, carry = state
        following = _evaluate(body, [*inputs[first:second], *carry], tile)
        moved = spread_marked(following, marks, tile.width)
        if ragged:
            moved = jax.tree.map(lambda new, old: select(active, new, old), moved, carry)
        return running(moved), moved

    carry = spread_marked(inputs[second:], marks, tile.width)
    return lax.while_loop(lambda state: state[0].any(), step, (running(carry), carry))[1]


# `vmap` leaves the lanes of a unary operation last too, but takes longer to trace.
_UNARY = "neg not abs exp log log1p sqrt square integer_pow stop_gradient convert_element_type"


_BINARY = "add add_any sub mul div rem pow max min atan2 and or xor eq ne lt le gt ge nextafter"


_OTHERS = "shift_left shift_right_logical shift_right_arithmetic select_n clamp"


_COMBINE = {"reduce_sum": lax.add, "reduce_max": lax.max, "reduce_min": lax.min}


_RULES: dict[str, Callable[..., _Results]] = {
    **dict.fromkeys(f"{_UNARY} {_BINARY} {_OTHERS}".split(), _elementwise),
    **dict.fromkeys(("random_bits", "random_split", "random_fold_in"), _random),
    **dict.fromkeys(("sin", "cos", "erf_inv"), _elementary),
    **dict.fromkeys(("reshape", "squeeze"), _rearrangement(lambda x, to, _: x[0].reshape(to))),
    "broadcast_in_dim": _rearrangement(
        lambda x, to, p: lax.broadcast_in_dim(x[0], to, (*p["broadcast_dimensions"], len(to) - 1))
    ),
    "concatenate": _rearrangement(lambda x, _, p: lax.concatenate(x, p["dimension"])),
    "stack": _rearrangement(lambda x, _, p: jnp.stack(x, p["axis"])),
    "slice": _rearrangement(_slice),
    **dict.fromkeys(_COMBINE, _reduction),
    "transpose": _rearrangement(
        lambda x, to, p: lax.transpose(x[0], (*p["permutation"], len(to) - 1))
    ),
    "unstack": _unstack,
    "jit": _call,
    "scan": _scan,
    "while": _while,
}
