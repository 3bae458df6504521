"""Finds the uniform draws of a traced function, and names each by how its key was derived.

`jax.random` hashes a key with a counter. `split(key)[i]`, `fold_in(key, i)` and element `i` of
`bits(key)` all use the counter `i`. So a key is named by its path: its origin, then the counters
that led to it. Two draws give the same numbers if their keys have the same path, and independent
ones if not. Keys are followed through `jit` and short scans. One that reaches any other
operation but those of `_RULES` has escaped: nothing is known of what
is drawn from it, or from a key that is derived from it.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jax.typing import ArrayLike

from jaxnest._tracing.jaxprs import scan_carries, walk
from jaxnest._tracing.rewriting import Place, inlined
from jaxnest._tracing.traced import Traced
from jaxnest._trees import is_key

Path = tuple[int, ...]
Known = np.ndarray | None  # an array of paths or of integers, or None for any other value
_MAX_KEYS = 1024  # in an array that is followed
_MAX_TURNS = 256  # of a scan that is followed, times those of the scans around it


class Draw(NamedTuple):
    """One `random_bits` operation, with all its turns if it is in a scan."""

    place: Place
    keys: tuple[Path, ...]
    size: int  # of what each key draws
    shape: tuple[int, ...]  # of all that they draw
    width: int  # in bits
    is_uniform: bool  # whether it is read only by dropping low bits, as `uniform` does


def paths_of(paths: Sequence[Path], shape: tuple[int, ...] = ()) -> np.ndarray:
    """Returns an array of paths, which stands for an array of keys."""
    return np.fromiter(paths, object, len(paths)).reshape(shape)


class DrawFinder:
    """Follows keys through one function, and adds those that escape to a set.

    A value is an array of paths, an array of integers that the trace fixes, or None.
    """

    def __init__(self, jaxpr: Jaxpr, escaped: set[Path], turns: int = 1) -> None:
        self._flat, self._escaped, self._turns = inlined(jaxpr)[0], escaped, turns
        self._numbers = {id(eqn): number for number, eqn in enumerate(self._flat.eqns)}
        self._read_whole = set(map(id, self._flat.outvars))
        for eqn in self._flat.eqns:
            whole = eqn.invars[eqn.primitive.name == "shift_right_logical" :]
            self._read_whole.update(map(id, whole))

    def __call__(self, inputs: Sequence[Known]) -> tuple[list[Draw], list[Known]]:
        """Returns the draws from the keys among the inputs, and the values of the results."""
        draws: list[Draw] = []
        constants = [None] * (len(self._flat.invars) - len(inputs))
        step = functools.partial(self._step, draws)
        return draws, walk(self._flat, [*constants, *inputs], step, _written)

    def _step(self, draws: list[Draw], eqn: JaxprEqn, values: list[Any]) -> Sequence[Known]:
        name, params, place = eqn.primitive.name, eqn.params, (self._numbers[id(eqn)],)
        shapes = [getattr(var.aval, "shape", ()) for var in eqn.outvars]
        is_short = name == "scan" and 0 < params["length"] * self._turns <= _MAX_TURNS
        if is_short and any(map(holds_keys, values)) and not eqn.effects:
            found, results = self._scan(eqn, values)
            draws.extend(draw._replace(place=place + draw.place) for draw in found)
            return results
        if all(x is not None for x in values) and params.get("num_streams", 1) == 1:
            if name == "random_bits":
                size, is_uniform = (
                    math.prod(params["shape"]),
                    id(*eqn.outvars) not in self._read_whole,
                )
                keys = tuple(values[0].flat)
                draws.append(Draw(place, keys, size, shapes[0], params["bit_width"], is_uniform))
                return [None]
            is_small = sum(map(math.prod, shapes)) <= _MAX_KEYS
            if name in _RULES and is_small and all(_is_followed(v.aval) for v in eqn.outvars):
                return _RULES[name](values, shapes[0], params)
        self._lose(values)
        return [None] * len(shapes)

    def _scan(self, eqn: JaxprEqn, values: list[Known]) -> tuple[list[Draw], list[Known]]:
        length, (start, size) = eqn.params["length"], scan_carries(eqn)
        body = DrawFinder(eqn.params["jaxpr"].jaxpr, self._escaped, self._turns * length)
        carry, turns, results = values[start : start + size], {}, {}
        for turn in range(length)[:: -1 if eqn.params["reverse"] else 1]:
            rows = [None if x is None else x[turn, ...] for x in values[start + size :]]
            turns[turn], outputs = body([*values[:start], *carry, *rows])
            carry, results[turn] = outputs[:size], outputs[size:]

        by_place: dict[Place, list[Draw]] = {}
        for turn in range(length):
            for draw in turns[turn]:
                by_place.setdefault(draw.place, []).append(draw)
        draws = []
        for each in by_place.values():
            keys = tuple(key for draw in each for key in draw.keys)
            if len(each) == length:
                draws.append(each[0]._replace(keys=keys, shape=(length, *each[0].shape)))
            else:  # in some turns its key is unknown
                self._escaped.update(keys)
        self._lose([x for outputs in results.values() for x in outputs])
        return draws, [*carry, *[None] * len(results[0])]

    def _lose(self, values: Sequence[Any]) -> None:
        self._escaped.update(path for x in values if holds_keys(x) for path in x.flat)


def has_independent_draws(traced: Traced, constants: int) -> bool:
    """Returns whether it is certain that no two draws share a key, which is the first argument."""
    escaped: set[Path] = set()
    others = len(traced.jaxpr.invars) - constants - 1
    draws, _ = DrawFinder(traced.jaxpr, escaped)([paths_of([(0,)]), *[None] * others])
    keys = [key for draw in draws for key in draw.keys]
    return not escaped and 0 < len(set(keys)) == len(keys)


def _written(atom: Any) -> Known:
    is_number = isinstance(atom, Literal) and _is_followed(atom.aval) and not is_key(atom.aval)
    return np.asarray(atom.val, atom.aval.dtype) if is_number else None


def holds_keys(value: Known) -> bool:
    """Returns whether a value is an array of paths."""
    return value is not None and value.dtype == object


def _is_followed(aval: Any) -> bool:
    """Returns whether a type is that of keys, or of integers that hold any counter."""
    dtype = getattr(aval, "dtype", None)
    return dtype is not None and (is_key(aval) or str(dtype) in ("int32", "int64", "uint32"))


def _derived(keys: np.ndarray, counters: ArrayLike, shape: tuple[int, ...]) -> list[np.ndarray]:
    pairs = zip(*(np.broadcast_to(x, shape).flat for x in (keys, counters)), strict=True)
    return [paths_of([(*path, int(counter) % 2**32) for path, counter in pairs], shape)]


def _split(x: list[np.ndarray], shape: tuple[int, ...], params: dict[str, Any]) -> list[np.ndarray]:
    counters = np.arange(math.prod(params["shape"])).reshape(params["shape"])
    return _derived(x[0].reshape(x[0].shape + (1,) * counters.ndim), counters, shape)


def _broadcast(x: np.ndarray, shape: tuple[int, ...], axes: Sequence[int]) -> np.ndarray:
    sizes = dict(zip(axes, x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(i, 1) for i in range(len(shape))]), shape)


def _slice(x: list[np.ndarray], _: object, params: dict[str, Any]) -> list[np.ndarray]:
    ends = params["start_indices"], params["limit_indices"], params["strides"] or [1] * x[0].ndim
    index: Any = *map(slice, *ends), ...
    return [x[0][index]]


def _reshape(x: list[np.ndarray], to: tuple[int, ...], params: dict[str, Any]) -> list[np.ndarray]:
    return [x[0].transpose(params.get("dimensions") or range(x[0].ndim)).reshape(to)]


# From the operands, the shape of the first result and the parameters, to the results.
_Rule = Callable[[list[np.ndarray], Any, dict[str, Any]], Sequence[np.ndarray]]
MOVES: dict[str, _Rule] = {  # the operations that only rearrange an array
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
_RULES: dict[str, _Rule] = {
    **MOVES,
    "random_split": _split,
    "random_fold_in": lambda x, to, _: _derived(x[0], x[1], to),
    **dict.fromkeys(("random_clone", "copy", "pvary", "stop_gradient"), lambda x, *_: x),
    "add": lambda x, *_: [np.asarray(np.add(*x))],
    "convert_element_type": lambda x, _, p: [x[0].astype(p["new_dtype"])],
    "iota": lambda _, to, p: [_broadcast(np.arange(to[p["dimension"]]), to, [p["dimension"]])],
}
