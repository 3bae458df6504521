"""Recognises the problem that a checkpoint came from, in another process or release."""

import functools
import hashlib
import pathlib
import re
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxnest._engine.backend import is_key
from jaxnest._methods.kernels import Job
from jaxnest._methods.summary import Summary


def fingerprint(job: Job, arguments: Sequence[Array], probe: Summary) -> dict[str, Any]:
    """A problem's shapes, its first draws, and a digest of its trace.

    The draws are comparable between any releases, but miss a change to a rare event. The trace
    misses nothing, but is only comparable under the same source code of jaxnest and JAX.
    """
    text = "".join(str(function) for function in job.program.functions)
    return {
        "depth": len(job.program.samples) - 1,
        "shapes": [list(shape) for shape in job.program.layout.shapes],
        "dtype": str(job.program.layout.dtype),
        "probe": [probe.mean.tolist(), probe.spread.tolist(), float(probe.reports[-1].nodes)],
        "software": _software(),
        "trace": _digest(re.sub(r"0x[0-9a-f]+", "", text).encode()),
        "arrays": [_sketch(argument) for argument in arguments],
    }


def same_problem(stored: dict[str, Any], current: dict[str, Any]) -> bool:
    """Whether two fingerprints match, allowing for another machine's rounding."""
    if any(stored[name] != current[name] for name in ("depth", "shapes", "dtype")):
        return False
    (mean, spread, cost), (new_mean, new_spread, new_cost) = stored["probe"], current["probe"]
    tolerance = 2e-3 * np.nan_to_num(spread) + 1e-5 * np.abs(np.nan_to_num(mean))
    if cost != new_cost or not np.allclose(
        [mean, spread], [new_mean, new_spread], 0, tolerance, equal_nan=True
    ):
        return False
    if stored["software"] != current["software"]:
        return True
    return stored["trace"] == current["trace"] and all(
        np.allclose(old, new, 0, 1e-6 * old[0])
        for old, new in zip(stored["arrays"], current["arrays"], strict=True)
    )


def _sketch(array: Array) -> list[float]:
    if is_key(array):
        array = jax.random.key_data(array)
    flat = np.nan_to_num(np.asarray(array).real.astype(np.float64).ravel(), posinf=1e9, neginf=-1e9)
    return [
        float(np.abs(flat).max(initial=0)),
        float(flat.sum()),
        float(flat @ np.cos(np.arange(flat.size))),
    ]


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


@functools.cache
def _software() -> str:
    sources = sorted(pathlib.Path(__file__).parents[1].rglob("*.py"))
    return _digest(b"".join([jax.__version__.encode(), *(path.read_bytes() for path in sources)]))
