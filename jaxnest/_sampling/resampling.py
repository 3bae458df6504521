"""The error that an estimate has from an input that was itself estimated, by a bootstrap.

The input is one of the arrays that a compiled problem takes. So the problem is run again for each
resample of it, with the same key and with nothing compiled anew. The reruns share their noise, so
short ones serve where long ones would take too much time. What is left of that noise only makes the
error larger.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxnest._problem.nested import Effort, ModelChecks, Nested, Resamples
from jaxnest._reasons import Reason
from jaxnest._results.estimate import Estimate, with_input_error
from jaxnest._sampling import dispatch
from jaxnest._sampling.job import Job, prepare
from jaxnest._sampling.workload import Workload
from jaxnest._settings import fixed_key, is_staging
from jaxnest._trees import PyTree, is_concrete, is_key, namespace

_USUAL_N = 256  # replicates in a rerun, at least, if there is time
# Without a time limit and with one. At 16 the reruns' noise is about as large as what they measure.
_LEAST_N, _LEAST_HURRIED_N = 64, 16
_SECONDS = 2.0  # of modelled work, that the reruns may take even if the estimate took less


def with_resampled(
    result: Estimate, problem: Nested, resamples: Resamples | None, n: int
) -> Estimate:
    """Adds the error of a problem's input to a result of `n` replicates, if there is one."""
    if resamples is None:
        return result
    return with_input_error(result, input_error(problem, resamples, n), resamples.remark)


def without_resamples(problem: Nested) -> Nested:
    """Returns the problem for a caller that adds the error of its input itself."""
    checks = problem._checks
    return dataclasses.replace(problem, _checks=_OnlyDiagnostics(checks)) if checks else problem


def full_seconds(job: Job, resamples: Resamples) -> float:
    """Returns the modelled time of the longest reruns."""
    return (1 + len(resamples.others)) * resamples.n * Workload.of(job).seconds(job)


def input_error(
    problem: Nested,
    resamples: Resamples,
    n: int,
    seconds: float | None = None,
    pace: float | None = None,
) -> PyTree:
    """Returns the root mean square of what a resample changes, which includes its bias.

    Args:
        problem: What was estimated.
        resamples: Its input.
        n: The replicates of the estimate.
        seconds: The time that the reruns may take. Without it, their length depends on no clock.
        pace: The seconds that a replicate was seen to take, if that is known.
    """
    job, key, arguments = prepare(fixed_key(0xE9B5DBA5), problem, None)
    arguments = [x if is_concrete(x) else lax.stop_gradient(x) for x in arguments]
    places = _places(arguments, resamples.array)
    arrays = np.concatenate([resamples.array[None], resamples.others])
    modelled = Workload.of(job).seconds(job)
    affordable = max(max(_SECONDS / modelled, n) / len(arrays), _LEAST_N)
    if seconds is not None:
        affordable = min(affordable, seconds / (pace or modelled) / len(arrays))
        if affordable < _LEAST_HURRIED_N:  # the second half mirrors the first, and adds little
            arrays, affordable = arrays[: 1 + len(arrays) // 2], _LEAST_HURRIED_N
    # The reruns' own noise makes the error a little too large, and matters less in a short run.
    count = 2 ** int(np.log2(min(max(n // 2, _USUAL_N), resamples.n, affordable)))

    def replaced(array: Array) -> list[Array]:
        return [array if i in places else x for i, x in enumerate(arguments)]

    if is_concrete(arguments) and not is_staging():
        means: Any = dispatch.means(job, key, list(map(replaced, arrays)), count)
    else:
        means = lax.map(lambda x: dispatch.summarise(job, key, replaced(x), count)[0].mean, arrays)
    xp = namespace(means)
    changes = means[1:] - means[:1]
    unit = xp.abs(changes).max(0) + np.finfo(np.float32).tiny  # so that no square underflows
    error = unit * xp.sqrt(((changes / unit[None]) ** 2).mean(0))
    slack = resamples.slack(means[0]) if resamples.slack else 0
    return job.program.layout.unravel(namespace((error, slack)).hypot(error, slack))


def _places(arguments: Sequence[Array], array: np.ndarray) -> list[int]:
    """Returns which arguments are copies of an array."""
    with jax.core.eval_context():
        return [
            index
            for index, x in enumerate(arguments)
            if is_concrete(x)
            and not is_key(x)
            and np.shape(x) == array.shape
            and np.array_equal(x, array)
        ]


@dataclasses.dataclass(frozen=True, eq=False)
class _OnlyDiagnostics(ModelChecks):
    """Only the diagnostics of some checks, and their count of solves."""

    checks: ModelChecks

    @property
    def solves(self) -> tuple[int, int] | None:
        return self.checks.solves

    def diagnostics(
        self, mean: PyTree, stderr: PyTree, effort: Effort
    ) -> Mapping[Reason, ArrayLike]:
        return self.checks.diagnostics(mean, stderr, effort)
