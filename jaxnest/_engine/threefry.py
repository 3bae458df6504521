"""Threefry-2x32 keys as two separate words, with an unrolled hash that vectorises.

The bits are those of `jax.random` (Salmon et al. 2011, 20 rounds). JAX stacks the words in
pairs and rolls the rounds into a loop on the CPU, which is several times slower there.
"""

import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxnest._engine.cpu.fences import fenced, opaque_true
from jaxnest._settings import is_staging, key_of, on_cpu
from jaxnest._tracing.bounded import helper_jit

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
ZERO = np.uint32(0)
_APART = 4  # keys of a split that an accelerator hashes one by one


class Words(NamedTuple):
    """An array of keys, or of 64 random bits."""

    high: Any
    low: Any

    @staticmethod
    def of(key: Array) -> "Words":
        """Returns the words of an array of typed threefry keys."""
        data = jax.random.key_data(key)
        return Words(data[..., 0], data[..., 1])

    @staticmethod
    def on_host(key: Array) -> "Words":
        """Returns the words of one typed key, in NumPy."""
        return Words(*np.asarray(jax.random.key_data(key))[:, None])

    def folded(self, indices: Sequence[int]) -> list["Words"]:
        """Returns `jax.random.fold_in` of each index, for one key on the host."""
        high, low = derive(self, ZERO, np.array(indices, np.uint32))
        return list(map(Words, high[:, None], low[:, None]))

    def typed(self) -> Array:
        """Returns the keys in the form that `jax.random` takes."""
        return jax.random.wrap_key_data(jnp.stack(self, axis=-1), impl="threefry2x32")


def is_threefry(dtype: object) -> bool:
    """Returns whether `dtype` is that of a typed threefry key."""
    return str(dtype) == "key<fry>"


def _hash(xp: ModuleType, key: Words, high: ArrayLike, low: ArrayLike) -> Words:
    k0, k1, x0, x1 = xp.broadcast_arrays(*key, high, low)
    schedule = (k0, k1, k0 ^ k1 ^ _PARITY)
    x0, x1 = x0 + k0, x1 + k1
    for group in range(5):
        for distance in _ROTATIONS[group % 2]:
            x0 = x0 + x1
            x1 = x0 ^ ((x1 << np.uint32(distance)) | (x1 >> np.uint32(32 - distance)))
        x0 = x0 + schedule[(group + 1) % 3]
        x1 = x1 + schedule[(group + 2) % 3] + np.uint32(group + 1)
    return Words(x0, x1)


@helper_jit()
def _rounds(key: Words, high: ArrayLike, low: ArrayLike) -> Words:
    return _hash(jnp, key, high, low)


def derive(key: Words, high: ArrayLike, low: ArrayLike) -> Words:
    """Returns the hash of a 64-bit counter under each key. Shapes broadcast."""
    if isinstance(key.low, np.ndarray):
        return _hash(np, key, high, low)
    return fenced(opaque_true(key.low), _rounds, key, high, low)


def split(key: Words, shape: tuple[int, ...]) -> Words:
    """Does as `jax.random.split` for keys `(..., lanes)`, and returns `(..., *shape, lanes)`."""
    if not on_cpu() and len(shape) == 1 and 0 < shape[0] <= _APART:
        # XLA drops a stack that is taken apart again, and can then fuse each key with its use.
        each = (_rounds(key, ZERO, np.uint32(i)) for i in range(shape[0]))
        return jax.tree.map(lambda *x: jnp.stack(x, -2), *each)
    return fenced(opaque_true(key.low), lambda key: _count(key, shape), key)


def bits(key: Words, width: int, shape: tuple[int, ...]) -> Array:
    """Does as `jax.random.bits` for keys `(..., lanes)`, and returns `(..., *shape, lanes)`."""

    def draw(key: Words) -> Array:
        high, low = _count(key, shape)
        if width == 64:
            return (high.astype(np.uint64) << np.uint64(32)) | low.astype(np.uint64)
        return (high ^ low).astype(f"uint{width}")

    return fenced(opaque_true(key.low), draw, key)


def _count(key: Words, shape: tuple[int, ...]) -> Words:
    new_axes = range(key.low.ndim - 1, key.low.ndim - 1 + len(shape))
    key = Words(*(lax.expand_dims(word, new_axes) for word in key))
    return _rounds(key, ZERO, lax.iota(np.uint32, math.prod(shape)).reshape(*shape, 1))


def generator(key: Array, *numbers: int) -> np.random.Generator:
    """Gives a NumPy generator for a loop on the host, seeded by a concrete key and any numbers."""
    return np.random.default_rng([*np.asarray(jax.random.key_data(key)), *numbers])


def subkeys(key: Array, indices: Sequence[int]) -> list[Array]:
    """Returns `jax.random.fold_in` of each index. For a concrete key, nothing is compiled."""
    if isinstance(key, jax.core.Tracer) or is_staging():
        return [jax.random.fold_in(key, index) for index in indices]
    return [key_of(np.ravel(words)) for words in Words.on_host(key).folded(indices)]
