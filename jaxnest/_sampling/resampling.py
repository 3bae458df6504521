"""The error that an estimate has from an input that was itself estimated, by a bootstrap.

The input is one of the arrays that a compiled problem takes. So the problem is run again for each
resample of it, with the same key and with nothing compiled anew.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxnest._problem.nested import Nested, Resamples
from jaxnest._results.estimate import Estimate, with_input_error
from jaxnest._sampling import dispatch
from jaxnest._sampling.job import prepare
from jaxnest._settings import fixed_key, is_staging
from jaxnest._trees import PyTree, is_concrete, is_key, namespace

_LEAST_N = 256


def with_resampled(
    result: Estimate, problem: Nested, resamples: Resamples | None, n: int
) -> Estimate:
    """Adds the error of a problem's input to a result of `n` replicates, if there is one."""
    if resamples is None:
        return result
    return with_input_error(result, input_error(problem, resamples, n), resamples.remark)


def input_error(problem: Nested, resamples: Resamples, n: int) -> PyTree:
    """Returns the root mean square of what a resample changes, which includes its bias."""
    job, key, arguments = prepare(fixed_key(0xE9B5DBA5), problem, None)
    arguments = [x if is_concrete(x) else lax.stop_gradient(x) for x in arguments]
    places = _places(arguments, resamples.array)
    # The reruns' own noise makes the error a little too large, and matters less in a short run.
    count = int(np.clip(2 ** int(np.log2(n)) // 2, _LEAST_N, resamples.n))

    def replaced(array: Array) -> list[Array]:
        return [array if i in places else x for i, x in enumerate(arguments)]

    arrays = np.concatenate([resamples.array[None], resamples.others])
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
