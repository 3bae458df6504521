"""Maps a function of one draw over many, in bounded memory."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest._settings import fixed_key, on_cpu
from jaxnest._toolkit import batched, launched, route_of, time_of
from jaxnest._tracing.compiled import Compiled, Duration
from jaxnest._tracing.flow import trace_dependence
from jaxnest._tracing.frozen import Frozen
from jaxnest._tracing.jaxprs import always_calls_back
from jaxnest._tracing.traced import trace
from jaxnest._trees import PyTree, taken

THRESHOLD = 6.0  # standard errors; a thousand such tests give a false alarm once in 10^5 models
_BATCH = 256  # the least rows that `each` maps at once; fewer leave vector units idle
_MAX_ITEMS = 64  # in one call of `TileCalls`; a short list is padded to that
_ELEMENTS = 2**23  # of the largest array of a batch; with fewer, an accelerator waits for launches


def each(fn: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """Gives `vmap(fn)(*args)`, a batch at a time, or a draw at a time if `fn` has a side effect."""
    traced, constants = trace(fn, *jax.tree.map(lambda x: x[0], args))
    count, batch = len(jax.tree.leaves(args)[0]), None
    if route_of(traced.primitives) != "in turn":
        batch = max(_BATCH, min(lanes_for([Frozen(traced, constants)], 2 * count), count))
    return lax.map(lambda row: traced(constants, *row), args, batch_size=batch)


def drawn(fn: Callable[[Array], PyTree], key: Array, n: int, first: Array | int = 0) -> PyTree:
    """Applies `fn` to `n` keys from a stream, in one tile. It runs faster than `each`."""
    tile = batched(fn, key, jnp.asarray(first, np.uint32), n)
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), tile)


class TileCalls:
    """`fn(shared, item)` for many items, each of which is a tile's work.

    A CPU takes an item on each core. An accelerator takes many in one call, and is waited for once.
    """

    def __init__(
        self,
        fn: Callable[[PyTree, PyTree], PyTree],
        shared: PyTree,
        item: PyTree,
        runs_for: Duration = "seconds",
    ) -> None:
        """Traces `fn` for arguments with the shapes of these."""
        self._call = one = Compiled.of(fn, shared, item, runs_for=runs_for)
        self.result, self._lanes = one.traced.result, lanes_for([one], _MAX_ITEMS)
        if self._lanes > 1:
            item = self._stacked([item])
            self._call = Compiled.of(jax.vmap(one, (None, 0)), shared, item)
        self._like = shared, item

    def compile(self) -> "TileCalls":
        """Compiles the call now, before a clock is started."""
        self._call.compile(*self._like)
        return self

    def __call__(self, shared: PyTree, items: Sequence[PyTree]) -> list[PyTree]:
        """Returns the result for each item. The items and the results are on the host."""
        if self._lanes == 1:
            return jax.device_get(launched(lambda x: self._call(shared, x), items))  # type: ignore[no-any-return]
        groups = [items[i : i + self._lanes] for i in range(0, len(items), self._lanes)]
        found = jax.device_get([self._call(shared, self._stacked(x)) for x in groups])
        return [taken(found[i // self._lanes], i % self._lanes) for i in range(len(items))]

    def _stacked(self, items: Sequence[PyTree]) -> PyTree:
        padding = [items[0]] * (self._lanes - len(items))
        return jax.tree.map(lambda *x: np.stack(x), *items, *padding)


def lanes_for(functions: Sequence[Frozen], most: int) -> int:
    """Returns how many calls of some functions to make at once, as a power of two up to `most`.

    It is 1 on a CPU, whose core is filled by one call's own arrays. So it is for a callback, which
    would be sent any padding, and one more axis than on a CPU.
    """
    traces = [function.traced for function in functions]
    if on_cpu() or any(
        route_of(x.primitives) == "in turn" or always_calls_back(x.jaxpr) for x in traces
    ):
        return 1
    largest = 1
    for function in functions:
        jaxpr, fixed = function.traced.jaxpr, len(function.constants)
        marks = [index >= fixed for index in range(len(jaxpr.invars))]
        largest = max(largest, trace_dependence(jaxpr, marks)[1])
    return 2 ** int(math.log2(np.clip(_ELEMENTS // largest, 1, most)))


def mapped(fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Does as `vmap`, but leaves a function as it is for a batch of one."""

    def call(*args: PyTree) -> PyTree:
        if len(jax.tree.leaves(args)[0]) > 1:
            return jax.vmap(fn)(*args)
        return jax.tree.map(lambda x: jnp.expand_dims(x, 0), fn(*taken(args, 0)))

    return call


def nanoseconds(fn: Callable[[Array], PyTree]) -> float:
    """Returns the modelled time of one draw."""
    traced, constants = trace(fn, fixed_key())
    return time_of(traced.jaxpr, [False] * len(constants) + [True])
