"""The library's cache, for what is slow to compile or to find out about a model.

A key must describe what a function computes, as a `Traced` or a `Frozen` does. A Python function is
never a key, since it may read a variable that has changed since the last call.
"""

import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from jaxnest._trees import is_concrete

_T = TypeVar("_T")
_LOCK = threading.RLock()


class Cache:
    """Keeps the results that were used last, up to a total `size`. Any thread may use it.

    By default each result has the size 1. The very last is kept whatever its size.
    """

    def __init__(self, size: int, size_of: Callable[[Any], int] | None = None) -> None:
        self._size, self._size_of = size, size_of
        self._kept: dict[Hashable, Any] = {}

    def get(self, key: Hashable, compute: Callable[[], _T]) -> _T:
        """Returns what `compute` gave for this key. A result that holds a tracer is not kept."""
        with _LOCK:
            if (found := self._kept.pop(key, None)) is not None:
                self._kept[key] = found
                return found  # type: ignore[no-any-return]
        if is_concrete(found := compute()):
            with _LOCK:
                self._kept[key] = found
                while len(self._kept) > 1 and self._total() > self._size:
                    del self._kept[next(iter(self._kept))]
        return found

    def _total(self) -> int:
        return sum(map(self._size_of, self._kept.values())) if self._size_of else len(self._kept)

    def __call__(self, fn: Callable[..., _T]) -> Callable[..., _T]:
        """Decorates a function whose positional arguments are the key."""
        return functools.wraps(fn)(lambda *args: self.get(args, lambda: fn(*args)))
