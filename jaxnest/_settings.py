"""JAX's settings and XLA's options. They are set for one call on one thread, never globally."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ParamSpec, TypeVar

import jax
import jax.experimental
import numpy as np
from jax import Array

from jaxnest._key_reuse import as_one_operation
from jaxnest._untraceable import explain

_P = ParamSpec("_P")
_R = TypeVar("_R")

# XLA's options for a CPU, which only a call from outside `jit` can set.
CPU_OPTIONS: dict[str, Any] = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",  # see `threads`
    "xla_cpu_prefer_vector_width": 512,  # XLA stops at 256 bits even where there is AVX-512
}
if jax.__version_info__ >= (0, 10):
    # In jaxlib 0.10.2, YNNPACK's fusions can get a sum of squares wrong (jax-ml/jax#39103).
    CPU_OPTIONS["xla_cpu_experimental_ynn_fusion_type"] = ""
# For small programs. These halve the time to compile, and the code is up to half as fast.
QUICK_OPTIONS = CPU_OPTIONS | {
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 1,
    **({"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}),
}
# For programs that run for milliseconds: half the time again, for code that is 5 times slower.
HASTY_OPTIONS = QUICK_OPTIONS | {"xla_backend_optimization_level": 0}


@contextlib.contextmanager
def _ordinary(arguments: Any) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        # A function that passes the strict rules computes the same under the standard ones.
        stack.enter_context(jax.numpy_dtype_promotion("standard"))
        # The library traces a stage several times with one key, and replays draws on purpose.
        stack.enter_context(jax.debug_key_reuse(False))
        if jax.default_backend() != "cpu" and (device := _home_of(arguments)) is not None:
            stack.enter_context(jax.default_device(device))
        # Under `vmap` a model's small products become large ones, which would keep 10 bits.
        if not on_cpu() and jax.config.jax_default_matmul_precision is None:  # type: ignore[attr-defined]
            stack.enter_context(jax.default_matmul_precision("highest"))
        yield


def _leaves(arguments: Any) -> list[Any]:
    # A mapping is not looked into: a table's columns may have names that cannot be sorted.
    return jax.tree.leaves(arguments, is_leaf=lambda x: isinstance(x, Mapping))


def _is_traced(arguments: Any) -> bool:
    return is_staging() or any(isinstance(x, jax.core.Tracer) for x in _leaves(arguments))


def _home_of(arguments: Any) -> Any:
    """Returns the device that an argument names or was put on, if any. JAX computes there."""
    for x in _leaves(arguments):
        if isinstance(x, jax.Device):
            return x
        is_placed = isinstance(x, Array) and not isinstance(x, jax.core.Tracer) and x.committed
        if is_placed and len(x.devices()) == 1:
            return next(iter(x.devices()))
    return None


def ordinary_settings(fn: Callable[_P, _R]) -> Callable[_P, _R]:
    """Makes `fn` run on its arguments' device, in full precision, without strict promotion.

    Every entry point and derivative rule needs it. It also explains the error of a user's function
    that JAX cannot trace.
    """
    takes_key = "key" in inspect.signature(fn).parameters

    @functools.wraps(fn)
    def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        arguments = [*args, *kwargs.values()]
        checks_keys = takes_key and jax.config.jax_debug_key_reuse  # type: ignore[attr-defined]
        with _ordinary(arguments):
            try:
                if checks_keys and is_staging():
                    return as_one_operation(lambda: fn(*args, **kwargs))
                return fn(*args, **kwargs)
            except Exception as error:
                explain(error, is_traced=_is_traced(arguments))
                raise

    return wrapped


def outside_any_mesh(fn: Callable[_P, _R]) -> Callable[_P, _R]:
    """Wraps `fn` so that it may lay out the devices for itself under a caller's `jax.set_mesh`."""

    @functools.wraps(fn)
    def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        if jax.sharding.get_abstract_mesh().empty:
            return fn(*args, **kwargs)
        with jax.set_mesh(jax.sharding.Mesh(np.empty((), object), ())):
            return fn(*args, **kwargs)

    return wrapped


def in_callers_settings(fn: Callable[_P, _R]) -> Callable[_P, _R]:
    """Wraps `fn` so that another thread runs it with this one's default device and floats."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    enabled = jax.config.jax_enable_x64  # type: ignore[attr-defined]
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental

    @functools.wraps(fn)
    def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        with home.enable_x64(enabled), jax.default_device(device), jax.debug_key_reuse(False):
            return fn(*args, **kwargs)

    return wrapped


def fixed_key(seed: int = 0) -> Array:
    """Returns a key of the generator that stages get, whatever JAX's default is."""
    return jax.random.key(seed, impl="threefry2x32")


def on_cpu() -> bool:
    """Returns whether computations go to the CPU by default."""
    if jax.config.jax_default_device is None:  # type: ignore[attr-defined]
        return jax.default_backend() == "cpu"
    return default_device().platform == "cpu"


def on_the_host() -> contextlib.AbstractContextManager[Any]:
    """Returns a context that computes on the CPU, for steps too small for an accelerator."""
    try:
        return (
            contextlib.nullcontext()
            if on_cpu()
            else jax.default_device(jax.local_devices(backend="cpu")[0])
        )
    except RuntimeError:  # JAX was started without its CPU backend
        return contextlib.nullcontext()


def default_device() -> Any:
    """Returns where computations go by default."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def is_staging() -> bool:
    """Returns whether operations on concrete arrays are being recorded, as under `jit`."""
    return isinstance(jax.device_put(np.float32(0)), jax.core.Tracer)


def key_of(words: Any) -> Array:
    """Returns the threefry key with these two words."""
    return jax.random.wrap_key_data(words, impl="threefry2x32")
