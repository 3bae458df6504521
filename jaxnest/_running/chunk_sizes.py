"""How many replicates a run computes at a time, on the device that it is on."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from jaxnest._sampling import threads
from jaxnest._sampling.job import Job
from jaxnest._sampling.workload import Workload
from jaxnest._settings import on_cpu

_FIRST = 1024  # replicates: the first power of two at which a tolerance may be met
_CHUNK_SECONDS = 0.15  # modelled; long enough to hide the host's work, and short beside a budget
_CORES_IN_AN_ACCELERATOR = 128  # an assumption, which only sizes the work
_SMALL_TILES = 1024  # in an accelerator's chunk; such a tile takes about as long as its launches
# A run's first chunks are small, and up to this many of them leave a tile mostly empty.
_TILES_IN_A_RUN = 64


class ChunkSizes(NamedTuple):
    """The range of a run's chunks, and of the tiles that compute them. Both are in replicates."""

    largest: int
    least_tile: int
    pace: float  # the modelled seconds of a replicate, on one core or on the accelerator
    parallel: int  # how many chunks are computed at that pace at once

    @staticmethod
    def of(job: Job) -> "ChunkSizes":
        """Returns the sizes for a job on the default device."""
        is_accelerated = not (on_cpu() or job.program.calls_back)
        cores = _CORES_IN_AN_ACCELERATOR if is_accelerated else 1
        pace = Workload.of(job).seconds(job) / cores
        largest = 2 ** min(max(round(math.log2(_CHUNK_SECONDS / pace)), 0), 28)
        least = _FIRST if job.program.calls_back else largest
        if is_accelerated:
            least = max(largest // _SMALL_TILES, _FIRST)
        return ChunkSizes(largest, min(least, largest), pace, threads.cores() if on_cpu() else 1)

    def tile_for(self, n: float) -> int:
        """Returns the tile for `n` more replicates. A tile takes as long however full it is."""
        return 2 ** int(math.log2(min(max(n / _TILES_IN_A_RUN, self.least_tile), self.largest)))

    def chunks(self, start: int, stop: float, is_round: bool) -> Iterator[tuple[int, int]]:
        """Yields `(first replicate, how many)`.

        Chunks grow, so a short run overshoots by a quarter at most. Round sizes are powers of two,
        which keep Sobol points in a few large nets.
        """
        while start < stop:
            size = min(max(_FIRST, start // 4), self.largest)
            if is_round:
                size = 1 << (size.bit_length() - 1)
                size -= start % size
            size = int(min(size, stop - start))
            yield start, size
            start += size
