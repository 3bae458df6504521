"""Times each kind of call on this machine's device, beside a flat batch and the CPU.

Each row has a process of its own, so that its memory is its own and its failure stops no other. The
CPU comes last, with the time that is left.
"""

import json
import os
import subprocess
import sys
import time

import jax

from benchmarks.common import settings
from benchmarks.gpu.calls import APPLICATIONS, ROWS

_CPU_SHARE, _QUICK_SHARE = 2**-7, 2**-20  # of the draws that a GPU makes
_ROW_SHARE = 1 / 3  # of the time, after which one row is stopped


def in_a_process(names, share, seconds, **environment):
    """What `calls` finds for each name, or else a verdict on why it did not."""
    if not settings["quick"]:
        environment["JAX_ENABLE_COMPILATION_CACHE"] = "0"
    with_flat = "JAX_PLATFORMS" not in environment
    command = [sys.executable, "-m", "benchmarks.gpu.calls", str(share), str(with_flat), *names]
    try:
        done = subprocess.run(
            command, env=os.environ | environment, stdout=subprocess.PIPE, timeout=max(seconds, 0)
        )
        output, missing = done.stdout, f"FAILED: exit status {done.returncode}"
    except subprocess.TimeoutExpired as stopped:
        output, missing = stopped.stdout or b"", "out of time"
    found = {name: {"verdict": missing} for name in names}
    for line in output.splitlines():
        found |= json.loads(line) if line.startswith(b'{"') else {}
    return found


def cells(own, on_cpu):
    if "running" not in own:
        return [*[""] * 7, own["verdict"]]
    gain = on_cpu["verdict"]
    if gain == "passed":
        gain = f"{(own['work'] / own['running']) / (on_cpu['work'] / on_cpu['running']):.1f}x"
    return [
        f"{own['compiling']:.1f}",
        f"{own['running']:.3g}",
        f"{own['flat']:.2g}",
        gain,
        f"{own['bytes'] / 2**20:,.0f}",
        f"{own['mean']:.5g}",
        f"{own['truth']:.5g}",
        own["verdict"],
    ]


def tables():
    on_cpu, seconds = jax.default_backend() == "cpu", 60 * settings["minutes"]
    share = _QUICK_SHARE if settings["quick"] else _CPU_SHARE if on_cpu else 1
    groups = [ROWS] if settings["quick"] else [ROWS, APPLICATIONS]
    names, end, found = [name for group in groups for name in group], time.monotonic() + seconds, {}
    for name in names:
        found |= in_a_process([name], share, min(end - time.monotonic(), _ROW_SHARE * seconds))
        print(f"{name}: {found[name]['verdict']}", file=sys.stderr, flush=True)
    of_cpu = found
    if not on_cpu:
        timed = [name for name in names if "running" in found[name]]
        left = end - time.monotonic()
        of_cpu = in_a_process(timed, min(share, _CPU_SHARE), left, JAX_PLATFORMS="cpu")
    header = ["", "s to compile", "s to run", "flat batch, s", "speed over the CPU's", "peak MiB"]
    for group in groups:
        rows = ([name, *cells(found[name], of_cpu.get(name))] for name in group)
        yield [[*header, "result", "true value", "check"], *rows]
