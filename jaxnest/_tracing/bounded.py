"""A `jit` for functions of a user's model, which lets go of the code that was used longest ago.

`jax.jit` keeps the code for every static argument that it has seen. Each kernel in that code holds
memory maps, and Linux ends a process that needs over 65,530. JAX does free a function's traces and
code with the function itself. So here each set of static arguments gets a function of its own, and
one cache holds them all. The user's own compiled code is never touched.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax

from jaxnest._cache import Cache
from jaxnest._tracing.jaxprs import all_eqns
from jaxnest._trees import PyTree

# The operations in all the programs that are kept. With far fewer, the programs of one large call
# would evict each other. With far more, the memory maps would run out.
MAX_OPERATIONS = 100_000
_LEAST_OPERATIONS = 100  # that a program counts as

_PROGRAMS = Cache(MAX_OPERATIONS, lambda program: program[1])
_HELPERS = Cache(512)  # one call meets up to a few hundred


class BoundedJit:
    """`jax.jit(fn, **options)`, where the first `statics` arguments are static."""

    def __init__(self, fn: Callable[..., PyTree], statics: int, **options: Any) -> None:
        self._fn, self._statics, self._options = fn, statics, options

    def __call__(self, *args: PyTree) -> PyTree:
        return self._jitted(args)(*args[self._statics :])

    def lower(self, *args: PyTree) -> jax.stages.Lowered:
        """Does as that of `jax.jit`. The compiled result takes no static arguments."""
        return self._jitted(args).lower(*args[self._statics :])  # type: ignore[no-any-return]

    def _jitted(self, args: tuple[PyTree, ...]) -> Any:
        statics, others = args[: self._statics], args[self._statics :]

        def make() -> Any:
            fn = functools.wraps(self._fn, updated=())(lambda *others: self._fn(*statics, *others))
            del fn.__wrapped__  # whose signature has the static arguments too
            return jax.jit(fn, **self._options)

        return cached_jit((self, statics, _shapes(others)), make, *others)


def bounded_jit(statics: int, **options: Any) -> Callable[[Callable[..., PyTree]], BoundedJit]:
    """Returns a decorator that makes a `BoundedJit`."""
    return lambda fn: BoundedJit(fn, statics, **options)


def helper_jit(**options: Any) -> Callable[[Callable[..., PyTree]], Callable[..., PyTree]]:
    """Returns a `jit` for a small function inside programs, which is traced once for each shape.

    The shapes follow the user's model, and `jax.jit` would keep thousands of those traces.
    """

    def decorate(fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
        def make() -> Any:
            return jax.jit(functools.wraps(fn)(lambda *args: fn(*args)), **options)

        return functools.wraps(fn)(lambda *args: _HELPERS.get((fn, _shapes(args)), make)(*args))

    return decorate


def _shapes(tree: PyTree) -> Hashable:
    return tuple(getattr(x, "shape", ()) for x in jax.tree.leaves(tree))


def cached_jit(key: Hashable, make: Callable[[], Any], *args: PyTree) -> Any:
    """Returns the `jit` that `make` gave for this key. Its size is taken at these arguments."""

    def with_size() -> tuple[Any, int]:
        jitted = make()
        operations = sum(1 for _ in all_eqns(jitted.trace(*args).jaxpr.jaxpr))
        return jitted, max(operations, _LEAST_OPERATIONS)

    return _PROGRAMS.get(key, with_size)[0]
