"""A model of how long a replicate takes, read from its operations.

Timings differ from run to run, and so would any answer that depended on them. Every choice that
affects which draws are made uses this model instead. Its unit is about a nanosecond of one core.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from jax.extend.core import Jaxpr

from jaxnest._sampling.job import Job
from jaxnest._tracing.flow import varying_eqns
from jaxnest._tracing.jaxprs import all_eqns, inner_jaxprs, marks_inside, primitive_names
from jaxnest._tracing.tangents import is_steering
from jaxnest._trees import size_of

# Pilots, searches and chunks are sized from these times. If the times are too high, those get too
# few draws; if too low, they take longer than planned.
_PLAIN = 0.2  # for one element of an operation that `_COSTLY` lacks
_COSTLY = {
    "random_bits": 3.0,
    "random_split": 6.0,
    "random_fold_in": 6.0,
    "random_gamma": 1000.0,
    "erf_inv": 4.0,
    **dict.fromkeys(("pure_callback", "io_callback"), 1000.0),
    "lgamma": 20.0,
    "cholesky": 20.0,
    "triangular_solve": 20.0,
    **dict.fromkeys(("exp", "log", "tanh", "logistic", "sin", "cos", "erf"), 2.0),
    **dict.fromkeys(("log1p", "expm1", "pow", "gather"), 4.0),
}
# As many operations as the tiled loop has of its own. With fewer, compilation seems slower than it
# is, so a large job stays on the host or goes untuned.
_PLAIN_OPERATIONS = 1000
_LARGE_MATRIX, _REUSE = 2**18, 8  # a large matrix that all lanes share is multiplied so much faster
_WHILE_TURNS = 20  # a guess: the slowest lane of a tile sets the pace
_NEWTON_TURNS = 2  # of the library's own searches for a mode, which start near it
_LEAF, _BLOCK, _NODE = 2.0, 15.0, 35.0  # the engine's own work
# If the host's times are too high, a small job compiles the tiled loop; if too low, a large job
# stays on the slower host.
_HOST_LEAF, _HOST_NODE, _HOST_NUMBER = 40.0, 450.0, 3.0  # what NumPy adds to the engine's work
_HOST_COORDINATE = 10.0  # of a node's Sobol point
_HOST_SHARE = 0.2  # of a stage's own time, lost to padding and to lighter optimisation
# A last-stage draw that fills a call of the host alone. If it holds an adaptive loop, the host is
# the faster: in a wider tile, more lanes wait for the slowest.
_LONE_DRAW = 2e6


class Workload(NamedTuple):
    """The time of one call to `sample` and to `value`, at each depth."""

    sample: Sequence[float]
    value: Sequence[float]

    @staticmethod
    def of(job: Job) -> "Workload":
        """Returns the workload of a job."""
        traces = job.traces()
        parts = zip(*traces, strict=True)
        return Workload(*([time_of(*trace) for trace in part] for part in parts))

    def leaf(self) -> float:
        """Returns the time of a last-stage draw."""
        return _LEAF + self.sample[-1] + self.value[-1]

    def node(self, depth: int) -> float:
        """Returns the time of a node, without its blocks."""
        return _NODE + self.sample[depth] + 3 * self.value[depth]

    def block(self, depth: int, size: int, child: float) -> float:
        """Returns the time of a block of children that each take `child`."""
        return _BLOCK + self.value[depth] + size * child

    def seconds(self, job: Job) -> float:
        """Returns the mean time of one replicate."""
        time = self.leaf()
        layers = job.scheme.layers(job.program.stages(), strict=False)
        for depth, layer in reversed(list(enumerate(layers))):
            time = self.node(depth) + layer.mean_blocks * self.block(depth, layer.block, time)
        return time * 1e-9

    def host_seconds(self, job: Job) -> float:
        """Returns how much longer a replicate takes if the host does the packing and the sums."""
        time, nodes, numbers = 0.0, 1.0, 0
        stages = zip(job.program.stages(), [*job.scheme.mean_children, 0], strict=True)
        for depth, ((sampler, valuer, *_), children) in enumerate(stages):
            numbers += size_of(valuer.traced.result)
            time += nodes * _HOST_COORDINATE * sum(x.size for x in job.coordinates[depth:])
            time += nodes * ((_HOST_NODE if children else _HOST_LEAF) + _HOST_NUMBER * numbers)
            nodes *= children
            numbers = size_of(sampler.traced.result)
        is_lone = self.leaf() > _LONE_DRAW and "while" in primitive_names(job.traces()[-1][0][0])
        return time * 1e-9 + (0 if is_lone else _HOST_SHARE * self.seconds(job))


def compilation_factor(job: Job) -> float:
    """Returns about how many times longer a job takes to compile than a small one."""
    operations = sum(1 for f in job.program.functions for _ in all_eqns(f.jaxpr))
    return max(1, operations / _PLAIN_OPERATIONS)


def time_of(jaxpr: Jaxpr, marked: Sequence[bool], while_turns: int = _WHILE_TURNS) -> float:
    """Returns the time of one lane of a function, whose marked inputs differ between lanes."""
    time = 0.0
    for eqn, inputs in varying_eqns(jaxpr, marked):
        name = eqn.primitive.name
        sizes = [math.prod(getattr(v.aval, "shape", ())) for v in (*eqn.outvars, *eqn.invars)]
        inner = list(inner_jaxprs(list(eqn.params.values())))
        turns = eqn.params["length"] if name == "scan" else while_turns if name == "while" else 1
        inside = _NEWTON_TURNS if is_steering(eqn) else while_turns
        for body in inner:
            time += turns * time_of(body, marks_inside(eqn, body, inputs), inside)
        if not inner:
            reads_all = name.startswith(("reduce", "dot", "cum", "arg"))
            size = max(sizes) if reads_all else sizes[0] if sizes else 0
            if (
                name == "dot_general"
                and size >= _LARGE_MATRIX
                and (size, False) in zip(sizes[1:], inputs, strict=True)
            ):
                size //= _REUSE
            time += _COSTLY.get(name, _PLAIN) * size
    return time
