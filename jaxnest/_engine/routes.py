"""Runs a function of one draw on a tile, by the route that its operations allow.

The interpreter takes only functions made of JAX's own pure operations. Anything else, such as a
callback, a mutable reference, a batching rule of the user's or another library's primitive, sends
the whole function through `jax.vmap`. An operation with a side effect is run once for each lane,
where `vmap` would share it between them if its inputs happened to be shared.
"""

import functools
from collections.abc import Callable, Collection, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun

from jaxnest._engine import threefry
from jaxnest._engine.cpu.interpreter import interpret
from jaxnest._engine.lanes import Operand, PerLane, dense, is_per_lane, map_lanes, unwrap, wrap
from jaxnest._engine.threefry import Words
from jaxnest._tracing.jaxprs import CALLS, UNREPEATABLE
from jaxnest._tracing.traced import Traced, trace
from jaxnest._trees import PyTree

Route = Literal["interpreted", "vmap", "in turn"]
Results = tuple[list[Array], list[bool]]  # and which of them have the lanes last

_PRINTS = frozenset(("debug_callback", "debug_print"))  # `vmap` would unroll them over the lanes
_UNEXPORTED = (
    "add_any random_bits random_clone random_fold_in random_gamma random_poisson random_seed "
    "random_split random_unwrap random_wrap threefry2x32 pvary pbroadcast stack unstack split "
    "tile square optimization_barrier platform_index name stop_gradient"
)


@functools.cache
def _understood() -> frozenset[str]:
    exported = (x for module in (lax, lax.linalg) for x in vars(module).values())
    names = {x.name for x in exported if isinstance(x, Primitive)}
    return frozenset({*names, *_UNEXPORTED.split(), *CALLS})


def route_of(primitives: Collection[str]) -> Route:
    """Returns the route of a function with these operations."""
    if not (UNREPEATABLE | _PRINTS).isdisjoint(primitives):
        return "in turn"
    return "interpreted" if _understood().issuperset(primitives) else "vmap"


def by_vmap(closed: ClosedJaxpr, args: Sequence[Array], own: Sequence[bool]) -> Results:
    """Applies `vmap` over the last axis of the `own` arguments.

    What it leaves shared stays shared.
    """
    batched: list[bool] = []

    def lane(*args: Array) -> tuple[list[Array], list[Array]]:
        results = jaxpr_as_fun(closed)(*args)
        batched.extend(_batched([args[list(own).index(True)], *results])[1:])
        return _chosen(results, batched, True), _chosen(results, batched, False)

    axes = tuple(-1 if mine else None for mine in own)
    varied, shared = map(iter, jax.vmap(lane, axes, (-1, None))(*args))
    return [next(varied if mark else shared) for mark in batched], batched


def in_turn(closed: ClosedJaxpr, args: Sequence[Array], own: Sequence[bool]) -> Results:
    """Loops over the lanes. Only the shared arguments that are passed through stay shared."""
    triples = zip(closed.jaxpr.invars, args, own, strict=True)
    shared = {id(v): x for v, x, mine in triples if not mine}
    outputs = [id(atom) for atom in closed.jaxpr.outvars]
    batched = [atom not in shared for atom in outputs]

    def lane(mine: list[Array]) -> list[Array]:
        supply = iter(mine)
        mixed = [next(supply) if mark else x for x, mark in zip(args, own, strict=True)]
        return _chosen(jaxpr_as_fun(closed)(*mixed), batched, True)

    stacked = iter(lax.map(lane, [jnp.moveaxis(x, -1, 0) for x in _chosen(args, own, True)]))
    return [
        shared[a] if a in shared else jnp.moveaxis(next(stacked), 0, -1) for a in outputs
    ], batched


_RUNNERS: dict[Route, Callable[..., Results]] = {"vmap": by_vmap, "in turn": in_turn}


def _chosen(items: Sequence[Any], marks: Sequence[bool], wanted: bool) -> list[Any]:
    return [item for item, mark in zip(items, marks, strict=True) if mark == wanted]


def is_mapped(arrays: Sequence[Array]) -> bool:
    """Returns whether a `vmap` is now mapping over any of the arrays."""
    return any(_batched(list(arrays)))


def _batched(arrays: list[Array]) -> list[bool]:
    """Returns which arrays the innermost `vmap` maps over. It is empty if none is mapped."""
    found: list[bool] = []
    probe = custom_vmap(lambda arrays: arrays)

    @probe.def_vmap
    def _(size: int, marks: list[list[bool]], arrays: list[Array]) -> Any:
        found.extend(marks[0])
        return arrays, marks[0]

    probe(arrays)
    return found


def on_lanes(traced: Traced, constants: Sequence[Array], *args: PyTree) -> PyTree:
    """Evaluates `traced` in each lane. Arguments and results mix `PerLane` and shared arrays."""
    closed, route = ClosedJaxpr(traced.jaxpr, ()), route_of(traced.primitives)
    nodes = [*constants, *jax.tree.leaves(args, is_leaf=is_per_lane)]
    if route == "interpreted":
        return traced.unflatten(interpret(closed, nodes))
    own = [is_per_lane(node) for node in nodes]
    results, marks = _RUNNERS[route](closed, list(map(unwrap, nodes)), own)
    return traced.unflatten([wrap(x) if m else x for x, m in zip(results, marks, strict=True)])


def lanewise(fn: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """Traces a function, and applies `on_lanes` to it."""

    def first_lane(node: Operand) -> Array:
        return unwrap(map_lanes(lambda x: lax.index_in_dim(x, 0, x.ndim - 1, False), node))

    return on_lanes(*trace(fn, *jax.tree.map(first_lane, args, is_leaf=is_per_lane)), *args)


def batched(fn: Callable[..., PyTree], key: Array, first: Array, n: int, *own: PyTree) -> PyTree:
    """Applies `fn` to `n` of the keys that `key` splits into, from `first` on. Their axis is last.

    Each also gets its part of the arguments `own`, whose last axis is the same.
    """
    keys = threefry.derive(Words.of(key), threefry.ZERO, first + lax.iota(first.dtype, n))
    return dense(lanewise(fn, PerLane(keys), *jax.tree.map(wrap, own)), n)
