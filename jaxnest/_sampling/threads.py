"""The library's pool of host threads.

A tile's kernels take microseconds, about as long as waking a thread, so XLA gains nothing by
splitting them and often loses. Whole ranges of replicates on host threads scale well. Only a call
from outside every JAX transformation can arrange that.
"""

import contextlib
import os
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax

from jaxnest._settings import in_callers_settings, on_cpu

Submit = Callable[..., Future[Any]]


def cores() -> int:
    """Returns the number of cores that this process may use."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


@contextlib.contextmanager
def pool(size: int) -> Iterator[Submit]:
    """Yields a function that starts a call on one of `size` threads.

    What has not begun is dropped.
    """
    executor = ThreadPoolExecutor(size, thread_name_prefix="jaxnest")
    try:
        yield lambda fn, *args: executor.submit(in_callers_settings(fn), *args)
    finally:
        executor.shutdown(wait=False, cancel_futures=True)


def on_all_cores(fn: Callable[[Any], Any], items: Collection[Any]) -> list[Any]:
    """Applies `fn` to each item, on all cores."""
    if min(len(items), cores()) <= 1:
        return list(map(fn, items))
    with pool(cores()) as submit:
        return [future.result() for future in [submit(fn, item) for item in items]]


def launched(fn: Callable[[Any], Any], items: Collection[Any]) -> list[Any]:
    """Makes a compiled call for each item, in the way that keeps the device busy.

    A CPU makes them on all cores, and gives NumPy arrays. An accelerator is handed them all, and
    nothing waits until a result is read.
    """
    if on_cpu():
        return on_all_cores(lambda item: jax.device_get(fn(item)), items)
    return list(map(fn, items))
