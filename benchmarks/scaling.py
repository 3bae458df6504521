"""What `run` gains from a second core, what its host loop costs, and its memory."""

import contextlib
import os
import resource
import time
from unittest import mock

import jax
import numpy as np

import jaxnest as jn
from benchmarks.common import race, size
from jaxnest._running import devices


@contextlib.contextmanager
def pinned(cores):
    """Every thread of this process, on these cores."""

    def pin(cores):
        for thread in os.listdir("/proc/self/task"):
            with contextlib.suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread), cores)

    allowed = os.sched_getaffinity(0)
    pin(sorted(allowed)[:cores])
    try:
        yield
    finally:
        pin(allowed)


def run_on(cores, key, problem, n):
    with pinned(cores):
        return jn.run(key, problem, max_n=n, method=jn.READ(), progress=False)


def host_share(problem, n):
    """On one core and one thread: the share of the time that is not inside the kernel."""
    inside, compute = [], devices.Workers.compute

    def timed(*args):
        began = time.perf_counter()
        result = compute(*args)
        inside.append(time.perf_counter() - began)
        return result

    with (
        mock.patch.object(devices.Workers, "compute", timed),
        mock.patch.object(devices.threads, "cores", return_value=1),
    ):
        began, busy = time.perf_counter(), time.thread_time()
        jn.run(jax.random.key(0), problem, max_n=n, method=jn.READ(), progress=False)
        return max(time.perf_counter() - began - sum(inside), time.thread_time() - busy) / (
            time.perf_counter() - began
        )


def peak_megabytes(n):
    coin = jn.Nested([jn.Stage(lambda key, _: jax.random.uniform(key), lambda u: u)])
    result = jn.run(jax.random.key(0), coin, max_n=size(n), progress=False)
    np.testing.assert_allclose(result.mean, 0.5, atol=5 * result.stderr)
    with open("/proc/self/statm") as file:
        return int(file.read().split()[1]) * resource.getpagesize() / 2**20


def tables():
    problem, n = jn.models.sine(), size(4e7)
    seconds, _ = race(
        {cores: lambda key, c=cores: run_on(c, key, problem, n) for cores in (1, 2)}, 3
    )
    yield [
        ["`run`", "measured"],
        ["two cores over one, sine", f"{seconds[1] / seconds[2]:.2f}x"],
        ["the host's share of the time", f"{host_share(problem, n):.1%}"],
        [
            "resident MiB after 10^7, then 10^9 replicates",
            f"{peak_megabytes(1e7):.0f}, {peak_megabytes(1e9):.0f}",
        ],
    ]
