"""Computes chunks of replicates on every core, device and host, and returns them in order."""

import collections
import contextlib
import functools
import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxnest._engine.threefry import Words
from jaxnest._results.summary import Summary, on_host
from jaxnest._running.chunk_sizes import ChunkSizes
from jaxnest._sampling import host_backend, kernels, threads
from jaxnest._sampling.job import Job
from jaxnest._settings import CPU_OPTIONS, default_device, key_of
from jaxnest._tracing.bounded import bounded_jit, cached_jit
from jaxnest._trees import PyTree

Chunk = tuple[int, int]  # the first replicate, and how many


_OVERHEAD_FACTOR = 6  # times that of a single call: a run is seldom repeated
_REPAYING_SECONDS = 30.0  # left to go in a small tile; a larger one compiles in about half of that


class Workers:
    """What computes a job's chunks, on some local devices.

    A short run on a CPU uses the host backend. Otherwise the tiled loop is compiled, and one call
    gives each device a chunk through `shard_map`. The devices exchange nothing, so each runs at its
    own pace. On a CPU each core gets a host thread and its own calls.
    """

    def __init__(
        self,
        job: Job,
        key: Array,
        arguments: Sequence[Array],
        devices: Sequence[jax.Device] | None,
        meanwhile: Callable[[], None] | None = None,
    ) -> None:
        """`meanwhile` is other work, which may be done while the compiler is busy."""
        self._meanwhile = meanwhile
        local = jax.local_devices(backend=default_device().platform)
        self._devices = tuple(local if devices is None else devices)
        if not self._devices or not set(self._devices) <= set(local):
            raise ValueError(
                f"devices must be a list of some of jax.local_devices(), got {devices}."
            )
        self.job, self._key, self.arguments = job, key, list(arguments)
        self.sizes, self._calls_back = ChunkSizes.of(job), job.program.calls_back
        self._tile = self.sizes.least_tile
        self._on_own_mesh = all(jax.typeof(x).sharding.mesh.empty for x in arguments)
        capacity = host_backend.capacity(job, (key, arguments)) if jax.process_count() == 1 else 0
        self._on_host_until = _OVERHEAD_FACTOR * capacity
        self._compute: Callable[[Sequence[Chunk]], Summary] | None = None
        self._is_on_host = False
        self.seconds = 0.0  # spent in `stream`, less compilation; the same on every host

    def expect(self, n: float, tile_seconds: float = 0) -> None:
        """Compiles what suits a run of `n` more replicates. It never goes back to a smaller tile.

        `tile_seconds` is the time that the present tile has been seen to take.
        """
        if n < self._on_host_until and (self._compute is None or self._is_on_host):
            self._compute, self._is_on_host = self._compute or self._on_host(), True
            return
        tile = self.sizes.tile_for(n)
        is_repaid = tile >= 8 * self._tile and n / self._tile * tile_seconds > _REPAYING_SECONDS
        if self._compute is None or self._is_on_host or is_repaid:
            self._tile = tile
            self._compute, self._is_on_host = self._tiled(), False

    def _on_host(self) -> Callable[[Sequence[Chunk]], Summary]:
        arguments, words = jax.device_put(self.arguments), Words.on_host(self._key)
        stages = host_backend.HostBackend(self.job, arguments, self._meanwhile)
        return lambda chunks: jax.tree.map(
            lambda x: np.asarray(x)[None], stages.summarise(words, arguments, *chunks[0])[0]
        )

    def _tiled(self) -> Callable[[Sequence[Chunk]], Summary]:
        inputs = np.asarray(jax.random.key_data(self._key)), self.arguments
        if self._on_own_mesh:
            mesh = Mesh(np.array(self._devices), ("device",))
            inputs = jax.device_put(inputs, NamedSharding(mesh, PartitionSpec()))
            key, arguments = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), inputs)
            kernel = _compile(self.job, self._tile, mesh, key, arguments)
        else:  # the stages were traced for the caller's own mesh, which then runs each chunk
            self._devices = self._devices[:1]
            table = np.zeros((1, 3), np.uint32)
            kernel = _one_chunk.lower(self.job, self._tile, *inputs, table).compile()

        def compute(chunks: Sequence[Chunk]) -> Summary:
            table = np.zeros((len(self._devices), 3), np.uint32)
            for row, (start, n) in zip(table, chunks, strict=False):
                row[:] = *divmod(start, 2**32), n
            return jax.device_get(kernel(*inputs, table))  # type: ignore[no-any-return]

        return compute

    def compute(self, kernel: Callable[..., Summary], chunks: Sequence[Chunk]) -> Summary:
        """Returns the stacked summaries of up to one chunk for each device."""
        return kernel(chunks)

    def summarise(self, n: int, start: int = 0) -> Summary:
        """Returns the summary of `n` replicates from `start` on, from the first host."""
        self.expect(n)
        assert self._compute is not None
        stacked = _from_all_hosts(self._compute([(start, n)]))
        return on_host(jax.tree.map(lambda x: x[0, 0], stacked))

    @contextlib.contextmanager
    def stream(
        self, chunks: Iterator[Chunk], seconds: float, remaining: Callable[[], float]
    ) -> Iterator[Iterator[Summary]]:
        """Yields the summaries of `chunks`, in order.

        `remaining()` guesses how many replicates are left.

        After `seconds` no more are started, but all that were started are returned: to drop the
        slow ones would drop the large nodes, and bias the result.
        """
        on_cpu = self._devices[0].platform == "cpu"
        size = threads.cores() if on_cpu else 2
        with threads.pool(size) as submit:
            yield self._in_order(submit, size, chunks, seconds, remaining)

    def _in_order(
        self,
        submit: threads.Submit,
        size: int,
        chunks: Iterator[Chunk],
        seconds: float,
        remaining: Callable[[], float],
    ) -> Iterator[Summary]:
        began, self.seconds = time.monotonic(), 0.0
        # Hosts may differ, but must agree on which chunks each takes and on when to stop.
        widths, sizes = _from_all_hosts((np.int32(len(self._devices)), np.int32(size)))
        if len(set(widths)) > 1:
            raise ValueError(f"Every host must use the same number of devices, got {list(widths)}.")
        host, on_cpu = jax.process_index(), self._devices[0].platform == "cpu"
        pending: collections.deque[Any] = collections.deque()
        finished = turns = tiles = 0  # replicates, batches, and tiles on one device
        while True:
            if self.seconds < seconds:
                before = time.monotonic()
                # Only a long run shows that a callback is quick enough for large tiles.
                is_unknown = self._calls_back and finished < 4 * self.sizes.largest
                self.expect(0 if is_unknown else remaining(), self.seconds / max(tiles, 1))
                began += time.monotonic() - before
            width = 1 if self._is_on_host else len(self._devices)
            ahead = 2 * -(-sizes.max() // (width if on_cpu else 1))
            if self._calls_back:  # what is started ahead is lost if the tolerance is met
                ahead = min(ahead, 1 + turns // 4)
            while len(pending) < ahead and self.seconds < seconds:
                batch = list(itertools.islice(chunks, width * len(widths)))
                if not batch:
                    break
                pending.append(submit(self.compute, self._compute, batch[host * width :][:width]))
            if not pending:
                return
            mine = pending.popleft().result()
            batches, clocks = _from_all_hosts((mine, np.float32(time.monotonic() - began)))
            self.seconds = float(clocks.max())
            finished, turns = finished + int(batches.n.sum()), turns + 1
            tiles += -(-int(batches.n.max()) // self._tile)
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


@bounded_jit(2, inline=True)
def _one_chunk(job: Job, size: int, key: Array, arguments: list[Array], table: Array) -> Summary:
    high, low, n = table[0]
    summary, _ = kernels.summarise_from(job, size, key_of(key), arguments, Words(high, low), n)
    return jax.tree.map(lambda x: x[None], summary)


def _compile(
    job: Job, size: int, mesh: Mesh, key: Array, arguments: list[Array]
) -> Callable[..., Summary]:
    def make() -> Any:
        whole, each = PartitionSpec(), PartitionSpec("device")
        specs, chunk = (whole, whole, each), functools.partial(_one_chunk, job, size)
        sharded = jax.shard_map(chunk, mesh=mesh, in_specs=specs, out_specs=each, check_vma=False)
        layouts = tuple(NamedSharding(mesh, spec) for spec in specs)
        options = CPU_OPTIONS if mesh.devices[0].platform == "cpu" else None
        return jax.jit(sharded, in_shardings=layouts, compiler_options=options)

    inputs = key, arguments, jax.ShapeDtypeStruct((mesh.size, 3), np.uint32)
    return cached_jit((_compile, job, size, mesh), make, *inputs).lower(*inputs).compile()  # type: ignore[no-any-return]
