"""Cuts the line of replicates into chunks, the same on any number of devices."""

import math
from collections.abc import Iterator

from jaxnest._settings import on_cpu

_FIRST = 1024


def largest_chunk(seconds_per_replicate: float) -> int:
    """A power of two that takes a tenth of a second or so, which hides the host's work."""
    modelled = 0.15 if on_cpu() else 15.0
    return 2 ** min(max(round(math.log2(modelled / seconds_per_replicate)), 0), 28)


def chunks(start: int, stop: float, largest: int) -> Iterator[tuple[int, int]]:
    """`(first replicate, how many)`. They grow, so a short run overshoots by a quarter at most."""
    while start < stop:
        size = int(min(max(_FIRST, start // 4), largest, stop - start))
        yield start, size
        start += size
