"""Finds the uniform draws of a traced function, and names each by how its key was derived.

`jax.random` hashes a key with a counter. `split(key)[i]`, `fold_in(key, i)` and element `i` of
`bits(key)` all use the counter `i`. So a key is named by its path: its origin, then the counters
that led to it. Two draws give the same numbers if their keys have the same path, and independent
ones if not. A key that reaches any operation but those below has escaped: nothing is known of what
is drawn from it, or from a key that is derived from it.
"""

import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from jaxnest._tracing.jaxprs import assemble, live_eqns, walk
from jaxnest._tracing.traced import Traced
from jaxnest._trees import is_key

Path = tuple[int, ...]
_MAX_KEYS = 1024  # in an array that is followed


class Draw(NamedTuple):
    """One `random_bits` operation."""

    place: int  # among the equations of `inlined`
    keys: tuple[Path, ...]
    size: int  # of what each key draws
    shape: tuple[int, ...]  # of all that they draw
    width: int  # in bits
    is_uniform: bool  # whether it is read only by dropping low bits, as `uniform` does


class Reading(NamedTuple):
    """What a function does with the keys that it is given."""

    draws: list[Draw]
    escaped: set[Path]
    outputs: list[np.ndarray | None]  # the paths of each result that holds such keys


def paths_of(paths: Sequence[Path], shape: tuple[int, ...] = ()) -> np.ndarray:
    """Returns an array of paths, which stands for an array of keys."""
    return np.fromiter(paths, object, len(paths)).reshape(shape)


def read_draws(jaxpr: Jaxpr, inputs: Sequence[np.ndarray | None]) -> Reading:
    """Follows the inputs that are arrays of paths, and the integers that are written in."""
    flat = inlined(jaxpr)[0]
    places = {id(eqn): place for place, eqn in enumerate(flat.eqns)}
    read_whole = set(map(id, flat.outvars))
    for eqn in flat.eqns:
        read_whole.update(map(id, eqn.invars[eqn.primitive.name == "shift_right_logical" :]))
    draws: list[Draw] = []
    escaped: set[Path] = set()

    def step(eqn: JaxprEqn, values: list[Any]) -> Sequence[Any]:
        name, shapes = eqn.primitive.name, [getattr(v.aval, "shape", ()) for v in eqn.outvars]
        if all(x is not None for x in values) and eqn.params.get("num_streams", 1) == 1:
            if name == "random_bits":
                size, is_uniform = (
                    math.prod(eqn.params["shape"]),
                    id(*eqn.outvars) not in read_whole,
                )
                keys, width = tuple(values[0].flat), eqn.params["bit_width"]
                draws.append(Draw(places[id(eqn)], keys, size, shapes[0], width, is_uniform))
                return [None]
            is_small = sum(map(math.prod, shapes)) <= _MAX_KEYS
            if name in _RULES and is_small and all(_is_followed(v.aval) for v in eqn.outvars):
                return _RULES[name](values, shapes[0], eqn.params)
        escaped.update(path for x in values if _holds_keys(x) for path in x.flat)
        return [None] * len(shapes)

    def written(atom: Any) -> np.ndarray | None:
        is_number = isinstance(atom, Literal) and _is_followed(atom.aval) and not is_key(atom.aval)
        return np.asarray(atom.val) if is_number else None

    padded = [*[None] * (len(flat.invars) - len(inputs)), *inputs]
    outputs = walk(flat, padded, step, written)
    return Reading(draws, escaped, [x if _holds_keys(x) else None for x in outputs])


def _holds_keys(value: np.ndarray | None) -> bool:
    return value is not None and value.dtype == object


def _is_followed(aval: Any) -> bool:
    """Returns whether a type is that of keys, or of integers that hold any counter."""
    dtype = getattr(aval, "dtype", None)
    return dtype is not None and (is_key(aval) or str(dtype) in ("int32", "int64", "uint32"))


def _derived(keys: np.ndarray, counters: Any, shape: tuple[int, ...]) -> list[np.ndarray]:
    pairs = zip(*(np.broadcast_to(x, shape).flat for x in (keys, counters)), strict=True)
    return [paths_of([(*path, int(counter) % 2**32) for path, counter in pairs], shape)]


def _split(x: list[np.ndarray], shape: tuple[int, ...], params: dict[str, Any]) -> list[np.ndarray]:
    counters = np.arange(math.prod(params["shape"])).reshape(params["shape"])
    return _derived(x[0].reshape(x[0].shape + (1,) * counters.ndim), counters, shape)


def _broadcast(x: np.ndarray, shape: tuple[int, ...], axes: Sequence[int]) -> np.ndarray:
    sizes = dict(zip(axes, x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(i, 1) for i in range(len(shape))]), shape)


def _slice(x: list[np.ndarray], _: Any, params: dict[str, Any]) -> list[np.ndarray]:
    ends = params["start_indices"], params["limit_indices"], params["strides"] or [1] * x[0].ndim
    return [x[0][(*map(slice, *ends), ...)]]


def _reshape(x: list[np.ndarray], to: tuple[int, ...], params: dict[str, Any]) -> list[np.ndarray]:
    return [x[0].transpose(params.get("dimensions") or range(x[0].ndim)).reshape(to)]


# From the operands, the shape of the first result and the parameters, to the results.
_RULES: dict[str, Callable[[list[np.ndarray], Any, dict[str, Any]], Sequence[np.ndarray]]] = {
    "random_split": _split,
    "random_fold_in": lambda x, to, _: _derived(x[0], x[1], to),
    **dict.fromkeys(("random_clone", "copy", "pvary", "stop_gradient"), lambda x, *_: x),
    "convert_element_type": lambda x, _, p: [x[0].astype(p["new_dtype"])],
    "iota": lambda _, to, p: [_broadcast(np.arange(to[p["dimension"]]), to, [p["dimension"]])],
    "broadcast_in_dim": lambda x, to, p: [_broadcast(x[0], to, p["broadcast_dimensions"])],
    "squeeze": lambda x, to, _: [x[0].reshape(to)],
    "reshape": _reshape,
    "slice": _slice,
    "transpose": lambda x, _, p: [x[0].transpose(p["permutation"])],
    "concatenate": lambda x, _, p: [np.concatenate(x, p["dimension"])],
    "stack": lambda x, _, p: [np.stack(x, p["axis"])],
    "split": lambda x, _, p: np.split(x[0], np.cumsum(p["sizes"])[:-1], p["axis"]),
    "unstack": lambda x, to, p: [
        part.reshape(to) for part in np.split(x[0], x[0].shape[p["axis"]], p["axis"])
    ],
}


def inlined(jaxpr: Jaxpr) -> tuple[Jaxpr, list[Any]]:
    """Puts the equations of each `jit` that is given a key in its place.

    Returns:
        The jaxpr, and the constants of those calls, which it takes before its own inputs.
    """
    eqns: list[JaxprEqn] = []
    constants: dict[Var, Any] = {}

    def step(eqn: JaxprEqn, atoms: list[Any]) -> list[Any]:
        takes_key = eqn.primitive.name == "jit" and not eqn.effects
        if takes_key and any(is_key(atom.aval) for atom in atoms):
            body = eqn.params["jaxpr"]
            own = [Var(var.aval) for var in body.jaxpr.constvars]
            constants.update(zip(own, body.consts, strict=True))
            return walk(body.jaxpr, atoms, step, lambda x: x, consts=own)
        # One body may be called twice, so its variables are made anew.
        eqns.append(eqn.replace(invars=atoms, outvars=[Var(var.aval) for var in eqn.outvars]))
        return list(eqns[-1].outvars)

    outputs = walk(jaxpr, jaxpr.invars, step, lambda x: x)
    inputs = [*constants, *jaxpr.invars]
    whole = assemble(jaxpr, inputs, outputs, eqns).jaxpr
    return assemble(jaxpr, inputs, outputs, live_eqns(whole)).jaxpr, list(constants.values())


def with_draws_given(traced: Traced, places: Collection[int]) -> tuple[Traced, list[Any]]:
    """Makes the bits of the draws at some places the last arguments of a function.

    Returns:
        The function, and the constants that it takes before its own.
    """
    flat, constants = inlined(traced.jaxpr)
    given = [flat.eqns[place].outvars[0] for place in places]
    others = [eqn for place, eqn in enumerate(flat.eqns) if place not in places]
    closed = assemble(flat, [*flat.invars, *given], flat.outvars, others)
    return Traced(closed, traced.result), constants
