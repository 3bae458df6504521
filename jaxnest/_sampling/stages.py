"""Compiles each stage alone, for a tile of fixed size, so that the host can call it.

A stage's kernel depends on nothing but that stage. So another `n` or another method compiles
nothing, and an edit compiles only the stage that it changed.
"""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest._engine.lanes import PerLane, is_per_lane, map_lanes, per_lane, split_lanes
from jaxnest._engine.routes import route_of
from jaxnest._engine.threefry import Words
from jaxnest._problem.coordinates import Quasi
from jaxnest._problem.tiled import Function, Mean, TiledStage, TileSampler, TileValuer
from jaxnest._sampling import threads
from jaxnest._sampling.job import Job, LaneTrace
from jaxnest._sampling.workload import time_of
from jaxnest._settings import QUICK_OPTIONS
from jaxnest._tracing.bounded import BoundedJit
from jaxnest._tracing.flow import trace_dependence
from jaxnest._tracing.jaxprs import primitive_names
from jaxnest._tracing.lapack import in_small_batches, may_deadlock
from jaxnest._tracing.traced import Traced
from jaxnest._trees import Numbers, PyTree

# Modelled nanoseconds of one call. Nodes are far fewer than leaves, so theirs has more padding. A
# longer call wastes more on padding, and a shorter one is mostly the cost of starting it.
_LEAF_CALL, _OTHER_CALL = 2e6, 3e5
_MAX_LANES = 2**15  # of a kernel; with more, a small job of cheap stages is mostly padding
_KERNEL_ELEMENTS = 2**18  # of its largest array, so that it stays in a CPU's cache
# A tile on the host; the elements are of states and values. A larger tile takes more memory, and a
# smaller one more NumPy calls.
_TILE_LANES, _TILE_ELEMENTS = 2**17, 2**21


class _Kernel:
    """A function that is compiled for one number of lanes, and takes any number."""

    def __init__(
        self,
        submit: threads.Submit,
        fn: Callable[..., PyTree],
        static: Hashable,
        lanes: int,
        *args: PyTree,
    ) -> None:
        def widened(x: Numbers) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct((*x.shape[:-1], lanes), x.dtype)

        lowered = _jitted(fn).lower(static, *map_lanes(widened, args))
        self.lanes, self.compiled = lanes, submit(lowered.compile)
        shapes = lowered.out_info
        self.result = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), shapes)

    def __call__(self, *args: PyTree) -> PyTree:
        own, rebuild = split_lanes(args)
        size = jax.tree.leaves(own)[0].shape[-1]

        def piece(start: int, x: np.ndarray) -> np.ndarray:
            part = x[..., start : start + self.lanes]
            if part.shape[-1] == self.lanes:
                return part
            padded = np.empty((*x.shape[:-1], self.lanes), x.dtype)
            padded[..., : size - start], padded[..., size - start :] = part, x[..., :1]
            return padded

        results = [
            split_lanes(
                self.compiled.result()(*rebuild(jax.tree.map(functools.partial(piece, start), own)))
            )
            for start in range(0, size, self.lanes)
        ]

        def joined(*parts: Array) -> np.ndarray:
            return (np.concatenate(parts, -1) if parts[1:] else np.asarray(parts[0]))[..., :size]

        return results[0][1](jax.tree.map(joined, *(own for own, _ in results)))


@functools.cache
def _jitted(fn: Callable[..., PyTree]) -> BoundedJit:
    @functools.wraps(fn)
    def kernel(static: Hashable, *args: PyTree) -> PyTree:
        functions = (x for x in jax.tree.leaves(static) if isinstance(x, Traced))
        if any(may_deadlock(x.primitives) for x in functions):
            return in_small_batches(fn, static, *args)
        return fn(static, *args)

    return BoundedJit(kernel, 1, compiler_options=QUICK_OPTIONS)


def _sample(sampler: TileSampler, constants: PyTree, keys: PerLane, parent: PyTree) -> PyTree:
    return sampler(constants, keys.data, *parent)


def _value(valuer: TileValuer, constants: PyTree, state: PyTree, mean: Mean) -> PyTree:
    return per_lane(valuer(constants, state[0], state[1], [mean])[0])


def _leaf(
    functions: tuple[TileSampler, TileValuer], constants: PyTree, keys: PerLane, parent: PyTree
) -> PyTree:
    count = PerLane(jnp.ones(keys.data.low.shape, np.float32))
    state = _sample(functions[0], constants[0], keys, parent)
    return _value(functions[1], constants[1], state, (None, count))


class _LiftedFunction(NamedTuple):
    """A stage's function, with the numbers that were written into it as arguments."""

    traced: Traced
    numbers: list[Array]
    original: Function

    @staticmethod
    def of(function: Function) -> "_LiftedFunction":
        traced, numbers = function.traced.lifted()
        return _LiftedFunction(traced, jax.device_put(numbers), function)

    def constants(self, arguments: Sequence[Array]) -> list[Array]:
        return [*self.numbers, *self.original.constants(arguments)]


class _LiftedStage(NamedTuple):
    sampler: _LiftedFunction
    valuer: _LiftedFunction
    functions: tuple[TileSampler, TileValuer]

    @staticmethod
    def of(stage: TiledStage) -> "_LiftedStage":
        sampler, valuer = _LiftedFunction.of(stage.sampler), _LiftedFunction.of(stage.valuer)
        sample = TileSampler(sampler.traced, stage.rehashes, stage.coordinates)
        return _LiftedStage(sampler, valuer, (sample, TileValuer(valuer.traced, stage.coordinates)))


class HostStage(NamedTuple):
    """`OnTiles` on the host. In the last stage one kernel does both, and a state is a value."""

    tiled: _LiftedStage
    sampler: _Kernel
    valuer: _Kernel | None
    lanes: int  # in a tile

    def wait(self) -> None:
        """Returns once its kernels are compiled."""
        for kernel in filter(None, (self.sampler, self.valuer)):
            kernel.compiled.result()

    def sample(self, keys: Words, parents: PyTree) -> PyTree:
        arguments, state, quasi = parents
        constants = _constants(self.tiled, arguments, last=self.valuer is None)
        result = self.sampler(constants, PerLane(keys), (state, Quasi(quasi.rest)))
        return (arguments, result) if self.valuer is None else (arguments, *result)

    def values(self, states: PyTree, means: Sequence[Mean]) -> list[PyTree]:
        arguments, *state = states
        if self.valuer is None:
            return [_bare(*state)]
        constants = self.tiled.valuer.constants(arguments)
        return [_bare(self.valuer(constants, tuple(state), mean)) for mean in means]


def _bare(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda node: node.data, tree, is_leaf=is_per_lane)


def _constants(stage: _LiftedStage, arguments: Sequence[Array], last: bool) -> PyTree:
    own = stage.sampler.constants(arguments)
    return (own, stage.valuer.constants(arguments)) if last else own


def host_stages(job: Job, arguments: Sequence[Array], submit: threads.Submit) -> list[HostStage]:
    """Returns the stages of a job. Each kernel goes to the compiler as soon as it is traced."""
    tiled = list(map(_LiftedStage.of, job.stages()))
    traces = job.traces()
    word, cap = np.zeros(1, np.uint32), job.scheme.cap or _TILE_LANES
    keys, count = PerLane(Words(word, word)), PerLane(np.zeros(1, np.float32))

    samplers, states = [], [job.program.root(arguments, job.scramblings(keys.data))[1:]]
    for depth, (stage, pair) in enumerate(zip(tiled, traces, strict=True)):
        last = depth == len(tiled) - 1
        static = stage.functions if last else stage.functions[0]
        inputs: Any = (
            _constants(stage, arguments, last),
            keys,
            (states[-1][0], Quasi(states[-1][1].rest)),
        )
        lanes = min(_lanes(pair[: 1 + last], _LEAF_CALL if last else _OTHER_CALL), cap)
        samplers.append(_Kernel(submit, _leaf if last else _sample, static, lanes, *inputs))
        states.append(samplers[-1].result)

    stages: list[HostStage] = []
    value = states[-1]
    for depth in reversed(range(len(tiled))):
        stage, sampler, valuer, inner = tiled[depth], samplers[depth], None, value
        if stages:
            inputs = stage.valuer.constants(arguments), sampler.result, (inner, count)
            lanes = min(_lanes(traces[depth][1:], _OTHER_CALL), cap)
            valuer = _Kernel(submit, _value, stage.functions[1], lanes, *inputs)
            value = valuer.result
        held = split_lanes((states[depth : depth + 2], inner, value))[0]
        size = sum(math.prod(x.shape[:-1]) for x in jax.tree.leaves(held))
        calls = min(_TILE_LANES, _TILE_ELEMENTS // max(size, 1), cap) // sampler.lanes
        stages.insert(0, HostStage(stage, sampler, valuer, max(calls, 1) * sampler.lanes))
    return stages


def _lanes(traces: Sequence[LaneTrace], nanoseconds: float) -> int:
    """Returns how many lanes take that long. Copying their arrays to the kernel counts too."""
    if any(route_of(primitive_names(jaxpr)) == "in turn" for jaxpr, _ in traces):
        return 16  # nothing is vectorised, and the padding has side effects too
    largest = max(trace_dependence(*trace)[1] for trace in traces)
    inputs = zip(traces[0][0].invars, traces[0][1], strict=True)
    numbers = sum(math.prod(getattr(var.aval, "shape", ())) for var, own in inputs if own)
    by_time = nanoseconds / (sum(time_of(*trace) for trace in traces) + 3 * numbers)
    # A costly stage has many operations, and each needs enough lanes to be worth starting.
    wanted = max(by_time, min(10 * by_time, 1024), 16)
    return 2 ** int(math.log2(max(min(wanted, _KERNEL_ELEMENTS / max(largest, 1), _MAX_LANES), 1)))
