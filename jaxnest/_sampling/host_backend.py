"""The host backend, for small jobs: only the stages are compiled, and NumPy packs and sums."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxnest._engine import threefry
from jaxnest._engine.host import HostExpansion
from jaxnest._engine.threefry import Words
from jaxnest._estimators.layers import Dual, Last, primal
from jaxnest._results.summary import Summary, by_scrambling, pool, summary_of
from jaxnest._sampling import threads
from jaxnest._sampling.job import Job
from jaxnest._sampling.stages import host_stages
from jaxnest._sampling.workload import Workload, compilation_factor
from jaxnest._settings import is_staging, on_cpu
from jaxnest._trees import PyTree, is_concrete, is_key

# The modelled seconds that a call may lose on the host. It is well below the time to compile the
# tiled loop, since a call may be repeated. With less, a small call waits for that compilation.
MAX_OVERHEAD_SECONDS = 1.5


def _is_possible(job: Job, inputs: PyTree) -> bool:
    """Returns whether the host can hold a job's arrays, and nothing is being staged or placed."""
    results = jax.tree.leaves([function.result for function in job.program.functions])
    return (
        on_cpu()
        and is_concrete(inputs)
        and not is_staging()
        and jax.sharding.get_abstract_mesh().empty
        and not any(getattr(x, "committed", False) for x in jax.tree.leaves(inputs))
        and all(threefry.is_threefry(x.dtype) or not is_key(x) for x in results)
    )


def capacity(job: Job, inputs: PyTree, overhead: float = 0, n: int = 1) -> float:
    """Returns up to how many replicates the host serves, or 0. Every call picks a backend by this.

    More replicates repay compiling the tiled loop. A larger program takes longer to compile, and so
    may lose more time here. On the host, every `n` replicates cost `overhead` seconds more.
    """
    if not _is_possible(job, inputs):
        return 0
    allowed = MAX_OVERHEAD_SECONDS * compilation_factor(job)
    return allowed / (Workload.of(job).host_seconds(job) + overhead / n)


class HostBackend:
    """The compiled stages of a job. Any thread may call it."""

    def __init__(
        self, job: Job, arguments: Sequence[Array], meanwhile: Callable[[], None] | None = None
    ) -> None:
        """Compiles the stages, and calls `meanwhile` while the compiler is at work."""
        self._job = job
        with threads.pool(threads.cores()) as submit:
            stages = host_stages(job, arguments, submit)
            if meanwhile:
                meanwhile()
            for stage in stages:
                stage.wait()
        layers = job.scheme.layers(stages, strict=False)
        lanes = [stage.lanes for stage in stages]
        widths = [max(1, n // layer.block) for n, layer in zip(lanes[1:], layers, strict=True)]
        self._expansion = HostExpansion(layers, Last(stages[-1], job.scheme.duals), widths)
        self._roots = lanes[0]

    def without_error_bar(self) -> "HostBackend":
        """Returns the same stages for `Job.without_error_bar`."""
        other = copy.copy(self)
        other._job = self._job.without_error_bar()
        return other

    def summarise(
        self, key: Words, arguments: Sequence[Array], start: int, n: int
    ) -> tuple[Summary, np.ndarray]:
        """Summarises `n` replicates from `start` on, in float64.

        With duals, it also returns their mean Jacobian.
        """
        whole, grads = None, 0
        for first in range(start, start + n, self._roots):
            index = np.arange(first, min(first + self._roots, start + n), dtype=np.uint64)
            with np.errstate(all="ignore"):
                high = (index >> 32).astype(np.uint32)
                keys = threefry.derive(key, high, index.astype(np.uint32))
                place = Words(high[:1], index[:1].astype(np.uint32))
                points = self._job.points(key, np.uint32(start >> 32), place, index.size)
                tree, reports = self._expansion(keys, self._job.program.root(arguments, points))
                if self._job.scheme.duals:
                    tree, grads = primal(tree), grads + _jacobian(tree, self._job.scheme.duals)
                rows = [leaf.reshape(-1, index.size) for leaf in jax.tree.leaves(tree)]
                part = summary_of(np.concatenate(rows, dtype=np.float64), first, reports)
            whole = part if whole is None else pool(whole, part)
        assert whole is not None
        summary = by_scrambling(whole) if self._job.scheme.scramblings else whole
        return summary, np.asarray(grads) / n


def _jacobian(tree: PyTree, inputs: int) -> np.ndarray:
    """Returns the Jacobian `(outputs, inputs)`, summed over the lanes."""

    def rows(node: Any) -> np.ndarray:
        if isinstance(node, Dual):
            return np.sum(node.jacobian, -1, np.float64).reshape(inputs, -1).T
        return np.zeros((math.prod(node.shape[:-1]), inputs))

    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Dual))
    return np.concatenate(list(map(rows, nodes)))
