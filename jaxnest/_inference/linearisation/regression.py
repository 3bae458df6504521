"""Reads a simulator as a regression: an outcome, or its logarithm, is `mean + deviation * noise`.

The noise is standard normal and independent from number to number, and both moments may depend on
theta. The reading follows each normal draw through the simulator's trace. It is exact, or it fails.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxnest._settings import fixed_key
from jaxnest._tracing.draws import MOVES, has_independent_draws
from jaxnest._tracing.flow import depends
from jaxnest._tracing.jaxprs import UNREPEATABLE, applied, walk
from jaxnest._tracing.traced import Traced, snapshot, trace
from jaxnest._trees import PyTree, flattened, is_key


class RegressionDraw(NamedTuple):
    """One simulated outcome. All but `y` run over its flattened numbers."""

    y: PyTree
    noise: Array
    mean: Array
    deviation: Array
    is_used: Array

    @property
    def log_density(self) -> Array:
        """That of the outcome, up to a term that is free of the moments."""
        return -jnp.where(self.is_used, self.noise**2 / 2 + jnp.log(self.deviation), 0).sum()


@dataclasses.dataclass(frozen=True, eq=False)
class NormalRegression:
    """A simulator whose noise is normal."""

    traced: Traced
    constants: list[Array]
    is_log: np.ndarray  # which numbers of the outcome are normal in their logarithm
    has_fixed_deviation: bool

    @staticmethod
    def of(simulate: Callable[[Array, PyTree], PyTree], theta: PyTree) -> "NormalRegression | None":
        """Reads `simulate(key, theta)`, or returns None if its noise is of any other kind."""
        key, logs = fixed_key(), list[np.ndarray]()
        traced, constants = trace(simulate, key, theta)

        def read(key: Array, theta: PyTree) -> RegressionDraw:
            inputs = [*map(snapshot, constants), key, *jax.tree.leaves(theta)]
            parts = _Reader().run(ClosedJaxpr(traced.jaxpr, ()), inputs)
            if not (parts and all(isinstance(x, _Noisy) for x in parts)):
                raise _NotNormalError
            draws = np.concatenate([ids.ravel() for x in parts for ids in x.draws])
            if not 0 < len(np.unique(draws)) == len(draws):
                raise _NotNormalError
            logs.extend(np.full(x.value.size, x.is_log) for x in parts)
            values, *rest = zip(*(x.arrays for x in parts), strict=True)
            noise, mean, deviation, is_used = map(flattened, rest)
            # A number with no noise is padding, which a likelihood leaves out.
            noise, used = jnp.where(deviation < 0, -noise, noise), (is_used > 0) & (deviation != 0)
            deviation = jnp.where(used, jnp.abs(deviation), 1)
            return RegressionDraw(traced.unflatten(values), noise, mean, deviation, used)

        if not UNREPEATABLE.isdisjoint(traced.primitives):
            return None
        try:
            reading, held = trace(read, key, theta)
        except _NotNormalError:
            return None
        places = np.arange(len(reading.jaxpr.invars)) - len(held)
        of_key, of_theta = (
            reading.unflatten(depends(reading.jaxpr, marks.tolist()))
            for marks in (places == 0, places > 0)
        )
        if of_key.mean or of_key.deviation or not has_independent_draws(traced, len(constants)):
            return None
        return NormalRegression(reading, held, np.concatenate(logs), not of_theta.deviation)

    def __call__(self, key: Array, theta: PyTree) -> RegressionDraw:
        """Simulates the outcome that the simulator gives for this key."""
        return self.traced(self.constants, key, theta)  # type: ignore[no-any-return]

    def mean_reads(self, leaves: int) -> bool:
        """Returns whether the mean may depend on any of the first leaves of theta."""
        places = np.arange(len(self.traced.jaxpr.invars)) - len(self.constants)
        marks = (places > 0) & (places <= leaves)
        return bool(self.traced.unflatten(depends(self.traced.jaxpr, marks.tolist())).mean)

    def explaining(self, y: PyTree, reading: RegressionDraw) -> RegressionDraw:
        """Returns a reading's moments, with the noise that would give the outcome `y`."""
        flat = flattened(y)
        if self.is_log.any():
            flat = jnp.where(
                self.is_log,
                jnp.log(jnp.abs(jnp.where(self.is_log & reading.is_used, flat, 1))),
                flat,
            )
        noise = jnp.where(reading.is_used, (flat - reading.mean) / reading.deviation, 0)
        return reading._replace(y=None, noise=noise)


@jax.jit
def _unused_where(is_unused: Array, y: Array) -> Array:
    """Has a jit of its own, whose name shows in any trace that holds it."""
    return jnp.where(False, is_unused, y).astype(y.dtype)


def unused_where(is_unused: Array, y: PyTree) -> PyTree:
    """Returns `y`, with a mark on the rows that the likelihood leaves out."""

    def marked(x: Array) -> Array:
        rows = jnp.broadcast_to(is_unused.reshape(-1, *[1] * (x.ndim - 1)), x.shape)
        return _unused_where(rows, x) if jnp.issubdtype(x.dtype, jnp.floating) else x  # type: ignore[no-any-return]

    return jax.tree.map(marked, y)


class _NotNormalError(Exception):
    """Ends a reading."""


class _Noisy(NamedTuple):
    """An array that is `mean + deviation * noise`, or a multiple of its exponential."""

    value: Array
    noise: Array
    mean: Array
    deviation: Array  # of either sign
    is_used: Array
    draws: tuple[np.ndarray, ...]  # which of the simulator's normal numbers each one is made of
    is_log: bool = False

    @property
    def arrays(self) -> tuple[Array, ...]:
        return self[:5]

    def like(self, value: Array) -> "_Noisy":
        """Returns the law with another value, and everything in its shape and type."""
        rest = (jnp.broadcast_to(x, value.shape).astype(value.dtype) for x in self.arrays[1:])
        draws = tuple(np.broadcast_to(x, value.shape) for x in self.draws)
        return _Noisy(value, *rest, draws, self.is_log)  # type: ignore[call-arg, arg-type]


class _Reader:
    """Evaluates a simulator, with a `_Noisy` for each value that a normal draw has reached."""

    def __init__(self) -> None:
        self._drawn = 0

    def run(self, closed: ClosedJaxpr, inputs: Sequence[Any]) -> list[Any]:
        def step(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
            def apply(values: Sequence[Any]) -> list[Array]:
                return applied(closed.jaxpr, eqn, values)

            name, call = eqn.primitive.name, eqn.params.get("name")
            is_noisy = any(isinstance(x, _Noisy) for x in operands)
            values = [x.value if isinstance(x, _Noisy) else x for x in operands]
            if name == "jit" and call == "_normal_real":
                return [self._new(*apply(values))]
            if name == "jit" and call == "_unused_where" and is_noisy:
                law = operands[1]
                return [law._replace(is_used=jnp.where(values[0], 0, law.is_used))]
            if name == "jit" and (is_noisy or any(map(is_key, operands))):
                return self.run(eqn.params["jaxpr"], operands)
            if not is_noisy:
                return apply(values)
            if name in MOVES:
                return _moved(eqn, operands, apply)
            return [_combined(name, operands).like(_as_float(*apply(values)))]

        return walk(closed.jaxpr, inputs, step, lambda x: x.val, consts=closed.consts)

    def _new(self, noise: Array) -> _Noisy:
        draws = self._drawn + np.arange(math.prod(noise.shape)).reshape(noise.shape)
        self._drawn += draws.size
        zero, one = jnp.zeros(()), jnp.ones(())
        return _Noisy(noise, noise, zero, one, one, (draws,)).like(_as_float(noise))


def _as_float(value: Array) -> Array:
    if value.dtype not in (np.float32, np.float64):
        raise _NotNormalError
    return value


def _moved(eqn: JaxprEqn, laws: list[Any], apply: Callable[..., list[Array]]) -> list[_Noisy]:
    """Applies an operation that only rearranges numbers."""
    kinds = {(x.is_log, len(x.draws)) if isinstance(x, _Noisy) else None for x in laws}
    if len(kinds) > 1:
        raise _NotNormalError
    move, shape = MOVES[eqn.primitive.name], getattr(eqn.outvars[0].aval, "shape", ())
    arrays = [apply(x) for x in zip(*(law.arrays for law in laws), strict=True)]
    draws = [move(list(x), shape, eqn.params) for x in zip(*(x.draws for x in laws), strict=True)]
    return [
        _Noisy(*(x[i] for x in arrays), tuple(x[i] for x in draws), laws[0].is_log)  # type: ignore[call-arg, arg-type]
        for i in range(len(eqn.outvars))
    ]


def _combined(name: str, operands: list[Any]) -> _Noisy:
    """Returns the law of an arithmetic operation's result, without its value."""
    a, b = operands[0], operands[-1]
    if name in ("convert_element_type", "copy"):
        return a  # type: ignore[no-any-return]
    if name == "neg":
        return _scaled(a, -1)
    if name == "exp" and not a.is_log:
        return a._replace(is_log=True)  # type: ignore[no-any-return]
    if name == "sub":
        name, b = "add", _scaled(b, -1) if isinstance(b, _Noisy) else -b
    if name == "div" and not isinstance(b, _Noisy):
        name, b = "mul", 1 / b
    a, b = (a, b) if isinstance(a, _Noisy) else (b, a)
    if name == "mul" and not isinstance(b, _Noisy):
        return _scaled(a, b)
    if name != "add" or a.is_log or (isinstance(b, _Noisy) and b.is_log):
        raise _NotNormalError
    if not isinstance(b, _Noisy):
        return a._replace(mean=a.mean + b)  # type: ignore[no-any-return]
    is_zero = (a.deviation == 0) & (b.deviation == 0)
    first = jnp.where(is_zero, 1, a.deviation)
    noise = (first * a.noise + b.deviation * b.noise) / (total := jnp.hypot(first, b.deviation))
    deviation = jnp.where(is_zero, 0, total)
    return _Noisy(a.value, noise, a.mean + b.mean, deviation, a.is_used, a.draws + b.draws)


def _scaled(law: _Noisy, factor: Any) -> _Noisy:
    if law.is_log:
        mean = law.mean + jnp.log(jnp.abs(jnp.where(factor == 0, 1, factor)))
        return law._replace(mean=mean, is_used=jnp.where(factor == 0, 0, law.is_used))
    return law._replace(mean=law.mean * factor, deviation=law.deviation * factor)
