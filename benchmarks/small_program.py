"""The size of a gain's gradient inside a user's `jit`, and the CPU time to its first result.

Run as a module, it measures one program.
"""

import json
import sys
import time

import jax
import jax.numpy as jnp

import jaxnest as jn
from benchmarks.common import fresh, settings
from benchmarks.first_call import DRUG, plain_gain


def gain(**options):
    return lambda key, times: jn.design.eig(key, DRUG, times, 256, **options).mean


def one_step(key, times):
    init, step = jn.design.ascent(DRUG, DRUG.start, steps=100, bounds=(0, 24))
    return step(key, init(times))[0].design


PROGRAMS = {
    "a contrastive bound, by hand": jax.value_and_grad(lambda *x: plain_gain(*x, 256), 1),
    "`eig`": jax.value_and_grad(gain(), 1),
    '`eig` with `proposal="prior"`': jax.value_and_grad(gain(proposal="prior"), 1),
    "a step of `ascent`": one_step,
}
QUICKLY = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}


def measured(name, is_quick):
    inputs, began = (jax.random.key(0), jnp.asarray(DRUG.start)), time.process_time()
    lowered = jax.jit(PROGRAMS[name]).lower(*inputs)
    jax.block_until_ready(lowered.compile(QUICKLY if is_quick == "True" else {})(*inputs))
    return time.process_time() - began, lowered.as_text().count("\n")


def tables():
    rows = [
        ["value and gradient", "lines", "CPU seconds", "over the bound's", "with quick options"]
    ]
    least = None
    for name in list(PROGRAMS)[: 1 if settings["quick"] else None]:
        (seconds, lines), (quickly, _) = (fresh(__name__, name, x) for x in (False, True))
        least = least or seconds
        rows.append(
            [name, f"{lines:,}", f"{seconds:.1f}", f"{seconds / least:.1f}x", f"{quickly:.1f}"]
        )
    yield rows


if __name__ == "__main__":
    print(json.dumps(measured(*sys.argv[1:])))
