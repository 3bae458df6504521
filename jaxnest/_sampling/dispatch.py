"""Picks the backend that computes a job's replicates. The draws are the same on each.

| the call | the backend |
| --- | --- |
| is traced, or not on a CPU | the tiled loop, inside the caller's program |
| is small | `host_backend`: compiled stages, and NumPy for the rest |
| is large | the tiled loop, a range of replicates on each core |

The choice rests on operation counts, so the same call always gives the same bits.
"""

import functools
import itertools
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax import Array

from jaxnest._engine.sizing import root_class
from jaxnest._engine.threefry import Words
from jaxnest._results.summary import Summary, on_host, pool
from jaxnest._sampling import host_backend, kernels, threads
from jaxnest._sampling.duals import with_duals
from jaxnest._sampling.job import Job
from jaxnest._sampling.workload import Workload
from jaxnest._settings import CPU_OPTIONS, is_staging, on_cpu
from jaxnest._tracing.bounded import BoundedJit
from jaxnest._trees import PyTree, is_concrete

MAX_DUALS = 1024  # inputs; beyond them a Jacobian in every draw costs more than a replay
# Modelled seconds. A range shorter than the first does not repay its call. A core's work is split
# into ranges of about the second; with longer ones, cores wait for the last to end.
_LEAST_RANGE, _LONG_RANGE = 0.01, 0.1
_MAX_RANGES = 8  # for each core; more than one evens out their random lengths

_tiled = BoundedJit(kernels.summarise_from, 2, compiler_options=CPU_OPTIONS)

Range = Callable[[tuple[int, int]], tuple[Summary, np.ndarray]]


def summarise(
    job: Job,
    key: Array,
    arguments: Sequence[Array],
    n: int,
    *,
    overhead_factor: float = 1,
    meanwhile: Callable[[], None] | None = None,
) -> tuple[Summary, Array]:
    """Returns the summary of the first `n` replicates and their mean Jacobian, as JAX arrays.

    Args:
        job: What to compute.
        key: A typed key.
        arguments: Those of the job's program.
        n: The number of replicates.
        overhead_factor: How many times the usual overhead the host backend may have here.
        meanwhile: Other work, which may be done while the compiler is busy.
    """
    if not (on_cpu() and is_concrete((key, arguments))) or is_staging():
        return kernels.summarise(job, key, arguments, n)

    seconds, cores = n * Workload.of(job).seconds(job), threads.cores()
    count = int(np.clip(seconds / _LONG_RANGE / cores, 1, _MAX_RANGES)) * cores
    count = int(np.clip(seconds / _LEAST_RANGE, 1, min(count, n)))
    compute = _on_host(job, key, arguments, n / overhead_factor, meanwhile)
    compute = compute or _compiled(job, key, arguments, n, count)
    ends = [n * i // count for i in range(count + 1)]
    parts = threads.on_all_cores(compute, [(a, b - a) for a, b in itertools.pairwise(ends)])
    whole = functools.reduce(pool, (summary for summary, _ in parts))
    jacobian = sum(grad * (summary.n / n) for summary, grad in parts)
    return on_device(whole, jacobian, job.program.layout.dtype)


def means(job: Job, key: Array, each: Sequence[Sequence[Array]], n: int) -> np.ndarray:
    """Returns the flat mean of a short run for each set of concrete arguments, with one key."""
    each = jax.device_put(each)
    if n > host_backend.capacity(job, (key, each[0])):
        found = [summarise(job, key, x, n)[0].mean for x in each]
        return np.array(jax.device_get(found), np.float64)
    stages, words = host_backend.HostBackend(job, each[0], None), Words.on_host(key)
    return np.array(threads.on_all_cores(lambda x: stages.summarise(words, x, 0, n)[0].mean, each))


def _on_host(
    job: Job, key: Array, arguments: Sequence[Array], n: float, meanwhile: Callable[[], None] | None
) -> Range | None:
    """Gives the host backend's function of a range of replicates, if `n` of them are few enough."""
    inputs = sum(np.size(arguments[i]) for i in job.active)
    if n > host_backend.capacity(job, (key, arguments)):
        return None
    if inputs > MAX_DUALS or any(np.iscomplexobj(arguments[i]) for i in job.active):
        return None
    if inputs:
        job, arguments = with_duals(job, arguments)
        if n > 2 * host_backend.capacity(job, arguments):
            return None
    arguments, words = jax.device_put(list(arguments)), Words.on_host(key)
    stages = host_backend.HostBackend(job, arguments, meanwhile)
    return lambda span: stages.summarise(words, arguments, *span)


def _compiled(job: Job, key: Array, arguments: Sequence[Array], n: int, parts: int) -> Range:
    def place(start: int, n: int) -> tuple[Words, np.uint32]:
        return Words(*np.array([0, start], np.uint32)), np.uint32(n)

    # Compiled here, where the caller's JAX settings hold.
    inputs = key, list(arguments)
    kernel = _tiled.lower(job, root_class(n, parts), *inputs, *place(0, 1)).compile()

    def compute(span: tuple[int, int]) -> tuple[Summary, np.ndarray]:
        summary, jacobian = kernel(*inputs, *place(*span))
        return on_host(summary), np.asarray(jacobian, np.float64)

    return compute


def on_device(summary: Summary, jacobian: PyTree, dtype: np.dtype) -> PyTree:
    """Puts a summary and a Jacobian on the device, with the types that the tiled loop gives."""
    jacobian = np.zeros((summary.mean.size, 0)) if np.ndim(jacobian) == 0 else jacobian
    with np.errstate(over="ignore"):
        floats, jacobian = jax.tree.map(lambda x: np.asarray(x, dtype), (summary, jacobian))
    return jax.device_put((floats._replace(n=np.int32(summary.n)), jacobian))
