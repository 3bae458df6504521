"""Chooses a method from a pilot run, with levels allocated as in Rhee and Glynn (2015)."""

import dataclasses
import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxnest._engine.sizing import MAX_CAP
from jaxnest._engine.threefry import subkeys
from jaxnest._estimators.layers import BaseAndCorrection
from jaxnest._estimators.levels import MAX_BASE, Law
from jaxnest._estimators.method import READ, Method, method_for
from jaxnest._problem.nested import Nested
from jaxnest._results import errors
from jaxnest._results.summary import Summary, on_host
from jaxnest._running import allocation
from jaxnest._sampling import dispatch, kernels
from jaxnest._sampling.job import Job, prepare
from jaxnest._sampling.workload import Workload
from jaxnest._settings import ordinary_settings

_PILOT_SECONDS = 1.5  # modelled; a shorter pilot sees too few levels, a longer one costs time
_TRIAL_SECONDS = 0.4  # modelled, for each choice of laws with Sobol points; less leaves it to noise
_PILOT_OVERHEAD_FACTOR = 8  # its program is used once; with less, it compiles a loop for one call
_TIMING_SECONDS = 0.2  # modelled, for each timing of a tile size; a shorter one is mostly noise
_WORTHWHILE = 1.5  # a smaller predicted gain may rest on a few nodes at high levels
_CLEARLY = 2.0  # two variances from 32 scramblings each differ so much by chance once in 30 times
_PILOT_STREAM = 0x70696C6F  # "pilo" in ASCII; the value is arbitrary

_Laws = tuple[Law, ...]
_Pilot = Callable[..., tuple[Summary, float]]


@ordinary_settings
def tune(key: Array, problem: Nested, *, tiles: bool = True) -> Method:
    """Finds the method with the least variance x time, from a pilot of a few seconds.

    It picks the bases and the chances of the first levels, by `sqrt(second moment / cost)`, and
    keeps the geometric tails of the problem's own method. With Sobol points it then measures that
    choice, and larger bases, against the problem's own. These choices depend on the key but on
    no timing. The pilot's draws are not those of any estimate, even one with the same key. A
    value with several components is tuned for the sum of their variances. To tune for a
    gradient, pass `gradient(make_problem, parameters)`.

    Args:
        key: A JAX random key.
        problem: The nested expectation.
        tiles: Whether to time three tile sizes too, which compiles three more times.

    Returns:
        A method for `estimate`, `replicate`, `run` and `design.optimize`. It is the problem's own
        if nothing is clearly better.

    Raises:
        TypeError: If `key` or `problem` has the wrong type.

    Examples:
        >>> import jax, jaxnest as jn
        >>> method = jn.tune(jax.random.key(0), jn.models.sine(), tiles=False)
        >>> isinstance(method, jn.READ)
        True
    """
    method = tune_levels(key, problem)
    return _tune_tiles(key, problem, method) if tiles else method


def pilot_key(key: Array) -> Array:
    """Returns a key whose replicates are independent of those of `key`."""
    # Replicate i has the key fold_in(key, i), so one fold would reuse a replicate's stream.
    return subkeys(subkeys(key, [_PILOT_STREAM])[0], [_PILOT_STREAM])[0]


def tune_levels(key: Array, problem: Nested) -> Method:
    """Returns the part of `tune` that decides which draws are made."""
    method = method_for(problem, None)
    job, key, arguments = prepare(key, problem, method)
    start = job.scheme.laws
    if not start or job.scheme.planned or job.scheme.layer is not BaseAndCorrection:
        return method

    def pilot(seconds: float, **choices: Any) -> tuple[Summary, float]:
        """Returns the summary of a power of two of replicates, and their modelled time."""
        own = Job(job.program, dataclasses.replace(job.scheme, **choices))
        pace = Workload.of(own).seconds(own)
        n = 2 ** int(np.clip(round(math.log2(seconds / pace)), 0, 22))
        summary, _ = dispatch.summarise(
            own, pilot_key(key), arguments, n, overhead_factor=_PILOT_OVERHEAD_FACTOR
        )
        return on_host(summary), n * pace

    best = _for_independent_draws(job, pilot)
    if job.scheme.scramblings:
        best = _for_sobol_points(start, best, pilot)
    if best == start:
        return method
    rates, bases, heads = zip(*((law.rate, law.base, law.head) for law in best), strict=True)
    points: Any = "sobol" if job.scheme.scramblings else "random"
    return READ(rates, method.cap, base=bases, head=heads, points=points)


def _for_independent_draws(job: Job, pilot: _Pilot) -> _Laws:
    """Returns the laws that the moments of the levels predict to be best."""
    start, workload = job.scheme.laws, Workload.of(job)
    # The pilot climbs the first levels more often than an efficient law would.
    eager = (0.45, 0.45, 0.45) if len(start) == 1 else (0.3,)
    laws = tuple(dataclasses.replace(law, head=eager) for law in start)
    summary, _ = pilot(_PILOT_SECONDS, laws=laws, detailed=True, scramblings=0)
    depths = allocation.measure(summary, laws, job.scheme.smooth)
    if depths is None or not summary.spread.any():
        return start
    best = tuple(allocation.best_laws(depths, start, workload))
    before, after = (allocation.predict(depths, x, workload) for x in (start, best))
    return start if _WORTHWHILE * after > before else best


def _for_sobol_points(start: _Laws, suggested: _Laws, pilot: _Pilot) -> _Laws:
    """Returns the laws that are measured to be best, since no formula predicts a net's variance.

    It tries the suggested ones, and then larger bases for as long as they pay.
    """

    def inefficiency(laws: _Laws) -> float:
        summary, seconds = pilot(_TRIAL_SECONDS, laws=laws)
        return float((errors.sampling_error(summary) ** 2).sum() * seconds)

    best, least = start, inefficiency(start)
    if suggested != start and _CLEARLY * (found := inefficiency(suggested)) < least:
        best, least = suggested, found
    growth = 4 if len(best) == 1 else 2
    while max(law.base for law in best) * growth <= MAX_BASE:
        larger = tuple(dataclasses.replace(law, base=law.base * growth) for law in best)
        if not _WORTHWHILE * (found := inefficiency(larger)) < least:
            break
        best, least = larger, found
    return best


def _tune_tiles(key: Array, problem: Nested, method: Method) -> Method:
    job, key, arguments = prepare(key, problem, method)
    n = int(np.clip(_TIMING_SECONDS / Workload.of(job).seconds(job), 1, 2**28))
    lanes = kernels.largest_tile(job, n)
    caps = [method.cap, *(cap for cap in (lanes // 4, lanes * 4) if 1 <= cap <= MAX_CAP)]
    jobs = [Job(job.program, dataclasses.replace(job.scheme, cap=cap)) for cap in caps]
    repeats = [_time_each(jobs, pilot_key(key), arguments, n) for _ in range(6)]
    seconds = np.median(repeats[1:], axis=0)
    seconds[0] /= 1.1  # keep the default unless another is clearly faster
    return dataclasses.replace(method, cap=caps[int(seconds.argmin())])  # type: ignore[type-var]


def _time_each(jobs: Sequence[Job], key: Array, arguments: Sequence[Array], n: int) -> list[float]:
    seconds = []
    for job in jobs:
        began = time.perf_counter()
        jax.block_until_ready(kernels.summarise(job, key, arguments, n))
        seconds.append(time.perf_counter() - began)
    return seconds
