"""Checks on arguments that several functions share."""

import importlib
import inspect
import numbers
import reprlib
from collections.abc import Callable, Collection
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.random import threefry_2x32

from jaxnest._settings import key_of, uncommitted
from jaxnest._trees import PyTree, is_key


def as_key(key: Any) -> Array:
    """Returns one typed threefry key, from a typed or legacy key of any generator."""
    key = uncommitted(key) if isinstance(key, Array) else key
    dtype = getattr(key, "dtype", None)
    if dtype == np.uint32 and key.shape in ((2,), (4,)):
        words = key
    elif is_key(key):
        if key.shape != ():
            raise ValueError(
                f"key must be a single key, got an array of keys of shape {key.shape}. "
                "Use jax.vmap to map over keys."
            )
        if str(key.dtype) == "key<fry>":
            return key
        words = jax.random.key_data(key)
    else:
        found = repr(key) if dtype is None else f"an array of {dtype} with shape {key.shape}"
        raise TypeError(
            f"key must be a single JAX random key, got {found}. "
            "Make one with jax.random.key(seed), and pass it first."
        )
    folded = words[np.array([0, 0])] if len(words) == 1 else words[:2]
    for start in range(2, len(words) - 1, 2):
        folded = threefry_2x32(folded, words[start : start + 2])
    return key_of(folded)


def as_count(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    """Returns a whole number in a range. A float such as `1e6` is accepted."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"{name} must be known when tracing. Make it a static argument of jit.")
    if isinstance(value, np.ndarray | Array) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, got {value!r}.")
    if not float(value).is_integer():
        raise ValueError(f"{name} must be a whole number, got {value!r}.")
    count = int(value)  # type: ignore[call-overload]
    if count < least:
        raise ValueError(f"{name} must be at least {least}, got {count}.")
    if most is not None and count > most:
        raise ValueError(f"{name} must be at most {most:,}, got {count:,}.")
    return count


def as_numbers(name: str, value: object, what: str = "numbers") -> np.ndarray:
    """Returns an array of real numbers. `what` says what the argument should be."""
    try:
        array = np.asarray(value)
        if array.dtype == object and None not in array:  # as from fractions, or a mixed table
            array = array.astype(float)
    except jax.errors.TracerArrayConversionError as error:
        error.add_note(f"{name} must be known when tracing. Make it a static argument of jit.")
        raise
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name} must be {what}, got {reprlib.repr(value)}.") from None
    if not np.can_cast(array.dtype, np.longdouble):
        raise TypeError(f"{name} must be {what}, got {reprlib.repr(value)}.")
    return array


def as_number(name: str, value: object, remedy: str = "") -> float:
    """Returns one real number. The remedy is for an array of several."""
    array = as_numbers(name, value, "a number")
    if array.size != 1:
        raise ValueError(
            f"{name} must be one number, got the shape {array.shape}. {remedy}".strip()
        )
    return float(array.item())


def as_positive(name: str, value: Any) -> float:
    """Returns a finite number above zero."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a positive number, got {value!r}.") from None
    if not 0 < number < np.inf:
        raise ValueError(f"{name} must be positive and finite, got {value!r}.")
    return number


def check_level(level: float) -> None:
    """Refuses a confidence level outside (0, 1)."""
    if not 0 < as_number("level", level) < 1:
        raise ValueError(f"level must lie strictly between 0 and 1, such as 0.95, got {level!r}.")


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Refuses a value that is not among `choices`."""
    if getattr(value, "ndim", 0) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}.")


def check_signature(name: str, fn: Callable[..., object], *parameters: str) -> None:
    """Refuses a function that cannot be called with these positional arguments."""
    form = f"({', '.join(parameters)})"
    if not callable(fn):
        raise TypeError(f"{name} must be a function of {form}, got {fn!r}.")
    try:
        signature = inspect.signature(fn, follow_wrapped=False)
    except (TypeError, ValueError):  # some built-ins have none
        return
    try:
        signature.bind(*parameters)
    except TypeError:
        raise TypeError(f"{name} must take {form}, but its signature is {signature}.") from None


def check_scalar(name: str, value: object, remedy: str) -> None:
    """Refuses a result that is not one number."""
    leaves = jax.tree.leaves(value)
    if len(leaves) != 1 or leaves[0] is not value:
        raise ValueError(f"{name} must return a scalar, got {type(value).__name__}. {remedy}")
    if np.shape(value) != ():
        raise ValueError(f"{name} must return a scalar, got shape {np.shape(value)}. {remedy}")


def check_like(name: str, result: PyTree, like: PyTree, what: str) -> None:
    """Refuses a result whose structure or shapes are not those of `like`."""
    try:
        chex.assert_trees_all_equal_shapes(*jax.tree.map(jnp.asarray, (result, like)))
    except AssertionError:
        found, wanted = (jax.tree.map(np.shape, tree) for tree in (result, like))
        raise ValueError(f"{name} must be shaped like {what}, {wanted}, got {found}.") from None


def optional_import(module: str, *, extra: str) -> Any:
    """Imports an optional package, or says how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}, which is optional. Install it with `pip install {package}`, "
            f"or install jaxnest with its `{extra}` extra."
        ) from error


def check_optimizer(optimizer: object) -> None:
    """Refuses what is neither None nor an optax optimiser."""
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise TypeError(
            f"optimizer must come from optax, like optax.adam(0.01), got {optimizer!r}."
        )
