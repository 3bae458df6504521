"""Rewrites a sampler as a function of a vector of standard normal numbers.

Each normal draw takes the next numbers of the vector, and each uniform draw takes their normal
distribution function. Most other continuous samplers are a transform of those two.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jax.scipy import special

from jaxnest._settings import fixed_key
from jaxnest._tracing.compiled import compiled
from jaxnest._tracing.frozen import Frozen
from jaxnest._tracing.jaxprs import applied, walk
from jaxnest._trees import PyTree, is_key


def from_white_noise(sample: Callable[[Array], PyTree]) -> tuple[Frozen, int] | None:
    """Returns a function of white noise that has the law of `sample(key)`, and the noise's size.

    It returns None if some draw is of another kind, lies inside a loop, or shares its key.
    """
    frozen = Frozen.of(sample, fixed_key())
    if not frozen.is_concrete:
        return None
    closed, counting = ClosedJaxpr(frozen.traced.jaxpr, ()), _NoiseSupply(None)

    def keys_of_draws() -> Array:
        counting.run(closed, [*frozen.constants, fixed_key()])
        return jnp.concatenate([jnp.zeros((0, 2), np.uint32), *counting.words])

    words = np.asarray(compiled(keys_of_draws, runs_for="a moment"))
    if not counting.used or len(np.unique(words, axis=0)) < len(words):
        return None

    def transform(noise: Array, key: Array) -> PyTree:
        return frozen.traced.unflatten(_NoiseSupply(noise).run(closed, [*frozen.constants, key]))

    noise = jax.ShapeDtypeStruct((counting.used,), jnp.result_type(float))
    both = Frozen.of(transform, noise, fixed_key())
    if both.traced.reads(len(both.constants) + 1):
        return None
    return Frozen.of(lambda noise: both(noise, fixed_key()), noise), counting.used


class _NoiseSupply:
    """Evaluates a sampler with its draws taken from `noise`, or without that only counts them."""

    def __init__(self, noise: Array | None) -> None:
        self._noise, self.used, self.words = noise, 0, list[Array]()

    def run(
        self, closed: ClosedJaxpr, args: Sequence[Array], is_uniform: bool = False
    ) -> list[Array]:
        def step(eqn: JaxprEqn, operands: list[Array]) -> list[Array]:
            name, like = eqn.primitive.name, eqn.outvars[0].aval if eqn.outvars else None
            if is_uniform and name == "bitcast_convert_type":  # which gives a number in [1, 2)
                uniform = special.ndtr(self._next(like))
                return [1 + jnp.minimum(uniform, 1 - jnp.finfo(uniform.dtype).eps)]
            if name == "jit" and (keys := [x for x in operands if is_key(x)]):
                sampler = eqn.params["name"]
                if sampler in ("_normal_real", "_uniform"):
                    self.words.append(jax.random.key_data(keys[0]).reshape(-1, 2))
                if sampler == "_normal_real":
                    return [self._next(like)]
                return self.run(eqn.params["jaxpr"], operands, sampler == "_uniform")
            return applied(closed.jaxpr, eqn, operands)

        return walk(closed.jaxpr, args, step, lambda x: x.val, consts=closed.consts)

    def _next(self, like: Any) -> Array:
        start, self.used = self.used, self.used + like.size
        if self._noise is None:
            return jnp.zeros(like.shape, like.dtype)
        return self._noise[start : self.used].reshape(like.shape).astype(like.dtype)
