"""Computes chunks of replicates on every core, device and host, and returns them in order."""

import collections
import contextlib
import functools
import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxnest._engine.threefry import Words
from jaxnest._results.summary import Summary, on_host
from jaxnest._sampling import kernels
from jaxnest._sampling.kernels import Job
from jaxnest._sampling.threads import CPU_OPTIONS, cores
from jaxnest._settings import in_callers_precision
from jaxnest._trees import PyTree

Chunk = tuple[int, int]  # the first replicate, and how many


class Workers:
    """The compiled kernel of a job, on some local devices.

    One call gives each device a chunk through `shard_map`. The devices exchange nothing, so each
    runs its loops at its own pace. On a CPU each core gets a host thread and its own calls, for
    the reason that `threads` gives.
    """

    def __init__(
        self,
        job: Job,
        key: Array,
        arguments: Sequence[Array],
        size: int,
        devices: Sequence[Any] | None,
    ) -> None:
        self._devices = tuple(jax.local_devices() if devices is None else devices)
        if not self._devices or not set(self._devices) <= set(jax.local_devices()):
            raise ValueError(
                f"devices must be a list of some of jax.local_devices(), got {devices}."
            )
        self._inputs = np.asarray(jax.random.key_data(key)), list(arguments)
        if all(jax.typeof(x).sharding.mesh.empty for x in arguments):
            mesh = Mesh(np.array(self._devices), ("device",))
            self._inputs = jax.device_put(self._inputs, NamedSharding(mesh, PartitionSpec()))
            shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), self._inputs)
            precision = jnp.result_type(float)
            self._kernel = _compile(job, size, mesh, shapes[0], tuple(shapes[1]), precision)
        else:  # the stages were traced for the caller's own mesh, which then runs each chunk
            self._devices = self._devices[:1]
            self._kernel = functools.partial(_one_chunk, job, size)
            self.compute([])  # so that it is compiled here, under the caller's settings
        on_cpu = self._devices[0].platform == "cpu"
        self._threads = -(-cores() // len(self._devices)) if on_cpu else 2
        self.seconds = 0.0  # spent in `stream`; the same on every host

    def compute(self, chunks: Sequence[Chunk]) -> Summary:
        """The stacked summaries of up to one chunk for each device."""
        table = np.zeros((len(self._devices), 3), np.uint32)
        for row, (start, n) in zip(table, chunks, strict=False):
            row[:] = *divmod(start, 2**32), n
        return jax.tree.map(np.asarray, self._kernel(*self._inputs, table))

    def summarise(self, n: int) -> Summary:
        """The summary of the first `n` replicates, from the first host."""
        return on_host(jax.tree.map(lambda x: x[0, 0], _from_all_hosts(self.compute([(0, n)]))))

    @contextlib.contextmanager
    def stream(self, chunks: Iterator[Chunk], seconds: float) -> Iterator[Iterator[Summary]]:
        """The summaries of `chunks`, in order.

        After `seconds` no more are started, but all that were started are returned: to drop the
        slow ones would drop the large nodes, and bias the result.
        """
        pool = ThreadPoolExecutor(self._threads, thread_name_prefix="jaxnest")
        try:
            yield self._in_order(pool, chunks, seconds)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def _in_order(
        self, pool: ThreadPoolExecutor, chunks: Iterator[Chunk], seconds: float
    ) -> Iterator[Summary]:
        began, self.seconds = time.monotonic(), 0.0
        # Hosts may differ, but must agree on which chunks each takes and on when to stop.
        widths, threads = _from_all_hosts((np.int32(len(self._devices)), np.int32(self._threads)))
        if len(set(widths)) > 1:
            raise ValueError(f"Every host must use the same number of devices, got {list(widths)}.")
        width, host = int(widths[0]), jax.process_index()
        compute = in_callers_precision(self.compute)
        pending: collections.deque[Future[Summary]] = collections.deque()
        while True:
            while len(pending) < 2 * threads.max() and self.seconds < seconds:
                batch = list(itertools.islice(chunks, width * len(widths)))
                if not batch:
                    break
                pending.append(pool.submit(compute, batch[host * width :][:width]))
            if not pending:
                return
            mine = pending.popleft().result()
            batches, clocks = _from_all_hosts((mine, np.float32(time.monotonic() - began)))
            self.seconds = float(clocks.max())
            for index in np.argwhere(batches.n > 0):
                yield on_host(jax.tree.map(lambda x, at=tuple(index): x[at], batches))


def _from_all_hosts(tree: PyTree) -> PyTree:
    if jax.process_count() == 1:
        return jax.tree.map(lambda x: np.asarray(x)[None], tree)
    return jax.tree.map(np.asarray, multihost_utils.process_allgather(tree))


def check_hosts_agree(what: str, numbers: np.ndarray) -> None:
    """Refuses to go on if the hosts hold different values."""
    gathered = _from_all_hosts(numbers)
    if (gathered != gathered[0]).any():
        raise ValueError(f"The hosts differ in {what}. Call run with the same arguments on each.")


@functools.partial(jax.jit, static_argnums=(0, 1), inline=True)
def _one_chunk(job: Job, size: int, key: Array, arguments: list[Array], table: Array) -> Summary:
    typed = jax.random.wrap_key_data(key, impl="threefry2x32")
    high, low, n = table[0]
    summary, _ = kernels.summarise_from(job, size, typed, arguments, Words(high, low), n)
    return jax.tree.map(lambda x: x[None], summary)


@functools.lru_cache(maxsize=32)
def _compile(
    job: Job, size: int, mesh: Mesh, key: Any, arguments: tuple[Any, ...], _precision: Any
) -> Callable[..., Summary]:
    on_device = functools.partial(_one_chunk, job, size)
    whole, each = PartitionSpec(), PartitionSpec("device")
    sharded = jax.shard_map(
        on_device, mesh=mesh, in_specs=(whole, whole, each), out_specs=each, check_vma=False
    )
    layouts = tuple(NamedSharding(mesh, spec) for spec in (whole, whole, each))
    table = jax.ShapeDtypeStruct((mesh.size, 3), np.uint32)
    lowered = jax.jit(sharded, in_shardings=layouts).lower(key, list(arguments), table)
    if mesh.devices[0].platform != "cpu":
        return lowered.compile()
    return lowered.compile(CPU_OPTIONS)
