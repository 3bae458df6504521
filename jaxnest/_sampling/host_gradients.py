"""A problem's value and gradient at one set of parameters after another, for a loop on the host."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jaxnest._engine.threefry import Words
from jaxnest._estimators.layers import primal
from jaxnest._problem.nested import Nested
from jaxnest._problem.program import Layout
from jaxnest._results.estimate import Estimate
from jaxnest._sampling import dispatch, host_backend
from jaxnest._sampling.calls import estimate, result_of
from jaxnest._sampling.extreme_draws import may_hide_an_error
from jaxnest._sampling.gradient import derived
from jaxnest._sampling.job import Job, prepare
from jaxnest._sampling.workload import Workload
from jaxnest._settings import fixed_key, is_staging, on_cpu
from jaxnest._trees import PyTree, is_concrete

_CALL_SECONDS = 0.005  # of Python
_OVERHEAD_FACTOR = 10  # times a call's, since a loop is seldom repeated and is slower to compile


class HostGradients:
    """The compiled stages of the duals of a problem whose value is a scalar."""

    def __init__(self, job: Job, constants: list[Array], like: PyTree, n: int) -> None:
        self._job, self._like, self._n = job, like, n
        self._constants = jax.device_put(constants)
        self._stages = host_backend.HostBackend(job, [*jax.tree.leaves(like), *self._constants])

    @staticmethod
    def of(
        make_problem: Callable[[PyTree], Nested], parameters: PyTree, n: int, calls: int
    ) -> "HostGradients | None":
        """Compiles the stages, or returns None if so many calls would repay the tiled loop."""
        leaves = jax.tree.leaves(parameters)
        inputs = sum(leaf.size for leaf in leaves)
        if inputs > dispatch.MAX_DUALS or is_staging() or not (on_cpu() and is_concrete(leaves)):
            return None
        job, key, arguments = prepare(fixed_key(), derived(make_problem, parameters, False), None)
        job = dataclasses.replace(job, scheme=dataclasses.replace(job.scheme, duals=inputs))
        capacity = host_backend.capacity(job, (key, arguments), _CALL_SECONDS, n)
        if calls * n > _OVERHEAD_FACTOR * capacity:
            return None
        return HostGradients(job, arguments[len(leaves) :], parameters, n)

    def __call__(self, key: Words, parameters: PyTree) -> tuple[np.ndarray, PyTree]:
        """Returns `mean_without_error_bar` of `n` replicates, and its gradient."""
        stages = self._stages.without_error_bar()
        summary, (grad,) = stages.summarise(key, self._arguments(parameters), 0, self._n)
        with np.errstate(over="ignore"):
            grads = Layout.of(self._like).unravel(grad)
            grads = jax.tree.map(lambda x, like: x.astype(like.dtype), grads, self._like)
            return summary.mean[0].astype(self._job.program.layout.dtype), grads

    def estimate(self, key: Array, problem: Nested, parameters: PyTree, n: int) -> Estimate:
        """Estimates `problem`, which is at `parameters`. A small estimate compiles nothing more."""
        job, layout = self._job, self._job.program.layout
        unused_duals, arguments = Workload.of(job).seconds(job), self._arguments(parameters)
        capacity = host_backend.capacity(job, arguments, unused_duals)
        if n > 2 * capacity or may_hide_an_error(job, arguments, n):
            return estimate(key, problem, n)
        summary, _ = self._stages.summarise(Words.on_host(key), arguments, 0, n)
        values = Layout.of(primal(layout.unravel(np.zeros(layout.size, layout.dtype))))
        program = dataclasses.replace(job.program, layout=values)
        job = Job(program, dataclasses.replace(job.scheme, jumps=()))
        summary = dispatch.on_device(summary, 0, layout.dtype)[0]
        return result_of(job, problem, arguments, summary, n)

    def _arguments(self, parameters: PyTree) -> list[Array]:
        return [*jax.tree.leaves(parameters), *self._constants]
