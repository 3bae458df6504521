"""Uses all the cores of a CPU.

A tile's kernels take microseconds, about as long as waking a thread, so XLA gains nothing by
splitting them and often loses. Whole ranges of replicates on host threads scale well. Only a call
from outside every JAX transformation can arrange that.
"""

import functools
import itertools
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxnest._engine.cpu.fences import on_cpu
from jaxnest._engine.sizing import root_class
from jaxnest._engine.threefry import Words
from jaxnest._results.summary import Summary, on_host, pool
from jaxnest._sampling import kernels
from jaxnest._sampling.kernels import Job
from jaxnest._settings import in_callers_precision
from jaxnest._trees import is_concrete

CPU_OPTIONS: dict[str, Any] = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_prefer_vector_width": 512,  # XLA stops at 256 bits even where there is AVX-512
}

_LEAST_DRAWS = 2**20  # last-stage draws; for fewer, threads do not pay
_RANGE_DRAWS = 2**22
_MAX_RANGES = 8  # for each core; more than one evens out their random lengths

_summarise = jax.jit(kernels.summarise_from, static_argnums=(0, 1), compiler_options=CPU_OPTIONS)


def cores() -> int:
    """The number of cores that this process may use."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def suits_threads(job: Job, key: Array, arguments: Sequence[Array], n: int) -> bool:
    """Whether `summarise_on_threads` can be used, and would pay."""
    return (
        on_cpu()
        and is_concrete((key, arguments))
        and n >= cores() > 1
        and _draws(job, n) >= _LEAST_DRAWS
    )


def summarise_on_threads(job: Job, key: Array, arguments: Sequence[Array], n: int) -> Summary:
    """The summary that `kernels.summarise` gives, up to rounding."""
    each = int(np.clip(_draws(job, n) / _RANGE_DRAWS / cores(), 1, min(_MAX_RANGES, n // cores())))
    ends = [n * i // (each * cores()) for i in range(each * cores() + 1)]
    inputs = key, list(arguments)

    def place(start: int, stop: int) -> tuple[Words, np.uint32]:
        return Words(*np.array([0, start], np.uint32)), np.uint32(stop - start)

    # Compiled here, where the caller's JAX settings hold.
    size = root_class(n, parts=each * cores())
    kernel = _summarise.lower(job, size, *inputs, *place(0, 1)).compile()
    part = in_callers_precision(lambda span: jax.block_until_ready(kernel(*inputs, *place(*span))))
    with ThreadPoolExecutor(cores(), thread_name_prefix="jaxnest") as threads:
        parts = [summary for summary, _ in threads.map(part, itertools.pairwise(ends))]
    whole = functools.reduce(pool, map(on_host, parts))
    return jax.device_put(jax.tree.map(lambda x, like: np.asarray(x, like.dtype), whole, parts[0]))


def _draws(job: Job, n: int) -> float:
    return n * float(np.prod(job.scheme.mean_children))
