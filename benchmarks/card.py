"""Times each kind of call on this machine's device, beside a flat batch and the CPU.

Each row has a process of its own, so that its memory is its own and its failure stops no other.
What matters least comes last, since the time may run out.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

import jax

from benchmarks.common import settings
from benchmarks.gpu.calls import APPLICATIONS, ROWS
from jaxnest._sampling.threads import cores

# Of the draws that a GPU makes. With fewer, a CPU's time would be mostly that of tracing.
_CORE_SHARE, _QUICK_SHARE = 2**-5, 2**-20
_MAX_PROCESSES = 6
_COLUMNS = {
    "s to compile": "{compiling:.1f}",
    "s to run": "{running:.3g}",
    "flat batch, s": "{flat:.2g}",
    "speed over the CPU's": "{over_cpu}",
    "peak MiB": "{mebibytes:,.0f}",
    "result": "{mean:.5g}",
    "true value": "{truth:.5g}",
    "check": "{verdict}",
}


def in_a_process(name, on_device, lock_path, end):
    """What `calls` finds for a row, as far as it gets."""
    share = min(_CORE_SHARE * 2 ** (cores().bit_length() - 1), 1)
    share = 1 if on_device and jax.default_backend() != "cpu" else share
    environment = os.environ | ({} if on_device else {"JAX_PLATFORMS": "cpu"})
    if settings["quick"]:
        share = _QUICK_SHARE
    else:
        environment["JAX_ENABLE_COMPILATION_CACHE"] = "0"
    command = [sys.executable, "-m", "benchmarks.gpu.calls", name, share, on_device, lock_path]
    options = {"env": environment, "capture_output": True, "timeout": end - time.monotonic()}
    try:
        done = subprocess.run(list(map(str, command)), **options)
    except subprocess.TimeoutExpired as stopped:
        output, found, failure = stopped.stdout or b"", {"verdict": "out of time"}, None
    else:
        output, found, failure = done.stdout, {}, done.returncode
    for line in output.splitlines():
        found |= json.loads(line) if line.startswith(b'{"') else {}
    if failure:
        sys.stderr.buffer.write(done.stderr)
        found["verdict"] = f"FAILED: exit status {failure}"
    print(f"{name}{', on the CPU' * (not on_device)}: {found['verdict']}", file=sys.stderr)
    return found


def cells(own, on_cpu):
    over_cpu = "out of time" if on_cpu["verdict"] == "passed" else on_cpu["verdict"]
    if on_cpu["verdict"] == "passed" and "speed" in own and "speed" in on_cpu:
        over_cpu = f"{own['speed'] / on_cpu['speed']:.1f}x"
    for text in _COLUMNS.values():
        try:
            yield text.format(**own, over_cpu=over_cpu)
        except KeyError:
            yield ""


def tables():
    groups = [ROWS] if settings["quick"] else [ROWS, APPLICATIONS]
    places = [True] if jax.default_backend() == "cpu" else [True, False]
    end, pool = time.monotonic() + 60 * settings["minutes"], min(cores(), _MAX_PROCESSES)
    with tempfile.NamedTemporaryFile() as lock, ThreadPoolExecutor(pool) as threads:
        found = {
            (name, on_device): threads.submit(in_a_process, name, on_device, lock.name, end)
            for group in groups
            for on_device in places
            for name in group
        }
    for group in groups:
        pairs = {x: (found[x, True].result(), found[x, places[-1]].result()) for x in group}
        yield [["", *_COLUMNS], *([name, *cells(*pair)] for name, pair in pairs.items())]
