"""A problem and a method, checked and traced."""

import dataclasses
import functools
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from jax import Array
from jax.extend.core import Jaxpr

from jaxnest._checks import as_key
from jaxnest._engine import sobol, threefry
from jaxnest._engine.derivative import Active
from jaxnest._engine.sobol import Point
from jaxnest._engine.threefry import Words
from jaxnest._estimators.method import Method, method_for
from jaxnest._estimators.scheme import Scheme
from jaxnest._problem.coordinates import Coordinates
from jaxnest._problem.nested import Nested
from jaxnest._problem.program import Program, stage_out
from jaxnest._problem.tiled import TiledStage
from jaxnest._tracing.flow import trace_dependence
from jaxnest._tracing.jaxprs import UNREPEATABLE

LaneTrace = tuple[Jaxpr, list[bool]]  # with the inputs that differ between lanes


@dataclasses.dataclass(frozen=True)
class Job:
    """Everything that a kernel is compiled for."""

    program: Program
    scheme: Scheme
    active: Active = ()
    rules: tuple[Hashable, ...] = ()  # each function's custom derivative rules, if it has any

    def differentiating(self, active: Active) -> "Job":
        """Returns the job that also gives the Jacobian for these arguments."""
        if not active:
            return self
        rules = tuple(function.derivative_outline() for function in self.program.functions)
        return dataclasses.replace(self, active=active, rules=rules)

    def without_error_bar(self) -> "Job":
        """Returns the job with all its Sobol points in one scrambling, where they do the most."""
        scheme = dataclasses.replace(self.scheme, scramblings=min(self.scheme.scramblings, 1))
        return dataclasses.replace(self, scheme=scheme)

    @functools.cached_property
    def coordinates(self) -> tuple[Coordinates, ...]:
        """What each depth takes from a Sobol point. It is empty for pseudo-random draws."""
        return self.program.coordinates(bool(self.scheme.laws)) if self.scheme.scramblings else ()

    def stages(self) -> list[TiledStage]:
        """Returns the stages, with their coordinates."""
        return self.program.stages(self.coordinates)

    def scramblings(self, keys: Words) -> Point | None:
        """Returns a scrambling of the Sobol points for each key, if the job uses any."""
        size = sum(x.size for x in self.coordinates)
        return sobol.shifts(keys, size) if size else None

    def points(self, key: Words, epoch: Any, first: Words, lanes: int) -> Point | None:
        """Returns the points of the replicates from `first` on, in a call from `epoch` * 2^32 on.

        The sequence has 2^32 points. A call that starts beyond them has other scramblings.
        """
        if not (count := self.scheme.scramblings):
            return None
        numbers = np.arange(count, dtype=np.uint32)
        scramblings = self.scramblings(threefry.derive(key, epoch // np.uint32(count), numbers))
        return scramblings and sobol.for_roots(scramblings, first, lanes)

    @property
    def is_random(self) -> bool:
        """Whether a replicate may depend on its key."""
        inner: list[bool] = []
        for _, (jaxpr, marks) in reversed(self.traces()):
            # A value's last inputs are the inner mean and the count.
            inner = trace_dependence(jaxpr, [*marks[: -len(inner) - 1], *inner, False])[0]
        return any(inner)

    def traces(self, own: Sequence[bool] = ()) -> list[tuple[LaneTrace, LaneTrace]]:
        """Returns a node's `sample` and `value` at each depth. `own` arguments vary by lane."""

        def marks(places: Sequence[int]) -> list[bool]:
            return [bool(own) and own[i] for i in places]

        found, state = [], marks(self.program.init)
        for (sample, first), (value, second), *_ in self.program.stages():
            drawing = sample.jaxpr, [*marks(first), True, *state]
            varies = not UNREPEATABLE.isdisjoint(sample.primitives)
            state = [mark or varies for mark in trace_dependence(*drawing)[0]]
            known = [*marks(second), *state]
            rest = [True] * (len(value.jaxpr.invars) - len(known))
            found.append((drawing, (value.jaxpr, known + rest)))
        return found


def prepare(
    key: Array, problem: Nested, method: Method | None, *, is_averaged: bool = True
) -> tuple[Job, Array, list[Array]]:
    """Checks and traces a call. Returns its job, key and arguments."""
    key, method = as_key(key), method_for(problem, method)
    program, key, arguments = stage_out(key, problem)
    scheme = method._scheme_for_call(problem, program, is_averaged)
    return Job(program, dataclasses.replace(scheme, jumps=program.jumps)), key, arguments
