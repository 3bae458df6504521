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
from jaxnest._trees import PyTree, is_key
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
# For a solver inside loops. These passes run again for each loop that they change, which takes
# seconds there.
NESTED_LOOP_OPTIONS = QUICK_OPTIONS | {
    "xla_disable_hlo_passes": CPU_OPTIONS["xla_disable_hlo_passes"]
    + ",while-loop-invariant-code-motion,while-loop-constant-sinking"
}

# The settings that belong to a thread and change what `jit` compiles.
_THREAD_SETTINGS = (
    *("default_device", "enable_x64", "default_matmul_precision", "default_prng_impl"),
    *("numpy_dtype_promotion", "numpy_rank_promotion", "threefry_partitionable", "debug_key_reuse"),
)


@contextlib.contextmanager
def _ordinary(key: object, arguments: PyTree) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        # A function that passes the strict rules computes the same under the standard ones.
        stack.enter_context(jax.numpy_dtype_promotion("standard"))
        # The library traces a stage several times with one key, and replays draws on purpose.
        stack.enter_context(jax.debug_key_reuse(False))
        if jax.default_backend() != "cpu" and (device := _device_for(key, arguments)) is not None:
            stack.enter_context(jax.default_device(device))
        # Under `vmap` a model's small products become large ones, which would keep 10 bits.
        # A traced call runs where its caller's arrays are.
        is_cpus = on_cpu() and (jax.default_backend() == "cpu" or not _is_traced(arguments))
        if not is_cpus and jax.config.jax_default_matmul_precision is None:  # type: ignore[attr-defined]
            stack.enter_context(jax.default_matmul_precision("highest"))
        yield


def _leaves(arguments: PyTree) -> list[object]:
    # A mapping is not looked into: a table's columns may have names that cannot be sorted.
    return jax.tree.leaves(arguments, is_leaf=lambda x: isinstance(x, Mapping))


def _is_traced(arguments: PyTree) -> bool:
    return is_staging() or any(isinstance(x, jax.core.Tracer) for x in _leaves(arguments))


def _device_for(key: object, arguments: PyTree) -> jax.Device | None:
    """Returns the device of a call, or None for JAX's default.

    In order, it is one that an argument names, the key's, one that the caller made the default, and
    that of any other array that was put on a device.
    """
    leaves = _leaves(arguments)
    found = [x for x in leaves if isinstance(x, jax.Device)]
    found += filter(None, map(_committed_to, [key]))
    if jax.config.jax_default_device is None:  # type: ignore[attr-defined]
        found += filter(None, map(_committed_to, leaves))
    return found[0] if found else None


def _committed_to(x: Any) -> jax.Device | None:
    """Returns the one device that an array was put on, or None."""
    is_placed = isinstance(x, Array) and not isinstance(x, jax.core.Tracer) and x.committed
    return next(iter(x.devices())) if is_placed and len(x.devices()) == 1 else None


def uncommitted(tree: PyTree) -> PyTree:
    """Copies the arrays that were put on a device, so that they follow the call's own device.

    JAX would otherwise compute where they are, or refuse arrays on two devices, and it compiles
    again when an argument becomes committed. A machine without an accelerator is left to JAX.
    """

    def copy(x: Any) -> object:
        if _committed_to(x) is None:
            return x
        with jax.core.eval_context():
            if is_key(x):
                words = jax.device_get(jax.random.key_data(x))
                return jax.random.wrap_key_data(words, impl=jax.random.key_impl(x))
            numbers = jax.device_get(x)
            return jax.device_put(numbers.item() if x.weak_type and not x.ndim else numbers)

    return tree if jax.default_backend() == "cpu" else jax.tree.map(copy, tree)


def ordinary_settings(fn: Callable[_P, _R]) -> Callable[_P, _R]:
    """Makes `fn` run on its arguments' device, in full precision, without strict promotion.

    Every entry point and derivative rule needs it. It also explains the error of a user's function
    that JAX cannot trace.
    """
    names = list(inspect.signature(fn).parameters)

    @functools.wraps(fn)
    def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        arguments = [*args, *kwargs.values()]
        key = (dict(zip(names, args, strict=False)) | kwargs).get("key")
        checks_keys = "key" in names and jax.config.jax_debug_key_reuse  # type: ignore[attr-defined]
        with _ordinary(key, arguments):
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
    """Wraps `fn` so that another thread runs it with this one's settings."""
    values = {name: getattr(jax.config, f"jax_{name}") for name in _THREAD_SETTINGS}

    @functools.wraps(fn)
    def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        with contextlib.ExitStack() as stack:
            for name, value in values.items():
                setting = getattr(jax if hasattr(jax, name) else jax.experimental, name)
                stack.enter_context(setting(value))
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


def default_device() -> jax.Device:
    """Returns where computations go by default."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def is_staging() -> bool:
    """Returns whether operations on concrete arrays are being recorded, as under `jit`."""
    return isinstance(jax.device_put(np.float32(0)), jax.core.Tracer)


def key_of(words: Any) -> Array:
    """Returns the threefry key with these two words."""
    return jax.random.wrap_key_data(words, impl="threefry2x32")
