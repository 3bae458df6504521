"""Makes a class a pytree node, although its attributes may hold plain functions and strings."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax

from jaxnest._trees import PyTree

_C = TypeVar("_C", bound=type)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _Static:
    """A value in a tree's structure. One that has no hash is compared by identity."""

    value: Any

    def __hash__(self) -> int:
        try:
            return hash(self.value)
        except TypeError:
            return id(self.value)

    def __eq__(self, other: object) -> bool:
        if not (isinstance(other, _Static) and hash(self) == hash(other)):
            return False
        return self.value is other.value or bool(self.value == other.value)


def pytree_node(*names: str) -> Callable[[_C], _C]:
    """Returns a decorator that registers a class, with these attributes as its children.

    All its other attributes are static, and so is any function or string among a child's leaves.
    Rebuilding an object does not call `__init__`, since JAX may put anything in place of a leaf.
    """

    def flatten_with_keys(node: object) -> tuple[list[tuple[Any, PyTree]], Any]:
        static = tuple(
            (name, _Static(value))
            for name, value in sorted(vars(node).items())
            if name not in names
            and not isinstance(getattr(type(node), name, None), functools.cached_property)
        )
        keys = map(jax.tree_util.GetAttrKey, names)
        return [(key, jax.tree.map(_wrapped, getattr(node, key.name))) for key in keys], static

    def register(cls: _C) -> _C:
        def unflatten(static: Any, children: Iterable[PyTree]) -> object:
            node: object = object.__new__(cls)
            vars(node).update((name, x.value) for name, x in static)
            vars(node).update(zip(names, map(_unwrapped, children), strict=True))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten)
        return cls

    return register


def _wrapped(leaf: object) -> object:
    return _Static(leaf) if callable(leaf) or isinstance(leaf, str) else leaf


def _unwrapped(tree: PyTree) -> PyTree:
    def is_static(node: object) -> bool:
        return isinstance(node, _Static)

    return jax.tree.map(lambda x: x.value if is_static(x) else x, tree, is_leaf=is_static)
