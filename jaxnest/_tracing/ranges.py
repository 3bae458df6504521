"""Proves which values a trace can return, by interval arithmetic (Moore 1966).

One range covers all the elements of an array. An operation without a rule may return anything that
its type can hold, so a value outside a range is certain to be impossible.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jax.typing import ArrayLike

from jaxnest._tracing.jaxprs import CALLS, Atom, inner_jaxprs, walk
from jaxnest._trees import Numbers, is_concrete, is_key, namespace

_ROUNDING = 1e-5  # of a range's size, which float32 arithmetic may overstep


class Range(NamedTuple):
    """The numbers from `low` to `high`, or only the whole ones among them."""

    low: float = -math.inf
    high: float = math.inf
    is_whole: bool = False

    @staticmethod
    def of(array: ArrayLike) -> "Range":
        """Returns the range of an array. That of a tracer is unknown."""
        if is_key(array) or not is_concrete(array) or not np.size(array) or np.iscomplexobj(array):
            return Range()
        x = np.asarray(array, np.float64)
        return _checked(x.min(), x.max(), bool((x == np.round(x)).all()))

    def excludes(self, x: Numbers) -> Numbers:
        """Returns which of some numbers lie outside it. A NaN does not."""
        size = max((abs(end) for end in self[:2] if math.isfinite(end)), default=0)
        slack = 0 if self.is_whole else _ROUNDING * size
        low, high = self.low - slack, self.high + slack
        return (x < low) | (x > high) | (self.is_whole & (x > namespace(x).floor(x)))

    def __str__(self) -> str:
        return f"{'whole ' * self.is_whole}numbers from {self.low:g} to {self.high:g}"


def ranges_of(jaxpr: Jaxpr, inputs: Sequence[Range]) -> list[Range]:
    """Returns the ranges of the outputs, given those of the inputs."""

    def typed(found: Iterable[Range], variables: Sequence[Atom]) -> list[Range]:
        return [_typed(x, var.aval) for x, var in zip(found, variables, strict=False)]

    return walk(
        jaxpr,
        typed(inputs, jaxpr.invars),
        lambda eqn, operands: typed(_results(eqn, operands), eqn.outvars),
        lambda atom: Range.of(atom.val) if isinstance(atom, Literal) else Range(),
    )


def _results(eqn: JaxprEqn, inputs: list[Range]) -> Any:
    name, bodies = eqn.primitive.name, list(inner_jaxprs(list(eqn.params.values())))
    if name == "jit" and eqn.params["name"] == "_poisson":  # JAX's own sampler
        return [Range(0, math.inf, True)]
    if name in CALLS:
        return ranges_of(bodies[0], inputs)
    if name == "cond":
        return map(_hull, zip(*(ranges_of(body, inputs[1:]) for body in bodies), strict=True))
    if name == "scan" and eqn.params["length"]:
        return ranges_of(bodies[0], [Range()] * len(inputs))
    return itertools.repeat(_result(eqn, inputs))


def _result(eqn: JaxprEqn, inputs: list[Range]) -> Range:
    name, shapes = eqn.primitive.name, [getattr(atom.aval, "shape", ()) for atom in eqn.invars]
    if name in _MOVES:
        return _hull(inputs[_MOVES[name]])
    if name in _MONOTONE:
        with np.errstate(all="ignore"):
            ends = [_MONOTONE[name](*x) for x in itertools.product(*(x[:2] for x in inputs))]
        is_whole = name in _ROUNDINGS or (name not in _REAL and all(x.is_whole for x in inputs))
        return _checked(np.min(ends), np.max(ends), is_whole)
    if name == "convert_element_type":
        (low, high, is_whole), dtype = inputs[0], eqn.params["new_dtype"]
        if jnp.issubdtype(dtype, jnp.floating):
            return inputs[0] if jnp.finfo(dtype).bits >= 32 else Range(is_whole=is_whole)
        return Range() if dtype == np.bool_ else Range(np.floor(low), np.ceil(high), True)
    if name in ("argmax", "argmin"):
        return Range(0, shapes[0][eqn.params["axes"][0]] - 1, True)
    if name == "reduce_sum":
        count = math.prod(shapes[0][axis] for axis in eqn.params["axes"])
        return _checked(count * inputs[0].low, count * inputs[0].high, inputs[0].is_whole)
    return Range(0, math.inf, inputs[0].is_whole) if name == "abs" else Range()


def _typed(found: Range, aval: Any) -> Range:
    """Returns the range within what its type can hold.

    An integer that may overflow could be any.
    """
    dtype = getattr(aval, "dtype", None)
    if dtype is not None and jnp.issubdtype(dtype, jnp.integer):
        whole = Range(jnp.iinfo(dtype).min, jnp.iinfo(dtype).max, True)
        if found.low == 0 and found.high == math.inf:  # a count
            return whole._replace(low=0)
        return found._replace(is_whole=True) if _hull([found, whole])[:2] == whole[:2] else whole
    return Range(0, 1, True) if dtype == np.bool_ else found


def _hull(ranges: Sequence[Range]) -> Range:
    lows, highs, wholes = zip(*ranges, strict=True)
    return Range(min(lows), max(highs), all(wholes))


def _checked(low: float, high: float, is_whole: bool) -> Range:
    return Range(float(low), float(high), is_whole) if low <= high else Range(is_whole=is_whole)


# Operations that only move elements, with the operands that those come from.
_REARRANGEMENTS = "broadcast_in_dim copy dynamic_slice reshape rev slice split squeeze transpose"
_MOVES = {
    **dict.fromkeys(f"{_REARRANGEMENTS} reduce_max reduce_min stop_gradient".split(), slice(1)),
    **dict.fromkeys(("concatenate", "stack", "unstack"), slice(None)),
    "select_n": slice(1, None),
}
# Operations whose extremes lie at the corners of their operands' ranges.
_ROUNDINGS: dict[str, Callable[..., np.ndarray]] = {
    "floor": np.floor,
    "ceil": np.ceil,
    "sign": np.sign,
}
_REAL: dict[str, Callable[..., np.ndarray]] = {"exp": np.exp, "tanh": np.tanh, "sqrt": np.sqrt}
_MONOTONE: dict[str, Callable[..., np.ndarray]] = {
    **_ROUNDINGS,
    **_REAL,
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "max": np.maximum,
    "min": np.minimum,
    "clamp": lambda low, x, high: np.clip(x, low, high),
}
