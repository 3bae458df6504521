"""Recognises the problem that a checkpoint came from, in another process or release."""

import functools
import hashlib
import pathlib
import platform
import re
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxnest._results.summary import Summary
from jaxnest._sampling.job import Job
from jaxnest._settings import default_device
from jaxnest._trees import is_key

_ULPS = 8  # how far another machine may round an entry


def fingerprint(job: Job, arguments: Sequence[Array], probe: Summary) -> dict[str, Any]:
    """Returns a problem's shapes, its first draws, sketches of its arrays, and a digest.

    The digest misses nothing that JAX can see, but is only comparable under the same source code
    and processor. The rest is comparable anywhere.
    """
    text = "".join(str(function) for function in job.program.functions)
    written = _written(job)
    data = (_plain(x).tobytes() for x in (*arguments, *written))
    return {
        "depth": len(job.program.samples) - 1,
        "shapes": [list(shape) for shape in job.program.layout.shapes],
        "dtype": str(job.program.layout.dtype),
        "probe": _probe(probe),
        "software": _software(),
        "trace": _digest(re.sub(r"0x[0-9a-f]+", "", text).encode(), *data),
        "arrays": [_sketch(x) for x in arguments],
        "constants": [_sketch(x) for x in written if np.ndim(x)],
    }


def same_problem(
    stored: dict[str, Any], current: dict[str, Any], job: Job, arguments: Sequence[Array]
) -> bool:
    """Returns whether two fingerprints match. `current` is that of `job` and `arguments`."""
    if any(stored[name] != current[name] for name in ("depth", "shapes", "dtype")):
        return False
    if job.program.repeatable and not _same_draws(stored["probe"], current["probe"]):
        return False
    if is_exact(stored):
        return bool(stored["trace"] == current["trace"])
    first = len(job.program.init)
    constants = [x for x in _written(job) if np.ndim(x)]
    return (
        all(map(_matches, stored["arrays"][:first], arguments))
        and _among(stored["arrays"][first:], arguments[first:])
        and _among(stored.get("constants", []), constants)
        and not _has_changed_in_a_move(stored, arguments, constants)
    )


def is_exact(stored: dict[str, Any]) -> bool:
    """Returns whether a fingerprint was made by this software on this kind of processor."""
    return bool(stored["software"] == _software())


def _probe(summary: Summary) -> list[Any]:
    return [summary.mean.tolist(), summary.spread.tolist(), float(summary.reports[-1].nodes)]


def _same_draws(stored: list[Any], current: list[Any]) -> bool:
    (mean, spread, cost), (new_mean, new_spread, new_cost) = stored, current
    tolerance = 2e-3 * np.nan_to_num(spread) + 1e-5 * np.abs(np.nan_to_num(mean))
    return cost == new_cost and np.allclose(
        [mean, spread], [new_mean, new_spread], 0, tolerance, equal_nan=True
    )


def _among(sketches: list[list[float]], arrays: Sequence[Array]) -> bool:
    """Gives whether the shorter list is in the longer: a release may add arrays of its own."""
    if len(sketches) == len(arrays):
        return all(map(_matches, sketches, arrays))
    table = np.array([[_matches(s, x) for x in arrays] for s in sketches], bool)
    table = table.reshape(len(sketches), len(arrays))
    return bool(table.any(int(len(sketches) < len(arrays))).all())


def _has_changed_in_a_move(
    stored: dict[str, Any], arguments: Sequence[Array], constants: Sequence[Array]
) -> bool:
    """Returns whether an array that was written into the code is now an argument, and differs.

    Then a stored constant is missing, and an argument is new. The library adds only single numbers.
    """
    before, now = stored.get("constants", []), [*arguments, *constants]
    known = [*stored["arrays"], *before]
    is_missing = any(not any(_matches(s, x) for x in now) for s in before)
    return is_missing and any(
        np.size(x) > 1 and not any(_matches(s, x) for s in known) for x in arguments
    )


def _matches(sketch: list[float], array: Array) -> bool:
    """Returns whether an array has this sketch, but for the rounding of its entries."""
    flat, plain = _flat(array), _plain(array)
    change = np.abs(np.subtract(sketch, _sketch(array))).max()
    if change <= 1e-15 * np.abs(flat).sum():
        return True
    if not jax.dtypes.issubdtype(plain.dtype, np.inexact):
        return False
    # An entry moves by whole units in its last place. So those with a larger unit than the change
    # have stayed, and a large entry cannot excuse a change to a small one.
    units = np.abs(flat) * float(jax.numpy.finfo(plain.dtype).eps)
    return bool(change <= _ULPS * units[units <= 4 * change].sum())


def _written(job: Job) -> list[Any]:
    return [x for function in job.program.functions for x in function.numbers]


def _plain(array: ArrayLike) -> np.ndarray:
    return np.asarray(jax.random.key_data(array) if is_key(array) else array)


def _flat(array: ArrayLike) -> np.ndarray:
    real = _plain(array).real.astype(np.float64).ravel()
    return np.nan_to_num(real, posinf=1e9, neginf=-1e9)


def _sketch(array: ArrayLike) -> list[float]:
    flat = _flat(array)
    sums = np.abs(flat).max(initial=0), flat.sum(), flat @ np.cos(np.arange(flat.size))
    return list(map(float, sums))


def _digest(*pieces: bytes) -> str:
    digest = hashlib.sha256()
    for piece in pieces:
        digest.update(piece)
    return digest.hexdigest()


@functools.cache
def _software() -> str:
    """Digests the software and the processor as another processor may round arrays differently."""
    cpuinfo = pathlib.Path("/proc/cpuinfo")
    model = re.findall(r"model name.*", cpuinfo.read_text())[:1] if cpuinfo.exists() else []
    names = [jax.__version__, platform.machine(), default_device().device_kind, *model]
    sources = sorted(pathlib.Path(__file__).parents[1].rglob("*.py"))
    return _digest(*map(str.encode, names), *(path.read_bytes() for path in sources))
