"""Compiles a function once for what it computes, however often its Python closure is rebuilt."""

import dataclasses
import functools
import typing
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from jaxnest._settings import (
    CPU_OPTIONS,
    HASTY_OPTIONS,
    NESTED_LOOP_OPTIONS,
    QUICK_OPTIONS,
    on_cpu,
    uncommitted,
)
from jaxnest._tracing.bounded import BoundedJit
from jaxnest._tracing.frozen import Frozen
from jaxnest._tracing.lapack import in_small_batches, may_deadlock
from jaxnest._tracing.traced import Traced
from jaxnest._trees import PyTree, is_concrete

Duration = typing.Literal["a moment", "seconds", "minutes"]


@dataclasses.dataclass(frozen=True, eq=False)
class Compiled(Frozen):
    """A frozen function that runs under its own `jit`, and has no derivative.

    Even inside a caller's `jit`, its result is concrete unless it or its arguments hold a tracer.
    """

    runs_for: Duration = "seconds"  # which decides how much its compilation may take

    @staticmethod
    def of(fn: Callable[..., PyTree], *args: PyTree, runs_for: Duration = "seconds") -> "Compiled":
        """Traces `fn` for arguments with the shapes of these."""
        frozen = Frozen.of(fn, *args)
        return Compiled(frozen.traced, frozen.constants, runs_for)

    def compile(self, *args: PyTree) -> None:
        """Compiles it now for arguments of these shapes, before a clock is started."""
        with jax.core.eval_context():
            self._jitted.lower(self.traced, self._placed, uncommitted(args)).compile()

    @functools.cached_property
    def _placed(self) -> list[Array]:
        """The constants on the device, so that they are not sent there at each call."""
        constants: list[Array] = uncommitted(self.constants)
        return constants if on_cpu() else jax.device_put(constants)

    @property
    def _jitted(self) -> Any:
        if not on_cpu():
            return _call
        # Diffrax's loops have this operation of Equinox's. No such solve is over in a moment.
        is_nested = "unvmap_any" in self.traced.primitives and self.runs_for != "minutes"
        return _with_solver if is_nested else _CPU_CALLS[self.runs_for]

    def __call__(self, *args: PyTree) -> PyTree:
        if not is_concrete((self.constants, args)):
            return _call(self.traced, *lax.stop_gradient((self.constants, args)))
        # Not ensure_compile_time_eval, under which JAX 0.7 cannot compile a scan.
        with jax.core.eval_context():
            return self._jitted(self.traced, self._placed, uncommitted(args))


def compiled(fn: Callable[..., PyTree], *args: PyTree, runs_for: Duration = "seconds") -> PyTree:
    """Computes `jit(fn)(*args)` for a fresh closure, without compiling again. See `Compiled`."""
    return Compiled.of(fn, *args, runs_for=runs_for)(*args)


def _apply(traced: Traced, constants: list[Array], args: PyTree) -> PyTree:
    if may_deadlock(traced.primitives):
        return in_small_batches(traced, constants, *args)
    return traced(constants, *args)


_call = BoundedJit(_apply, 1)
_with_solver = BoundedJit(_apply, 1, compiler_options=NESTED_LOOP_OPTIONS)
_CPU_CALLS = {
    duration: BoundedJit(_apply, 1, compiler_options=options)
    for duration, options in (
        ("a moment", HASTY_OPTIONS),
        ("seconds", QUICK_OPTIONS),
        ("minutes", CPU_OPTIONS),
    )
}
