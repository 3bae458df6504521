"""`replicate` and `estimate`, and how they behave under JAX's transformations."""

import functools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from jaxnest._checks import as_count
from jaxnest._engine.derivative import Active, differentiable
from jaxnest._engine.routes import is_mapped
from jaxnest._estimators.method import Method
from jaxnest._problem.nested import Effort, Nested
from jaxnest._results.estimate import Estimate, Origin, from_summary, with_diagnostics
from jaxnest._results.summary import Summary
from jaxnest._sampling import dispatch, kernels
from jaxnest._sampling.extreme_draws import with_extreme_draws
from jaxnest._sampling.job import Job, prepare
from jaxnest._sampling.resampling import with_resampled
from jaxnest._settings import ordinary_settings
from jaxnest._trees import PyTree, is_concrete

MAX_N = 2**31 - 1


@ordinary_settings
def replicate(key: Array, problem: Nested, *, method: Method | None = None) -> PyTree:
    """Draws the estimator once. The mean of such draws is the nested expectation.

    It works under `jit`, `grad`, `jvp`, `scan`, `pmap` and `shard_map`. Under `vmap` all the
    draws share packed tiles, and each gets the value that it would have alone.

    A draw has no room for a report. A NaN reaches it unless a stage's `value` removes it, and a
    node at the largest level gives NaN. `estimate` counts both.

    Args:
        key: A typed or legacy JAX key.
        problem: The nested expectation.
        method: By default the problem's own, or `READ()`. The draws are pseudo-random unless a
            method asks for Sobol points, which then serve for the children.

    Returns:
        A pytree like the first stage's value.

    Raises:
        TypeError: If `key`, `problem` or `method` has the wrong type.
        ValueError: If a stage draws its noise from anything but its key.

    Examples:
        >>> import jax, jaxnest as jn
        >>> keys = jax.random.split(jax.random.key(0), 10_000)
        >>> draws = jax.vmap(lambda key: jn.replicate(key, jn.models.sigmoid()))(keys)
        >>> print(draws.shape, f"{draws.mean():.1f}")
        (10000,) 0.6
    """
    job, key, arguments = prepare(key, problem, method, is_averaged=False)

    def compute(active: Active, inputs: Sequence[Array]) -> tuple[Array, Array, None]:
        shared = (False,) * len(arguments)
        packed = _packed(job.differentiating(active), shared)
        if job.program.has_references and not is_mapped(inputs):
            packed = functools.partial(kernels.draw, job.differentiating(active), shared)
        values, jacobians = packed(inputs[0][None], list(inputs[1:]))
        return values[0], jacobians[0], None

    return job.program.layout.unravel(_with_derivative(compute, job, problem, key, arguments)[0])


@ordinary_settings
def estimate(key: Array, problem: Nested, n: int, *, method: Method | None = None) -> Estimate:
    """Averages `n` replicates, in memory that does not grow with `n`.

    It works under `jit`, `vmap`, `scan`, `pmap` and `shard_map`. Derivatives of `.mean`, through
    `init` and through closures, are unbiased; the other fields count as constants. On a CPU, a
    call from outside all of these uses every core, and a small one compiles only its stages.

    Args:
        key: A JAX random key. Replicate `i` has the key `jax.random.split(key, n)[i]`.
        problem: The nested expectation.
        n: The number of replicates, below 2^31. `run` has no such limit. Sobol points do
            best at a power of two.
        method: By default the problem's own, or `READ(points="sobol")`.

    Returns:
        An `Estimate`, with the mean, its standard error and a verdict on its reliability.

    Raises:
        TypeError: If `key`, `problem` or `method` has the wrong type, or `n` is traced.
        ValueError: If `n` is out of range, or a stage draws its noise from anything but its key.

    Examples:
        >>> import jax, jaxnest as jn
        >>> result = jn.estimate(jax.random.key(0), jn.models.sine(), 2**20)
        >>> print(f"{result.mean:.1f}", result.reliable)
        0.6 True
    """
    n = as_count("n", n, most=MAX_N)
    job, key, arguments = prepare(key, problem, method)
    if is_concrete((key, arguments)):
        meanwhile = early_checks(job, problem, n)
        summary, _ = dispatch.summarise(job, key, arguments, n, meanwhile=meanwhile)
    else:
        summary = _differentiable_summary(job, problem, key, arguments, n)
    return result_of(job, problem, arguments, summary, n)


def mean_without_error_bar(key: Array, problem: Nested, n: int) -> PyTree:
    """Returns an unbiased mean for a step of an optimiser. It is less noisy than `estimate`'s."""
    job, key, arguments = prepare(key, problem, None)
    summary = _differentiable_summary(job.without_error_bar(), problem, key, arguments, n)
    return job.program.layout.unravel(summary.mean)


def _differentiable_summary(
    job: Job, problem: Nested, key: Array, arguments: list[Array], n: int
) -> Summary:
    def compute(active: Active, inputs: Sequence[Array]) -> tuple[Array, Array, PyTree]:
        own = job.differentiating(active)
        summary, jacobian = dispatch.summarise(own, inputs[0], inputs[1:], n)
        return summary.mean, jacobian, summary

    mean, summary = _with_derivative(compute, job, problem, key, arguments)
    return summary._replace(mean=mean)  # type: ignore[no-any-return]


def as_draws(n: object) -> int | None:
    """Checks the `n` of a call that may be given a tolerance instead."""
    return None if n is None else as_count("n", n, most=MAX_N)


def result_of(
    job: Job,
    problem: Nested,
    arguments: Sequence[Array],
    summary: Summary,
    n: int,
    shortfall: str = "",
) -> Estimate:
    """Returns the estimate from a job's replicates, with the findings of the problem's checks."""
    sizes = job.scheme.sizes
    bias = f"Nested Monte Carlo with inner sizes {list(sizes)} is biased." if sizes else ""
    remarks = problem.advice, problem.bias or bias, shortfall
    origin = Origin(
        job.program.layout,
        job.scheme,
        *remarks,
        is_random=job.is_random,
        solves=problem._checks.solves if problem._checks else None,
    )
    result = with_extreme_draws(from_summary(summary, origin), job, arguments, n)
    if problem._checks is None:
        return result
    found = problem._checks.diagnostics(result.mean, result.stderr, _effort(job, n))
    return with_resampled(with_diagnostics(result, found), problem, problem._checks.resamples, n)


def early_checks(job: Job, problem: Nested, n: int) -> Callable[[], None] | None:
    """Returns what a problem's checks can do before its `n` replicates are drawn."""
    checks = problem._checks
    return functools.partial(checks.examine, _effort(job, n)) if checks else None


def _effort(job: Job, n: int) -> Effort:
    is_scrambled = job.scheme.scramblings > 0
    if not job.scheme.laws:
        return Effort(n, [], [], is_scrambled)
    law = job.scheme.laws[0]
    children = [law.base * 2.0**level for level in range(law.top + 1)]
    return Effort(n, children, list(n * law.probabilities), is_scrambled)


def _with_derivative(
    compute: Callable[..., PyTree], job: Job, problem: Nested, key: Array, arguments: list[Array]
) -> tuple[Array, PyTree]:
    """Returns `compute(active arguments, [key, *arguments])`, made differentiable."""
    inputs = [key, *map(jnp.asarray, arguments)]
    mean, other = differentiable(
        lambda active, inputs: compute(tuple(i - 1 for i in active), inputs),
        inputs,
        outside=job.program.has_references,
    )
    return mean if problem._checks is None else problem._checks.guard(mean), other


def _packed(job: Job, own: tuple[bool, ...]) -> Callable[..., tuple[Array, Array]]:
    """Returns `kernels.draw`, with each `vmap` folded into its one axis of keys."""

    @custom_vmap
    def draw(keys: Array, arguments: list[Array]) -> tuple[Array, Array]:
        return kernels.draw(job, own, keys, arguments)

    @draw.def_vmap
    def _(size: int, batched: PyTree, keys: Array, arguments: list[Array]) -> PyTree:
        n = keys.shape[-1]

        def fold(x: Array, new_axis: bool, old_axis: bool) -> Array:
            if not (new_axis or old_axis):
                return x
            x = x if new_axis else x[None]
            x = x if old_axis else x[:, None]
            return jnp.broadcast_to(x, (size, n, *x.shape[2:])).reshape(size * n, *x.shape[2:])

        wider = tuple(a or b for a, b in zip(own, batched[1], strict=True))
        plain = functools.partial(kernels.draw, job, wider)
        call = plain if job.program.has_references else _packed(job, wider)
        results = call(fold(keys, batched[0], True), list(map(fold, arguments, batched[1], own)))
        return tuple(x.reshape(size, n, *x.shape[1:]) for x in results), (True, True)

    return draw
