"""Explains the error of a user's function that JAX cannot trace, such as one in plain NumPy.

A function is first traced in many places, so the error is read where it leaves the library. Its
traceback shows which function was running, and the library's own frames show its argument's name.
"""

import dataclasses
import functools
import inspect
import re
import traceback
from collections.abc import Iterator
from types import FrameType
from typing import Any

import jax
import numpy as np

_TRACER_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
# In the plain errors of seeding NumPy with a key, of looking a tracer up, and of `x[i] = y`.
_SYMPTOM = re.compile(r"Traced<|Tracer\b|JAX arrays are immutable")
_REMEDY = (
    "cannot be traced by JAX, which calls it with placeholders in place of numbers. Write it with "
    "jax.numpy, jax.scipy and jax.random in place of NumPy, SciPy and math: jnp.maximum for max, "
    "and jnp.where for if. To keep the code as it is, call it through jax.pure_callback with "
    'vmap_method="sequential", and seed any noise from jax.random.key_data(key). To design an '
    "experiment with a slow simulator, give a table of its runs to Experiment.from_draws, as "
    "docs/draws.md shows."
)


def explain(error: Exception, *, is_traced: bool) -> None:
    """Puts the function's name and the remedy first in the message, if the error is of this kind.

    Args:
        error: It keeps its type and its traceback.
        is_traced: Whether the caller traces the call, so that the tracer may be an argument.
    """
    is_of_types = "varying manual axes" in str(error) or isinstance(error, AssertionError)
    if is_of_types and jax.sharding.get_abstract_mesh().manual_axes:
        error.add_note("Inside shard_map, the calls of jaxnest.design need check_vma=False.")
    if _REMEDY in str(error) or not _is_about_a_tracer(error):
        return
    name = _name_of_culprit([frame for frame, _ in traceback.walk_tb(error.__traceback__)])
    if name or (isinstance(error, _TRACER_ERRORS) and not is_traced):
        error.args = (f"{name or 'One of your functions'} {_REMEDY}\n\nThe error was: {error}",)


def _is_about_a_tracer(error: BaseException) -> bool:
    if isinstance(error, _TRACER_ERRORS) or isinstance(error.__cause__, _TRACER_ERRORS):
        return True
    if isinstance(error, AttributeError):  # as when the key is taken for NumPy's generator
        wanted = re.search(r"(?:Tracer|ShapedArray).* has no attribute '?(\w+)", str(error))
        return bool(wanted and hasattr(np.random.Generator, wanted[1]))
    return type(error) in (TypeError, ValueError) and bool(_SYMPTOM.search(str(error)))


def _name_of_culprit(frames: list[FrameType]) -> str | None:
    """Returns the library's outermost name for the function that it called last, if it has one."""
    own = [x for x in frames if x.f_globals.get("__name__", "").startswith("jaxnest.")]
    if not own:
        return None
    running = {x.f_code for x in frames[frames.index(own[-1]) + 1 :]}
    for frame in own:
        for name, value in _named_values(frame):
            if callable(value) and _code_of(value) in running:
                return name
    return None


def _named_values(frame: FrameType) -> Iterator[tuple[str, object]]:
    """Yields a frame's variables, and the fields of those that are records."""
    for name, value in list(frame.f_locals.items()):
        yield name, value
        if dataclasses.is_dataclass(value):
            yield from ((x.name, getattr(value, x.name, None)) for x in dataclasses.fields(value))


def _code_of(fn: Any) -> object:
    """Returns the Python code that calling `fn` runs, under any `jit` or `partial`."""
    fn = inspect.unwrap(fn)
    if isinstance(fn, functools.partial):
        return _code_of(fn.func)
    return getattr(fn if inspect.isroutine(fn) else type(fn).__call__, "__code__", None)
